/* membership.c: disks that return, join and retire. Each change is made in the commit's turn, and
 * is committed before that turn ends. */
#include "fs/upkeep/membership.h"

#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/members/late.h"
#include "fs/pool/commit.h"
#include "fs/pool/create.h"
#include "fs/pool/open.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"

static int open_candidate(struct pool *pool, const char *path, struct candidate *out)
{
    enum disk_wait wait = pool->members->unwanted ? WAIT_UNTIL_TIMEOUT : WAIT_UNTIL_LIMIT;
    mutex_unlock(&pool->locks.pool);
    int result = candidate_open(pool->members, path, wait, out);
    mutex_lock(&pool->locks.pool);
    return result;
}

static void release_disk(struct pool *pool, struct disk *disk)
{
    mutex_unlock(&pool->locks.pool);
    disk_release(disk);
    mutex_lock(&pool->locks.pool);
}

unsigned membership_slot_of(const struct pool *pool, const struct candidate *candidate)
{
    const struct root *root = &pool->members->root;
    if (candidate->label_result || candidate->label.format_version > FORMAT_VERSION ||
        memcmp(candidate->label.pool_id, root->pool_id, POOL_ID_BYTES) != 0)
        return NO_SLOT;
    return root_find(root, candidate->label.disk_id);
}

static bool same_directory(struct disk *a, struct disk *b)
{
    return disk_info(a)->device == disk_info(b)->device &&
           disk_info(a)->inode == disk_info(b)->inode;
}

/* Makes a member missing. */
static void detach(struct pool *pool, unsigned slot)
{
    struct members *members = pool->members;
    struct disk *disk = members->slots[slot].disk;
    members->slots[slot].disk = NULL;
    members->slots[slot].was_detached = true;
    members->writing &= ~bit(slot);
    members->resyncing &= ~bit(slot);
    members->root.members[slot].complete_copies = 0;
    store_drop_read_ahead(pool->store);
    pool_remember_status(pool);
    release_disk(pool, disk);
}

/* Tells whether the directory that a member holds open has stopped being that disk. One that is
 * late has not. */
static int has_gone(struct pool *pool, unsigned slot)
{
    struct member member = pool->members->slots[slot];
    struct candidate at_path = {0};
    struct label label;
    struct root root;
    mutex_unlock(&pool->locks.pool);
    int result = label_read(member.disk, WAIT_UNTIL_TIMEOUT, &label, &member.bad_labels), gone = 0;
    if (disk_health(member.disk).released) {
        /* It holds nothing open. Whatever answers at its path now must be opened afresh. */
        gone = result == 0 || result == -ENOENT;
    } else if (result == 0) {
        /* It may have been emptied, and then given to another pool. */
        gone = memcmp(label.pool_id, pool->members->root.pool_id, POOL_ID_BYTES) != 0;
    } else if (result == -ENOENT) {
        /* With its roots still there it has only lost its labels. */
        result = member_read_roots(&member, pool->members->root.pool_id, WAIT_UNTIL_TIMEOUT, &root);
        gone = result == -ENOENT;
    } else if (result != -ENOMEM && result != -ETIMEDOUT) {
        /* A dead drive is kept for what it can still give, until another takes its place. */
        result = candidate_open(pool->members, member.path, WAIT_UNTIL_TIMEOUT, &at_path);
        gone = result == 0 && at_path.opened && !same_directory(at_path.member.disk, member.disk);
    }
    disk_release(at_path.member.disk);
    mutex_lock(&pool->locks.pool);
    return result == -ENOMEM ? result : gone;
}

