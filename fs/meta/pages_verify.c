/* pages_verify.c: checks every copy of the metadata, and rewrites those that are bad or stale. */
#include <errno.h>

#include "fs/disk/thread.h"
#include "fs/meta/blocks.h"
#include "fs/meta/pages.h"

struct chunk {
    struct members *members;
    uint64_t first_block;
    uint64_t entries[CHUNK_BLOCKS];
    uint64_t live, known; /* a bit for each block: it has an entry; it is in `good` */
    struct buffer *good;
    uint64_t bad[MAX_DISKS][MAX_COPIES];
};

uint64_t pages_chunk_count(const struct pages *pages)
{
    return divide_up(block_count(pages_members(pages)->root.tree.page_count), CHUNK_BLOCKS);
}

static uint64_t sector_of(const struct chunk *chunk, unsigned index)
{
    return block_sector(chunk->first_block + index, chunk->entries[index]);
}

static struct disk_request *start_copy(const struct chunk *chunk, struct disk *disk, unsigned copy)
{
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    return disk_start(disk,
                      &(struct disk_call){DISK_READ, DISK_FRESH, name,
                                          chunk->first_block / CHUNK_BLOCKS * PAGES_CHUNK_BYTES,
                                          .length = PAGES_CHUNK_BYTES});
}

/* Keeps the good blocks of a copy, which is NULL if it could not be read. Returns the bad ones. */
static uint64_t sift(struct chunk *chunk, const struct buffer *copy)
{
    const struct root *root = &chunk->members->root;
    uint64_t bad = 0;
    for_each_bit (index, chunk->live) {
        const uint8_t *bytes =
            copy ? buffer_sector(copy, sector_of(chunk, index) % (2 * CHUNK_BLOCKS)) : NULL;
        if (!bytes ||
            !block_matches(root, chunk->first_block + index, bytes, chunk->entries[index])) {
            bad |= bit(index);
        } else if (!(chunk->known & bit(index))) {
            memcpy(buffer_sector(chunk->good, index), bytes, SECTOR_BYTES);
            chunk->known |= bit(index);
        }
    }
    return bad;
}

static int check_copy(struct chunk *chunk, unsigned slot, unsigned copy,
                      struct disk_request *request)
{
    struct disk_reply reply;
    int result = disk_finish(request, &reply);
    chunk->bad[slot][copy] = sift(chunk, reply.buffer);
    if (result == 0 && copy < chunk->members->root.members[slot].complete_copies)
        disk_count_bad_sectors(
            chunk->members->slots[slot].disk,
            (unsigned)excess(count_bits(chunk->bad[slot][copy]), reply.unreadable_sectors));
    buffer_release(reply.buffer);
    return result == -ENOMEM ? result : 0;
}

static int check_all_copies(struct chunk *chunk, uint64_t present, unsigned copies)
{
    struct disk_request *reads[MAX_DISKS];
    int result = 0;
    for (unsigned copy = 0; copy < copies; copy++) {
        for_each_bit (slot, present)
            reads[slot] = start_copy(chunk, chunk->members->slots[slot].disk, copy);
        for_each_bit (slot, present)
            if (check_copy(chunk, slot, copy, reads[slot]))
                result = -ENOMEM;
    }
    return result;
}

static int sift_copies(struct chunk *chunk, struct disk *disk, unsigned first_copy)
{
    for (unsigned copy = first_copy; copy < MAX_COPIES && chunk->known != chunk->live; copy++) {
        struct disk_reply reply;
        if (disk_finish(start_copy(chunk, disk, copy), &reply) == -ENOMEM)
            return -ENOMEM;
        (void)sift(chunk, reply.buffer); /* these are never mended */
        buffer_release(reply.buffer);
    }
    return 0;
}

/* Copies that the pool has stopped keeping, on its members and on disks that have left. */
static int sift_last_resorts(struct chunk *chunk, uint64_t present)
{
    const struct members *members = chunk->members;
    int result = 0;
    for_each_bit (slot, present)
        if (result == 0)
            result = sift_copies(chunk, members->slots[slot].disk, root_copies(&members->root));
    for (size_t i = 0; i < members->former_count && result == 0; i++)
        result = sift_copies(chunk, members->former[i], 0);
    return result;
}

static int mend_copy(struct chunk *chunk, unsigned slot, unsigned copy, uint64_t blocks)
{
    struct disk_span spans[CHUNK_BLOCKS];
    char name[DISK_NAME_BYTES];
    struct disk_call call = {DISK_WRITE, DISK_CREATE, name, .buffer = chunk->good, .spans = spans};
    copy_name("pages", copy, name);
    for_each_bit (index, blocks)
        spans[call.span_count++] = (struct disk_span){index * SECTOR_BYTES, SECTOR_BYTES,
                                                      sector_of(chunk, index) * SECTOR_BYTES};
    return disk_run(chunk->members->slots[slot].disk, &call, NULL);
}

/* Returns the disks that are left with a bad copy of something that could be mended. */
static uint64_t count_and_mend(struct chunk *chunk, uint64_t present, uint64_t mending,
                               struct sector_counts *counts)
{
    uint64_t left_bad = 0;
    for_each_bit (slot, present) {
        for (unsigned copy = 0; copy < root_copies(&chunk->members->root); copy++) {
            uint64_t mendable = chunk->bad[slot][copy] & chunk->known;
            counts->checked += count_bits(chunk->live);
            counts->bad += count_bits(chunk->bad[slot][copy]);
            /* A stale copy may read well from a cache that never reached the disk. A write, even of
             * nothing, makes the next flush cover it. */
            bool stale = copy >= chunk->members->root.members[slot].complete_copies;
            if (!mendable && !(stale && chunk->first_block == 0))
                continue;
            if (mending & bit(slot) && mend_copy(chunk, slot, copy, mendable) == 0)
                counts->repaired += count_bits(mendable);
            else
                left_bad |= bit(slot);
        }
    }
    counts->lost += count_bits(chunk->live & ~chunk->known);
    return left_bad;
}

int pages_verify(struct pages *pages, uint64_t number, bool mend, struct sector_counts *counts)
{
    struct members *members = pages_members(pages);
    struct chunk chunk = {members, .first_block = number * CHUNK_BLOCKS};
    uint64_t blocks = block_count(members->root.tree.page_count);
    uint64_t present = members_present(members), left_bad = 0;

    for (unsigned i = 0; i < CHUNK_BLOCKS && chunk.first_block + i < blocks; i++) {
        int result = pages_entry(pages, chunk.first_block + i, &chunk.entries[i]);
        if (result == -ENOMEM)
            return result;
        counts->lost += result != 0;
        chunk.live |= result == 0 && chunk.entries[i] ? bit(i) : 0;
    }
    if (!(chunk.good = buffer_get(members->context.buffers, CHUNK_BLOCKS * SECTOR_BYTES)))
        return -ENOMEM;

    mutex_unlock(members->lock);
    int result = check_all_copies(&chunk, present, root_copies(&members->root));
    if (result == 0 && (result = sift_last_resorts(&chunk, present)) == 0)
        left_bad = count_and_mend(&chunk, present, mend ? members->writing : 0, counts);
    mutex_lock(members->lock);
    members->resyncing &= ~left_bad;
    buffer_release(chunk.good);
    return result;
}
