/* pool.c: opens and closes a pool, and moves it between reading and writing. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/members/assemble.h"
#include "fs/members/late.h"
#include "fs/pool/contents.h"
#include "fs/pool/pool_private.h"

#define DEFAULT_CACHE_BYTES (32 * MIB)
enum {
    DEFAULT_COMMIT_MS = 5000,
    DEFAULT_DISK_TIMEOUT_MS = 30000
};

static struct disk_deadlines deadlines_for(unsigned timeout_ms, bool hurried)
{
    struct disk_deadlines deadlines =
        disk_deadlines_for(timeout_ms ? timeout_ms : DEFAULT_DISK_TIMEOUT_MS);
    if (hurried)
        deadlines.limit_ms = deadlines.timeout_ms;
    return deadlines;
}

int pool_new(const struct host *host, const struct pool_options *options, size_t path_count,
             struct pool **out)
{
    struct pool *pool = calloc(1, sizeof *pool);
    if (!pool)
        return -ENOMEM;
    pool->host = host;
    pool->options = *options;
    if (!options->cache_bytes)
        pool->options.cache_bytes = DEFAULT_CACHE_BYTES;
    if (!options->commit_ms)
        pool->options.commit_ms = DEFAULT_COMMIT_MS;
    struct disk_deadlines deadlines = deadlines_for(options->disk_timeout_ms, options->hurried);
    pool_locks_init(&pool->locks);
    mutex_init(&pool->status_lock);
    condition_init(&pool->commit_wanted);

    pool->last_status = calloc(1, sizeof *pool->last_status);
    pool->spare_status = calloc(1, sizeof *pool->spare_status);
    if (!pool->last_status || !pool->spare_status ||
        members_new(host, &pool->locks, deadlines, path_count, &pool->members)) {
        pool_free(pool);
        return -ENOMEM;
    }
    pool->members->needs_no_majority = options->degraded;
    read_repair_init(pool);
    *out = pool;
    return 0;
}

void pool_free(struct pool *pool)
{
    read_repair_stop(pool);
    if (pool->has_committer) {
        mutex_lock(&pool->locks.pool);
        pool->closing = true;
        condition_wake(&pool->commit_wanted);
        mutex_unlock(&pool->locks.pool);
        thread_join(pool->committer);
    }
    inode_cache_free(pool->inodes);
    store_close(pool->store);
    meta_close(pool->meta);
    pages_close(pool->pages);
    status_snapshot_clear(pool->last_status);
    members_free(pool->members);
    free(pool->last_status);
    free(pool->spare_status);
    free(pool);
}

int pool_load(struct pool *pool, struct problem *problem)
{
    struct members *members = pool->members;
    int result = pages_open(members, &pool->pages);
    if (result == 0)
        result = meta_open(pool->pages, pool->options.cache_bytes, &pool->meta, problem);
    if (result == 0)
        result = meta_load_locations(pool->meta, members);
    if (result == 0)
        result = store_open(members, pool->meta, &pool->store);
    if (result == 0)
        result = inode_cache_new(pool->meta, &pool->inodes);
    if (result == -EPROTONOSUPPORT)
        return result;
    if (result == -ETIMEDOUT)
        return problem_set(problem, result,
                           "the disks that hold the pool's metadata are late, and not answering; "
                           "nothing was changed. Check their cables and power, and try again");
    if (result)
        return problem_set(problem, result, "%s",
                           result == -EIO
                               ? "no good copy of the pool's metadata is on these disks; "
                                 "nothing was changed. If it has other disks, list them too"
                               : strerror(-result));

    pool->counters = meta_counters(pool->meta);
    for_each_bit (slot, members_present(members)) {
        const uint64_t *stored = meta_disk_counters(pool->meta, slot);
        disk_restore_errors(members->slots[slot].disk,
                            &(struct disk_errors){stored[READ_ERRORS], stored[WRITE_ERRORS],
                                                  stored[CHECKSUM_ERRORS]});
        if (members_note_location(members, slot))
            return problem_set(problem, -ENOMEM, "memory ran out");
    }
    return 0;
}

void pool_stop(struct pool *pool, const char *reason)
{
    if (!pool->writable)
        return;
    pool->writable = false;
    pool->stopped = true;
    problem_describe(&pool->read_only_reason, "%.400s", reason);
    host_report(
        pool->host, EVENT_READ_ONLY, NULL,
        "the pool is now read-only, and what was not yet synced is lost: %s. Mount it again "
        "once that is put right",
        reason);
}

/* What a crash, or the last opening, left to do. */
static int finish_old_work(struct pool *pool)
{
    int result = store_recover(pool->store);
    return result ? result : contents_finish_all(pool);
}

