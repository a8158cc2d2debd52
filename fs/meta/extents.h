/* extents.h: the records that map ranges of files to ranges of segments. meta.h has the locking
 * and the errors. */
#pragma once
#include "fs/meta/meta.h"

/* No segment holds this many bytes. */
#define SEGMENT_POSITION_LIMIT (1ULL << 30)

struct extent {
    uint64_t inode, start, length; /* the range of the file, in bytes */
    uint64_t segment, position;    /* where in the segment's payload those bytes begin */
};

static inline uint64_t extent_end(const struct extent *extent)
{
    return extent->start + extent->length;
}

/* The next two give up to `limit` whole extents, where `limit` is at least 1. They return how many,
 * or a negative error. */

/* Gives those of a file that overlap [start, end), in order. */
int extents_in_file(struct meta *meta, uint64_t inode, uint64_t start, uint64_t end,
                    struct extent *out, int limit);
/* Gives those of `after->segment` that begin before `end_position`, in order of (position, inode,
 * start), from just after `after`. If `after->inode` is 0, that is all from its position on. */
int extents_in_segment(struct meta *meta, const struct extent *after, uint64_t end_position,
                       struct extent *out, int limit);

int extents_add(struct meta *meta, const struct extent *extent);
/* These two find the record by its inode and start. */
int extents_set_length(struct meta *meta, const struct extent *extent);
int extents_delete(struct meta *meta, const struct extent *extent);

/* Counts once each byte of a segment that extents name, and tells whether any is named twice. */
int extents_count_live(struct meta *meta, uint64_t segment, uint64_t *live, bool *shared);
/* Counts a segment's extents that reach past `end_position`. */
int extents_count_beyond(struct meta *meta, uint64_t segment, uint64_t end_position,
                         uint64_t *count);
