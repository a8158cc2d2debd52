/* pages.c: reads pages through the tree, and turns changed ones into the next tree. */
#include "fs/meta/pages.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/members/late.h"
#include "fs/meta/blocks.h"
#include "fs/meta/mirrors.h"

enum {
    BUCKETS = 1024,
    CACHED_NODES = 1021,
    HEADROOM_BLOCKS = 32
};

struct block {
    uint64_t number, entry;
    struct block *next;
    uint8_t bytes[SECTOR_BYTES];
};

struct block_table {
    size_t count;
    struct block *buckets[BUCKETS];
};

struct pages {
    struct members *members;
    struct page_tree tree; /* the root's, or the cut's while there is one */
    uint64_t page_count;   /* with the changes since */
    struct block_table dirty, cut;
    struct block *nodes[CACHED_NODES];
};

static struct block *table_find(const struct block_table *table, uint64_t number)
{
    struct block *block = table->buckets[number % BUCKETS];
    while (block && block->number != number)
        block = block->next;
    return block;
}

static void table_add(struct block_table *table, struct block *block)
{
    block->next = table->buckets[block->number % BUCKETS];
    table->buckets[block->number % BUCKETS] = block;
    table->count++;
}

/* Empties the table into one list. */
static struct block *table_drain(struct block_table *table)
{
    struct block *list = NULL;
    for (size_t i = 0; table->count; i++) {
        for (struct block *block; (block = table->buckets[i]); table->count--) {
            table->buckets[i] = block->next;
            block->next = list;
            list = block;
        }
    }
    return list;
}

static void free_list(struct block *list)
{
    for (struct block *next; list; list = next) {
        next = list->next;
        free(list);
    }
}

static int read_block(struct pages *pages, uint64_t block, uint64_t entry, unsigned flags,
                      uint8_t *bytes)
{
    if (entry)
        return mirrors_read(pages->members, block, entry, flags, bytes);
    memset(bytes, 0, SECTOR_BYTES);
    return 0;
}

/* The result lasts until the next call. A cached node is known by its entry, so it cannot be
 * stale. */
static int get_node(struct pages *pages, uint64_t number, uint64_t entry, unsigned flags,
                    const struct block **out)
{
    struct block **cached = &pages->nodes[number % CACHED_NODES];
    if ((*out = table_find(&pages->cut, number)))
        return 0;
    if (!*cached || (*cached)->number != number || (*cached)->entry != entry) {
        if (!*cached && !(*cached = malloc(sizeof **cached)))
            return -ENOMEM;
        int result = read_block(pages, number, entry, flags, (*cached)->bytes);
        (*cached)->number = result ? UINT64_MAX : number;
        (*cached)->entry = entry;
        if (result)
            return result;
    }
    *out = *cached;
    return 0;
}

int pages_entry(struct pages *pages, uint64_t block, unsigned flags, uint64_t *entry)
{
    struct block_position position = block_position(block);
    const struct block *parent;
    if (position.level == LEVEL_UPPER) {
        *entry = pages->tree.top[position.index];
        return 0;
    }
    int result = pages_entry(pages, position.parent, flags, entry);
    if (result == 0)
        result = get_node(pages, position.parent, *entry, flags, &parent);
    if (result == 0)
        *entry = le64_get(parent->bytes + 8 * position.index);
    return result;
}

struct members *pages_members(const struct pages *pages)
{
    return pages->members;
}

/* A file that was deleted, cut short or overwritten fails at one end or the other. One bad sector
 * is not enough to condemn a disk. */
static int find_ruined_copies(struct pages *pages)
{
    struct members *members = pages->members;
    uint64_t blocks = block_count(pages->page_count);
    uint64_t samples[] = {0, block_of_page(0), blocks - 2, blocks - 1}, entries[4];

    for (unsigned i = 0; i < 4; i++) {
        int result = pages_entry(pages, samples[i], 0, &entries[i]);
        if (result)
            return result;
    }
    for_each_bit (slot, members_present(members)) {
        uint8_t *complete = &members->root.members[slot].complete_copies;
        for (unsigned copy = 0; copy < *complete; copy++) {
            unsigned bad = 0;
            for (unsigned i = 0; i < 4; i++)
                bad +=
                    entries[i] && mirrors_copy_is_bad(members, slot, copy, samples[i], entries[i]);
            if (bad >= 2)
                *complete = (uint8_t)copy;
        }
    }
    return 0;
}

