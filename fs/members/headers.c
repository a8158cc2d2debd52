/* headers.c: reads, verifies and repairs a member's headers, which are its labels and roots. */
#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/members/late.h"
#include "fs/members/members_private.h"

/* ---- Reading roots ---- */

/* Each place is read alone. If both were read together and one were bad, the drive would have to
 * fail a second time to show which. Returns -ENOENT if the place holds no root, and -EIO if it
 * cannot be read. */
static int read_root_once(struct disk *disk, struct disk_call call, struct root *out)
{
    struct disk_reply reply;
    int result = disk_perform(disk, &call, &reply);
    if (result == -ENOMEM || result == -ETIMEDOUT || result == -ENOENT)
        return result;
    if (result)
        return -EIO;
    result = root_decode(reply.buffer->bytes, out);
    buffer_release(reply.buffer);
    if (reply.unreadable_sectors > 0)
        return -EIO;
    return result ? -ENOENT : 0;
}

/* How a disk's roots are to be read. */
struct root_reading {
    const uint8_t *pool_id;
    enum disk_wait wait;
    bool retries; /* the choice of a commit hangs on it, so a passing error must not hide a root */
};

static int read_root(struct disk *disk, unsigned copy, unsigned place,
                     const struct root_reading *how, struct root *out)
{
    char name[DISK_NAME_BYTES];
    copy_name("roots", copy, name);
    struct disk_call call = {
        .operation = DISK_READ,
        .flags = DISK_FRESH | DISK_SCRUB,
        .name = name,
        .offset = place * SECTOR_BYTES,
        .length = SECTOR_BYTES,
        .wait = how->wait,
    };
    int result = read_root_once(disk, call, out);
    if (result != -EIO || !how->retries)
        return result;
    /* A caller with little time would never get past a sector that is slow to fail. */
    call.flags |= how->wait == WAIT_UNTIL_LIMIT ? DISK_INSIST : DISK_INSIST | DISK_NO_THIRD_TRY;
    return read_root_once(disk, call, out);
}

/* Does for one file what member_read_roots does for all. */
static int read_roots_file(struct member *member, unsigned copy, const struct root_reading *how,
                           struct root *newest)
{
    struct member_copy *file = &member->copies[copy];
    unsigned valid_places = 0;
    bool has_failed = false;
    unsigned newest_place = file->newest_place;
    for (unsigned place = 0; place < ROOT_PLACES; place++) {
        struct root root;
        int result = read_root(member->disk, copy, place, how, &root);
        if (result == -ENOMEM || result == -ETIMEDOUT)
            return result;
        has_failed |= result == -EIO;
        if (result || memcmp(root.pool_id, how->pool_id, POOL_ID_BYTES) != 0)
            continue;
        if (valid_places == 0 || root_compare(&root, newest) > 0) {
            *newest = root;
            newest_place = place;
        }
        valid_places |= 1U << place;
    }
    file->newest_place = (uint8_t)newest_place;
    file->valid_places = (uint8_t)valid_places;
    file->read_has_failed = has_failed;
    return valid_places != 0 ? 0 : -ENOENT;
}

int member_read_roots(struct member *member, const uint8_t pool_id[POOL_ID_BYTES],
                      enum disk_wait wait, struct root *newest)
{
    const struct root_reading how = {.pool_id = pool_id, .wait = wait, .retries = true};
    bool found = false;
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        struct root root;
        int result = read_roots_file(member, copy, &how, &root);
        if (result == -ENOENT)
            continue;
        if (result)
            return result;
        if (!found || root_compare(&root, newest) > 0)
            *newest = root;
        found = true;
    }
    return found ? 0 : -ENOENT;
}

bool member_roots_failed_to_read(const struct member *member)
{
    for (unsigned copy = 0; copy < MAX_COPIES; copy++)
        if (member->copies[copy].read_has_failed)
            return true;
    return false;
}

/* Nobody waits long for a disk that is leaving. */
static enum disk_wait wait_for(const struct members *members, unsigned slot, enum disk_wait usual)
{
    return members->root.members[slot].leaving ? WAIT_UNTIL_LATE : usual;
}

