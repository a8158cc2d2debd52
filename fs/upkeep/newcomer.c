/* newcomer.c: checks, labels and commits a new member. */
#include "fs/upkeep/newcomer.h"

#include <errno.h>

#include "fs/members/last_resort.h"
#include "fs/members/roster.h"
#include "fs/pool/commit.h"
#include "fs/pool/create.h"
#include "fs/pool/protection.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"

int newcomer_open(struct pool *pool, const char *path, struct candidate *out,
                  struct problem *problem)
{
    mutex_unlock(&pool->locks.pool);
    int result = candidate_open(pool->members, path, WAIT_UNTIL_LIMIT, out);
    mutex_lock(&pool->locks.pool);
    if (result)
        return problem_set(problem, result, "%.1000s: %s", path, strerror(-result));
    return 0;
}

void newcomer_release_disk(struct pool *pool, struct disk *disk)
{
    mutex_unlock(&pool->locks.pool);
    disk_release(disk);
    mutex_lock(&pool->locks.pool);
}

unsigned newcomer_slot_of(const struct pool *pool, const struct candidate *candidate)
{
    const struct root *root = &pool->members->root;
    if (candidate->label_result || candidate->label.format_version > FORMAT_VERSION ||
        memcmp(candidate->label.pool_id, root->pool_id, POOL_ID_BYTES) != 0)
        return NO_SLOT;
    return root_find(root, candidate->label.disk_id);
}

/* ---- Checking ---- */

/* Joining erases the metadata that a former member still has. */
static int check_not_needed(struct pool *pool, const struct candidate *candidate,
                            struct problem *problem)
{
    if (candidate->label_result)
        return 0;
    struct evidence evidence;
    int result = pool_evidence(pool, &evidence);
    if (result == 0 && gate_allows_erasing(&pool->members->root, &evidence))
        return 0;
    if (result == 0)
        result = meta_find_retired(pool->meta, candidate->label.disk_id, "");
    if (result == -ENOENT)
        return 0;
    return problem_set(problem, result ? result : -ENOTEMPTY,
                       "%s may hold metadata that the others lack%s, or empty it",
                       disk_info(candidate->member.disk)->path,
                       host_advice(pool->host, TROUBLE_FORMER_DISK_NEEDED));
}

static int check_apart_from_members(const struct members *members, struct disk *disk,
                                    struct problem *problem)
{
    const char *path = disk_info(disk)->path;
    for_each_bit (slot, members_present(members)) {
        struct disk *other = members->slots[slot].disk;
        if (is_same_directory(disk, other))
            return problem_set(problem, -EEXIST, "%s is already a disk of this pool", path);
        TRY(check_not_nested(path, disk_info(other)->path, problem));
    }
    return 0;
}

int newcomer_check(struct pool *pool, const struct candidate *candidate, struct problem *problem)
{
    const struct members *members = pool->members;
    if (root_members(&members->root) == UINT64_MAX)
        return problem_set(problem, -EINVAL, "a pool has at most %d disks; remove one first",
                           MAX_DISKS);
    TRY(check_not_needed(pool, candidate, problem));
    mutex_unlock(&pool->locks.pool);
    int result = candidate_check_blank(members, candidate, problem);
    mutex_lock(&pool->locks.pool);
    TRY(result);
    TRY(check_apart_from_members(members, candidate->member.disk, problem));
    return check_disk_size(candidate->member.disk, problem);
}

/* The candidate is at the path of a disk that lay under the mount point `was_under`. */
static int check_drive_is_mounted(const struct pool *pool, const char *was_under,
                                  const struct candidate *candidate, struct problem *why)
{
    const char *is_under = disk_info(candidate->member.disk)->mount_point;
    if (strcmp(is_under, was_under) == 0)
        return 0;
    return problem_set(why, -ENODEV,
                       "its drive is not mounted (it was under %.500s, and is now under %.500s), "
                       "so nothing is written there%s",
                       was_under, is_under, host_advice(pool->host, TROUBLE_DRIVE_NOT_MOUNTED));
}

/* An `add` that was meant to call off the removal of an absent disk may come just too late. */
static int check_hides_no_retired_disk(const struct pool *pool, const struct candidate *candidate,
                                       struct problem *problem)
{
    const struct directory_info *info = disk_info(candidate->member.disk);
    char was_under[PATH_MAX];
    TRY(meta_retired_mount_point(pool->meta, info->path, was_under));
    if (!candidate->opened || strlen(info->mount_point) >= strlen(was_under))
        return 0;
    struct problem why;
    int result = check_drive_is_mounted(pool, was_under, candidate, &why);
    return problem_set(problem, result, "%.500s was a disk of this pool, but %.1500s", info->path,
                       why.text);
}

