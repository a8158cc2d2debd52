/* publish.c: writes roots, in an order that survives any interruption.
 *
 *   READING   No member is writing. The root is the one that assemble.c chose.
 *      |
 *      |  members_begin_writing, with a quorum, sends the same version with a higher claim.
 *      v
 *   CLAIMED   A quorum knows that this epoch number is taken.
 *      |
 *      |  It goes on to publish the first root of that epoch.
 *      v
 *   WRITING   Each members_publish sends the next generation to `members->writing`.
 *
 * A failure within members_begin_writing leads back to READING. It is called again in WRITING to
 * take back disks that have returned, and then starts another epoch.
 *
 * 1. Only the holder of the commit lock writes a root, and only to members that are present.
 * 2. A root goes over the older of a file's two places, so a torn write leaves the newer one.
 * 3. An epoch is claimed on a quorum before any root of that epoch is written. Any later majority
 *    meets the claim and takes a higher number. So it outranks a commit that reached only a disk
 *    which it did not see.
 * 4. A root records its recipients, and is acknowledged only if it reached every one of them. If
 *    one fails, another root follows that leaves it out. assemble.c relies on this.
 * 5. A disk that holds no root gets one before the others do. Otherwise a power cut could leave it
 *    counted as a member, but with no vote.
 * 6. No root is sent to a disk while the one before it may be in the cache alone.
 * 7. Every writing disk's labels are of this format before a root goes to any (upgrade.c). */
#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/members/directory.h"
#include "fs/members/intent.h"
#include "fs/members/late.h"
#include "fs/members/members_private.h"
#include "fs/members/roster.h"
#include "fs/members/upgrade.h"

static bool is_subset(uint64_t part, uint64_t whole)
{
    return (part & ~whole) == 0;
}

/* ---- Flushing ---- */

uint64_t members_flush_unlocked(struct members *members, uint64_t set)
{
    ASSERT(ticket_lock_is_held(members->commit_lock));
    ASSERT(!mutex_is_held(members->lock));
    struct disk_call call = {.operation = DISK_FLUSH};
    struct disk_request *flushes[MAX_DISKS];
    for_each_bit (slot, set)
        flushes[slot] = disk_start(members->slots[slot].disk, &call);

    uint64_t failed = 0;
    for_each_bit (slot, set) {
        int result = members_finish(members, members->slots[slot].disk, flushes[slot]);
        if (result)
            failed |= bit(slot);
    }
    return failed;
}

uint64_t members_flush(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    mutex_unlock(members->lock);
    uint64_t failed = members_flush_unlocked(members, members->writing);
    mutex_lock(members->lock);
    return failed;
}

/* ---- Publishing ---- */

static struct disk_request *start_root_write(struct member *member, unsigned copy,
                                             struct buffer *sector)
{
    struct member_copy *file = &member->copies[copy];
    ASSERT(file->newest_place < ROOT_PLACES);
    char name[DISK_NAME_BYTES];
    copy_name("roots", copy, name);
    struct disk_span spans[ROOT_PLACES] = {
        {.length = SECTOR_BYTES, .file_offset = 0},
        {.length = SECTOR_BYTES, .file_offset = SECTOR_BYTES},
    };
    struct disk_call call = {.operation = DISK_WRITE, .name = name, .buffer = sector};

    if (file->valid_places == 0) {
        /* There is no root to protect, so both places are filled at once. */
        call.flags = DISK_CREATE;
        call.spans = spans;
        call.span_count = ROOT_PLACES;
        file->newest_place = 0;
        file->valid_places = BOTH_PLACES;
    } else {
        unsigned place = other_place(file->newest_place); /* rule 2 */
        call.spans = &spans[place];
        call.span_count = 1;
        file->newest_place = (uint8_t)place;
        file->valid_places |= (uint8_t)bit(place);
    }
    return disk_start(member->disk, &call);
}

/* Writes and flushes the root on `set`, and returns the disks that did not take it. It is called
 * without the pool lock. */
static uint64_t write_root(struct members *members, uint64_t set, unsigned copies,
                           struct buffer *sector)
{
    struct disk_request *writes[MAX_DISKS][MAX_COPIES];
    for_each_bit (slot, set)
        for (unsigned copy = 0; copy < copies; copy++)
            writes[slot][copy] = start_root_write(&members->slots[slot], copy, sector);

