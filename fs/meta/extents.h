/* extents.h: the records that map ranges of files to ranges of segments. */
#pragma once
#include "fs/meta/meta.h"

/* No segment holds more. */
#define SEGMENT_POSITION_LIMIT (1ULL << 30)

struct extent {
    uint64_t inode, start, length;
    uint64_t segment, position;
};

static inline uint64_t extent_end(const struct extent *extent)
{
    return extent->start + extent->length;
}

/* Each of these gives up to `limit` whole extents in order, and returns how many. */

/* Those of a file that overlap [start, end). */
int extents_in_file(struct meta *meta, uint64_t inode, uint64_t start, uint64_t end,
                    struct extent *out, int limit);
/* Those of `after->segment` that begin before `end_position`, in order of (position, inode, start),
 * from just after `after`. With an inode of 0 that takes in all from its position on. */
int extents_in_segment(struct meta *meta, const struct extent *after, uint64_t end_position,
                       struct extent *out, int limit);

int extents_add(struct meta *meta, const struct extent *extent);
/* Both go by inode and start. */
int extents_set_length(struct meta *meta, const struct extent *extent);
int extents_delete(struct meta *meta, const struct extent *extent);

/* The bytes of a segment that extents name, counting shared ones once. */
int extents_count_live(struct meta *meta, uint64_t segment, uint64_t *live, bool *shared);
/* Counts a segment's extents that reach past `end_position`. */
int extents_count_beyond(struct meta *meta, uint64_t segment, uint64_t end_position,
                         uint64_t *count);
