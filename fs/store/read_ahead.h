/* read_ahead.h: the bounded table of shard reads that were started before anyone needed them. */
#pragma once
#include "fs/store/store.h"

/* Rows of one shard. Shards are read ahead in aligned units, and no read crosses one. */
struct shard_rows {
    const struct segment *segment;
    unsigned column, first, count;
};
enum {
    UNIT_ROWS = 256
};

enum read_route {
    READ_DIRECTLY,
    READ_THROUGH_CACHE, /* the kernel's, where the backing filesystem has one */
};

struct read_ahead_entry {
    struct disk_request *request;
    unsigned first_row;

    /* Private. */
    atomic_uint references;
    uint64_t segment, last_touched;
    unsigned column, rows;
    bool used; /* a reader has got to its end */
    struct disk *disk;
};

/* Starts reading the unit that holds a row; or, if its disk is missing or avoided, what will decode
 * it. It is only a hint, so it cannot fail. */
void read_ahead_start(struct store *store, const struct segment *segment, unsigned column,
                      unsigned row, enum read_route route);
/* Gives an entry that has all of the rows, or NULL. The caller releases it, with or without the
 * lock. */
struct read_ahead_entry *read_ahead_take(struct store *store, struct shard_rows rows);
void read_ahead_release(struct read_ahead_entry *ahead);

/* Needs no lock. `call` may give flags and a buffer. */
struct disk_request *shard_start_read(struct disk *disk, struct shard_rows rows,
                                      enum read_route route, struct disk_call call);
