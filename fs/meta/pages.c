/* pages.c: reads pages through the tree, and turns changed ones into the next tree.
 *
 * This is shadow paging with two fixed places for each block (blocks.h). A commit takes the store
 * round these states:
 *
 *              pages_checkpoint                  pages_send
 *       IDLE --------------------> CHECKPOINTED ------------> SENT
 *       ^  ^                            |                     |  |
 *       |  +------- pages_retract ------+---------------------+  |
 *       +---------- pages_accept --------------------------------+
 *
 *   IDLE          The checkpoint is empty, and `tree` is the root's.
 *   CHECKPOINTED  The checkpoint holds the changed pages and every node above them, and `tree` is
 *                 the top of those.
 *   SENT          The checkpoint has also been written to the disks, where no root names it yet.
 *
 * 1. A block is only written to the place that the root's tree does not call live. So a power cut
 *    leaves that tree whole, and so does a checkpoint that is retracted and made again.
 * 2. The root's tree changes only in pages_accept, and only to one that has been sent.
 * 3. Only the holder of the commit lock changes the state.
 * 4. A checkpoint never changes once it is made, so it may be sent without the pool lock. A page
 *    that is written meanwhile goes to `dirty`, which holds no nodes.
 * 5. The newest contents of a page are in `dirty`, or else in the checkpoint, or else on the disks.
 * 6. Nothing from a disk is used before it has matched its entry in the node above. */
#include "fs/meta/pages.h"

#include <assert.h>
#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/members/roster.h"
#include "fs/meta/block_table.h"
#include "fs/meta/blocks.h"
#include "fs/meta/mirrors.h"

enum {
    TABLE_BUCKETS = 1024,
    CACHED_NODES = 1021,
    HEADROOM_BLOCKS = 32, /* so that the next commit finds room even if the disk fills */
    SAMPLE_COUNT = 4,
    BAD_SAMPLES_TO_CONDEMN = 2
};
#define NO_BLOCK UINT64_MAX

static_assert(PAGES_CHUNK_BYTES == BLOCK_PLACES * CHUNK_BLOCKS * SECTOR_BYTES, "see blocks.h");

enum pages_state {
    PAGES_IDLE,
    PAGES_CHECKPOINTED,
    PAGES_SENT
};

struct pages {
    struct members *members;
    enum pages_state state;
    struct page_tree tree;
    uint64_t page_count;                 /* including the dirty pages */
    struct hash_table dirty, checkpoint; /* of blocks, by number */
    /* Each node has one position here, and evicts whichever other node was in it. */
    struct block *cached_nodes[CACHED_NODES];
};

/* ---- Blocks in memory ---- */

static void destroy_table(struct hash_table *table)
{
    struct hash_link *list = hash_table_take_all(table);
    while (list) {
        struct block *block = pop_block(&list);
        free(block);
    }
    hash_table_destroy(table);
}

static bool is_page(const struct block *block)
{
    return block_position(block->number).level == LEVEL_PAGE;
}

static struct block **cache_position(struct pages *pages, uint64_t number)
{
    return &pages->cached_nodes[number % CACHED_NODES];
}

/* ---- Invariants ---- */

static bool holds_only_pages(const struct hash_table *table)
{
    for (struct block *block = first_block(table); block; block = next_block(table, block))
        if (!is_page(block))
            return false;
    return true;
}

/* Tells whether the block matches its entry, and the checkpoint holds that entry above it. */
static bool is_entered(const struct pages *pages, const struct block *block)
{
    if (!block_matches(&pages->members->root, block->number, block->bytes, block->entry))
        return false;
    struct block_position position = block_position(block->number);
    if (position.level == LEVEL_UPPER)
        return pages->tree.top[position.index] == block->entry;
    const struct block *parent = find_block(&pages->checkpoint, position.parent);
    return parent && le64_get(parent->bytes + position.index * ENTRY_BYTES) == block->entry;
}

static bool checkpoint_is_whole(const struct pages *pages)
{
    const struct hash_table *table = &pages->checkpoint;
    for (struct block *block = first_block(table); block; block = next_block(table, block))
        if (!is_entered(pages, block))
            return false;
    return true;
}

/* Rule 1, as far as it can be seen without reading the root's nodes. */
static bool upper_nodes_avoid_live_places(const struct pages *pages)
{
    for (unsigned i = 0; i < ROOT_TOP_ENTRIES; i++) {
        uint64_t live = pages->members->root.tree.top[i];
        uint64_t next = pages->tree.top[i];
        if (next != live && entry_place(next) == entry_place(live))
            return false;
    }
    return true;
}

