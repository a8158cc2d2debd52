/* pages_verify.c: checks every copy of the metadata, and rewrites those that are bad or stale.
 *
 * A drive may take minutes over a read, so a chunk is read while commits go on. Those reuse the
 * places of pages. So what looks bad counts only if no commit has come between, and is otherwise
 * read again with commits held off. That is quick, as the disks remember their bad sectors. */
#include <errno.h>
#include <stdlib.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/members/late.h"
#include "fs/meta/blocks.h"
#include "fs/meta/pages.h"

enum {
    SIDES = 2
};

struct copy_check {
    uint64_t bad;          /* a bit for each live block */
    uint64_t zeros[SIDES]; /* places that read as zeros; set only if some sector was unreadable */
    unsigned unreadable;
    bool absent;
};

/* What the tree said of a chunk at one instant. */
struct chunk_layout {
    uint64_t generation;
    uint64_t entries[CHUNK_BLOCKS];
    uint64_t live, orphans; /* a bit for each block: it has an entry; its node is lost */
};

struct pages_chunk {
    struct pages *pages;
    struct members *members;
    uint64_t first_block;
    struct chunk_layout layout;

    struct root root; /* a copy, for use without the lock */
    uint64_t present, late;
    struct disk *disks[MAX_DISKS]; /* held */
    struct copy_check copies[MAX_DISKS][MAX_COPIES];
    uint64_t known;      /* a bit for each block that is in `good` */
    bool former_is_late; /* so what is not known may yet be there */
    struct buffer *good; /* the blocks, and then a sector of zeros */
};

uint64_t pages_chunk_count(const struct pages *pages)
{
    return divide_up(block_count(pages_members(pages)->root.tree.page_count), CHUNK_BLOCKS);
}

static int find_layout(const struct pages_chunk *chunk, struct chunk_layout *out)
{
    const struct root *root = &chunk->members->root;
    uint64_t blocks = block_count(root->tree.page_count);
    *out = (struct chunk_layout){.generation = root->version.generation};
    for (unsigned i = 0; i < CHUNK_BLOCKS && chunk->first_block + i < blocks; i++) {
        /* A node that is lost must not queue the very repair that this is part of. */
        int result =
            pages_entry(chunk->pages, chunk->first_block + i, DISK_SCRUB, &out->entries[i]);
        if (result == -EIO)
            out->orphans |= bit(i);
        else if (result)
            return result;
        else if (out->entries[i])
            out->live |= bit(i);
    }
    return 0;
}

static uint64_t sector_of(const struct pages_chunk *chunk, unsigned index, uint64_t side)
{
    return block_sector(chunk->first_block + index, side);
}

static const uint8_t *place_in(const struct buffer *copy, unsigned index, uint64_t side)
{
    return buffer_sector(copy, (side & 1) * CHUNK_BLOCKS + index);
}

/* ---- Reading, without the lock ---- */

static struct disk_request *start_copy(const struct pages_chunk *chunk, struct disk *disk,
                                       unsigned copy, unsigned effort)
{
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    struct disk_call call = {DISK_READ, DISK_FRESH | DISK_SCRUB | effort, name,
                             sector_of(chunk, 0, 0) * SECTOR_BYTES, .length = PAGES_CHUNK_BYTES};
    return disk_start(disk, &call);
}

/* Keeps the good blocks of a copy, and returns the bad ones. */
static uint64_t sift(struct pages_chunk *chunk, const struct buffer *copy)
{
    uint64_t bad = 0;
    for_each_bit (index, chunk->layout.live) {
        uint64_t entry = chunk->layout.entries[index];
        const uint8_t *bytes = place_in(copy, index, entry);
        if (!block_matches(&chunk->root, chunk->first_block + index, bytes, entry)) {
            bad |= bit(index);
        } else if (!(chunk->known & bit(index))) {
            memcpy(buffer_sector(chunk->good, index), bytes, SECTOR_BYTES);
            chunk->known |= bit(index);
        }
    }
    return bad;
}

static struct copy_check check_copy(struct pages_chunk *chunk, const struct disk_reply *reply)
{
    if (!reply->buffer)
        return (struct copy_check){.bad = chunk->layout.live, .absent = true};
    struct copy_check check = {sift(chunk, reply->buffer), .unreadable = reply->unreadable_sectors};
    const uint8_t *zeros = buffer_sector(chunk->good, CHUNK_BLOCKS);
    for (unsigned side = 0; side < SIDES && check.unreadable; side++)
        for (unsigned index = 0; index < CHUNK_BLOCKS; index++)
            if (memcmp(place_in(reply->buffer, index, side), zeros, SECTOR_BYTES) == 0)
                check.zeros[side] |= bit(index);
    return check;
}

