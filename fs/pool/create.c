/* create.c: makes a new pool, or refuses to and leaves nothing behind. */
#include "fs/pool/create.h"

#include <errno.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/members/assemble.h"
#include "fs/pool/commit.h"
#include "fs/pool/open.h"
#include "fs/pool/state.h"
#include "fs/store/space.h"

int check_shape(const struct pool_shape *shape, unsigned disk_count, struct problem *problem)
{
    if (shape->parity < 1 || shape->parity > MAX_PARITY)
        return problem_set(problem, -EINVAL, "parity %u is not possible; choose 1 to %d",
                           shape->parity, MAX_PARITY);
    if (disk_count <= shape->parity)
        return problem_set(problem, -EINVAL,
                           "parity %u needs at least %u directories, one on each disk, not %u",
                           shape->parity, shape->parity + 1, disk_count);
    if (disk_count > MAX_DISKS)
        return problem_set(problem, -EINVAL, "a pool has at most %d disks, not %u", MAX_DISKS,
                           disk_count);
    unsigned widest = (unsigned)min64(disk_count, MAX_WIDTH);
    if (shape->width && (shape->width <= shape->parity || shape->width > widest))
        return problem_set(problem, -EINVAL,
                           "width %u is not possible with parity %u on %u disks; choose %u to %u",
                           shape->width, shape->parity, disk_count, shape->parity + 1, widest);
    if (shape->code >= CODE_KINDS)
        return problem_set(problem, -EINVAL, "that code is not known; choose gf8 or ring");

    unsigned width = shape->width ? shape->width : widest;
    unsigned fewest = shape_fewest_rows(width, shape->parity);
    unsigned most = shape_most_rows(width, shape->code);
    if (shape->rows > most)
        return problem_set(problem, -EINVAL,
                           "%u rows on %u disks are past the order of this code; the largest that "
                           "fits is %u",
                           shape->rows, width, most);
    if (shape->rows && shape->rows < fewest)
        return problem_set(problem, -EINVAL,
                           "%u rows on %u disks leave no room for data; choose %u to %u",
                           shape->rows, width, fewest, most);
    return 0;
}

int check_disk_size(struct disk *disk, struct problem *problem)
{
    if (disk_health(disk).space.free_bytes >= SMALLEST_DISK_BYTES)
        return 0;
    return problem_set(problem, -ENOSPC, "%s has less than %llu MiB free; choose a larger disk",
                       disk_info(disk)->path, SMALLEST_DISK_BYTES / MIB);
}

void warn_of_weak_disk(const struct members *members, struct disk *disk, uint64_t others)
{
    const struct directory_info *info = disk_info(disk);
    if (info->hazard)
        host_report(
            members->context.host, EVENT_WARNING, info->path,
            "on %s one bad sector can spoil many, more than a stripe survives beside a lost "
            "disk: %s. ext4 and XFS with 4 KiB blocks are safer",
            info->path, info->hazard);
    for_each_bit (slot, others) {
        const struct directory_info *other = disk_info(members->slots[slot].disk);
        if (other->device == info->device) {
            host_report(members->context.host, EVENT_WARNING, info->path,
                        "%s and %s are on the same device, so one failure can take both",
                        other->path, info->path);
            return;
        }
    }
}

/* Checks the disks and works out the pool's size, without writing. The ids are stand-ins until the
 * disks are labelled. */
static int plan(struct members *members, const struct pool_shape *shape, unsigned disk_count,
                struct pool_summary *summary, struct problem *problem)
{
    for (unsigned slot = 0; slot < disk_count; slot++) {
        TRY(check_disk_size(members->slots[slot].disk, problem));
        members->root.members[slot] = (struct root_member){.id = slot + 1, .successor = NO_SLOT};
    }
    for (unsigned slot = 0; slot < disk_count; slot++) {
        uint64_t earlier_slots = bit(slot) - 1;
        warn_of_weak_disk(members, members->slots[slot].disk, earlier_slots);
    }
    members->root.shape = *shape;
    summary->width = shape->width ? shape->width : (unsigned)min64(disk_count, MAX_WIDTH);
    summary->rows = shape_for_width(shape, summary->width).rows;
    summary->usable_bytes = space_of_new_pool(members);
    return 0;
}

