/* pages_verify.c: checks every copy of the metadata, and rewrites those that are bad or stale.
 *
 * A drive may take minutes over a read, so a chunk is read while commits go on. Those reuse the
 * places of pages. So what looks bad counts only if no commit has come between, and is otherwise
 * read again with commits held off. That is quick, as the disks remember their bad sectors.
 *
 * Here an index is a block's position in its chunk, and a set of blocks has a bit per index. */
#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/members/last_resort.h"
#include "fs/members/late.h"
#include "fs/members/roster.h"
#include "fs/meta/blocks.h"
#include "fs/meta/pages.h"

enum {
    ZERO_SECTOR = CHUNK_BLOCKS /* where `pages_chunk.good` has a sector of zeros */
};

/* What was found in one pages file. */
struct copy_check {
    uint64_t bad; /* the live blocks that do not match their entries */
    unsigned unreadable_sectors;
    /* For each place, the blocks that read as zeros, but only if some sector was unreadable. */
    uint64_t zeros[BLOCK_PLACES];
    bool read_failed; /* as it does if the file is absent */
    bool may_be_good; /* some of its bad blocks were not seen */
};

/* What the tree said of a chunk at one instant. */
struct chunk_layout {
    uint64_t generation;
    uint64_t entries[CHUNK_BLOCKS];
    uint64_t live;    /* the blocks that have an entry */
    uint64_t orphans; /* the blocks under a node that is lost */
};

struct pages_chunk {
    struct pages *pages;
    struct members *members;
    uint64_t first_block;
    struct chunk_layout layout;

    /* These are taken from the members, for use without the pool lock. The disks are held. */
    struct root root;
    uint64_t present;
    struct disk *disks[MAX_DISKS];
    struct disk *last_resorts[MAX_PATHS];
    size_t last_resort_count;

    struct copy_check copies[MAX_DISKS][MAX_COPIES];
    uint64_t late;            /* the members that did not answer */
    bool last_resort_is_late; /* so a block that was not found may yet be there */
    uint64_t found;           /* the blocks of which some copy was good */
    struct buffer *good;      /* those blocks, by index */
};

uint64_t pages_chunk_count(const struct pages *pages)
{
    const struct members *members = pages_members(pages);
    return divide_up(block_count(members->root.tree.page_count), CHUNK_BLOCKS);
}

static uint64_t file_offset_of(const struct pages_chunk *chunk, unsigned index, unsigned place)
{
    return block_sector(chunk->first_block + index, place) * SECTOR_BYTES;
}

static bool all_blocks_are_found(const struct pages_chunk *chunk)
{
    return chunk->found == chunk->layout.live;
}

/* ---- Reading the copies, without the pool lock ---- */

/* `copy` holds the chunk as it was read from one file. */
static const uint8_t *bytes_in(const struct buffer *copy, unsigned index, unsigned place)
{
    return buffer_sector(copy, place * CHUNK_BLOCKS + index);
}

/* `effort` is DISK_PROBE or DISK_INSIST. */
static struct disk_request *start_read(const struct pages_chunk *chunk, struct disk *disk,
                                       unsigned copy, unsigned effort)
{
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = DISK_FRESH | DISK_SCRUB | effort,
        .name = name,
        .offset = file_offset_of(chunk, 0, 0),
        .length = PAGES_CHUNK_BYTES,
    };
    return disk_start(disk, &call);
}

/* Returns the bad blocks. */
static uint64_t keep_good_blocks(struct pages_chunk *chunk, const struct buffer *copy)
{
    uint64_t bad = 0;
    for_each_bit (index, chunk->layout.live) {
        uint64_t entry = chunk->layout.entries[index];
        const uint8_t *bytes = bytes_in(copy, index, entry_place(entry));
        if (!block_matches(&chunk->root, chunk->first_block + index, bytes, entry)) {
            bad |= bit(index);
        } else if (!has_bit(chunk->found, index)) {
            memcpy(buffer_sector(chunk->good, index), bytes, SECTOR_BYTES);
            chunk->found |= bit(index);
        }
    }
    return bad;
}

static uint64_t find_zeros(const struct pages_chunk *chunk, const struct buffer *copy,
                           unsigned place)
{
    const uint8_t *zero_sector = buffer_sector(chunk->good, ZERO_SECTOR);
    uint64_t zeros = 0;
    for (unsigned index = 0; index < CHUNK_BLOCKS; index++)
        if (memcmp(bytes_in(copy, index, place), zero_sector, SECTOR_BYTES) == 0)
            zeros |= bit(index);
    return zeros;
}

