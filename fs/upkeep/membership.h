/* membership.h: changes which disks an open pool has. All of these wait. */
#pragma once
#include "fs/members/assemble.h"
#include "fs/upkeep/job.h"

/* Makes missing the members whose directory has been emptied, or has a new drive. Writes nothing.
 */
int membership_let_go_of_emptied(struct pool *pool);
/* Gives the missing members that a repair may rebuild in place, and says why not of the others. */
int membership_find_blank(struct pool *pool, uint64_t *blank);
/* Takes back the members that have failed or have come back, `also_at` too if it is not NULL, and
 * makes the pool writable. */
int membership_revive(struct pool *pool, const char *also_at, struct problem *problem);

/* Opens a directory that is to join. The caller releases its disk. */
int membership_open_newcomer(struct pool *pool, const char *path, struct candidate *out,
                             struct problem *problem);
/* The member that a candidate is, or NO_SLOT. */
unsigned membership_slot_of(const struct pool *pool, const struct candidate *candidate);
/* Refuses a candidate that cannot join. Writes nothing. */
int membership_check_newcomer(struct pool *pool, const struct candidate *candidate,
                              struct problem *problem);
/* Makes it a member that is still joining, in place of `old_slot` unless that is NO_SLOT. */
int membership_join(struct pool *pool, struct candidate *candidate, unsigned old_slot,
                    struct problem *problem);

/* Retires the leaving members that hold nothing, and lets the joining ones that are complete count.
 * A disk that was drained, rather than replaced, is emptied. `replaced` counts the others. It is
 * NULL, and they stay, unless the caller has been through the damaged segments, which may need
 * them. */
int membership_conclude(struct pool *pool, unsigned *replaced);