static int may_rebuild_in_place(struct pool *pool, unsigned slot)
{
    const struct member *member = &pool->members->slots[slot];
    struct candidate candidate;
    struct problem why;
    int result = open_candidate(pool, member->path, &candidate);
    if (result == 0 && membership_slot_of(pool, &candidate) == NO_SLOT) {
        const char *mount_point = disk_info(candidate.member.disk)->mount_point;
        result = membership_check_newcomer(pool, &candidate, &why);
        if (result == 0 && strcmp(mount_point, member->mount_point) != 0)
            result = problem_set(&why, -ENODEV,
                                 "its drive is not mounted (it was under %.500s, and is now under "
                                 "%.500s), so nothing is written there; mount the drive, or use "
                                 "`sdfs replace`",
                                 member->mount_point, mount_point);
        if (result && result != -ENOMEM)
            host_report(pool->host, EVENT_WARNING, member->path, "%s is not rebuilt: %s",
                        member->path, why.text);
        result = result == -ENOMEM ? result : result == 0;
    }
    release_disk(pool, candidate.member.disk);
    return result;
}

int membership_let_go_of_emptied(struct pool *pool)
{
    int result = 0;
    ticket_lock_acquire(&pool->locks.commit);
    for_each_bit (slot, members_present(pool->members))
        if (result >= 0 && (result = has_gone(pool, slot)) > 0)
            detach(pool, slot);
    ticket_lock_release(&pool->locks.commit);
    return result < 0 ? result : 0;
}

int membership_find_blank(struct pool *pool, uint64_t *blank)
{
    const struct members *members = pool->members;
    int result = 0;
    *blank = 0;
    for_each_bit (slot, members_missing(members))
        if (result >= 0 && members->slots[slot].path && !members->root.members[slot].leaving &&
            (result = may_rebuild_in_place(pool, slot)) > 0)
            *blank |= bit(slot);
    return result < 0 ? result : 0;
}

static int check_returning(struct pool *pool, struct candidate *candidate, struct problem *problem)
{
    struct problem why;
    const char *path = disk_info(candidate->member.disk)->path;
    mutex_unlock(&pool->locks.pool);
    int result = candidate_check_returning(pool->members, candidate, &why);
    mutex_lock(&pool->locks.pool);
    if (result == -ESTALE)
        *problem = why;
    else if (result && result != -ENOMEM)
        host_report(pool->host, EVENT_WARNING, path, "%s is not taken back: %s", path, why.text);
    return result;
}

static int attach(struct pool *pool, unsigned slot, const struct candidate *candidate)
{
    struct member *member = &pool->members->slots[slot];
    const uint64_t *stored = meta_disk_counters(pool->meta, slot);
    member->disk = disk_hold(candidate->member.disk);
    member->was_late = false;
    members_note_answer(pool->members, disk_info(member->disk)->path, ANSWER_IN_TIME);
    member->bad_labels = candidate->member.bad_labels;
    memcpy(member->copies, candidate->member.copies, sizeof member->copies);
    pool->members->root.members[slot].complete_copies = 0;
    disk_restore_errors(
        member->disk,
        &(struct disk_errors){stored[READ_ERRORS], stored[WRITE_ERRORS], stored[CHECKSUM_ERRORS]});
    int result = members_note_location(pool->members, slot);
    if (result) {
        disk_release(member->disk);
        member->disk = NULL;
    }
    return result;
}

/* Returns 1 if a missing member was found at the path. One that is newer than the pool is an error:
 * to write, with it or without it, would give up what only it has. */