int pages_open(struct members *members, struct pages **out)
{
    struct pages *pages = calloc(1, sizeof *pages);
    if (!pages)
        return -ENOMEM;
    pages->members = members;
    pages->tree = members->root.tree;
    pages->page_count = pages->tree.page_count;
    int result = pages->page_count ? find_ruined_copies(pages) : 0;
    if (result)
        pages_close(pages);
    else
        *out = pages;
    return result;
}

void pages_close(struct pages *pages)
{
    if (!pages)
        return;
    free_list(table_drain(&pages->dirty));
    free_list(table_drain(&pages->cut));
    for (size_t i = 0; i < CACHED_NODES; i++)
        free(pages->nodes[i]);
    free(pages);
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
    uint64_t entry = 0;
    int result = pages_entry(pages, block_of_page(page), 0, &entry);
    *sector = block_sector(block_of_page(page), entry);
    return result;
}

int pages_read(struct pages *pages, uint64_t page, uint8_t bytes[SECTOR_BYTES])
{
    uint64_t number = block_of_page(page), entry = 0;
    const struct block *block = table_find(&pages->dirty, number);
    if (block || (block = table_find(&pages->cut, number))) {
        memcpy(bytes, block->bytes, SECTOR_BYTES);
        return 0;
    }
    int result = page < pages->page_count ? pages_entry(pages, number, 0, &entry) : 0;
    return result ? result : read_block(pages, number, entry, 0, bytes);
}

bool pages_reads_give_up(const struct pages *pages)
{
    return pages->members->page_reads_give_up;
}

int pages_write(struct pages *pages, uint64_t page, const uint8_t bytes[SECTOR_BYTES])
{
    if (page >= MAX_PAGES)
        return -ENOSPC;
    struct block *block = table_find(&pages->dirty, block_of_page(page));
    if (!block) {
        if (!(block = malloc(sizeof *block)))
            return -ENOMEM;
        block->number = block_of_page(page);
        table_add(&pages->dirty, block);
    }
    memcpy(block->bytes, bytes, SECTOR_BYTES);
    pages->page_count = max64(pages->page_count, page + 1);
    return 0;
}

static int copy_into_cut(struct pages *pages, uint64_t number, struct block **out)
{
    const struct block *old;
    uint64_t entry;
    if ((*out = table_find(&pages->cut, number)))
        return 0;
    int result = pages_entry(pages, number, 0, &entry);
    if (result == 0)
        result = get_node(pages, number, entry, 0, &old);
    if (result)
        return result;
    if (!(*out = malloc(sizeof **out)))
        return -ENOMEM;
    **out = *old;
    table_add(&pages->cut, *out);
    return 0;
}

/* Gives a block the place that is not live, and records that in the node above. */
static int enter_in_parent(struct pages *pages, struct block *block)
{
    struct block_position position = block_position(block->number);
    const struct root *root = &pages->members->root;
    struct block *parent;
    if (position.level == LEVEL_UPPER) {
        uint64_t *entry = &pages->tree.top[position.index];
        block->entry = *entry = block_entry(root, block->number, block->bytes, ~*entry);
        return 0;
    }
    int result = copy_into_cut(pages, position.parent, &parent);
    if (result)
        return result;
    uint8_t *at = parent->bytes + 8 * position.index;
    block->entry = block_entry(root, block->number, block->bytes, ~le64_get(at));
    le64_put(at, block->entry);
    return 0;
}

int pages_checkpoint(struct pages *pages)
{
    int result = 0;
    pages->cut = pages->dirty;
    memset(&pages->dirty, 0, sizeof pages->dirty);
    pages->tree.page_count = pages->page_count;
    /* A node joins the table while the level below it is walked, and is passed over until its own
     * turn. */
    for (enum block_level level = LEVEL_PAGE; level <= LEVEL_UPPER; level++)
        for (size_t i = 0; i < BUCKETS; i++)
            for (struct block *block = pages->cut.buckets[i]; block && !result; block = block->next)
                if (block_position(block->number).level == level)
                    result = enter_in_parent(pages, block);
    if (result)
        pages_retract(pages);
    return result;
}

static int compare_places(const void *a, const void *b)
{
    const struct block *x = *(struct block *const *)a, *y = *(struct block *const *)b;
    return compare64(block_sector(x->number, x->entry), block_sector(y->number, y->entry));
}

