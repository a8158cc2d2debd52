/* fetch.h: gets rows of one shard, from what was read ahead or else from its disk. Unverified. */
#pragma once
#include "fs/store/read_ahead.h"

enum fetch_state {
    FETCH_NONE,     /* its disk is missing */
    FETCH_DEFERRED, /* its disk is avoided, and is asked only if the others cannot serve */
    FETCH_READY,    /* to be started */
    FETCH_PENDING,
    FETCH_ANSWERED, /* with sectors, or with an error */
    FETCH_GAVE_UP,  /* the disk's own filesystem said that it was late */
};

struct fetch {
    enum fetch_state state;
    struct disk *disk;
    const struct segment *segment;
    unsigned column, first_row, rows;
    enum read_route route;
    struct read_ahead_entry *ahead; /* if it is set, it owns the request */
    struct disk_request *request;   /* from FETCH_PENDING on */
    size_t buffer_offset;
    const uint8_t *sectors; /* NULL until it is answered, and after an error */
    unsigned unreadable_sectors;
};

/* Only this one needs the lock. The segment must stay pinned. */
void fetch_prepare(struct store *store, const struct segment *segment, unsigned column,
                   unsigned first_row, unsigned rows, enum read_route route, struct fetch *fetch);
/* Starts those that are ready, into one buffer: a large one costs less to fill and to copy than
 * several small ones. Fails only for want of memory. */
int fetch_start(struct store *store, struct fetch *const *fetches, size_t count);
/* Takes the answer of a pending fetch, if it has come. Fails only for want of memory. */
int fetch_poll(struct store *store, struct fetch *fetch);
void fetch_release(struct fetch *fetch);