void members_read_headers(struct members *members, unsigned slot)
{
    ASSERT(mutex_is_held(members->lock));
    ASSERT(!ticket_lock_is_held(members->commit_lock));
    /* Without the commit lock the member may change or go, so this works on a stand-in. */
    struct member stand_in = {.disk = disk_hold(members->slots[slot].disk)};
    if (!stand_in.disk)
        return;
    enum disk_wait wait = wait_for(members, slot, WAIT_UNTIL_LIMIT);

    mutex_unlock(members->lock);
    struct label label;
    struct root root;
    int result = label_read(stand_in.disk, wait, &label, &stand_in.bad_labels);
    const struct root_reading how = {.pool_id = members->root.pool_id, .wait = wait};
    for (unsigned copy = 0; copy < MAX_COPIES && result != -ETIMEDOUT; copy++)
        result = read_roots_file(&stand_in, copy, &how, &root);
    disk_release(stand_in.disk);
    mutex_lock(members->lock);
}

/* ---- Verifying and repairing. Both locks are held, and each function waits. ---- */

struct header_check {
    struct members *members;
    unsigned slot;
    bool may_repair;
    struct sector_counts *counts;
};

struct label members_label(const struct members *members, unsigned slot)
{
    struct label label = {.format_version = FORMAT_VERSION,
                          .disk_id = members->root.members[slot].id};
    memcpy(label.pool_id, members->root.pool_id, POOL_ID_BYTES);
    return label;
}

int members_repair_labels(struct members *members, unsigned slot, unsigned copies,
                          enum disk_wait wait)
{
    ASSERT(members_both_locks_are_held(members));
    struct label label = members_label(members, slot);
    mutex_unlock(members->lock);
    int result = label_write(members->slots[slot].disk, &label, copies, wait);
    mutex_lock(members->lock);
    return result;
}

/* Clears `check->may_repair` if the directory may have stopped being this member. */
static int verify_labels(struct header_check *check)
{
    struct members *members = check->members;
    unsigned slot = check->slot;
    const struct member *member = &members->slots[slot];
    enum disk_wait wait = wait_for(members, slot, WAIT_UNTIL_TIMEOUT);
    struct label label;
    unsigned bad = 0;

    mutex_unlock(members->lock);
    int result = label_read(member->disk, wait, &label, &bad);
    mutex_lock(members->lock);
    if (result == -ENOMEM || result == -ETIMEDOUT)
        return result;

    /* A newer label is not this program's to repair, as that would lower its version. */
    bool label_matches = result == 0 && label.disk_id == members->root.members[slot].id &&
                         label.format_version <= FORMAT_VERSION;
    /* The directory has been held open since its label was verified. So if it has lost every label,
     * its roots are proof enough that it is the same disk. */
    bool has_no_label = result == -ENOENT || result == -EIO;
    bool lost_only_labels = has_no_label && member->copies[0].valid_places != 0;
    if (!label_matches && !lost_only_labels)
        check->may_repair = false;
    if (!label_matches)
        bad = ALL_LABEL_COPIES;

    check->counts->checked += MAX_COPIES;
    check->counts->bad += count_bits(bad);
    disk_count_bad_sectors(member->disk, count_bits(bad));
    if (!check->may_repair)
        return 0;
    /* Even good labels are flushed, as they may be a repair that is in the cache alone. */
    result = members_repair_labels(members, slot, bad, WAIT_UNTIL_TIMEOUT);
    if (result == 0)
        check->counts->repaired += count_bits(bad);
    return 0;
}

