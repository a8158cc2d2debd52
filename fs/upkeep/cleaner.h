/* cleaner.h: decides which segments to rewrite, and when. */
#pragma once
#include "fs/upkeep/job.h"

/* The pool's hooks, and the background thread. Each is given the upkeep. */
int cleaner_reclaim(void *context, uint64_t bytes);
void cleaner_notice_commit(void *context);
void *cleaner_thread(void *argument);

typedef bool segment_filter(struct pool *pool, const struct segment *segment, const void *context);

/* For a job: rewrites every present segment that `wanted` picks, in the pool's present shape. Gives
 * -EIO, after doing the rest, if some data was beyond recovery and had to stay. Waits. */
int cleaner_rewrite_all(struct upkeep *upkeep, segment_filter *wanted, const void *context);
/* The same for one segment, which must not be pinned. */
int cleaner_rewrite_one(struct upkeep *upkeep, uint64_t id);
