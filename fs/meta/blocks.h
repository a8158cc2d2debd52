/* blocks.h: how pages and the nodes above them are numbered, placed and checked.
 *
 * The pages lie under a tree of checksums with two levels of nodes. Pages and nodes are both
 * blocks, of one sector each, and are numbered together, each node before what lies under it:
 *
 *     root       240 entries
 *      `- upper node       512 entries       block 0
 *          |- lower node       512 entries   block 1
 *          |   `- pages 0 to 511             blocks 2 to 513
 *          |- lower node                     block 514
 *          :   `- pages 512 to 1023          blocks 515 to 1026
 *
 * Each block has two places in a pages file. Its entry in the node above holds its checksum, and
 * says which place is live. A commit writes the other one. The places are grouped in chunks, so
 * that a growing database is written in long pieces:
 *
 *     |          chunk 0: blocks 0 to 63          |         chunk 1: blocks 64 to 127         |
 *     | place 0: 64 sectors | place 1: 64 sectors | place 0: 64 sectors | place 1: 64 sectors | */
#pragma once
#include "fs/base/bytes.h"
#include "fs/members/root.h"

enum {
    BLOCK_PLACES = 2,
    CHUNK_BLOCKS = 64,
    ENTRY_BYTES = 8,
    /* How many block numbers a node takes, with all that lies under it. */
    LOWER_SPAN = 1 + NODE_ENTRIES,
    UPPER_SPAN = 1 + NODE_ENTRIES * LOWER_SPAN,
};

/* The other bits of an entry are checksum. An entry of 0 stands for a block of zeros that was never
 * written. */
enum {
    ENTRY_PLACE_BIT = 1,
    ENTRY_WRITTEN_BIT = 2
};

enum block_level {
    LEVEL_PAGE,
    LEVEL_LOWER,
    LEVEL_UPPER
};

/* Where a block is in the tree. */
struct block_position {
    enum block_level level;
    uint64_t parent; /* the node that holds its entry; for an upper node the root does instead */
    unsigned index;  /* of its entry there */
};

static inline uint64_t block_of_page(uint64_t page)
{
    uint64_t upper_index = page / NODE_ENTRIES / NODE_ENTRIES;
    uint64_t lower_index = page / NODE_ENTRIES % NODE_ENTRIES;
    uint64_t upper_node = upper_index * UPPER_SPAN;
    uint64_t lower_node = upper_node + 1 + lower_index * LOWER_SPAN;
    return lower_node + 1 + page % NODE_ENTRIES;
}

/* Returns how many blocks a tree with that many pages has. */
static inline uint64_t block_count(uint64_t page_count)
{
    return page_count ? block_of_page(page_count - 1) + 1 : 0;
}

static inline struct block_position block_position(uint64_t block)
{
    unsigned past_upper = (unsigned)(block % UPPER_SPAN);
    if (past_upper == 0)
        return (struct block_position){.level = LEVEL_UPPER,
                                       .index = (unsigned)(block / UPPER_SPAN)};
    unsigned past_lower = (past_upper - 1) % LOWER_SPAN;
    if (past_lower == 0)
        return (struct block_position){.level = LEVEL_LOWER,
                                       .parent = block - past_upper,
                                       .index = (past_upper - 1) / LOWER_SPAN};
    return (struct block_position){
        .level = LEVEL_PAGE, .parent = block - past_lower, .index = past_lower - 1};
}

/* Returns the place that an entry calls live. */
static inline unsigned entry_place(uint64_t entry)
{
    return (unsigned)(entry & ENTRY_PLACE_BIT);
}

/* Returns the sector of a pages file at which a block's entry points. A bare place, 0 or 1, will do
 * for the entry. */
static inline uint64_t block_sector(uint64_t block, uint64_t entry)
{
    uint64_t chunk = block / CHUNK_BLOCKS;
    return (chunk * BLOCK_PLACES + entry_place(entry)) * CHUNK_BLOCKS + block % CHUNK_BLOCKS;
}

/* Returns the entry for these bytes in that place, which is never 0. The pool's id and the block's
 * number seed the checksum, so a block that was written elsewhere does not match. */
static inline uint64_t block_entry(const struct root *root, uint64_t block, const uint8_t *bytes,
                                   unsigned place)
{
    uint64_t sum = checksum(bytes, SECTOR_BYTES, le64_get(root->pool_id) + block);
    return (sum & ~(uint64_t)ENTRY_PLACE_BIT) | ENTRY_WRITTEN_BIT | place;
}

static inline bool block_matches(const struct root *root, uint64_t block, const uint8_t *bytes,
                                 uint64_t entry)
{
    return block_entry(root, block, bytes, entry_place(entry)) == entry;
}

/* ---- What pages.c lends to the page store's other files ---- */

struct pages;
/* Gives a block's entry in the newest tree. `flags` are for the disks' reads of the nodes above it,
 * and the errors are those of pages_read. */
int pages_entry(struct pages *pages, uint64_t block, unsigned flags, uint64_t *entry);
struct members *pages_members(const struct pages *pages);
