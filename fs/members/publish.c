/* publish.c: writes roots in an order that survives any interruption.
 *
 * 1. A root goes over the older of a file's two slots, so a torn write costs only that one.
 * 2. An opening first leaves its claim on the disks, and only then writes a root of the new epoch.
 *    Any later majority meets the claim and so takes a higher epoch, which outranks a commit that
 *    was cut short on a disk that nobody saw.
 * 3. A commit is acknowledged only under a root that reached every one of its recipients. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/members/late.h"
#include "fs/members/members_private.h"

uint64_t flush_unlocked(struct members *members, uint64_t set)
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