/* Each step of a commit starts with this. */
static void assert_commit_invariants(const struct pages *pages)
{
    const struct page_tree *committed = &pages->members->root.tree;
    ASSERT(members_both_locks_are_held(pages->members)); /* rule 3 */
    ASSERT(committed->page_count <= pages->tree.page_count);
    ASSERT(pages->tree.page_count <= pages->page_count);
    ASSERT_THOROUGH(holds_only_pages(&pages->dirty)); /* rule 4 */
    ASSERT_THOROUGH(upper_nodes_avoid_live_places(pages));
    if (pages->state == PAGES_IDLE) {
        ASSERT(pages->checkpoint.count == 0);
        ASSERT_THOROUGH(memcmp(&pages->tree, committed, sizeof *committed) == 0); /* rule 2 */
    }
}

/* ---- Walking the tree ---- */

static int read_block(struct pages *pages, uint64_t number, uint64_t entry, unsigned flags,
                      uint8_t *bytes)
{
    if (entry == 0) {
        memset(bytes, 0, SECTOR_BYTES);
        return 0;
    }
    return mirrors_read(pages->members, number, entry, flags, bytes);
}

static int read_node_into_cache(struct pages *pages, uint64_t number, uint64_t entry,
                                unsigned flags)
{
    struct block **position = cache_position(pages, number);
    if (!*position)
        *position = malloc(sizeof **position);
    struct block *node = *position;
    if (!node)
        return -ENOMEM;
    /* A read that fails may still have overwritten the node that was here. */
    node->number = NO_BLOCK;
    TRY(read_block(pages, number, entry, flags, node->bytes));
    node->number = number;
    node->entry = entry;
    return 0;
}

/* Lends a node of the newest tree, until the next call. */
static int get_node(struct pages *pages, uint64_t number, uint64_t entry, unsigned flags,
                    const struct block **out)
{
    *out = find_block(&pages->checkpoint, number);
    if (*out)
        return 0;
    /* The entry is compared too, so a cached node is never out of date. */
    struct block **position = cache_position(pages, number);
    bool is_cached = *position && (*position)->number == number && (*position)->entry == entry;
    if (!is_cached)
        TRY(read_node_into_cache(pages, number, entry, flags));
    *out = *position;
    return 0;
}

int pages_entry(struct pages *pages, uint64_t block, unsigned flags, uint64_t *entry)
{
    struct block_position position = block_position(block);
    if (position.level == LEVEL_UPPER) {
        ASSERT(position.index < ROOT_TOP_ENTRIES);
        *entry = pages->tree.top[position.index];
        return 0;
    }
    uint64_t parent_entry;
    TRY(pages_entry(pages, position.parent, flags, &parent_entry));
    const struct block *parent;
    TRY(get_node(pages, position.parent, parent_entry, flags, &parent));
    *entry = le64_get(parent->bytes + position.index * ENTRY_BYTES);
    return 0;
}

/* ---- Opening and closing ---- */

struct sample {
    uint64_t block, entry;
};

static bool copy_is_ruined(struct members *members, unsigned slot, unsigned copy,
                           const struct sample samples[SAMPLE_COUNT])
{
    unsigned bad = 0;
    for (unsigned i = 0; i < SAMPLE_COUNT; i++) {
        if (samples[i].entry == 0)
            continue;
        if (mirrors_copy_is_bad(members, slot, copy, samples[i].block, samples[i].entry))
            bad++;
    }
    return bad >= BAD_SAMPLES_TO_CONDEMN;
}

/* A file that was deleted, truncated or overwritten is bad at one end or the other. Two blocks are
 * tried at each end, as one bad sector is not enough to make a disk stale. */
static int mark_ruined_copies(struct pages *pages)
{
    struct members *members = pages->members;
    uint64_t blocks = block_count(pages->page_count);
    if (blocks == 0)
        return 0;
    struct sample samples[SAMPLE_COUNT] = {
        {.block = 0},
        {.block = block_of_page(0)},
        {.block = blocks - 2},
        {.block = blocks - 1},
    };
    for (unsigned i = 0; i < SAMPLE_COUNT; i++)
        TRY(pages_entry(pages, samples[i].block, 0, &samples[i].entry));

    for_each_bit (slot, members_present(members)) {
        struct root_member *record = &members->root.members[slot];
        for (unsigned copy = 0; copy < record->complete_copies; copy++) {
            if (copy_is_ruined(members, slot, copy, samples)) {
                record->complete_copies = (uint8_t)copy;
                record->suspect = true; /* whatever ruined it may have struck the shards too */
                break;
            }
        }
    }
    return 0;
}