static int make_top_directory(struct pool *pool)
{
    struct timespec now = pool_now(pool);
    struct inode_record top = {
        .id = TOP_DIRECTORY,
        .mode = S_IFDIR | 0755,
        .uid = geteuid(),
        .gid = getegid(),
        .links = 2,
        .parent = TOP_DIRECTORY,
        .atime = now,
        .mtime = now,
        .ctime = now,
    };
    pool->counters[NEXT_INODE] = TOP_DIRECTORY + 1;
    pool->counters[NEXT_COOKIE] = FIRST_COOKIE;
    pool->counters[NEXT_SEGMENT] = 1;
    pool->counters[INODE_COUNT] = 1;
    return inodes_save(pool->meta, &top);
}

/* Adds to `touched` each disk that it may have written to. */
static int label_disks(struct members *members, uint64_t *touched, struct problem *problem)
{
    for_each_bit (slot, members_present(members)) {
        struct candidate candidate = {.member = members->slots[slot]};
        int result = candidate_label(members, &candidate, problem);
        /* A busy directory is being used by another process, so it must not be erased. */
        if (result != -EBUSY)
            *touched |= bit(slot);
        TRY(result);
        members->slots[slot] = candidate.member;
        members->root.members[slot].id = candidate.label.disk_id;
    }
    for_each_bit (slot, members_present(members))
        members->root.members[slot].complete_copies = (uint8_t)root_copies(&members->root);
    return 0;
}

static int make_first_commit(struct pool *pool, struct problem *problem)
{
    uint64_t all = members_present(pool->members);
    TRY(pool_begin_writing(pool, problem));
    int result = pool_commit_locked(pool);
    if (result || pool->members->writing != all)
        return problem_set(problem, -EIO, "not every directory could be written; check the disks");
    return 0;
}

static int write_pool(struct pool *pool, uint64_t *touched, struct problem *problem)
{
    struct members *members = pool->members;
    int result = pool->host->random(pool->host->context, members->root.pool_id, POOL_ID_BYTES);
    if (result)
        return problem_set(problem, result, "no random numbers: %s", strerror(-result));
    TRY(label_disks(members, touched, problem));
    TRY(pool_load(pool, problem));
    result = make_top_directory(pool);
    if (result)
        return problem_set(problem, result, "%s", strerror(-result));

    ticket_lock_acquire(&pool->locks.commit);
    result = make_first_commit(pool, problem);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

static void erase(struct members *members, uint64_t touched)
{
    for_each_bit (slot, touched) {
        struct disk *disk = members->slots[slot].disk;
        /* A disk on which a write has failed refuses all others until it is revived. */
        int result = disk_perform(disk, &(struct disk_call){.operation = DISK_REVIVE}, NULL);
        if (result == 0)
            result = disk_erase(disk);
        if (result)
            host_report(members->context.host, EVENT_WARNING, disk_info(disk)->path,
                        "%s could not be tidied; empty it before trying again",
                        disk_info(disk)->path);
    }
}

int pool_create(const struct host *host, const char *const *paths, size_t path_count,
                const struct pool_shape *shape, bool dry_run, struct pool_summary *summary,
                struct problem *problem)
{
    TRY(check_shape(shape, (unsigned)min64(path_count, UINT_MAX), problem));
    struct pool *pool;
    if (pool_new(host, &(struct pool_options){.access = POOL_WRITE}, path_count, &pool) != 0)
        return problem_set(problem, -ENOMEM, "memory ran out");

    uint64_t touched = 0;
    mutex_lock(&pool->locks.pool);
    int result = assemble_blank(pool->members, paths, path_count, problem);
    if (result == 0)
        result = plan(pool->members, shape, (unsigned)path_count, summary, problem);
    if (result == 0 && !dry_run)
        result = write_pool(pool, &touched, problem);
    /* This keeps the pool's threads from writing to disks that are about to be erased. */
    pool_set_read_only(pool);
    if (result)
        erase(pool->members, touched);
    mutex_unlock(&pool->locks.pool);
    pool_free(pool);
    return result;
}
