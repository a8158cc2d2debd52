/* damage.h: collects the ranges of files that are beyond recovery, and names them. */
#pragma once
#include "fs/upkeep/job.h"

struct lost_range {
    uint64_t inode;
    struct damaged_range range;
};

/* Start from zero, and end with damage_free. */
struct damage {
    struct lost_range *ranges;
    size_t count, capacity;
    bool truncated; /* there were too many ranges to keep them all */
};

/* Adds the ranges of files that lie in a segment's lost sectors. `lost` has a flag for each of its
 * `sectors` data sectors, and whatever lies past those counts as lost. */
int damage_add_segment(struct damage *damage, struct pool *pool, uint64_t segment, const bool *lost,
                       size_t sectors, bool *affects_files);
/* Counts each name of each damaged file in `report`, and passes it to the callback in `options` if
 * there is one. It reorders the ranges, so call it only once. Fails only with -ENOMEM. Waits. */
int damage_report(struct damage *damage, struct pool *pool, const struct scrub_options *options,
                  struct scrub_report *report);
void damage_free(struct damage *damage);
