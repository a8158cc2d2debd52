/* fetch.h: gets rows of one shard, from what was read ahead or else from its disk. Unverified. */
#pragma once
#include "fs/store/store.h"

/* Shards are read ahead in aligned units, and a fetch never crosses one. */
enum {
    UNIT_ROWS = 256
};

struct ahead;

struct fetch {
    struct disk *disk; /* NULL if it is missing, or has hung */
    struct ahead *ahead;
    struct disk_request *request;
    const struct segment_record *record;
    unsigned column, first_row, rows;
    size_t buffer_offset;
    bool started;
    struct disk_reply reply;
    const uint8_t *sectors; /* after fetch_finish; NULL if nothing could be read */
};

/* Only this one needs the lock. The segment must stay pinned. */
void fetch_prepare(struct store *store, const struct segment *segment, unsigned column,
                   unsigned first_row, unsigned rows, struct fetch *fetch);
/* Starts them all, into one buffer: a large one costs less to fill and to copy than several small
 * ones. Fails only for want of memory. */
int fetch_start(struct store *store, struct fetch *const *fetches, size_t count);
/* Fails only for want of memory. */
int fetch_finish(struct store *store, struct fetch *fetch);
void fetch_release(struct fetch *fetch);

/* Starts reading the unit that holds a row; or, if its disk is missing, what will decode it. */
void fetch_ahead(struct store *store, const struct segment *segment, unsigned column, unsigned row);