int pages_suspect_ruined(struct pages *pages, uint64_t set)
{
    struct members *members = pages->members;
    ASSERT(members_both_locks_are_held(members));
    uint64_t stale = 0;
    for_each_bit (slot, set)
        if (members->root.members[slot].complete_copies == 0)
            stale |= bit(slot);
    if (stale == 0)
        return 0;

    uint64_t entries[CHUNK_BLOCKS] = {0};
    uint64_t blocks = min64(block_count(pages->tree.page_count), CHUNK_BLOCKS);
    for (uint64_t block = 0; block < blocks; block++) {
        int result = pages_entry(pages, block, 0, &entries[block]);
        /* A tree that cannot be read says nothing about these disks. */
        if (result)
            return result == -ENOMEM ? result : 0;
    }
    for_each_bit (slot, stale)
        if (mirrors_chunk_is_ruined(members, slot, entries))
            roster_set_suspect(members, bit(slot), true);
    return 0;
}

static int load_tree(struct pages *pages)
{
    TRY(hash_table_init(&pages->dirty, TABLE_BUCKETS));
    TRY(hash_table_init(&pages->checkpoint, TABLE_BUCKETS));
    pages->tree = pages->members->root.tree;
    pages->page_count = pages->tree.page_count;
    return mark_ruined_copies(pages);
}

int pages_open(struct members *members, struct pages **out)
{
    ASSERT(mutex_is_held(members->lock));
    struct pages *pages = calloc(1, sizeof *pages);
    if (!pages)
        return -ENOMEM;
    pages->members = members;
    pages->state = PAGES_IDLE;
    int result = load_tree(pages);
    if (result) {
        pages_close(pages);
        return result;
    }
    *out = pages;
    return 0;
}

void pages_close(struct pages *pages)
{
    if (!pages)
        return;
    destroy_table(&pages->dirty);
    destroy_table(&pages->checkpoint);
    for (size_t i = 0; i < CACHED_NODES; i++)
        free(pages->cached_nodes[i]);
    free(pages);
}

/* ---- Reading and writing ---- */

struct members *pages_members(const struct pages *pages)
{
    return pages->members;
}

uint64_t pages_count(const struct pages *pages)
{
    return pages->page_count;
}

size_t pages_dirty_count(const struct pages *pages)
{
    return pages->dirty.count;
}

uint64_t pages_file_bytes(uint64_t page_count)
{
    return divide_up(block_count(page_count) + HEADROOM_BLOCKS, CHUNK_BLOCKS) * PAGES_CHUNK_BYTES;
}

int pages_locate(struct pages *pages, uint64_t page, uint64_t *sector)
{
    ASSERT(mutex_is_held(pages->members->lock));
    uint64_t number = block_of_page(page);
    uint64_t entry;
    TRY(pages_entry(pages, number, 0, &entry));
    *sector = block_sector(number, entry);
    return 0;
}

/* This does not assert the pool lock, as meta_close runs without it and SQLite may read then. */
int pages_read(struct pages *pages, uint64_t page, uint8_t bytes[SECTOR_BYTES])
{
    uint64_t number = block_of_page(page);
    const struct block *block = find_block(&pages->dirty, number); /* rule 5 */
    if (!block)
        block = find_block(&pages->checkpoint, number);
    if (block) {
        memcpy(bytes, block->bytes, SECTOR_BYTES);
        return 0;
    }
    uint64_t entry = 0;
    if (page < pages->page_count)
        TRY(pages_entry(pages, number, 0, &entry));
    return read_block(pages, number, entry, 0, bytes);
}

int pages_write(struct pages *pages, uint64_t page, const uint8_t bytes[SECTOR_BYTES])
{
    ASSERT(mutex_is_held(pages->members->lock));
    if (page >= MAX_PAGES)
        return -ENOSPC;
    uint64_t number = block_of_page(page);
    struct block *block = find_block(&pages->dirty, number);
    if (!block) {
        block = malloc(sizeof *block);
        if (!block)
            return -ENOMEM;
        block->number = number;
        add_block(&pages->dirty, block);
    }
    memcpy(block->bytes, bytes, SECTOR_BYTES);
    pages->page_count = max64(pages->page_count, page + 1);
    return 0;
}

