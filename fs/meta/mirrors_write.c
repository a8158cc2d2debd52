/* mirrors_write.c: writes a table of blocks to every pages file of every writing disk. All but
 * mirrors_write itself runs with the commit lock and without the pool lock. */
#include <errno.h>
#include <stdlib.h>

#include "fs/members/late.h"
#include "fs/meta/block_table.h"
#include "fs/meta/blocks.h"
#include "fs/meta/mirrors.h"

/* A table of blocks as one write, which is the same for every pages file. */
struct table_write {
    struct block **blocks; /* in the order of the file */
    struct buffer *buffer; /* their bytes, in that order */
    struct disk_span *spans;
    size_t span_count;
    uint64_t file_bytes; /* how long each file is to be */

    uint64_t failed, full; /* the members that did not take it; those of them that had no room */
};

static uint64_t sector_of(const struct block *block)
{
    return block_sector(block->number, block->entry);
}

static int compare_sectors(const void *a, const void *b)
{
    struct block *const *first = a;
    struct block *const *second = b;
    return compare64(sector_of(*first), sector_of(*second));
}

/* Blocks that lie together in the file share a span. */
static void add_to_spans(struct table_write *write, size_t index)
{
    uint64_t file_offset = sector_of(write->blocks[index]) * SECTOR_BYTES;
    if (write->span_count > 0) {
        struct disk_span *last = &write->spans[write->span_count - 1];
        if (last->file_offset + last->length == file_offset) {
            last->length += SECTOR_BYTES;
            return;
        }
    }
    write->spans[write->span_count] = (struct disk_span){
        .buffer_offset = index * SECTOR_BYTES, .length = SECTOR_BYTES, .file_offset = file_offset};
    write->span_count++;
}

static void lay_out(const struct hash_table *table, struct table_write *write)
{
    size_t count = 0;
    for (struct block *block = first_block(table); block; block = next_block(table, block)) {
        write->blocks[count] = block;
        count++;
    }
    qsort(write->blocks, count, sizeof(struct block *), compare_sectors);
    for (size_t i = 0; i < count; i++) {
        memcpy(buffer_sector(write->buffer, i), write->blocks[i]->bytes, SECTOR_BYTES);
        add_to_spans(write, i);
    }
}

struct copy_requests {
    bool is_growing;
    struct disk_request *growth, *write;
};

static struct copy_requests start_copy(const struct member *member, unsigned copy,
                                       const struct table_write *write)
{
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    uint64_t allocated_bytes = member->copies[copy].allocated_bytes;
    struct copy_requests requests = {.is_growing = allocated_bytes < write->file_bytes};
    if (requests.is_growing) {
        struct disk_call growth = {
            .operation = DISK_ALLOCATE,
            .flags = allocated_bytes == 0 ? DISK_CREATE : 0,
            .name = name,
            .length = write->file_bytes,
        };
        requests.growth = disk_start(member->disk, &growth);
    }
    struct disk_call call = {
        .operation = DISK_WRITE,
        .name = name,
        .buffer = write->buffer,
        .spans = write->spans,
        .span_count = write->span_count,
    };
    requests.write = disk_start(member->disk, &call);
    return requests;
}

static void finish_copy(struct members *members, unsigned slot, unsigned copy,
                        const struct copy_requests *requests, struct table_write *write)
{
    struct member *member = &members->slots[slot];
    if (requests->is_growing) {
        /* The headroom is for the next commit, so this one can do without it. */
        int result = members_finish(members, member->disk, requests->growth);
        if (result == 0)
            member->copies[copy].allocated_bytes = write->file_bytes;
    }
    int result = members_finish(members, member->disk, requests->write);
    if (result)
        write->failed |= bit(slot);
    if (result == -ENOSPC)
        write->full |= bit(slot);
}

static void write_everywhere(struct members *members, struct table_write *write)
{
    struct copy_requests requests[MAX_DISKS][MAX_COPIES];
    unsigned copies = root_copies(&members->root);
    for_each_bit (slot, members->writing)
        for (unsigned copy = 0; copy < copies; copy++)
            requests[slot][copy] = start_copy(&members->slots[slot], copy, write);
    for_each_bit (slot, members->writing)
        for (unsigned copy = 0; copy < copies; copy++)
            finish_copy(members, slot, copy, &requests[slot][copy], write);
}

int mirrors_write(struct members *members, const struct hash_table *table, uint64_t file_bytes,
                  uint64_t *failed)
{
    ASSERT(members_both_locks_are_held(members));
    size_t count = table->count;
    if (count == 0)
        return 0;

    int result = 0;
    struct table_write write = {.file_bytes = file_bytes};
    write.blocks = malloc(count * sizeof(struct block *));
    write.spans = malloc(count * sizeof *write.spans);
    write.buffer = buffer_get(members->context.buffers, count * SECTOR_BYTES);
    if (!write.blocks || !write.spans || !write.buffer) {
        result = -ENOMEM;
        goto out;
    }

    mutex_unlock(members->lock);
    lay_out(table, &write);
    write_everywhere(members, &write);
    mutex_lock(members->lock);

    *failed |= write.failed;
    for_each_bit (slot, write.full)
        members->slots[slot].out_of_room = true;
out:
    buffer_release(write.buffer);
    free(write.spans);
    free(write.blocks);
    return result;
}