int newcomer_check_hides_no_member(const struct pool *pool, const struct candidate *candidate,
                                   struct problem *problem)
{
    const struct members *members = pool->members;
    const char *path = disk_info(candidate->member.disk)->path;
    for_each_bit (slot, members_missing(members)) {
        const struct member *member = &members->slots[slot];
        if (!member->path || strcmp(member->path, path) != 0)
            continue;
        /* Both lie on that path. A longer one is a drive that has been mounted since. */
        if (strlen(disk_info(candidate->member.disk)->mount_point) > strlen(member->mount_point))
            continue;
        struct problem why;
        int result = check_drive_is_mounted(pool, member->mount_point, candidate, &why);
        if (result)
            return problem_set(problem, result, "%.500s is a disk of this pool, but %.1500s", path,
                               why.text);
    }
    return check_hides_no_retired_disk(pool, candidate, problem);
}

/* ---- Joining ---- */

/* Needs the commit lock. */
static int commit_as_member(struct pool *pool, const struct candidate *candidate, unsigned replaced)
{
    struct members *members = pool->members;
    if (!pool_is_writable(pool))
        return -EROFS;
    unsigned slot = lowest_bit(~root_members(&members->root));
    TRY(roster_join(members, slot, candidate, replaced));
    memset(meta_disk_counters(pool->meta, slot), 0, DISK_COUNTERS * sizeof(uint64_t));
    (void)pool_fail(pool, meta_save_location(pool->meta, slot, &members->slots[slot]));

    /* New segments must leave out the replaced disk at once, and may use the new one as soon as it
     * is committed. */
    store_close_streams(pool->store);
    int result = pool_commit_locked(pool);
    store_close_streams(pool->store);
    pool_remember_status(pool);
    return result;
}

int newcomer_join(struct pool *pool, struct candidate *candidate, unsigned replaced,
                  struct problem *problem)
{
    struct members *members = pool->members;
    mutex_unlock(&pool->locks.pool);
    int result = candidate_label(members, candidate, problem);
    mutex_lock(&pool->locks.pool);
    TRY(result);

    uint64_t others = members_present(members);
    if (replaced != NO_SLOT)
        others &= ~bit(replaced);
    warn_of_weak_disk(members, candidate->member.disk, others);
    ticket_lock_acquire(&pool->locks.commit);
    result = commit_as_member(pool, candidate, replaced);
    ticket_lock_release(&pool->locks.commit);
    newcomer_release_disk(pool, last_resort_take(members, disk_info(candidate->member.disk)->path));
    return result;
}

/* ---- Blank drives in the places of missing members ---- */

static void warn_not_rebuilt(const struct pool *pool, unsigned slot, const struct problem *why)
{
    const char *path = pool->members->slots[slot].path;
    host_report(pool->host, EVENT_WARNING, path, "%s is not rebuilt: %s", path, why->text);
}

static int check_in_place(struct pool *pool, unsigned slot, const struct candidate *candidate,
                          struct problem *why)
{
    int result = newcomer_check(pool, candidate, why);
    if (result == -ENOTEMPTY && candidate->label_result != 0)
        return problem_set(why, result,
                           "it has no label but is not empty, and may hold data that the pool "
                           "needs%s",
                           host_advice(pool->host, TROUBLE_LABELS_LOST));
    TRY(result);
    return check_drive_is_mounted(pool, pool->members->slots[slot].mount_point, candidate, why);
}

static int look_for_blank(struct pool *pool, unsigned slot, uint64_t *blank)
{
    struct candidate candidate;
    struct problem why;
    int result = newcomer_open(pool, pool->members->slots[slot].path, &candidate, &why);
    bool holds_member = result == 0 && newcomer_slot_of(pool, &candidate) != NO_SLOT;
    if (result == 0 && !holds_member)
        result = check_in_place(pool, slot, &candidate, &why);
    newcomer_release_disk(pool, candidate.member.disk);

    if (result == -ENOMEM)
        return result;
    if (result)
        warn_not_rebuilt(pool, slot, &why);
    else if (!holds_member)
        *blank |= bit(slot);
    return 0;
}

int newcomer_find_blank(struct pool *pool, uint64_t *blank)
{
    const struct members *members = pool->members;
    *blank = 0;
    for_each_bit (slot, members_missing(members) & ~root_leaving(&members->root))
        if (members->slots[slot].path)
            TRY(look_for_blank(pool, slot, blank));
    return 0;
}

static int join_in_place(struct pool *pool, unsigned slot, struct problem *why)
{
    struct candidate candidate;
    int result = newcomer_open(pool, pool->members->slots[slot].path, &candidate, why);
    if (result == 0)
        result = check_in_place(pool, slot, &candidate, why);
    if (result == 0)
        result = newcomer_join(pool, &candidate, slot, why);
    newcomer_release_disk(pool, candidate.member.disk);
    return result;
}

int newcomer_join_blank(struct pool *pool, uint64_t blank)
{
    for_each_bit (slot, blank & members_missing(pool->members)) {
        struct problem why;
        int result = join_in_place(pool, slot, &why);
        if (result == -ENOMEM || (result && !pool_is_writable(pool)))
            return result;
        if (result)
            warn_not_rebuilt(pool, slot, &why);
    }
    return 0;
}