    /* Each flush is queued behind its disk's writes, so those need not be waited for first. */
    uint64_t failed = members_flush_unlocked(members, set);
    for_each_bit (slot, set) {
        for (unsigned copy = 0; copy < copies; copy++) {
            int result = members_finish(members, members->slots[slot].disk, writes[slot][copy]);
            if (result)
                failed |= bit(slot);
        }
    }
    return failed;
}

/* Sends the root as it stands to the writing disks, and drops those that do not take it. Waits. */
static int send_root(struct members *members, struct problem *problem)
{
    ASSERT(members_both_locks_are_held(members)); /* rule 1 */
    ASSERT_THOROUGH(is_subset(members->writing, members_present(members)));
    ASSERT_THOROUGH(is_subset(members->writing, root_members(&members->root)));
    uint64_t with_roots = members_holding_roots(members, members->writing);
    uint64_t without_roots = members->writing & ~with_roots;
    unsigned copies = root_copies(&members->root);
    struct buffer *sector = buffer_get(members->context.buffers, SECTOR_BYTES);
    if (!sector)
        return problem_set(problem, -ENOMEM, "memory ran out");
    root_encode(&members->root, sector->bytes);

    mutex_unlock(members->lock);
    uint64_t failed = write_root(members, without_roots, copies, sector); /* rule 5 */
    failed |= write_root(members, with_roots, copies, sector);
    buffer_release(sector);
    mutex_lock(members->lock);
    return members_drop(members, failed, problem);
}

static void advance_version(struct root *root, uint64_t recipients)
{
    root->version.generation++;
    root_note_complete_copies(root);
    for_each_bit (slot, recipients)
        root->members[slot].last = root->version;
}

int members_publish(struct members *members, struct problem *problem)
{
    ASSERT(members_both_locks_are_held(members));
    ASSERT(members->writing != 0); /* the state is not READING */
    uint64_t recipients;
    do {
        recipients = members->writing;
        advance_version(&members->root, recipients);
        TRY(send_root(members, problem));
        ASSERT(is_subset(members->writing, recipients)); /* so the loop ends */
    } while (members->writing != recipients);

    ASSERT_THOROUGH(is_subset(members->writing, root_recipients(&members->root))); /* rule 4 */
    members->uncommitted = 0;
    members_end_needless_excuses(members);
    return 0;
}

static void start_removing(struct disk *disk, const char *kind, unsigned copy)
{
    char name[DISK_NAME_BYTES];
    copy_name(kind, copy, name);
    struct disk_call call = {.operation = DISK_REMOVE, .name = name};
    struct disk_request *removal = disk_start(disk, &call);
    disk_abandon(removal);
}

static bool has_files(const struct member_copy *copy)
{
    return copy->valid_places != 0 || copy->allocated_bytes != 0;
}

bool members_have_spare_files(const struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    unsigned kept = root_copies(&members->root);
    for_each_bit (slot, members->writing)
        for (unsigned copy = kept; copy < MAX_COPIES; copy++)
            if (has_files(&members->slots[slot].copies[copy]))
                return true;
    return false;
}

void members_remove_spare_copies(struct members *members)
{
    ASSERT(members_both_locks_are_held(members));
    unsigned needed = root_copies(&members->root);
    for_each_bit (slot, members->writing) {
        struct member *member = &members->slots[slot];
        for (unsigned copy = needed; copy < MAX_COPIES; copy++) {
            struct member_copy *spare = &member->copies[copy];
            if (!has_files(spare))
                continue;
            start_removing(member->disk, "pages", copy);
            start_removing(member->disk, "roots", copy);
            *spare = (struct member_copy){0};
        }
    }
}

/* ---- Starting an epoch ---- */

/* A daemon that was killed may have left its last root in the cache alone (rule 6). Setting each
 * file to the length that it should have makes the next flush cover it, and report any failure. */