/* Gives the places of one roots file that are damaged, or that should hold the newest root. */
static int find_bad_places(const struct header_check *check, unsigned copy, unsigned *bad)
{
    struct members *members = check->members;
    unsigned slot = check->slot;
    /* What is known of a disk's roots gives it its vote, and says where the next root may go. A
     * read that fails must not change that, unless a repair follows it. */
    struct member stand_in = {.disk = members->slots[slot].disk};
    struct member *member = check->may_repair ? &members->slots[slot] : &stand_in;
    const struct member_copy *file = &member->copies[copy];
    struct root newest;
    const struct root_reading how = {.pool_id = members->root.pool_id, .wait = WAIT_UNTIL_TIMEOUT};
    mutex_unlock(members->lock);
    int result = read_roots_file(member, copy, &how, &newest);
    mutex_lock(members->lock);
    if (result == -ENOENT) {
        *bad = BOTH_PLACES;
        return 0;
    }
    if (result)
        return result;

    *bad = BOTH_PLACES & ~file->valid_places;
    /* After a crash, a disk may rightly be one root behind until it is writing again. */
    if (*bad == 0 && has_bit(members->writing, slot) && root_compare(&newest, &members->root) < 0)
        *bad = 1U << other_place(file->newest_place);
    return 0;
}

/* Writes the newest root to the `bad` places, and returns how many of them took it durably. A place
 * that could not be read may be good, so only one is at risk at a time. */
static unsigned repair_places(struct members *members, unsigned slot, unsigned copy, unsigned bad)
{
    ASSERT(has_bit(members->writing, slot));
    struct member *member = &members->slots[slot];
    struct member_copy *file = &member->copies[copy];
    uint8_t sector[SECTOR_BYTES];
    root_encode(&members->root, sector);
    char name[DISK_NAME_BYTES];
    copy_name("roots", copy, name);

    mutex_unlock(members->lock);
    unsigned written = 0;
    for_each_bit (place, bad) {
        struct disk_request *write =
            disk_start_write(member->disk, name, DISK_CREATE | DISK_FRESH, place, sector, 1);
        int result = members_finish(members, member->disk, write);
        if (result)
            continue;
        file->valid_places |= (uint8_t)bit(place);
        file->newest_place = (uint8_t)place;
        uint64_t failed = members_flush_unlocked(members, bit(slot));
        if (failed == 0)
            written++;
    }
    mutex_lock(members->lock);
    return written;
}

static int verify_roots_file(const struct header_check *check, unsigned copy)
{
    struct members *members = check->members;
    unsigned slot = check->slot;
    unsigned bad = 0;
    TRY(find_bad_places(check, copy, &bad));
    check->counts->checked += ROOT_PLACES;
    check->counts->bad += count_bits(bad);
    /* An incomplete copy may never have been sent a root, which is no fault of the disk. */
    if (copy < members->root.members[slot].complete_copies)
        disk_count_bad_sectors(members->slots[slot].disk, count_bits(bad));
    if (check->may_repair && bad != 0)
        check->counts->repaired += repair_places(members, slot, copy, bad);
    return 0;
}

static int verify_headers(struct header_check *check)
{
    TRY(verify_labels(check));
    for (unsigned copy = 0; copy < root_copies(&check->members->root); copy++)
        TRY(verify_roots_file(check, copy));
    return 0;
}

/* A drive may take a write and still be unable to read the sector. Takes the repairs that have not
 * held out of `found`. */
static int read_back(struct members *members, unsigned slot, struct sector_counts *found)
{
    struct sector_counts again = {0};
    struct header_check check = {.members = members, .slot = slot, .counts = &again};
    TRY(verify_headers(&check));
    found->repaired = min64(found->repaired, saturating_sub(found->bad, again.bad));
    return 0;
}

int members_verify(struct members *members, unsigned slot, bool repair,
                   struct sector_counts *counts)
{
    ASSERT(members_both_locks_are_held(members));
    ASSERT(members->slots[slot].disk != NULL);
    struct sector_counts found = {0};
    struct header_check check = {
        .members = members,
        .slot = slot,
        .may_repair = repair && has_bit(members->writing, slot),
        .counts = &found,
    };
    int result = verify_headers(&check);
    if (result == 0 && found.repaired > 0)
        result = read_back(members, slot, &found);
    counts->checked += found.checked;
    counts->bad += found.bad;
    counts->repaired += found.repaired;
    if (found.bad > found.repaired)
        counts->damaged_disks |= bit(slot);
    if (result != -ETIMEDOUT)
        return result;
    counts->late_disks |= bit(slot);
    return 0;
}
