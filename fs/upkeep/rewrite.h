/* rewrite.h: the steps that have the cleaner rewrite segments. Each gives the errors of
 * cleaner_rewrite_all, and waits. */
#pragma once
#include "fs/upkeep/job.h"

/* Rewrites the segments that have a column on any of those members. */
int rewrite_segments_on(struct upkeep *upkeep, uint64_t members);
/* Rewrites those that are not in the pool's shape, or that have a better place. */
int rewrite_misshapen_segments(struct upkeep *upkeep);
/* Rewrites those that hold dead space. */
int rewrite_wasteful_segments(struct upkeep *upkeep);