static int take_back(struct pool *pool, const char *path, struct problem *problem)
{
    struct members *members = pool->members;
    struct candidate candidate;
    for_each_bit (slot, members_present(members))
        if (strcmp(members->slots[slot].path, path) == 0)
            return 0;
    /* Its drive may take minutes over a bad label, and commits must go on meanwhile. */
    ticket_lock_release(&pool->locks.commit);
    int result = open_candidate(pool, path, &candidate);
    ticket_lock_acquire(&pool->locks.commit);
    unsigned slot = result ? NO_SLOT : membership_slot_of(pool, &candidate);
    if (slot != NO_SLOT && !members->slots[slot].disk &&
        (result = check_returning(pool, &candidate, problem)) == 0 &&
        (result = attach(pool, slot, &candidate)) == 0) {
        host_report(pool->host, EVENT_DISK_RETURNED, path, "disk %s has come back", path);
        members->root.claim = (uint32_t)max64(members->root.claim, candidate.claim);
        root_suspect_if_rolled_back(&members->root, slot, candidate.version.generation);
        members->root.members[slot].suspect |= candidate.suspect;
        result = 1;
    }
    bool was_late = result == -ETIMEDOUT || candidate.label_result == -ETIMEDOUT;
    if (result != -ENOMEM)
        members_note_answer(members, path, was_late ? ANSWER_LATE : ANSWER_IN_TIME);
    release_disk(pool, candidate.member.disk);
    return result == -ENOMEM || result == -ESTALE ? result : result > 0;
}

static int take_back_where_last_seen(struct pool *pool, unsigned slot, struct problem *problem)
{
    const struct members *members = pool->members;
    char path[PATH_MAX];
    snprintf(path, sizeof path, "%s", members->slots[slot].path);
    for (size_t i = 0; i < members->listed_count; i++)
        if (strcmp(members->listed_paths[i], path) == 0)
            return 0; /* it has been tried */
    return take_back(pool, path, problem);
}

/* Returns 1 if a member that had failed is worth another try. */
static int retry(struct pool *pool, unsigned slot)
{
    struct member *member = &pool->members->slots[slot];
    int error = disk_health(member->disk).write_error, result = has_gone(pool, slot);
    if (result > 0)
        detach(pool, slot);
    if (result)
        return result < 0 ? result : 0;
    mutex_unlock(&pool->locks.pool);
    result = disk_perform(member->disk,
                          &(struct disk_call){DISK_REVIVE, .wait = WAIT_UNTIL_TIMEOUT}, NULL);
    memset(member->copies, 0, sizeof member->copies);
    struct root root;
    if (result == 0)
        result = member_read_roots(member, pool->members->root.pool_id, WAIT_UNTIL_LIMIT, &root);
    if (result == -ETIMEDOUT)
        disk_leave_out(member->disk); /* no root may be sent to it before its own are known */
    mutex_lock(&pool->locks.pool);
    pool->members->root.members[slot].complete_copies = 0;
    pool->members->root.members[slot].suspect |= error == -ESTALE || error == -ENOENT;
    if (result == -ENOENT)
        root_suspect_if_rolled_back(&pool->members->root, slot, 0);
    return result == -ENOMEM ? result : result == 0 || result == -ENOENT;
}

int membership_revive(struct pool *pool, const char *also_at, struct problem *problem)
{
    struct members *members = pool->members;
    int changed = !pool_is_writable(pool);
    ticket_lock_acquire(&pool->locks.commit);
    /* First record what the failed disks have missed. One that fails late in a commit may have lost
     * runs that only the next one accounts for. */
    int result = 0;
    for (uint64_t writing = 0;
         result == 0 && pool_is_writable(pool) && writing != members->writing;) {
        writing = members->writing;
        result = pool_commit_locked(pool);
    }
    for_each_bit (slot, pool_is_writable(pool) ? members_present(members) & ~members->writing : 0)
        if (result >= 0)
            changed |= result = retry(pool, slot);
    for (size_t i = 0; i <= members->listed_count && result >= 0; i++) {
        const char *path = i < members->listed_count ? members->listed_paths[i] : also_at;
        if (path && root_members(&members->root) != members_present(members))
            changed |= result = take_back(pool, path, problem);
    }
    /* A disk that was added since the pool was opened is in no list. */
    for_each_bit (slot, members_missing(members))
        if (result >= 0 && members->slots[slot].was_detached && !members->slots[slot].disk)
            changed |= result = take_back_where_last_seen(pool, slot, problem);
    if (result >= 0)
        result = changed ? pool_begin_writing(pool, problem) : 0;
    ticket_lock_release(&pool->locks.commit);
    return result;
}