static void include_roots_in_flush(struct member *member)
{
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        if (member->copies[copy].valid_places == 0)
            continue;
        char name[DISK_NAME_BYTES];
        copy_name("roots", copy, name);
        struct disk_call call = {
            .operation = DISK_SHORTEN, .name = name, .length = ROOT_PLACES * SECTOR_BYTES};
        struct disk_request *request = disk_start(member->disk, &call);
        disk_abandon(request);
    }
}

/* Repairing the labels makes the data folder again, but leaves it empty. So a crash before the next
 * root cannot hide the loss. Waits. */
static void suspect_if_shards_are_gone(struct members *members, unsigned slot, enum disk_wait wait)
{
    mutex_unlock(members->lock);
    bool lacks_shards = disk_lacks_shards(members->slots[slot].disk, wait);
    mutex_lock(members->lock);
    if (lacks_shards)
        roster_set_suspect(members, bit(slot), true);
}

/* Makes a disk that was not writing ready for its first root, and returns false if it may not be
 * sent one. Waits. */
static bool prepare_for_writing(struct members *members, unsigned slot, uint64_t with_shards)
{
    struct member *member = &members->slots[slot];
    include_roots_in_flush(member);
    /* A disk that returns to a running pool holds up its commits meanwhile. */
    enum disk_wait wait = members->writing == 0 ? WAIT_UNTIL_LIMIT : WAIT_UNTIL_TIMEOUT;
    if (has_bit(with_shards, slot))
        suspect_if_shards_are_gone(members, slot, wait);
    /* This makes the flush, even if no label is bad. */
    int result = members_repair_labels(members, slot, member->bad_labels, wait);
    if (result == 0)
        members->sectors_repaired_at_opening += count_bits(member->bad_labels);
    if (result != -ETIMEDOUT)
        result = upgrade_labels(members, slot, wait); /* rule 7 */
    if (result == -ETIMEDOUT)
        disk_leave_out(member->disk); /* rule 6 */
    member->bad_labels = 0;
    member->out_of_room = result == -ENOSPC;

    /* The two roots that start the epoch go over both places, and so repair any that is bad. */
    for (unsigned copy = 0; copy < members->root.members[slot].complete_copies; copy++) {
        unsigned bad_places = ROOT_PLACES - count_bits(member->copies[copy].valid_places);
        members->sectors_repaired_at_opening += bad_places;
    }
    return result == 0;
}

/* Rule 3. Waits. */
static int claim_and_start_epoch(struct members *members, enum quorum quorum, uint32_t random_half,
                                 struct problem *problem)
{
    struct root *root = &members->root;
    root->claim++;
    TRY(send_root(members, problem));
    /* Those that took the claim must be a quorum by themselves. */
    TRY(members_check_quorum(members, members->writing, quorum, problem));

    root->version.epoch = (uint64_t)root->claim << 32 | random_half;
    TRY(members_publish(members, problem));
    /* A change of voters that was interrupted is now durable in this epoch, so it may be withdrawn.
     * The reconciler proposes it again if the gate still allows it. */
    intent_propose(root, 0);
    return 0;
}

int members_begin_writing(struct members *members, uint64_t with_shards, struct problem *problem)
{
    ASSERT(members_both_locks_are_held(members));
    TRY(upgrade_check_writable(&members->root, problem));
    enum quorum quorum = members->writing == 0 ? QUORUM_TO_OPEN : QUORUM_TO_CONTINUE;
    TRY(members_check_quorum(members, members_working(members), quorum, problem));
    if (quorum == QUORUM_TO_OPEN)
        members_note_bypassed(members);
    uint64_t working = members_working(members);

    const struct host *host = members->context.host;
    uint32_t random_half;
    int result = host->random(host->context, &random_half, sizeof random_half);
    if (result)
        return problem_set(problem, result, "no random numbers: %s", strerror(-result));

    upgrade_announce(members);
    uint64_t unready = 0;
    for_each_bit (slot, working & ~members->writing) {
        bool is_ready = prepare_for_writing(members, slot, with_shards);
        if (!is_ready)
            unready |= bit(slot);
    }
    members->writing = working;
    roster_set_bypassed(members, working & ~unready, false);
    if (unready != 0)
        result = members_drop(members, unready, problem); /* rule 7 */
    if (result == 0)
        result = claim_and_start_epoch(members, quorum, random_half, problem);
    if (result)
        members->writing = 0;
    return result;
}
