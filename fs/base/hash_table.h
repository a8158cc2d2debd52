/* hash_table.h: finds structures by a 64-bit number.
 *
 * The structure holds its own link, and the number of buckets is fixed. So adding to a table never
 * allocates and cannot fail, which a commit relies on. Keys are not mixed, as they are numbers that
 * were handed out in order. The caller owns the structures and does the locking. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct hash_link {
    uint64_t key;
    struct hash_link *next;
};

/* Gives the structure whose `field` is `link`, or NULL if `link` is NULL. */
#define HASH_ITEM(link, type, field) ((type *)hash_item(link, offsetof(type, field)))

static inline void *hash_item(struct hash_link *link, size_t offset)
{
    return link ? (char *)link - offset : NULL;
}

struct hash_table {
    size_t count;

    /* Private. */
    struct hash_link **buckets;
    size_t bucket_count, eviction_hand;
};

/* `bucket_count` must be a power of two. Returns 0 or -ENOMEM. */
int hash_table_init(struct hash_table *table, size_t bucket_count);
/* The table must be empty. It may be all zeros, or one whose hash_table_init failed. */
void hash_table_destroy(struct hash_table *table);

/* Returns NULL if the key is absent. */
struct hash_link *hash_table_find(const struct hash_table *table, uint64_t key);
/* It does not look whether the key is there already. */
void hash_table_add(struct hash_table *table, struct hash_link *link, uint64_t key);
/* The link must be in the table. */
void hash_table_remove(struct hash_table *table, struct hash_link *link);

/* These walk the table in no useful order, and return NULL at the end. A link that is added during
 * a walk may or may not be met. */
struct hash_link *hash_table_first(const struct hash_table *table);
struct hash_link *hash_table_next(const struct hash_table *table, const struct hash_link *link);

/* Empties the table, and returns its links as a list that is joined by `next`. */
struct hash_link *hash_table_take_all(struct hash_table *table);

/* Frees the link's structure and returns true, or returns false if it is in use. */
typedef bool hash_evictor(struct hash_link *link);
/* For a cache. While the table holds more than `limit` links, this offers those of one bucket after
 * another to `evict`. It stops after `most_buckets`, and the next call goes on from there. */
void hash_table_evict(struct hash_table *table, size_t limit, size_t most_buckets,
                      hash_evictor *evict);
