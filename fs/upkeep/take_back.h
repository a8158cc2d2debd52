/* take_back.h: finds the members that were missing, late or failing, and writes to them again. They
 * come back stale, and the reconciler's next steps bring them up to date. */
#pragma once
#include "fs/upkeep/job.h"

enum majority {
    MAJORITY_NEEDED,
    MAJORITY_WAIVED /* a user has asked for a rebuild, which may go on without the absent disks */
};

/* For a command: looks at every listed path, and makes the pool writable if it is not yet. Waits.
 */
int take_back_all(struct upkeep *upkeep, enum majority majority, struct problem *problem);
/* For a command: marks as missing each member whose directory has been emptied, or is on a
 * different drive. It writes nothing. Waits. */
int take_back_let_go_of_emptied(struct pool *pool);

/* For the healer: looks for the members that are out, at the paths whose turn has come. It touches
 * no other disk unless it finds one. In a pool that has stopped, what it finds is only read. Sets
 * `*has_tried` if it may have changed any member. Waits. */
int take_back_due(struct upkeep *upkeep, bool *has_tried);