int pool_begin_writing(struct pool *pool, struct problem *problem)
{
    struct members *members = pool->members;
    bool first = !pool->writable;
    if (pool->stopped)
        return problem_set(problem, -EROFS,
                           "the pool has turned read-only (%.500s); mount it again",
                           pool->read_only_reason.text);
    if (pool->options.access == POOL_READ)
        return problem_set(problem, -EROFS,
                           "the pool is mounted read-only; mount it without -o ro");

    for_each_bit (slot, members_missing(members))
        members->root.members[slot].complete_copies = 0;
    int result = members_begin_writing(members, problem);
    if (result) {
        pool_stop(pool, problem->text);
        return result;
    }
    pool->writable = true;
    pool->read_only_reason.text[0] = '\0';
    pool->space_is_current = false;
    for_each_bit (slot, members->writing)
        if (result == 0 && members->slots[slot].has_moved &&
            (result = meta_save_location(pool->meta, slot, &members->slots[slot])) == 0)
            members->slots[slot].has_moved = false;
    if (result == 0 && first)
        result = finish_old_work(pool);
    if (result == 0 && meta_has_changes(pool->meta))
        result = pool_commit_locked(pool);
    if (result == 0 && pool->host->threads && !pool->has_committer) {
        result = thread_start(&pool->committer, "sdfs-commit", pool_committer, pool);
        pool->has_committer = result == 0;
    }
    if (result == 0)
        result = read_repair_start(pool);
    if (result) {
        pool_stop(pool, result == -EIO ? "some of its metadata cannot be read" : strerror(-result));
        *problem = pool->read_only_reason;
    }
    return result;
}

static void report_disks(struct pool *pool)
{
    struct members *members = pool->members;
    uint64_t present = members_present(members);
    for_each_bit (slot, root_members(&members->root) & ~members_current(members)) {
        char id[20];
        const char *name = members_name(members, slot, id), *path = members->slots[slot].path;
        if (pool->options.access == POOL_WRITE_LATER) /* the command at hand may be the cure */
            host_report(pool->host, present & bit(slot) ? EVENT_DISK_RETURNED : EVENT_DISK_MISSING,
                        path, "disk %s is %s", name, present & bit(slot) ? "stale" : "missing");
        else if (members_unanswered(members) & bit(slot))
            host_report(pool->host, EVENT_DISK_MISSING, path,
                        "disk %s is late, so the pool is degraded; once it answers, run "
                        "`sdfs-scrub repair`",
                        name);
        else if (present & bit(slot))
            host_report(
                pool->host, EVENT_DISK_RETURNED, path,
                "disk %s is stale: it is behind the others, or its metadata is damaged. The "
                "pool is degraded until `sdfs-scrub repair` brings it up to date",
                name);
        else
            host_report(
                pool->host, EVENT_DISK_MISSING, path,
                "disk %s is missing, so the pool is degraded; bring it back, or put an empty "
                "drive there and run `sdfs-scrub repair`",
                name);
    }
}

