/* commands.c: add, remove, replace, reshape and compact, as policies over the membership, the
 * scrubber and the cleaner. Each checks all it can before it writes. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/pool/commit.h"
#include "fs/pool/create.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/store/space.h"
#include "fs/upkeep/cleaner.h"
#include "fs/upkeep/membership.h"
#include "fs/upkeep/scrub.h"

enum {
    COMPACT_FILL = 970,
    ALREADY_RETIRED = 1
};

/* Where a path fits two members, the one that is on its way out is meant. */
static unsigned find_by_path(const struct members *members, const char *path)
{
    unsigned found = NO_SLOT;
    for_each_bit (slot, root_members(&members->root))
        if (members->slots[slot].path && strcmp(members->slots[slot].path, path) == 0 &&
            (found == NO_SLOT || members->root.members[slot].leaving))
            found = slot;
    return found;
}

static int find_member(struct pool *pool, const char *disk, unsigned *slot, struct problem *problem)
{
    struct candidate candidate = {0};
    size_t digits = strspn(disk, "0123456789abcdefABCDEF");
    uint64_t id = digits && digits <= 16 && !disk[digits] ? strtoull(disk, NULL, 16) : 0;
    int result = 0;
    *slot = id ? root_find(&pool->members->root, id) : find_by_path(pool->members, disk);
    if (*slot == NO_SLOT && !id &&
        (result = membership_open_newcomer(pool, disk, &candidate, problem)) == 0) {
        disk = disk_info(candidate.member.disk)->path;
        if ((*slot = membership_slot_of(pool, &candidate)) == NO_SLOT)
            *slot = find_by_path(pool->members, disk);
    }
    if (result == 0 && *slot == NO_SLOT && (result = meta_find_retired(pool->meta, id, disk)) == 0)
        result = ALREADY_RETIRED;
    if (result == -ENOENT || result == ALREADY_RETIRED)
        problem_describe(problem, "%.1000s is %s a disk of this pool; `sdfs status` lists them",
                         disk, result == -ENOENT ? "not" : "no longer");
    disk_release(candidate.member.disk);
    return result;
}

/* A disk that was passed over for being late, and yet stays in use, has not shown that it holds
 * what the command is about to rely on. */
static int repair_metadata(struct upkeep *upkeep, struct findings *findings)
{
    const struct members *members = upkeep->pool->members;
    int result = verify_metadata(upkeep, VERIFY_AND_REPAIR, findings);
    uint64_t staying = members->writing & ~root_leaving(&members->root);
    return result == 0 && findings->counts.late_disks & staying ? -ETIMEDOUT : result;
}

/* Not enough before copies are given up, as a disk that is current may still have bad pages. */
static int resync_metadata(struct upkeep *upkeep, struct findings *findings)
{
    const struct members *members = upkeep->pool->members;
    return members->writing & ~members_current(members) ? repair_metadata(upkeep, findings) : 0;
}

