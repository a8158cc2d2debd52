/* damage.h: collects the ranges of files that are beyond recovery, and names them. */
#pragma once
#include "fs/upkeep/job.h"

struct lost_range {
    uint64_t inode;
    struct damaged_range range;
};

/* Start from zero. */
struct damage {
    struct lost_range *ranges;
    size_t count, capacity;
    bool truncated;
};

/* `lost` has a flag for each of the segment's `sectors`. Returns 1 if any file is affected. */
int damage_add_segment(struct damage *damage, struct pool *pool, uint64_t segment, const bool *lost,
                       size_t sectors);
/* Hands each file to `options`, which may have no callback, and counts them. Waits. */
int damage_report(struct damage *damage, struct pool *pool, const struct scrub_options *options,
                  struct scrub_report *report);
void damage_free(struct damage *damage);
