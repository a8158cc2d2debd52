/* newcomer.h: directories that are to join the pool. All wait, but for newcomer_slot_of and
 * newcomer_check_hides_no_member. */
#pragma once
#include "fs/members/candidate.h"
#include "fs/upkeep/job.h"

/* The caller releases the candidate's disk, whatever the result. */
int newcomer_open(struct pool *pool, const char *path, struct candidate *out,
                  struct problem *problem);
/* Releases a disk, which may take until the timeout. Accepts NULL. */
void newcomer_release_disk(struct pool *pool, struct disk *disk);
/* Returns the slot of the member whose label the candidate has, or NO_SLOT. */
unsigned newcomer_slot_of(const struct pool *pool, const struct candidate *candidate);
/* Refuses a candidate that cannot join. It writes nothing. */
int newcomer_check(struct pool *pool, const struct candidate *candidate, struct problem *problem);
/* Refuses the empty mount point of a missing member, which the member's drive would cover
 * on its return. */
int newcomer_check_hides_no_member(const struct pool *pool, const struct candidate *candidate,
                                   struct problem *problem);
/* Labels the candidate, and commits it as a member that is joining. Unless `replaced` is NO_SLOT,
 * it becomes the heir of the member there. */
int newcomer_join(struct pool *pool, struct candidate *candidate, unsigned replaced,
                  struct problem *problem);

/* Sets `*blank` to the missing members that a repair may rebuild in their own directories, and
 * warns of the directories that it may not use. */
int newcomer_find_blank(struct pool *pool, uint64_t *blank);
/* Has each of those directories join as the heir of its member, if that is still missing. One that
 * cannot is only warned of. */
int newcomer_join_blank(struct pool *pool, uint64_t blank);