static int set_leaving(struct pool *pool, unsigned slot, bool leaving)
{
    ticket_lock_acquire(&pool->locks.commit);
    pool->members->root.members[slot].leaving = leaving;
    store_close_streams(pool->store);
    int result = pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

static int add(struct upkeep *upkeep, struct candidate *candidate, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    const struct root *root = &pool->members->root;
    const char *path = disk_info(candidate->member.disk)->path;
    struct findings findings = {0};
    unsigned slot = membership_slot_of(pool, candidate);
    /* Adding a disk that is being removed calls the removal off. */
    bool resuming = slot != NO_SLOT && root->members[slot].successor == NO_SLOT &&
                    (root->members[slot].joining || root->members[slot].leaving);

    int result = resuming ? 0 : membership_check_newcomer(pool, candidate, problem);
    if (result || (result = membership_revive(pool, resuming ? path : NULL, problem)))
        return result;
    result = resuming ? set_leaving(pool, slot, false)
                      : membership_join(pool, candidate, NO_SLOT, problem);
    if (result || (result = resync_metadata(upkeep, &findings)) ||
        (result = membership_conclude(pool, NULL)))
        return result;
    if (!(members_current(pool->members) & bit(root_find(root, candidate->label.disk_id))))
        return problem_set(
            problem, -EIO,
            "%s could not take the pool's metadata; put it right and add it again, or "
            "take it out with `sdfs remove`",
            path);
    return 0;
}

int upkeep_add(struct upkeep *upkeep, const char *path, struct problem *problem)
{
    struct candidate candidate;
    int result = job_begin(upkeep, "add", problem);
    if (result)
        return result;
    if ((result = membership_open_newcomer(upkeep->pool, path, &candidate, problem)) == 0)
        result = add(upkeep, &candidate, problem);
    result = job_end(upkeep, result, problem);
    disk_release(candidate.member.disk);
    return result;
}

static int check_data_fits(struct pool *pool, const struct pool_shape *shape, uint64_t without,
                           const char *what, struct problem *problem)
{
    space_measure(pool->store);
    uint64_t room = space_if_rewritten(pool->store, shape, without),
             live = pool->counters[LIVE_BYTES];
    if (live <= room)
        return 0;
    return problem_set(
        problem, -ENOSPC,
        "%s the pool has room for %llu MiB, but it holds %llu MiB; delete files or add "
        "a disk first",
        what, room / MIB, (unsigned long long)divide_up(live, MIB));
}

static int check_removal(struct pool *pool, unsigned slot, struct problem *problem)
{
    const struct root *root = &pool->members->root;
    char id[20], what[PATH_MAX + 16];
    const char *name = members_name(pool->members, slot, id);
    uint64_t staying = pool_working_members(pool) & ~bit(slot);
    for_each_bit (other, root_members(root)) {
        const struct root_member *member = &root->members[other];
        if (member->successor == slot || (other == slot && member->successor != NO_SLOT))
            return problem_set(
                problem, -EBUSY,
                "%s is part of a replacement that has not finished; run `sdfs replace` "
                "again first",
                name);
        staying &= member->leaving || member->joining ? ~bit(other) : ~0ULL;
    }
    if (count_bits(staying) <= root->shape.parity)
        return problem_set(
            problem, -EINVAL,
            "without %s only %u working disks are left, and parity %u needs %u; add a "
            "disk first, or use `sdfs replace`",
            name, count_bits(staying), root->shape.parity, root->shape.parity + 1);
    snprintf(what, sizeof what, "without %s", name);
    return check_data_fits(pool, &root->shape, bit(slot), what, problem);
}

static bool lies_on(struct pool *pool, const struct segment *segment, const void *disks)
{
    (void)pool;
    return segment_disks(segment) & *(const uint64_t *)disks;
}

static int explain_leftovers(struct pool *pool, int result, struct problem *problem)
{
    if (result == -EIO && pool_is_writable(pool))
        problem_describe(problem,
                         "some data is beyond recovery, and stays where it is; `sdfs-scrub check` "
                         "names the files. Restore or delete them, and run this again");
    return result;
}

static int remove_member(struct upkeep *upkeep, unsigned slot, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct findings findings = {0};
    uint64_t disks = bit(slot);
    pool->members->unwanted = disks;
    int result = check_removal(pool, slot, problem);
    if (result || (result = membership_revive(pool, NULL, problem)) ||
        (result = set_leaving(pool, slot, true)) || (result = repair_metadata(upkeep, &findings)))
        return result;
    if ((result = cleaner_rewrite_all(upkeep, lies_on, &disks)))
        return explain_leftovers(pool, result, problem);
    if ((result = membership_conclude(pool, NULL)) == 0 && pool->members->root.members[slot].id)
        return problem_set(problem, -EIO,
                           "the other disks cannot yet do without it; run `sdfs-scrub repair`, and "
                           "then this again");
    return result;
}

int upkeep_remove(struct upkeep *upkeep, const char *disk, struct problem *problem)
{
    unsigned slot;
    int result = job_begin(upkeep, "remove", problem);
    if (result)
        return result;
    if ((result = find_member(upkeep->pool, disk, &slot, problem)) == 0)
        result = remove_member(upkeep, slot, problem);
    if (result == ALREADY_RETIRED)
        host_report(upkeep->pool->host, EVENT_WARNING, NULL, "%s has already left the pool", disk);
    return job_end(upkeep, result == ALREADY_RETIRED ? 0 : result, problem);
}

static int check_successor(struct pool *pool, unsigned old_slot, const struct candidate *candidate,
                           struct problem *problem)
{
    uint64_t needed = meta_disk_counters(pool->meta, old_slot)[USED_BYTES];
    int result = membership_check_newcomer(pool, candidate, problem);
    if (result == 0 && space_for_shards(pool->store, candidate->member.disk) < needed)
        return problem_set(
            problem, -ENOSPC,
            "%s is too small for the %llu MiB on the old disk; choose a larger one, or "
            "use `sdfs add` and then `sdfs remove`",
            disk_info(candidate->member.disk)->path, (unsigned long long)divide_up(needed, MIB));
    return result;
}

static int replace(struct upkeep *upkeep, unsigned old_slot, struct candidate *candidate,
                   struct findings *findings, unsigned *replaced, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    const struct root *root = &pool->members->root;
    const char *path = disk_info(candidate->member.disk)->path;
    unsigned slot = membership_slot_of(pool, candidate);
    bool resuming = slot != NO_SLOT && root->members[old_slot].successor == slot;
    uint64_t old_disks = 0;

    int result = resuming ? 0 : check_successor(pool, old_slot, candidate, problem);
    if (result)
        return result;
    pool->members->needs_no_majority = true;
    pool->members->unwanted = bit(old_slot);
    if ((result = membership_revive(pool, resuming ? path : NULL, problem)) ||
        (!resuming && (result = membership_join(pool, candidate, old_slot, problem))))
        return result;
    slot = root_find(root, candidate->label.disk_id);
    for_each_bit (other, root_members(root))
        old_disks |= root->members[other].successor == slot ? bit(other) : 0;
    if ((result = repair_metadata(upkeep, findings)) ||
        (result = scrub_segments_on(upkeep, old_disks, findings)) ||
        (result = membership_conclude(pool, findings->successor_lacks ? NULL : replaced)))
        return result;
    if (root_members(root) & old_disks)
        return problem_set(
            problem, -EIO,
            "%s could not take all of the old disk's data; put it right and run this "
            "again, or replace it in turn",
            path);
    return 0;
}

int upkeep_replace(struct upkeep *upkeep, const char *disk, const char *path,
                   struct scrub_report *report, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct candidate candidate;
    struct findings findings = {0};
    unsigned old_slot;
    *report = (struct scrub_report){0};
    int result = job_begin(upkeep, "replace", problem);
    if (result)
        return result;
    if ((result = membership_open_newcomer(pool, path, &candidate, problem)) == 0 &&
        (result = membership_let_go_of_emptied(pool)) == 0 &&
        (result = find_member(pool, disk, &old_slot, problem)) == 0)
        result = replace(upkeep, old_slot, &candidate, &findings, &report->rebuilt_disks, problem);
    if (result == ALREADY_RETIRED &&
        (result = membership_slot_of(pool, &candidate) == NO_SLOT ? -ENOENT : 0) == 0)
        host_report(pool->host, EVENT_WARNING, NULL, "%s has already been replaced", disk);
    result = scrub_conclude(upkeep, result, &(struct scrub_options){0}, &findings, report);
    result = job_end(upkeep, result, problem);
    disk_release(candidate.member.disk);
    return result;
}

static bool is_misshapen(struct pool *pool, const struct segment *segment, const void *context)
{
    const struct stripe_shape *own = &segment->record.shape;
    const struct pool_shape *shape = &pool->members->root.shape;
    (void)context;
    if (own->parity != shape->parity)
        return true;
    struct stripe_shape wanted = shape_for_width(shape, own->width);
    return !shape_equals(own, &wanted) || space_has_better_place(pool->store, segment);
}

static int reshape(struct upkeep *upkeep, struct pool_shape shape, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    struct root *root = &pool->members->root;
    struct findings findings = {0};
    uint64_t all = root_members(root), settled = pool_working_members(pool);
    for_each_bit (slot, all)
        settled &= root->members[slot].leaving || root->members[slot].joining ? ~bit(slot) : ~0ULL;
    if (settled != all)
        return problem_set(
            problem, -EBUSY,
            "a disk is missing, failing, joining or leaving; see `sdfs status`, and put "
            "that right first");

    /* What the pool has now is a ceiling that adapts to the disks, and is no request to refuse. */
    struct pool_shape asked = shape;
    asked.rows = shape.rows == root->shape.rows ? 0 : shape.rows;
    asked.width =
        shape.width == root->shape.width && shape.width > count_bits(all) ? 0 : shape.width;
    int result = check_shape(&asked, count_bits(all), problem);
    if (result || (result = check_data_fits(pool, &shape, 0, "in that shape", problem)) ||
        (result = membership_revive(pool, NULL, problem)) ||
        (result = repair_metadata(upkeep, &findings)))
        return result;
    /* Less parity deletes copies of the metadata, so every disk must have its own first. One that
     * could not be repaired stays current, but drops out of the resync. */
    if ((members_current(pool->members) & pool->members->resyncing) != all)
        return problem_set(problem, -EIO,
                           "a disk could not take the pool's metadata; see `sdfs status`, and put "
                           "that right first");

    ticket_lock_acquire(&pool->locks.commit);
    root->shape = shape;
    store_close_streams(pool->store);
    result = pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    if (result || (result = resync_metadata(upkeep, &findings)))
        return result;
    return explain_leftovers(pool, cleaner_rewrite_all(upkeep, is_misshapen, NULL), problem);
}

int upkeep_reshape(struct upkeep *upkeep, const struct pool_shape *shape, struct problem *problem)
{
    int result = job_begin(upkeep, "reshape", problem);
    return result ? result : job_end(upkeep, reshape(upkeep, *shape, problem), problem);
}

static bool is_wasteful(struct pool *pool, const struct segment *segment, const void *context)
{
    (void)pool;
    (void)context;
    return segment->record.fill < COMPACT_FILL && segment->record.health != SEGMENT_HAS_LOSS;
}

int upkeep_compact(struct upkeep *upkeep, uint64_t *reclaimed_bytes, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    int result = job_begin(upkeep, "compact", problem);
    *reclaimed_bytes = 0;
    if (result)
        return result;
    uint64_t dead = saturating_sub(pool->counters[CAPACITY_BYTES], pool->counters[LIVE_BYTES]);
    if ((result = job_begin_writing(upkeep, problem)) == 0 &&
        count_bits(space_totals(pool->store).usable) <= pool->members->root.shape.parity)
        result = problem_set(problem, -EROFS,
                             "too few disks are working to rewrite data with its full parity; run "
                             "`sdfs-scrub repair` first");
    if (result == 0)
        result = explain_leftovers(pool, cleaner_rewrite_all(upkeep, is_wasteful, NULL), problem);
    *reclaimed_bytes =
        saturating_sub(dead + pool->counters[LIVE_BYTES], pool->counters[CAPACITY_BYTES]);
    return job_end(upkeep, result, problem);
}
