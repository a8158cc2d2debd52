/* membership.h: changes which disks an open pool has. All but membership_slot_of wait. */
#pragma once
#include "fs/members/assemble.h"
#include "fs/upkeep/job.h"

/* Marks as missing each member whose directory has been emptied, or is on a different drive. It
 * writes nothing. */
int membership_let_go_of_emptied(struct pool *pool);
/* Sets `*blank` to the missing members that a repair may rebuild in their own directories, and
 * warns of the directories that it may not use. */
int membership_find_blank(struct pool *pool, uint64_t *blank);
/* Takes back the members that had failed or were missing, if they answer, and makes the pool
 * writable. Unless `also_at` is NULL, it looks for a missing member at that path too. */
int membership_revive(struct pool *pool, const char *also_at, struct problem *problem);

/* Opens a directory that is to join. The caller releases the candidate's disk. */
int membership_open_newcomer(struct pool *pool, const char *path, struct candidate *out,
                             struct problem *problem);
/* Returns the slot of the member whose label the candidate has, or NO_SLOT. */
unsigned membership_slot_of(const struct pool *pool, const struct candidate *candidate);
/* Refuses a candidate that cannot join. It writes nothing. */
int membership_check_newcomer(struct pool *pool, const struct candidate *candidate,
                              struct problem *problem);
/* Makes the candidate a member that is still joining. Unless `old_slot` is NO_SLOT, it becomes the
 * successor of the member there. */
int membership_join(struct pool *pool, struct candidate *candidate, unsigned old_slot,
                    struct problem *problem);

/* Retires the leaving members that hold nothing, and makes full members of the joining ones that
 * are complete. A disk that was drained, rather than replaced, is emptied.
 *
 * Replaced disks are retired, and counted in `*replaced`, only if `replaced` is not NULL. Pass NULL
 * unless the damaged segments have been repaired, as those may still need such a disk. */
int membership_conclude(struct pool *pool, unsigned *replaced);