static int open_for_access(struct pool *pool, struct problem *problem)
{
    struct members *members = pool->members;
    struct problem *reason = &pool->read_only_reason;
    int result = members_check_quorum(members, members_present(members), QUORUM_TO_OPEN, reason);
    if (result == 0 && pool->options.access == POOL_WRITE) {
        ticket_lock_acquire(&pool->locks.commit);
        result = pool_begin_writing(pool, problem);
        ticket_lock_release(&pool->locks.commit);
        if (result)
            *reason = *problem;
    }
    if (result == -ENOMEM)
        return result;
    if (result && !pool->stopped && pool->options.access != POOL_WRITE_LATER)
        host_report(pool->host, EVENT_READ_ONLY, NULL,
                    "the pool is read-only, and may show an older commit: %s", reason->text);
    return 0;
}

static int check_top_directory(struct pool *pool, struct problem *problem)
{
    struct inode *top;
    int result = inode_get(pool->inodes, TOP_DIRECTORY, &top);
    if (result == -ENOMEM || result == -ETIMEDOUT)
        return problem_set(problem, result, "the pool cannot be opened: %s", strerror(-result));
    if (result || !S_ISDIR(top->record.mode) || pool->counters[NEXT_SEGMENT] == 0)
        return problem_set(
            problem, -EIO,
            "the pool's top directory cannot be read; nothing was changed. If it has "
            "other disks, list them too");
    return 0;
}

int pool_open(const struct host *host, const char *const *paths, size_t path_count,
              const struct pool_options *options, struct pool **out, struct problem *problem)
{
    struct pool *pool;
    if (pool_new(host, options, path_count, &pool))
        return problem_set(problem, -ENOMEM, "memory ran out");

    mutex_lock(&pool->locks.pool);
    int result =
        assemble_pool(pool->members, paths, path_count, options->access != POOL_READ, problem);
    if (result == 0 && pool->members->root.tree.page_count == 0)
        result = problem_set(problem, -EIO,
                             "the pool in %.1000s was never finished, and holds nothing; empty its "
                             "directories and run `sdfs create` again",
                             paths[0]);
    if (result == 0)
        result = pool_load(pool, problem);
    if (result == 0)
        result = check_top_directory(pool, problem);
    if (result == 0) {
        report_disks(pool);
        result = open_for_access(pool, problem);
    }
    if (result == 0) {
        pool_remember_status(pool);
        if (options->access == POOL_WRITE)
            pool->members->service = SERVICE_MOUNTED;
        *out = pool;
        return pool_leave(pool, 0);
    }
    mutex_unlock(&pool->locks.pool);
    pool_free(pool);
    return result;
}

static int commit_for_closing(struct pool *pool)
{
    if (!pool->writable)
        return pool->stopped ? -EIO : 0;
    store_close_streams(pool->store);
    ticket_lock_acquire(&pool->locks.commit);
    int result = contents_finish_all(pool);
    bool committed = pool->cuts > 0;
    /* Deleting segments is a change too, so it can take a few rounds to come to rest. */
    for (; result == 0 && meta_has_changes(pool->meta); committed = true)
        result = pool_commit_locked(pool);
    /* With the same state in both root slots, losing one cannot bring back an older state. */
    if (result == 0 && committed)
        result = pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

void pool_prepare_to_close(struct pool *pool)
{
    if (pool->members->service == SERVICE_MOUNTED)
        pool->members->service = SERVICE_ENDING;
}

int pool_close(struct pool *pool)
{
    pool_prepare_to_close(pool);
    read_repair_stop(pool);
    mutex_lock(&pool->locks.pool);
    int result = commit_for_closing(pool);
    mutex_unlock(&pool->locks.pool);
    pool_free(pool);
    return result;
}

int pool_identify(const struct host *host, const char *const *paths, size_t path_count,
                  unsigned disk_timeout_ms, uint8_t id[POOL_ID_BYTES], struct problem *problem)
{
    struct members *members;
    struct pool_locks locks;
    pool_locks_init(&locks);
    if (members_new(host, &locks, deadlines_for(disk_timeout_ms, true), path_count, &members))
        return problem_set(problem, -ENOMEM, "memory ran out");
    int result = assemble_identify(members, paths, path_count, problem);
    memcpy(id, members->root.pool_id, POOL_ID_BYTES);
    members_free(members);
    return result;
}
