/* members.c: keeps the quorum, and writes roots in an order that survives any interruption.
 *
 * 1. A root goes over the older of a file's two slots, so a torn write costs only that one.
 * 2. An opening first leaves its claim on the disks, and only then writes a root of the new epoch.
 *    Any later majority meets the claim and so takes a higher epoch, which outranks a commit that
 *    was cut short on a disk that nobody saw.
 * 3. A commit is acknowledged only under a root that reached every one of its recipients. */
#include "fs/members/members.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/members/late.h"

enum {
    BOTH_PLACES = (1 << ROOT_PLACES) - 1,
    READ_DESCRIPTORS = 384
};

int members_new(const struct host *host, struct pool_locks *locks, struct disk_deadlines deadlines,
                size_t path_count, struct members **out)
{
    struct members *members = calloc(1, sizeof *members);
    struct buffer_cache *buffers = members ? buffer_cache_new() : NULL;
    if (!buffers) {
        free(members);
        return -ENOMEM;
    }
    unsigned open_files = (unsigned)max64(2, READ_DESCRIPTORS / max64(path_count, 12));
    members->context =
        (struct disk_context){host, buffers, deadlines, .open_file_limit = open_files};
    members->lock = &locks->pool;
    members->commit_lock = &locks->commit;
    *out = members;
    return 0;
}

void members_free(struct members *members)
{
    if (!members)
        return;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++) {
        disk_release(members->slots[slot].disk);
        free(members->slots[slot].path);
        free(members->slots[slot].mount_point);
    }
    for (size_t i = 0; i < members->listed_count; i++)
        free(members->listed_paths[i]);
    for (size_t i = 0; i < members->former_count; i++)
        disk_release(members->former[i]);
    buffer_cache_release(members->context.buffers);
    free(members);
}

uint64_t members_present(const struct members *members)
{
    uint64_t present = 0;
    for (unsigned slot = 0; slot < MAX_DISKS; slot++)
        present |= members->slots[slot].disk ? bit(slot) : 0;
    return present;
}

uint64_t members_missing(const struct members *members)
{
    return root_members(&members->root) & ~members_present(members);
}

uint64_t members_current(const struct members *members)
{
    uint64_t current = 0;
    unsigned copies = root_copies(&members->root);
    for_each_bit (slot, members_present(members))
        current |= members->root.members[slot].complete_copies >= copies ? bit(slot) : 0;
    return current;
}

unsigned members_short_by(const struct members *members, uint64_t working)
{
    /* No segment lies both on a disk and on the one replacing it, so they fail as one. */
    uint64_t lacking = 0;
    for_each_bit (slot, root_members(&members->root) & ~working) {
        unsigned successor = members->root.members[slot].successor;
        lacking |= bit(successor == NO_SLOT ? slot : successor);
    }
    return count_bits(lacking);
}

unsigned members_metadata_margin(const struct members *members, uint64_t working)
{
    unsigned disks_holding[MAX_COPIES + 1] = {0}, total = 0, margin = 0;
    for_each_bit (slot, working) {
        disks_holding[members->root.members[slot].complete_copies]++;
        total += members->root.members[slot].complete_copies;
    }
    for (unsigned copies = MAX_COPIES; copies > 0; copies--) {
        for (unsigned i = 0; i < disks_holding[copies]; i++, margin++) {
            total -= copies;
            if (total < MAX_COPIES)
                return margin;
        }
    }
    return margin;
}

const char *members_name(const struct members *members, unsigned slot, char buffer[20])
{
    snprintf(buffer, 20, "%016" PRIx64, members->root.members[slot].id);
    return members->slots[slot].path ? members->slots[slot].path : buffer;
}

int members_note_location(struct members *members, unsigned slot)
{
    struct member *member = &members->slots[slot];
    const struct directory_info *info = disk_info(member->disk);
    if (member->path && strcmp(member->path, info->path) == 0 &&
        strcmp(member->mount_point, info->mount_point) == 0)
        return 0;
    char *path = strdup(info->path), *mount_point = strdup(info->mount_point);
    if (!path || !mount_point) {
        free(path);
        free(mount_point);
        return -ENOMEM;
    }
    free(member->path);
    free(member->mount_point);
    member->path = path;
    member->mount_point = mount_point;
    member->has_moved = true;
    return 0;
}

static uint64_t holding_roots(const struct members *members, uint64_t set)
{
    uint64_t holding = 0;
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < MAX_COPIES; copy++)
            holding |= members->slots[slot].copies[copy].valid_places ? bit(slot) : 0;
    return holding;
}

/* A disk that has lost its roots cannot tell whether it went on with the ones that are absent. */
static uint64_t witnesses(const struct members *members, uint64_t working)
{
    return working == root_members(&members->root) ? working : holding_roots(members, working);
}