int membership_open_newcomer(struct pool *pool, const char *path, struct candidate *out,
                             struct problem *problem)
{
    int result = open_candidate(pool, path, out);
    return result ? problem_set(problem, result, "%.1000s: %s", path, strerror(-result)) : 0;
}

/* Joining erases the metadata that a former member still has. */
static int check_not_needed(struct pool *pool, const struct candidate *candidate,
                            struct problem *problem)
{
    if (candidate->label_result ||
        !(pool->counters[METADATA_FAULTS] || pool->counters[METADATA_TO_REPAIR]))
        return 0;
    const char *path = disk_info(candidate->member.disk)->path;
    int result = meta_find_retired(pool->meta, candidate->label.disk_id, "");
    if (result == -ENOENT)
        return 0;
    return problem_set(problem, result ? result : -ENOTEMPTY,
                       "%s may hold metadata that the others lack; list it with them and run "
                       "`sdfs-scrub repair`, or empty it",
                       path);
}

int membership_check_newcomer(struct pool *pool, const struct candidate *candidate,
                              struct problem *problem)
{
    const struct members *members = pool->members;
    struct disk *disk = candidate->member.disk;
    if (root_members(&members->root) == UINT64_MAX)
        return problem_set(problem, -EINVAL, "a pool has at most %d disks; remove one first",
                           MAX_DISKS);
    int result = check_not_needed(pool, candidate, problem);
    if (result)
        return result;
    mutex_unlock(&pool->locks.pool);
    result = candidate_check_blank(members, candidate, problem);
    mutex_lock(&pool->locks.pool);
    for_each_bit (slot, members_present(members)) {
        struct disk *other = members->slots[slot].disk;
        if (result == 0 && same_directory(disk, other))
            result = problem_set(problem, -EEXIST, "%s is already a disk of this pool",
                                 disk_info(disk)->path);
        if (result == 0)
            result = check_not_nested(disk_info(disk)->path, disk_info(other)->path, problem);
    }
    return result ? result : check_disk_size(disk, problem);
}

static void name_successor(struct root *root, unsigned old_slot, unsigned new_slot)
{
    /* If the old disk was itself replacing one, or being replaced, the new one takes over from all.
     */
    unsigned between = root->members[old_slot].successor;
    for_each_bit (slot, root_members(root)) {
        struct root_member *member = &root->members[slot];
        if (slot == old_slot || slot == between || member->successor == old_slot ||
            (between != NO_SLOT && member->successor == between)) {
            member->leaving = true;
            member->successor = (uint8_t)new_slot;
        }
    }
}

int membership_join(struct pool *pool, struct candidate *candidate, unsigned old_slot,
                    struct problem *problem)
{
    struct members *members = pool->members;
    mutex_unlock(&pool->locks.pool);
    int result = candidate_label(members, candidate, problem);
    mutex_lock(&pool->locks.pool);
    if (result)
        return result;

    ticket_lock_acquire(&pool->locks.commit);
    unsigned slot = lowest_bit(~root_members(&members->root));
    warn_of_weak_disk(members, candidate->member.disk,
                      members_present(members) & (old_slot == NO_SLOT ? ~0ULL : ~bit(old_slot)));
    memset(meta_disk_counters(pool->meta, slot), 0, DISK_COUNTERS * sizeof(uint64_t));
    if ((result = pool_is_writable(pool) ? attach(pool, slot, candidate) : -EROFS) == 0) {
        members->root.members[slot] =
            (struct root_member){candidate->label.disk_id, .successor = NO_SLOT, .joining = true};
        members->writing |= bit(slot);
        members->uncommitted |= bit(slot);
        if (old_slot != NO_SLOT)
            name_successor(&members->root, old_slot, slot);
        store_close_streams(pool->store);
        (void)pool_fail(pool, meta_save_location(pool->meta, slot, &members->slots[slot]));
        result = pool_commit_locked(pool);
        store_close_streams(pool->store);
        pool_remember_status(pool);
    }
    ticket_lock_release(&pool->locks.commit);
    return result;
}