/* ---- Making a checkpoint ---- */

/* Gives the checkpoint's own copy of a node, which it makes the first time. */
static int get_node_to_change(struct pages *pages, uint64_t number, struct block **out)
{
    *out = find_block(&pages->checkpoint, number);
    if (*out)
        return 0;
    uint64_t entry;
    TRY(pages_entry(pages, number, 0, &entry));
    const struct block *committed;
    TRY(get_node(pages, number, entry, 0, &committed));

    struct block *node = malloc(sizeof *node);
    if (!node)
        return -ENOMEM;
    *node = *committed;
    add_block(&pages->checkpoint, node);
    *out = node;
    return 0;
}

/* Rule 1. */
static uint64_t entry_in_other_place(const struct pages *pages, const struct block *block,
                                     uint64_t live_entry)
{
    unsigned place = other_place(entry_place(live_entry));
    return block_entry(&pages->members->root, block->number, block->bytes, place);
}

/* This must be done exactly once for each block, as a second time would choose the live place. */
static int enter_in_parent(struct pages *pages, struct block *block)
{
    struct block_position position = block_position(block->number);
    if (position.level == LEVEL_UPPER) {
        block->entry = entry_in_other_place(pages, block, pages->tree.top[position.index]);
        pages->tree.top[position.index] = block->entry;
        return 0;
    }
    struct block *parent;
    TRY(get_node_to_change(pages, position.parent, &parent));
    uint8_t *at = parent->bytes + position.index * ENTRY_BYTES;
    block->entry = entry_in_other_place(pages, block, le64_get(at));
    le64_put(at, block->entry);
    return 0;
}

/* Goes from the pages up, since a node's checksum covers the entries in it. A walk adds only nodes
 * of the next level, so it does not matter whether it meets them. */
static int build_tree(struct pages *pages)
{
    const struct hash_table *table = &pages->checkpoint;
    for (enum block_level level = LEVEL_PAGE; level <= LEVEL_UPPER; level++)
        for (struct block *block = first_block(table); block; block = next_block(table, block))
            if (block_position(block->number).level == level)
                TRY(enter_in_parent(pages, block));
    return 0;
}

int pages_checkpoint(struct pages *pages)
{
    ASSERT(pages->state == PAGES_IDLE);
    assert_commit_invariants(pages);
    struct hash_table empty = pages->checkpoint;
    pages->checkpoint = pages->dirty;
    pages->dirty = empty;
    pages->tree.page_count = pages->page_count;
    pages->state = PAGES_CHECKPOINTED;

    int result = build_tree(pages);
    if (result)
        pages_retract(pages);
    return result;
}

/* ---- Sending it, and ending it ---- */

int pages_send(struct pages *pages, uint64_t *failed)
{
    ASSERT(pages->state == PAGES_CHECKPOINTED);
    assert_commit_invariants(pages);
    uint64_t file_bytes = pages_file_bytes(pages->page_count);
    TRY(mirrors_write(pages->members, &pages->checkpoint, file_bytes, failed)); /* rule 4 */
    pages->state = PAGES_SENT;
    return 0;
}

void pages_accept(struct pages *pages)
{
    ASSERT(pages->state == PAGES_SENT); /* rule 2 */
    assert_commit_invariants(pages);
    ASSERT_THOROUGH(checkpoint_is_whole(pages));
    pages->members->root.tree = pages->tree;

    /* SQLite caches the pages, so only the nodes are worth keeping. */
    struct hash_link *list = hash_table_take_all(&pages->checkpoint);
    while (list) {
        struct block *block = pop_block(&list);
        if (is_page(block)) {
            free(block);
        } else {
            struct block **position = cache_position(pages, block->number);
            free(*position);
            *position = block;
        }
    }
    pages->state = PAGES_IDLE;
}

void pages_retract(struct pages *pages)
{
    ASSERT(pages->state != PAGES_IDLE);
    assert_commit_invariants(pages);
    pages->tree = pages->members->root.tree;

    /* A page is dirty again, unless it has been written since. The nodes will be built anew. */
    struct hash_link *list = hash_table_take_all(&pages->checkpoint);
    while (list) {
        struct block *block = pop_block(&list);
        if (is_page(block) && !find_block(&pages->dirty, block->number))
            add_block(&pages->dirty, block);
        else
            free(block);
    }
    pages->state = PAGES_IDLE;
}
