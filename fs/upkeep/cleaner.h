/* cleaner.h: decides which segments to rewrite, and when. See job.h for the locks. */
#pragma once
#include "fs/pool/room.h"
#include "fs/upkeep/job.h"

/* The pool's two hooks. In both, `context` is the upkeep. */

/* Cleans and spreads until the goal is met. Gives -ENOSPC if it stops gaining anything before that.
 * Waits. */
int cleaner_reclaim(void *context, enum room_goal goal, uint64_t bytes);
/* Wakes the background thread, as a commit may have left dead space. */
void cleaner_notice_commit(void *context);

/* The background thread. `argument` is the upkeep, and it starts with no lock held. */
void *cleaner_thread(void *argument);

/* Returns the room in the segments that no extent names. */
uint64_t cleaner_dead_bytes(const struct pool *pool);

/* Tells whether a segment should be rewritten. It must not wait. */
typedef bool segment_filter(struct pool *pool, const struct segment *segment, const void *context);

/* For a job: rewrites, in the pool's present shape, every existing segment that `wanted` picks.
 * Gives -EIO, after doing the rest, if some data was beyond recovery and had to stay. Gives -ENOSPC
 * if there is no room for a copy, and -EPERM if the gate refuses one. Waits. */
int cleaner_rewrite_all(struct upkeep *upkeep, segment_filter *wanted, const void *context);
/* Does the same for one segment, which the caller must not have pinned. */
int cleaner_rewrite_one(struct upkeep *upkeep, uint64_t id);