int members_check_quorum(const struct members *members, uint64_t working, enum quorum quorum,
                         struct problem *problem)
{
    bool opening = quorum == QUORUM_TO_OPEN;
    uint64_t all = root_members(&members->root);
    unsigned have = count_bits(working), total = count_bits(all);
    bool too_many_lost = members_short_by(members, working) > members->root.shape.parity;
    unsigned votes = opening ? count_bits(witnesses(members, working)) : have;
    bool enough = opening ? 2 * votes > total : 2 * votes >= total;
    if (!too_many_lost && (enough || members->needs_no_majority))
        return 0;

    char names[300] = "", id[20];
    for_each_bit (slot, all & ~working)
        problem_list_item(names, sizeof names, members_name(members, slot, id));
    if (too_many_lost)
        return problem_set(problem, -EROFS,
                           "only %u of %u disks are working, and parity covers the loss of %u; "
                           "bring back %s",
                           have, total, members->root.shape.parity, names);
    return problem_set(problem, -EROFS,
                       "only %u of %u disks are working%s, which is no majority, so the others may "
                       "hold newer data; bring back %s, or if they are gone for good mount with "
                       "-o degraded",
                       votes, total, votes < have ? " and still have their roots" : "", names);
}

static uint64_t without_failed(const struct members *members, uint64_t set)
{
    for_each_bit (slot, set)
        if (disk_health(members->slots[slot].disk).write_error)
            set &= ~bit(slot);
    return set;
}

int members_drop(struct members *members, uint64_t failed, struct problem *problem)
{
    uint64_t staying = without_failed(members, members->writing);
    for_each_bit (slot, staying & failed) {
        const char *path = members->slots[slot].path;
        host_report(members->context.host, EVENT_DISK_FAILING, path,
                    "%s %s; the pool is degraded until `sdfs-scrub repair` brings it up to date",
                    path,
                    members->slots[slot].out_of_room ? "is full, and has no room for metadata"
                                                     : "could not take a commit");
    }
    members->writing = staying & ~failed;
    members->resyncing &= members->writing;
    for_each_bit (slot, root_members(&members->root) & ~members->writing)
        members->root.members[slot].complete_copies = 0;
    return members_check_quorum(members, members->writing, QUORUM_TO_CONTINUE, problem);
}

static uint64_t flush_unlocked(struct members *members, uint64_t set)
{
    struct disk_request *flushes[MAX_DISKS];
    uint64_t failed = 0;
    for_each_bit (slot, set)
        flushes[slot] =
            disk_start(members->slots[slot].disk, &(struct disk_call){.operation = DISK_FLUSH});
    for_each_bit (slot, set)
        failed |= members_finish(members, members->slots[slot].disk, flushes[slot]) ? bit(slot) : 0;
    return failed;
}

uint64_t members_flush(struct members *members)
{
    mutex_unlock(members->lock);
    uint64_t failed = flush_unlocked(members, members->writing);
    mutex_lock(members->lock);
    return failed;
}

static struct disk_request *start_root_write(struct member *member, unsigned copy,
                                             struct buffer *sector)
{
    char name[DISK_NAME_BYTES];
    copy_name("roots", copy, name);
    bool fresh = member->copies[copy].valid_places == 0;
    unsigned slot = fresh ? 0 : member->copies[copy].newest_place ^ 1U;
    struct disk_span spans[ROOT_PLACES] = {{0, SECTOR_BYTES, slot * SECTOR_BYTES},
                                           {0, SECTOR_BYTES, SECTOR_BYTES}};
    member->copies[copy].newest_place = (uint8_t)slot;
    member->copies[copy].valid_places |= (uint8_t)(fresh ? BOTH_PLACES : 1U << slot);
    return disk_start(member->disk, &(struct disk_call){DISK_WRITE, fresh ? DISK_CREATE : 0, name,
                                                        .buffer = sector, .spans = spans,
                                                        .span_count = fresh ? ROOT_PLACES : 1});
}

/* Returns the disks that did not take it. */
static uint64_t write_root(struct members *members, uint64_t set, unsigned copies,
                           struct buffer *sector)
{
    struct disk_request *writes[MAX_DISKS][MAX_COPIES];
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < copies; copy++)
            writes[slot][copy] = start_root_write(&members->slots[slot], copy, sector);
    uint64_t failed = flush_unlocked(members, set);
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < copies; copy++)
            failed |= members_finish(members, members->slots[slot].disk, writes[slot][copy])
                          ? bit(slot)
                          : 0;
    return failed;
}