static struct copy_check check_copy(struct pages_chunk *chunk, int result,
                                    const struct disk_reply *reply)
{
    if (!reply->buffer)
        return (struct copy_check){
            .bad = chunk->layout.live, .read_failed = true, .may_be_good = result != -ENOENT};
    struct copy_check check = {.unreadable_sectors = reply->unreadable_sectors,
                               .may_be_good = reply->unreadable_sectors > 0};
    check.bad = keep_good_blocks(chunk, reply->buffer);
    if (check.unreadable_sectors > 0)
        for (unsigned place = 0; place < BLOCK_PLACES; place++)
            check.zeros[place] = find_zeros(chunk, reply->buffer, place);
    return check;
}

/* Reads the copies that the pool keeps up. The members in `optional` are not waited for once they
 * are late. Fails only with -ENOMEM, and only after it has finished every read. */
static int read_kept_copies(struct pages_chunk *chunk, unsigned effort, enum disk_wait wait,
                            uint64_t optional)
{
    bool memory_ran_out = false;
    chunk->late = 0;
    for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++) {
        struct disk_request *reads[MAX_DISKS];
        uint64_t asked = chunk->present & ~chunk->late;
        for_each_bit (slot, asked)
            reads[slot] = start_read(chunk, chunk->disks[slot], copy, effort);
        for_each_bit (slot, asked) {
            enum disk_wait own_wait = has_bit(optional, slot) ? WAIT_UNTIL_LATE : wait;
            struct disk_reply reply;
            int result = disk_finish_by(reads[slot], own_wait, &reply);
            if (result == -ENOMEM)
                memory_ran_out = true;
            if (result == -ETIMEDOUT)
                chunk->late |= bit(slot);
            chunk->copies[slot][copy] = check_copy(chunk, result, &reply);
            buffer_release(reply.buffer);
        }
    }
    return memory_ran_out ? -ENOMEM : 0;
}

/* Looks for the missing blocks in files that the pool has stopped keeping up, and never repairs.
 * Fails only with -ENOMEM. */
static int read_spare_copies(struct pages_chunk *chunk, struct disk *disk, unsigned first_copy,
                             enum disk_wait wait)
{
    for (unsigned copy = first_copy; copy < MAX_COPIES && !all_blocks_are_found(chunk); copy++) {
        struct disk_request *read = start_read(chunk, disk, copy, DISK_INSIST);
        struct disk_reply reply;
        int result = disk_finish_by(read, wait, &reply);
        if (result == -ENOMEM)
            return result;
        if (result == -ETIMEDOUT)
            chunk->last_resort_is_late = true;
        if (result == 0)
            (void)keep_good_blocks(chunk, reply.buffer);
        buffer_release(reply.buffer);
    }
    return 0;
}

static int read_copies(struct pages_chunk *chunk, enum disk_wait wait)
{
    uint64_t optional = chunk->late | root_leaving(&chunk->root);
    TRY(read_kept_copies(chunk, DISK_PROBE, wait, optional));
    if (all_blocks_are_found(chunk))
        return 0;

    /* As a last resort, every sector of every file is tried, and every disk is waited for. */
    TRY(read_kept_copies(chunk, DISK_INSIST, wait, 0));
    unsigned first_spare = root_copies(&chunk->root);
    for_each_bit (slot, chunk->present & ~chunk->late)
        TRY(read_spare_copies(chunk, chunk->disks[slot], first_spare, wait));
    for (size_t i = 0; i < chunk->last_resort_count; i++)
        TRY(read_spare_copies(chunk, chunk->last_resorts[i], 0, wait));
    return 0;
}

/* ---- Reading a chunk, with the pool lock ---- */

static int find_layout(const struct pages_chunk *chunk, struct chunk_layout *out)
{
    const struct root *root = &chunk->members->root;
    uint64_t blocks = block_count(root->tree.page_count);
    *out = (struct chunk_layout){.generation = root->version.generation};
    for (unsigned index = 0; index < CHUNK_BLOCKS && chunk->first_block + index < blocks; index++) {
        /* DISK_SCRUB keeps a lost node from queueing the very repair that this is part of. */
        uint64_t entry;
        int result = pages_entry(chunk->pages, chunk->first_block + index, DISK_SCRUB, &entry);
        if (result == -EIO) {
            out->orphans |= bit(index);
            continue;
        }
        if (result)
            return result;
        out->entries[index] = entry;
        if (entry != 0)
            out->live |= bit(index);
    }
    return 0;
}

static void release_disks(struct pages_chunk *chunk)
{
    for_each_bit (slot, chunk->present)
        disk_release(chunk->disks[slot]);
    chunk->present = 0;
    for (size_t i = 0; i < chunk->last_resort_count; i++)
        disk_release(chunk->last_resorts[i]);
    chunk->last_resort_count = 0;
}