/* The disks in `optional` are not waited for once they are late. */
static int read_kept_copies(struct pages_chunk *chunk, unsigned effort, enum disk_wait wait,
                            uint64_t optional)
{
    struct disk_request *reads[MAX_DISKS];
    bool out_of_memory = false;
    chunk->late = 0;
    for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++) {
        uint64_t asked = chunk->present & ~chunk->late;
        for_each_bit (slot, asked)
            reads[slot] = start_copy(chunk, chunk->disks[slot], copy, effort);
        for_each_bit (slot, asked) {
            struct disk_reply reply;
            int result =
                disk_finish_by(reads[slot], optional & bit(slot) ? WAIT_UNTIL_LATE : wait, &reply);
            out_of_memory |= result == -ENOMEM;
            chunk->late |= result == -ETIMEDOUT ? bit(slot) : 0;
            chunk->copies[slot][copy] = check_copy(chunk, &reply);
            buffer_release(reply.buffer);
        }
    }
    return out_of_memory ? -ENOMEM : 0;
}

static bool is_whole(const struct pages_chunk *chunk)
{
    return chunk->known == chunk->layout.live;
}

/* These are never repaired. */
static int read_spare_copies(struct pages_chunk *chunk, struct disk *disk, unsigned first_copy,
                             enum disk_wait wait)
{
    for (unsigned copy = first_copy; copy < MAX_COPIES && !is_whole(chunk); copy++) {
        struct disk_reply reply;
        int result = disk_finish_by(start_copy(chunk, disk, copy, DISK_INSIST), wait, &reply);
        if (result == -ENOMEM)
            return result;
        chunk->former_is_late |= result == -ETIMEDOUT;
        if (result == 0)
            (void)sift(chunk, reply.buffer);
        buffer_release(reply.buffer);
    }
    return 0;
}

/* Every sector is tried, also of the copies that the pool has stopped keeping. */
static int read_last_resorts(struct pages_chunk *chunk, enum disk_wait wait)
{
    const struct members *members = chunk->members;
    int result = read_kept_copies(chunk, DISK_INSIST, wait, 0);
    for_each_bit (slot, chunk->present & ~chunk->late)
        if (result == 0)
            result = read_spare_copies(chunk, chunk->disks[slot], root_copies(&chunk->root), wait);
    for (size_t i = 0; i < members->former_count && result == 0; i++)
        result = read_spare_copies(chunk, members->former[i], 0, wait);
    return result;
}

/* ---- With the lock ---- */

static void release_disks(struct pages_chunk *chunk)
{
    for_each_bit (slot, chunk->present)
        disk_release(chunk->disks[slot]);
    chunk->present = 0;
}

/* Waits. */
static int read_chunk(struct pages_chunk *chunk, enum disk_wait wait)
{
    struct members *members = chunk->members;
    int result = find_layout(chunk, &chunk->layout);
    if (result)
        return result;
    release_disks(chunk);
    chunk->root = members->root;
    chunk->present = members_present(members);
    chunk->known = 0;
    chunk->former_is_late = false;
    for_each_bit (slot, chunk->present)
        chunk->disks[slot] = disk_hold(members->slots[slot].disk);

    mutex_unlock(members->lock);
    result = read_kept_copies(chunk, DISK_PROBE, wait, chunk->late | root_leaving(&chunk->root));
    if (result == 0 && !is_whole(chunk))
        result = read_last_resorts(chunk, wait);
    mutex_lock(members->lock);
    return result;
}

void pages_chunk_free(struct pages_chunk *chunk)
{
    if (!chunk)
        return;
    release_disks(chunk);
    buffer_release(chunk->good);
    free(chunk);
}

int pages_chunk_read(struct pages *pages, uint64_t number, struct pages_chunk **out)
{
    struct pages_chunk *chunk = calloc(1, sizeof *chunk);
    *out = chunk;
    if (!chunk)
        return -ENOMEM;
    chunk->pages = pages;
    chunk->members = pages_members(pages);
    chunk->first_block = number * CHUNK_BLOCKS;
    chunk->good = buffer_get(chunk->members->context.buffers, (CHUNK_BLOCKS + 1) * SECTOR_BYTES);
    if (!chunk->good)
        return -ENOMEM;
    memset(buffer_sector(chunk->good, CHUNK_BLOCKS), 0, SECTOR_BYTES);
    return read_chunk(chunk, WAIT_UNTIL_LIMIT);
}

static bool has_same_disks(const struct pages_chunk *chunk)
{
    const struct members *members = chunk->members;
    for_each_bit (slot, chunk->present)
        if (chunk->disks[slot] != members->slots[slot].disk)
            return false;
    return chunk->present == members_present(members) &&
           root_copies(&chunk->root) == root_copies(&members->root);
}

