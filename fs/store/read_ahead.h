/* read_ahead.h: the bounded table of shard reads that were started before anyone needed them.
 * store.h has the calls that fill and empty it from outside this folder. */
#pragma once
#include "fs/store/shard_read.h"
#include "fs/store/store.h"

struct read_ahead_table;
struct read_ahead_entry;

int read_ahead_table_new(struct read_ahead_table **out);
/* It needs no lock, and accepts NULL. */
void read_ahead_table_free(struct read_ahead_table *table);

/* Tells the table of a read that is being planned. Small files that were copied in together lie
 * together and are often read back so, and after a few such reads this starts on what follows. */
void read_ahead_follow(struct store *store, const struct segment *segment, uint64_t position,
                       uint64_t length, enum read_route route);
/* Tells the table how a read went that it did not foresee, for store_is_cold. It needs no lock. */
void read_ahead_note_reply(struct store *store, const struct disk_reply *reply);

/* A share in a read that the table started. */
struct read_ahead_share {
    struct read_ahead_entry *entry; /* pass it to read_ahead_release */
    struct disk_request *request;   /* the entry owns it, and it may not be done yet */
    size_t buffer_offset;           /* where the wanted rows begin in its reply */
};

/* Takes a share in a read that covers all of the rows. Returns false if there is none. */
bool read_ahead_take(struct store *store, struct shard_rows rows, struct read_ahead_share *out);
/* It needs no lock. */
void read_ahead_release(struct read_ahead_entry *entry);