/* Waits. */
static int read_chunk(struct pages_chunk *chunk, enum disk_wait wait)
{
    struct members *members = chunk->members;
    TRY(find_layout(chunk, &chunk->layout));
    release_disks(chunk);
    chunk->root = members->root;
    chunk->present = members_present(members);
    for_each_bit (slot, chunk->present)
        chunk->disks[slot] = disk_hold(members->slots[slot].disk);
    chunk->last_resort_count = last_resort_hold_all(members, chunk->last_resorts);
    chunk->found = 0;
    chunk->last_resort_is_late = false;

    mutex_unlock(members->lock);
    int result = read_copies(chunk, wait);
    mutex_lock(members->lock);
    return result;
}

int pages_chunk_read(struct pages *pages, uint64_t number, struct pages_chunk **out)
{
    struct members *members = pages_members(pages);
    ASSERT(mutex_is_held(members->lock));
    ASSERT(!ticket_lock_is_held(members->commit_lock));
    struct pages_chunk *chunk = calloc(1, sizeof *chunk);
    *out = chunk;
    if (!chunk)
        return -ENOMEM;
    chunk->pages = pages;
    chunk->members = members;
    chunk->first_block = number * CHUNK_BLOCKS;
    chunk->good = buffer_get(members->context.buffers, (ZERO_SECTOR + 1) * SECTOR_BYTES);
    if (!chunk->good)
        return -ENOMEM;
    memset(buffer_sector(chunk->good, ZERO_SECTOR), 0, SECTOR_BYTES);
    return read_chunk(chunk, WAIT_UNTIL_LIMIT);
}

void pages_chunk_free(struct pages_chunk *chunk)
{
    if (!chunk)
        return;
    release_disks(chunk);
    buffer_release(chunk->good);
    free(chunk);
}

/* ---- Counting and repairing, with both locks ---- */

static bool has_same_files(const struct pages_chunk *chunk)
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
    for_each_bit (slot, chunk->present & ~chunk->late) {
        for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++) {
            const struct copy_check *check = &chunk->copies[slot][copy];
            if (check->bad != 0 || check->unreadable_sectors > 0)
                return false;
        }
    }
    return all_blocks_are_found(chunk) && chunk->layout.orphans == 0;
}

/* Waits. */
static int read_again_if_overtaken(struct pages_chunk *chunk)
{
    struct chunk_layout layout;
    TRY(find_layout(chunk, &layout));
    bool is_unchanged = memcmp(&layout, &chunk->layout, sizeof layout) == 0;
    /* A flawless chunk stays so, since every disk that is writing gets the pages of each commit. */
    if (has_same_files(chunk) && (is_unchanged || is_flawless(chunk)))
        return 0;
    return read_chunk(chunk, WAIT_UNTIL_TIMEOUT);
}

/* An unreadable sector in a place that holds nothing, or a free page of zeros, would be met again
 * by every read around it. It read as zeros, so zeros are written to all such places that did. */
static uint64_t idle_places_to_wipe(const struct pages_chunk *chunk, const struct copy_check *check,
                                    unsigned place)
{
    /* Either place of an orphan may be the live one. */
    uint64_t blocks = check->zeros[place] & ~chunk->layout.orphans;
    for_each_bit (index, check->bad)
        if (entry_place(chunk->layout.entries[index]) == place)
            blocks &= ~bit(index);
    return blocks;
}

/* Returns how many spans it has made, whose bytes are all in `chunk->good`. */
static size_t plan_repair(const struct pages_chunk *chunk, const struct copy_check *check,
                          struct disk_span spans[BLOCK_PLACES * CHUNK_BLOCKS])
{
    size_t count = 0;
    for_each_bit (index, check->bad & chunk->found) {
        unsigned live_place = entry_place(chunk->layout.entries[index]);
        spans[count] = (struct disk_span){
            .buffer_offset = index * SECTOR_BYTES,
            .length = SECTOR_BYTES,
            .file_offset = file_offset_of(chunk, index, live_place),
        };
        count++;
    }
    for (unsigned place = 0; place < BLOCK_PLACES; place++) {
        for_each_bit (index, idle_places_to_wipe(chunk, check, place)) {
            spans[count] = (struct disk_span){
                .buffer_offset = ZERO_SECTOR * SECTOR_BYTES,
                .length = SECTOR_BYTES,
                .file_offset = file_offset_of(chunk, index, place),
            };
            count++;
        }
    }
    return count;
}