static bool is_flawless(const struct pages_chunk *chunk)
{
    for_each_bit (slot, chunk->present & ~chunk->late)
        for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++)
            if (chunk->copies[slot][copy].bad || chunk->copies[slot][copy].unreadable)
                return false;
    return is_whole(chunk) && !chunk->layout.orphans;
}

/* A flawless chunk stays so, since every disk that is written gets the pages of each commit. */
static int read_again_if_overtaken(struct pages_chunk *chunk)
{
    struct chunk_layout now;
    int result = find_layout(chunk, &now);
    if (result)
        return result;
    bool unchanged = memcmp(&now, &chunk->layout, sizeof now) == 0;
    if (has_same_disks(chunk) && (unchanged || is_flawless(chunk)))
        return 0;
    return read_chunk(chunk, WAIT_UNTIL_TIMEOUT);
}

/* An unreadable sector in a place that holds nothing would be met again by every read around it. It
 * read as zeros, so zeros are written to all such places that did. */
static uint64_t idle_places_to_wipe(const struct pages_chunk *chunk, const struct copy_check *check,
                                    unsigned side)
{
    uint64_t places = check->zeros[side] & ~chunk->layout.orphans;
    for_each_bit (index, chunk->layout.live)
        if ((chunk->layout.entries[index] & 1) == side)
            places &= ~bit(index);
    return places;
}

static int repair_copy(const struct pages_chunk *chunk, unsigned slot, unsigned copy)
{
    const struct copy_check *check = &chunk->copies[slot][copy];
    struct disk_span spans[SIDES * CHUNK_BLOCKS];
    char name[DISK_NAME_BYTES];
    struct disk_call call = {DISK_WRITE,     DISK_CREATE,
                             name,           .buffer = chunk->good,
                             .spans = spans, .wait = WAIT_UNTIL_TIMEOUT};
    copy_name("pages", copy, name);
    for_each_bit (index, check->bad & chunk->known)
        spans[call.span_count++] = (struct disk_span){
            index * SECTOR_BYTES, SECTOR_BYTES,
            sector_of(chunk, index, chunk->layout.entries[index]) * SECTOR_BYTES};
    for (unsigned side = 0; side < SIDES; side++)
        for_each_bit (index, idle_places_to_wipe(chunk, check, side))
            spans[call.span_count++] =
                (struct disk_span){CHUNK_BLOCKS * SECTOR_BYTES, SECTOR_BYTES,
                                   sector_of(chunk, index, side) * SECTOR_BYTES};

    mutex_unlock(chunk->members->lock);
    int result = disk_perform(chunk->disks[slot], &call, NULL);
    mutex_lock(chunk->members->lock);
    return result;
}

static void settle_copy(const struct pages_chunk *chunk, unsigned slot, unsigned copy, bool repair,
                        struct sector_counts *counts)
{
    struct members *members = chunk->members;
    const struct copy_check *check = &chunk->copies[slot][copy];
    bool stale = copy >= members->root.members[slot].complete_copies;
    uint64_t repairable = check->bad & chunk->known;
    counts->checked += count_bits(chunk->layout.live);
    counts->bad += count_bits(check->bad);
    if (!stale && !check->absent)
        disk_count_bad_sectors(chunk->disks[slot],
                               (unsigned)saturating_sub(count_bits(check->bad), check->unreadable));

    /* A stale copy may read well from a cache that never reached the disk. A write, even of
     * nothing, makes the next flush cover it. */
    bool must_write = repairable || (stale && chunk->first_block == 0);
    if (!must_write && !check->unreadable)
        return;
    int result = repair && members->writing & bit(slot) ? repair_copy(chunk, slot, copy) : -EROFS;
    if (result == 0)
        counts->repaired += count_bits(repairable);
    else if (result == -ETIMEDOUT)
        counts->late_disks |= bit(slot);
    else if (must_write)
        members->resyncing &= ~bit(slot);
}

int pages_chunk_verify(struct pages_chunk *chunk, bool repair, struct sector_counts *counts)
{
    struct members *members = chunk->members;
    int result = read_again_if_overtaken(chunk);
    if (result)
        return result;
    counts->late_disks |= chunk->late;
    if (!is_whole(chunk) && (chunk->late || chunk->former_is_late || members_unanswered(members)))
        return -ETIMEDOUT;

    for_each_bit (slot, chunk->present & ~chunk->late)
        for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++)
            settle_copy(chunk, slot, copy, repair, counts);
    counts->lost += count_bits((chunk->layout.live & ~chunk->known) | chunk->layout.orphans);
    return 0;
}