/* Copies the cut into `call`'s buffer in the order of the file, with a span for each stretch. */
static void lay_out_cut(const struct pages *pages, struct block **order, struct disk_span *spans,
                        struct disk_call *call)
{
    size_t count = 0;
    for (size_t i = 0; count < pages->cut.count; i++)
        for (struct block *block = pages->cut.buckets[i]; block; block = block->next)
            order[count++] = block;
    qsort(order, count, sizeof(struct block *), compare_places);
    for (size_t i = 0; i < count; i++) {
        uint64_t offset = block_sector(order[i]->number, order[i]->entry) * SECTOR_BYTES;
        struct disk_span *last = call->span_count ? &spans[call->span_count - 1] : NULL;
        memcpy(buffer_sector(call->buffer, i), order[i]->bytes, SECTOR_BYTES);
        if (last && last->file_offset + last->length == offset)
            last->length += SECTOR_BYTES;
        else
            spans[call->span_count++] = (struct disk_span){i * SECTOR_BYTES, SECTOR_BYTES, offset};
    }
}

struct copy_writes {
    struct disk_request *growth, *write;
    bool growing;
};

static struct copy_writes start_copy(struct member *member, unsigned copy, struct disk_call call,
                                     uint64_t file_bytes)
{
    uint64_t allocated = member->copies[copy].allocated_bytes;
    struct copy_writes writes = {.growing = allocated < file_bytes};
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    call.name = name;
    if (writes.growing)
        writes.growth =
            disk_start(member->disk, &(struct disk_call){DISK_ALLOCATE, allocated ? 0 : DISK_CREATE,
                                                         name, .length = file_bytes});
    writes.write = disk_start(member->disk, &call);
    return writes;
}

static uint64_t write_everywhere(struct members *members, const struct disk_call *call,
                                 uint64_t file_bytes, uint64_t *full)
{
    struct copy_writes writes[MAX_DISKS][MAX_COPIES];
    unsigned copies = root_copies(&members->root);
    uint64_t failed = 0;
    for_each_bit (slot, members->writing)
        for (unsigned copy = 0; copy < copies; copy++)
            writes[slot][copy] = start_copy(&members->slots[slot], copy, *call, file_bytes);
    for_each_bit (slot, members->writing) {
        for (unsigned copy = 0; copy < copies; copy++) {
            const struct copy_writes *own = &writes[slot][copy];
            struct disk *disk = members->slots[slot].disk;
            /* Headroom is for the next commit; this one stands or falls by its writes. */
            if (own->growing && members_finish(members, disk, own->growth) == 0)
                members->slots[slot].copies[copy].allocated_bytes = file_bytes;
            int result = members_finish(members, disk, own->write);
            failed |= result ? bit(slot) : 0;
            *full |= result == -ENOSPC ? bit(slot) : 0;
        }
    }
    return failed;
}

int pages_send(struct pages *pages, uint64_t *failed)
{
    struct members *members = pages->members;
    size_t count = pages->cut.count;
    uint64_t file_bytes = pages_file_bytes(pages->page_count), full = 0;
    if (count == 0)
        return 0;

    struct block **order = malloc(count * sizeof(struct block *));
    struct disk_span *spans = malloc(count * sizeof *spans);
    struct buffer *buffer = buffer_get(members->context.buffers, count * SECTOR_BYTES);
    struct disk_call call = {DISK_WRITE, .buffer = buffer, .spans = spans};
    int result = order && spans && buffer ? 0 : -ENOMEM;
    if (result == 0) {
        mutex_unlock(members->lock);
        lay_out_cut(pages, order, spans, &call);
        *failed |= write_everywhere(members, &call, file_bytes, &full);
        mutex_lock(members->lock);
    }
    for_each_bit (slot, full)
        members->slots[slot].out_of_room = true;
    buffer_release(buffer);
    free(spans);
    free(order);
    return result;
}

void pages_accept(struct pages *pages)
{
    pages->members->root.tree = pages->tree;
    for (struct block *block = table_drain(&pages->cut), *next; block; block = next) {
        next = block->next;
        if (block_position(block->number).level == LEVEL_PAGE) {
            free(block);
        } else {
            free(pages->nodes[block->number % CACHED_NODES]);
            pages->nodes[block->number % CACHED_NODES] = block;
        }
    }
}

void pages_retract(struct pages *pages)
{
    pages->tree = pages->members->root.tree;
    for (struct block *block = table_drain(&pages->cut), *next; block; block = next) {
        next = block->next;
        if (block_position(block->number).level == LEVEL_PAGE &&
            !table_find(&pages->dirty, block->number))
            table_add(&pages->dirty, block);
        else
            free(block);
    }
}