/* Sends the root as it stands to the writing disks, and drops those that do not take it. */
static int send_root(struct members *members, struct problem *problem)
{
    uint64_t set = members->writing, voters = holding_roots(members, set);
    unsigned copies = root_copies(&members->root);
    struct buffer *sector = buffer_get(members->context.buffers, SECTOR_BYTES);
    if (!sector)
        return problem_set(problem, -ENOMEM, "memory ran out");
    root_encode(&members->root, sector->bytes);

    mutex_unlock(members->lock);
    /* A new disk goes first, or a power cut could leave it counted as a member, with no vote. */
    uint64_t failed = write_root(members, set & ~voters, copies, sector);
    failed |= write_root(members, voters, copies, sector);
    buffer_release(sector);
    mutex_lock(members->lock);
    return members_drop(members, failed, problem);
}

void members_remove_spare_copies(struct members *members)
{
    unsigned copies = root_copies(&members->root);
    for_each_bit (slot, members->writing) {
        struct member *member = &members->slots[slot];
        for (unsigned copy = copies; copy < MAX_COPIES; copy++) {
            if (!member->copies[copy].valid_places && !member->copies[copy].allocated_bytes)
                continue;
            for (unsigned i = 0; i < 2; i++) {
                char name[DISK_NAME_BYTES];
                copy_name(i ? "roots" : "pages", copy, name);
                disk_abandon(
                    disk_start(member->disk, &(struct disk_call){DISK_REMOVE, 0, .name = name}));
            }
            memset(&member->copies[copy], 0, sizeof member->copies[copy]);
        }
    }
}

int members_publish(struct members *members, struct problem *problem)
{
    struct root *root = &members->root;
    unsigned copies = root_copies(root);
    uint64_t recipients;
    do {
        recipients = members->writing;
        root->version.generation++;
        for_each_bit (slot, recipients) {
            struct root_member *member = &root->members[slot];
            member->last = root->version;
            member->complete_copies = (uint8_t)min64(member->complete_copies, copies);
        }
        int result = send_root(members, problem);
        if (result)
            return result;
    } while (members->writing != recipients);
    members->uncommitted = 0;
    return 0;
}

static int repair_labels(struct members *members, unsigned slot, unsigned copies,
                         enum disk_wait wait)
{
    struct label label = {FORMAT_VERSION, .disk_id = members->root.members[slot].id};
    memcpy(label.pool_id, members->root.pool_id, POOL_ID_BYTES);
    mutex_unlock(members->lock);
    int result = label_write(members->slots[slot].disk, &label, copies, wait);
    mutex_lock(members->lock);
    return result;
}

/* A killed daemon may have left its last root in the cache alone, and the next root goes over the
 * one before it. Touching the files makes the next flush cover them; it also reports any failure.
 */
static void adopt_unflushed_roots(struct member *member)
{
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name("roots", copy, name);
        struct disk_call call = {DISK_SHORTEN, 0, name, .length = ROOT_PLACES * SECTOR_BYTES};
        if (member->copies[copy].valid_places)
            disk_abandon(disk_start(member->disk, &call));
    }
}

int members_begin_writing(struct members *members, struct problem *problem)
{
    const struct host *host = members->context.host;
    uint64_t working = without_failed(members, members_present(members));
    enum quorum quorum = members->writing == 0 ? QUORUM_TO_OPEN : QUORUM_TO_CONTINUE;
    uint32_t chance;
    int result = members_check_quorum(members, working, quorum, problem);
    if (result)
        return result;
    if ((result = host->random(host->context, &chance, sizeof chance)))
        return problem_set(problem, result, "no random numbers: %s", strerror(-result));

    for_each_bit (slot, working & ~members->writing) {
        struct member *member = &members->slots[slot];
        adopt_unflushed_roots(member);
        int flushed = repair_labels(members, slot, member->bad_labels, WAIT_UNTIL_LIMIT);
        if (flushed == 0)
            members->sectors_repaired_at_opening += count_bits(member->bad_labels);
        else if (flushed == -ETIMEDOUT)
            disk_leave_out(member->disk); /* no root may follow one that is not flushed */
        member->bad_labels = 0;
        member->out_of_room = false;
        for (unsigned copy = 0; copy < members->root.members[slot].complete_copies; copy++)
            members->sectors_repaired_at_opening +=
                ROOT_PLACES - count_bits(member->copies[copy].valid_places);
    }
    members->writing = working;
    members->root.claim++;
    result = send_root(members, problem);
    if (result == 0)
        result = members_check_quorum(members, members->writing, quorum, problem);
    if (result == 0) {
        members->root.version.epoch = (uint64_t)members->root.claim << 32 | chance;
        result = members_publish(members, problem);
    }
    if (result)
        members->writing = 0;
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
