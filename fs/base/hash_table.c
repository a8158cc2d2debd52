/* hash_table.c: separate chaining over a fixed array of buckets. */
#include "fs/base/hash_table.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/assertion.h"

static size_t bucket_of(const struct hash_table *table, uint64_t key)
{
    return (size_t)(key & (table->bucket_count - 1));
}

int hash_table_init(struct hash_table *table, size_t bucket_count)
{
    ASSERT(bucket_count > 0 && (bucket_count & (bucket_count - 1)) == 0);
    *table = (struct hash_table){.bucket_count = bucket_count};
    table->buckets = calloc(bucket_count, sizeof(struct hash_link *));
    return table->buckets ? 0 : -ENOMEM;
}

void hash_table_destroy(struct hash_table *table)
{
    ASSERT(table->count == 0);
    free(table->buckets);
    *table = (struct hash_table){0};
}

struct hash_link *hash_table_find(const struct hash_table *table, uint64_t key)
{
    struct hash_link *link = table->buckets[bucket_of(table, key)];
    while (link && link->key != key)
        link = link->next;
    return link;
}

void hash_table_add(struct hash_table *table, struct hash_link *link, uint64_t key)
{
    struct hash_link **bucket = &table->buckets[bucket_of(table, key)];
    link->key = key;
    link->next = *bucket;
    *bucket = link;
    table->count++;
}

void hash_table_remove(struct hash_table *table, struct hash_link *link)
{
    struct hash_link **at = &table->buckets[bucket_of(table, link->key)];
    while (*at != link) {
        ASSERT(*at != NULL);
        at = &(*at)->next;
    }
    *at = link->next;
    table->count--;
}

static struct hash_link *first_from(const struct hash_table *table, size_t bucket)
{
    for (; bucket < table->bucket_count; bucket++)
        if (table->buckets[bucket])
            return table->buckets[bucket];
    return NULL;
}

struct hash_link *hash_table_first(const struct hash_table *table)
{
    return table->count > 0 ? first_from(table, 0) : NULL;
}

struct hash_link *hash_table_next(const struct hash_table *table, const struct hash_link *link)
{
    if (link->next)
        return link->next;
    return first_from(table, bucket_of(table, link->key) + 1);
}

struct hash_link *hash_table_take_all(struct hash_table *table)
{
    struct hash_link *list = NULL;
    for (size_t bucket = 0; table->count > 0; bucket++) {
        while (table->buckets[bucket]) {
            struct hash_link *link = table->buckets[bucket];
            table->buckets[bucket] = link->next;
            table->count--;
            link->next = list;
            list = link;
        }
    }
    return list;
}

static void evict_from_bucket(struct hash_table *table, size_t bucket, hash_evictor *evict)
{
    struct hash_link **at = &table->buckets[bucket];
    while (*at) {
        struct hash_link *next = (*at)->next;
        if (evict(*at)) {
            *at = next;
            table->count--;
        } else {
            at = &(*at)->next;
        }
    }
}

void hash_table_evict(struct hash_table *table, size_t limit, size_t most_buckets,
                      hash_evictor *evict)
{
    for (size_t visited = 0; visited < most_buckets && table->count > limit; visited++) {
        evict_from_bucket(table, table->eviction_hand, evict);
        table->eviction_hand = bucket_of(table, table->eviction_hand + 1);
    }
}
