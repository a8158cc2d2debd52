/* block_table.h: pages and nodes that are held in memory, in hash tables by block number. It is for
 * the page store's own files. pages.c owns the blocks and the tables. */
#pragma once
#include "fs/base/format.h"
#include "fs/base/hash_table.h"

struct block {
    struct hash_link link;
    uint64_t number;
    uint64_t entry; /* not set while it is dirty */
    uint8_t bytes[SECTOR_BYTES];
};

static inline struct block *block_of_link(struct hash_link *link)
{
    return HASH_ITEM(link, struct block, link);
}

static inline struct block *find_block(const struct hash_table *table, uint64_t number)
{
    return block_of_link(hash_table_find(table, number));
}

static inline void add_block(struct hash_table *table, struct block *block)
{
    hash_table_add(table, &block->link, block->number);
}

static inline struct block *first_block(const struct hash_table *table)
{
    return block_of_link(hash_table_first(table));
}

static inline struct block *next_block(const struct hash_table *table, const struct block *block)
{
    return block_of_link(hash_table_next(table, &block->link));
}

/* Takes the first block off a list from hash_table_take_all, which must not be empty. */
static inline struct block *pop_block(struct hash_link **list)
{
    struct block *block = block_of_link(*list);
    *list = block->link.next;
    return block;
}
