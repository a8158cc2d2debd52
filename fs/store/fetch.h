/* fetch.h: gets rows of one shard, from what was read ahead or else from its disk. It does not
 * verify them.
 *
 *                  fetch_resume          fetch_start           fetch_poll
 *     DEFERRED <------------------> READY ----------> PENDING ------------> ANSWERED or GAVE_UP
 *                  fetch_defer
 *
 * fetch_prepare leaves a fetch in any of the first three states, or in NONE. */
#pragma once
#include "fs/store/read_ahead.h"

enum fetch_state {
    FETCH_NONE,     /* its disk is missing; a fetch that is all zeros is in this state */
    FETCH_DEFERRED, /* its disk is asked only if the others cannot serve */
    FETCH_READY,    /* it is to be started */
    FETCH_PENDING,  /* its read has been started, by it or as a read-ahead */
    FETCH_ANSWERED, /* it has sectors, or had an error */
    FETCH_GAVE_UP,  /* the disk's own filesystem said that it was late */
};

/* One thread at a time uses a fetch, and only fetch.c changes its fields. */
struct fetch {
    enum fetch_state state;
    struct disk *disk; /* held, or NULL if it is missing */
    struct shard_rows rows;
    enum read_route route;
    struct read_ahead_entry *entry; /* if the rows were read ahead, this owns the request */
    struct disk_request *request;   /* from FETCH_PENDING on */
    size_t buffer_offset;           /* where the rows begin in the reply */
    const uint8_t *sectors;         /* NULL until it is answered, and after an error */
    unsigned unreadable_sectors;
};

/* Only this call needs the pool lock. The segment must stay pinned until fetch_release. A fetch
 * from a disk that is avoided begins as deferred. */
void fetch_prepare(struct store *store, struct shard_rows rows, enum read_route route,
                   struct fetch *fetch);
/* These two do nothing unless the fetch is in the state that they leave. */
void fetch_defer(struct fetch *fetch);
void fetch_resume(struct fetch *fetch);
/* Starts those that are ready. They share one buffer, which costs less to fill and to copy than
 * several small ones. The one error is -ENOMEM. */
int fetch_start(struct store *store, struct fetch *const *fetches, size_t count);
/* Takes the answer of a pending fetch, if it has come. The one error is -ENOMEM. */
int fetch_poll(struct store *store, struct fetch *fetch);
/* Abandons the read in whatever state, frees its sectors, and leaves the fetch all zeros. */
void fetch_release(struct fetch *fetch);

/* Returns the sector at `index` among the rows of a fetch that has sectors. */
static inline const uint8_t *fetch_sector(const struct fetch *fetch, unsigned index)
{
    return fetch->sectors + sector_bytes(index);
}

/* Returns the address of the sector at `index` among rows that hold data. */
static inline struct sector_address fetch_data_address(const struct fetch *fetch, unsigned index)
{
    return (struct sector_address){
        .salt = fetch->rows.segment->record.salt,
        .column = fetch->rows.column,
        .row = fetch->rows.first + index,
        .is_data = true,
    };
}