static void empty_disk(struct pool *pool, struct disk *disk)
{
    if (pool->counters[METADATA_FAULTS]) {
        host_report(pool->host, EVENT_WARNING, disk_info(disk)->path,
                    "%s has left the pool, but is not emptied, as it may hold metadata that the "
                    "others lack; list it with them and run `sdfs-scrub repair`",
                    disk_info(disk)->path);
        return;
    }
    int result = store_sweep(pool->store, NO_SLOT, disk);
    mutex_unlock(&pool->locks.pool);
    if (result || disk_erase(disk))
        host_report(pool->host, EVENT_WARNING, disk_info(disk)->path,
                    "%s has left the pool, but could not be emptied", disk_info(disk)->path);
    mutex_lock(&pool->locks.pool);
}

/* Needs the commit lock. */
static int retire(struct pool *pool, unsigned slot)
{
    struct members *members = pool->members;
    struct member *member = &members->slots[slot];
    struct root_member record = members->root.members[slot];
    struct disk *disk = member->disk;

    int result = meta_save_retired(pool->meta, record.id, member->path ? member->path : "");
    if (member->path)
        members_note_answer(members, member->path,
                            ANSWER_IN_TIME); /* nothing is awaited from there now */
    free(member->path);
    free(member->mount_point);
    *member = (struct member){0};
    members->root.members[slot] = (struct root_member){0};
    members->writing &= ~bit(slot);
    members->resyncing &= ~bit(slot);
    (void)pool_fail(pool, result ? result : meta_save_location(pool->meta, slot, member));
    /* In the same root, so that the number of metadata copies does not waver. */
    bool last = record.successor != NO_SLOT;
    for_each_bit (other, root_members(&members->root))
        last &= members->root.members[other].successor != record.successor;
    if (last)
        members->root.members[record.successor].joining = false;

    result = pool_commit_locked(pool);
    store_drop_read_ahead(pool->store);
    pool_remember_status(pool);
    if (result == 0 && disk && record.successor == NO_SLOT)
        empty_disk(pool, disk);
    release_disk(pool, disk);
    return result;
}

static bool may_retire(struct pool *pool, unsigned slot, uint64_t holding_shards)
{
    const struct members *members = pool->members;
    const struct root_member *record = &members->root.members[slot];
    if (!record->leaving || holding_shards & bit(slot))
        return false;
    if (record->successor != NO_SLOT)
        return members_current(members) & bit(record->successor);
    uint64_t staying = members->writing & ~bit(slot);
    unsigned total = count_bits(root_members(&members->root)) - 1;
    return !(staying & ~members_current(members)) &&
           (members->needs_no_majority || 2 * count_bits(staying) >= total);
}

int membership_conclude(struct pool *pool, unsigned *replaced)
{
    struct root *root = &pool->members->root;
    struct protection protection;
    uint64_t awaited = 0;
    ticket_lock_acquire(&pool->locks.commit);
    int result = pool_commit_locked(pool);
    for_each_bit (slot, root_members(root)) {
        unsigned successor = root->members[slot].successor;
        if (result || !root->members[slot].leaving || (result = pool_protection(pool, &protection)))
            continue;
        if ((replaced || successor == NO_SLOT) && may_retire(pool, slot, protection.disks)) {
            result = retire(pool, slot);
            if (successor != NO_SLOT)
                ++*replaced;
        } else if (successor != NO_SLOT) {
            awaited |= bit(successor);
        }
    }
    for_each_bit (slot, result ? 0 : members_current(pool->members) & ~awaited) {
        if (root->members[slot].joining && !root->members[slot].leaving && result == 0) {
            root->members[slot].joining = false;
            result = pool_commit_locked(pool);
        }
    }
    ticket_lock_release(&pool->locks.commit);
    return result;
}
