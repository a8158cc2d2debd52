/* blocks.h: how pages and the nodes above them are numbered, placed and checked.
 *
 * Pages and nodes are both blocks. Each block has two places in a pages file, and its entry in the
 * node above gives its checksum and which of the two is live. A commit writes the other one. */
#pragma once
#include "fs/base/bytes.h"
#include "fs/members/root.h"

enum {
    CHUNK_BLOCKS = 64,
    LOWER_SPAN = 1 + NODE_ENTRIES, /* a lower node, then its pages */
    UPPER_SPAN = 1 + NODE_ENTRIES * LOWER_SPAN,
};

enum block_level {
    LEVEL_PAGE,
    LEVEL_LOWER,
    LEVEL_UPPER
};

struct block_position {
    enum block_level level;
    uint64_t parent; /* not for an upper node, whose entry is in the root */
    unsigned index;  /* of its entry */
};

static inline uint64_t block_of_page(uint64_t page)
{
    uint64_t lower = page / NODE_ENTRIES;
    return lower / NODE_ENTRIES * UPPER_SPAN + 1 + lower % NODE_ENTRIES * LOWER_SPAN + 1 +
           page % NODE_ENTRIES;
}

static inline uint64_t block_count(uint64_t page_count)
{
    return page_count ? block_of_page(page_count - 1) + 1 : 0;
}

static inline struct block_position block_position(uint64_t block)
{
    unsigned in_upper = (unsigned)(block % UPPER_SPAN);
    if (in_upper == 0)
        return (struct block_position){LEVEL_UPPER, 0, (unsigned)(block / UPPER_SPAN)};
    unsigned in_lower = (in_upper - 1) % LOWER_SPAN;
    if (in_lower == 0)
        return (struct block_position){LEVEL_LOWER, block - in_upper, (in_upper - 1) / LOWER_SPAN};
    return (struct block_position){LEVEL_PAGE, block - in_lower, in_lower - 1};
}

/* Neighbours on the same side lie together, so a growing database is written in long pieces. */
static inline uint64_t block_sector(uint64_t block, uint64_t entry)
{
    return (block / CHUNK_BLOCKS * 2 + (entry & 1)) * CHUNK_BLOCKS + block % CHUNK_BLOCKS;
}

/* Never 0, which stands for a block that was never written. */
static inline uint64_t block_entry(const struct root *root, uint64_t block, const uint8_t *bytes,
                                   uint64_t side)
{
    uint64_t sum = checksum(bytes, SECTOR_BYTES, le64_get(root->pool_id) + block);
    return (sum & ~1ULL) | 2 | (side & 1);
}

static inline bool block_matches(const struct root *root, uint64_t block, const uint8_t *bytes,
                                 uint64_t entry)
{
    return block_entry(root, block, bytes, entry) == entry;
}

struct pages;
/* A block's entry in the newest tree, or 0. For the page store's own files. `flags` are for
 * the reads of the nodes above it. */
int pages_entry(struct pages *pages, uint64_t block, unsigned flags, uint64_t *entry);
struct members *pages_members(const struct pages *pages);