/* Waits. */
static int repair_copy(const struct pages_chunk *chunk, unsigned slot, unsigned copy)
{
    struct disk_span spans[BLOCK_PLACES * CHUNK_BLOCKS];
    size_t span_count = plan_repair(chunk, &chunk->copies[slot][copy], spans);
    char name[DISK_NAME_BYTES];
    copy_name("pages", copy, name);
    struct disk_call call = {
        .operation = DISK_WRITE,
        .flags = DISK_CREATE,
        .name = name,
        .buffer = chunk->good,
        .spans = spans,
        .span_count = span_count,
        .wait = WAIT_UNTIL_TIMEOUT,
    };
    mutex_unlock(chunk->members->lock);
    int result = disk_perform(chunk->disks[slot], &call, NULL);
    /* A power cut can spoil what is being written, so only one such copy is at risk at a time. */
    struct disk_call flush = {.operation = DISK_FLUSH, .wait = WAIT_UNTIL_TIMEOUT};
    if (result == 0 && chunk->copies[slot][copy].may_be_good)
        result = disk_perform(chunk->disks[slot], &flush, NULL);
    mutex_lock(chunk->members->lock);
    return result;
}

/* Waits. */
static void count_and_repair_copy(const struct pages_chunk *chunk, unsigned slot, unsigned copy,
                                  bool repair, struct sector_counts *counts)
{
    struct members *members = chunk->members;
    const struct copy_check *check = &chunk->copies[slot][copy];
    bool is_stale = copy >= members->root.members[slot].complete_copies;
    counts->checked += count_bits(chunk->layout.live);
    counts->bad += count_bits(check->bad);
    if (!is_stale && !check->read_failed) {
        /* The disk has counted its unreadable sectors itself. */
        uint64_t wrong = saturating_sub(count_bits(check->bad), check->unreadable_sectors);
        disk_count_bad_sectors(chunk->disks[slot], (unsigned)wrong);
    }

    /* A stale copy may read well from a cache that never reached the disk. One write to the file,
     * even of nothing, makes the next flush cover it. */
    uint64_t repairable = check->bad & chunk->found;
    bool must_write = repairable != 0 || (is_stale && chunk->first_block == 0);
    if (!must_write && check->unreadable_sectors == 0)
        return;

    int result = -EROFS;
    if (repair && has_bit(members->writing, slot))
        result = repair_copy(chunk, slot, copy);
    if (result == 0)
        counts->repaired += count_bits(repairable);
    else if (result == -ETIMEDOUT)
        counts->late_disks |= bit(slot);
    else if (must_write)
        roster_fail_proof(members, bit(slot));
    if (result && repairable != 0 && !is_stale)
        counts->damaged_disks |= bit(slot);
}

/* Returns how many of `blocks` are bad in those files of a member that could not all be read. */
static unsigned count_unreadable(const struct pages_chunk *chunk, unsigned slot, uint64_t blocks)
{
    unsigned count = 0;
    for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++) {
        const struct copy_check *check = &chunk->copies[slot][copy];
        if (check->may_be_good)
            count += count_bits(check->bad & blocks);
    }
    return count;
}

/* A drive may take a write and still be unable to read the sector. Waits. */
static int read_back(struct pages_chunk *chunk, uint64_t rewritten, struct sector_counts *counts)
{
    uint64_t sent = chunk->found;
    TRY(read_chunk(chunk, WAIT_UNTIL_TIMEOUT));
    counts->late_disks |= chunk->late & rewritten;
    for_each_bit (slot, rewritten & ~chunk->late) {
        unsigned still_bad = count_unreadable(chunk, slot, sent);
        if (still_bad == 0)
            continue;
        counts->repaired = saturating_sub(counts->repaired, still_bad);
        counts->damaged_disks |= bit(slot);
        roster_fail_proof(chunk->members, bit(slot));
    }
    return 0;
}

static bool a_late_disk_may_have_more(const struct pages_chunk *chunk)
{
    return chunk->late != 0 || chunk->last_resort_is_late ||
           members_unanswered(chunk->members) != 0;
}

int pages_chunk_verify(struct pages_chunk *chunk, bool repair, struct sector_counts *counts)
{
    ASSERT(members_both_locks_are_held(chunk->members));
    TRY(read_again_if_overtaken(chunk));
    counts->late_disks |= chunk->late;
    if (!all_blocks_are_found(chunk) && a_late_disk_may_have_more(chunk))
        return -ETIMEDOUT;

    uint64_t rewritten = 0;
    for_each_bit (slot, chunk->present & ~chunk->late) {
        uint64_t repaired_before = counts->repaired;
        for (unsigned copy = 0; copy < root_copies(&chunk->root); copy++)
            count_and_repair_copy(chunk, slot, copy, repair, counts);
        if (counts->repaired > repaired_before && count_unreadable(chunk, slot, chunk->found) > 0)
            rewritten |= bit(slot);
    }
    uint64_t lost = (chunk->layout.live & ~chunk->found) | chunk->layout.orphans;
    counts->lost += count_bits(lost);
    return rewritten != 0 ? read_back(chunk, rewritten, counts) : 0;
}
