/* headers.c: reads, verifies and repairs a member's labels and roots. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/members/late.h"
#include "fs/members/members_private.h"

int repair_labels(struct members *members, unsigned slot, unsigned copies, enum disk_wait wait)
{
    struct label label = {FORMAT_VERSION, .disk_id = members->root.members[slot].id};
    memcpy(label.pool_id, members->root.pool_id, POOL_ID_BYTES);
    mutex_unlock(members->lock);
    int result = label_write(members->slots[slot].disk, &label, copies, wait);
    mutex_lock(members->lock);
    return result;
}

/* One sector at a time, so that no failure of the drive is spent on finding the bad one. */
static int read_root(struct disk *disk, unsigned copy, unsigned slot, enum disk_wait wait,
                     struct root *out)
{
    char name[DISK_NAME_BYTES];
    struct disk_reply reply;
    copy_name("roots", copy, name);
    struct disk_call call = {
        DISK_READ, DISK_FRESH | DISK_SCRUB, name, slot * SECTOR_BYTES, SECTOR_BYTES, .wait = wait};
    int result = disk_perform(disk, &call, &reply);
    if (result == 0)
        result = root_decode(reply.buffer->bytes, out);
    buffer_release(reply.buffer);
    return result;
}

static int read_roots_file(struct member *member, unsigned copy,
                           const uint8_t pool_id[POOL_ID_BYTES], enum disk_wait wait,
                           struct root *newest)
{
    unsigned valid = 0, newest_place = member->copies[copy].newest_place;
    for (unsigned slot = 0; slot < ROOT_PLACES; slot++) {
        struct root root;
        int result = read_root(member->disk, copy, slot, wait, &root);
        if (result == -ENOMEM || result == -ETIMEDOUT)
            return result;
        if (result || memcmp(root.pool_id, pool_id, POOL_ID_BYTES) != 0)
            continue;
        if (!valid || root_compare(&root, newest) > 0) {
            *newest = root;
            newest_place = slot;
        }
        valid |= 1U << slot;
    }
    member->copies[copy].newest_place = (uint8_t)newest_place;
    member->copies[copy].valid_places = (uint8_t)valid;
    return valid ? 0 : -ENOENT;
}

int member_read_roots(struct member *member, const uint8_t pool_id[POOL_ID_BYTES],
                      enum disk_wait wait, struct root *newest)
{
    int found = -ENOENT;
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        struct root root;
        int result = read_roots_file(member, copy, pool_id, wait, &root);
        if (result && result != -ENOENT)
            return result;
        if (result == 0 && (found != 0 || root_compare(&root, newest) > 0)) {
            *newest = root;
            found = 0;
        }
    }
    return found;
}

/* Gives the slots of one roots file that are damaged, or that should hold the newest root. */
static int find_bad_roots(struct members *members, unsigned slot, unsigned copy, unsigned *bad)
{
    struct member *member = &members->slots[slot];
    struct root newest;
    mutex_unlock(members->lock);
    int result = read_roots_file(member, copy, members->root.pool_id, WAIT_UNTIL_TIMEOUT, &newest);
    mutex_lock(members->lock);
    *bad = result ? BOTH_PLACES : BOTH_PLACES & ~member->copies[copy].valid_places;
    /* After a crash, until the next opening, a disk may rightly be one root behind. */
    if (!*bad && members->writing & bit(slot) && root_compare(&newest, &members->root) < 0)
        *bad = 1U << (member->copies[copy].newest_place ^ 1U);
    return result == -ENOENT ? 0 : result;
}

static unsigned repair_roots(struct members *members, unsigned slot, unsigned copy, unsigned bad)
{
    struct member *member = &members->slots[slot];
    uint8_t sector[SECTOR_BYTES];
    char name[DISK_NAME_BYTES];
    unsigned repaired = 0;
    root_encode(&members->root, sector);
    copy_name("roots", copy, name);
    mutex_unlock(members->lock);
    for_each_bit (index, bad) {
        struct disk_request *write =
            disk_start_write(member->disk, name, DISK_CREATE | DISK_FRESH, index, sector, 1);
        if (members_finish(members, member->disk, write))
            continue;
        member->copies[copy].valid_places |= (uint8_t)(1U << index);
        member->copies[copy].newest_place = (uint8_t)index;
        repaired++;
    }
    if (flush_unlocked(members, bit(slot)))
        repaired = 0;
    mutex_lock(members->lock);
    return repaired;
}

/* Nobody waits long for a disk that is on its way out. */
static enum disk_wait wait_for(const struct members *members, unsigned slot, enum disk_wait usual)
{
    return members->root.members[slot].leaving ? WAIT_UNTIL_LATE : usual;
}

void members_read_headers(struct members *members, unsigned slot)
{
    struct member member = {.disk = disk_hold(members->slots[slot].disk)};
    enum disk_wait wait = wait_for(members, slot, WAIT_UNTIL_LIMIT);
    struct label label;
    struct root root;
    if (!member.disk)
        return;
    mutex_unlock(members->lock);
    if (label_read(member.disk, wait, &label, &member.bad_labels) != -ETIMEDOUT)
        (void)member_read_roots(&member, members->root.pool_id, wait, &root);
    disk_release(member.disk);
    mutex_lock(members->lock);
}

static int verify_headers(struct members *members, unsigned slot, bool repair,
                          struct sector_counts *counts)
{
    struct disk *disk = members->slots[slot].disk;
    struct label label;
    unsigned bad = 0;

    mutex_unlock(members->lock);
    int result = label_read(disk, wait_for(members, slot, WAIT_UNTIL_TIMEOUT), &label, &bad);
    mutex_lock(members->lock);
    if (result == -ENOMEM || result == -ETIMEDOUT)
        return result;
    /* The directory has been held open since its label was verified, so its roots vouch for it. */
    bool ours = result == 0 ? label.disk_id == members->root.members[slot].id
                            : result == -ENOENT && members->slots[slot].copies[0].valid_places;
    repair = repair && ours && members->writing & bit(slot);
    bad = result == 0 && ours ? bad : (1U << MAX_COPIES) - 1;
    counts->checked += MAX_COPIES;
    counts->bad += count_bits(bad);
    disk_count_bad_sectors(disk, count_bits(bad));
    if (repair && repair_labels(members, slot, bad, WAIT_UNTIL_TIMEOUT) == 0)
        counts->repaired += count_bits(bad);

    for (unsigned copy = 0; copy < root_copies(&members->root); copy++) {
        result = find_bad_roots(members, slot, copy, &bad);
        if (result)
            return result;
        counts->checked += ROOT_PLACES;
        counts->bad += count_bits(bad);
        if (copy < members->root.members[slot].complete_copies) /* or else it was never sent one */
            disk_count_bad_sectors(disk, count_bits(bad));
        if (repair && bad)
            counts->repaired += repair_roots(members, slot, copy, bad);
    }
    return 0;
}

int members_verify(struct members *members, unsigned slot, bool repair,
                   struct sector_counts *counts)
{
    int result = verify_headers(members, slot, repair, counts);
    if (result != -ETIMEDOUT)
        return result;
    counts->late_disks |= bit(slot);
    return 0;
}
