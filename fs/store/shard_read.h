/* shard_read.h: which rows of which shard hold a range of a segment, and how they are asked for. */
#pragma once
#include "fs/meta/extents.h"
#include "fs/store/segment.h"

enum {
    /* Shards are read ahead in aligned units of this many rows, and no read crosses one. */
    UNIT_ROWS = 256
};

/* Adjacent rows of one shard. */
struct shard_rows {
    const struct segment *segment;
    unsigned column;
    unsigned first, count; /* counted from the start of the shard */
};

enum read_route {
    READ_DIRECTLY,
    READ_THROUGH_CACHE, /* the kernel's, where the backing filesystem has one */
};

/* As much of the start of a range as lies in one run, one column and one unit. */
struct stretch {
    struct run_layout run;
    struct shard_rows rows;
    size_t length; /* the bytes of the range that those rows hold */
};

/* Finds the first stretch of `length` bytes at `position` in a segment's payload. Returns false if
 * no sealed run holds that position. */
bool shard_find_stretch(const struct segment *segment, uint64_t position, uint64_t length,
                        struct stretch *out);

/* The rest need no lock. */

enum read_route shard_route_for(const struct extent *extent);
/* Starts a read of the rows, as disk_start does. `call` may give flags and a buffer. */
struct disk_request *shard_start_read(struct disk *disk, struct shard_rows rows,
                                      enum read_route route, struct disk_call call);
