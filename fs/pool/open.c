/* open.c: opens and closes a pool. */
#include "fs/pool/open.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "fs/members/assemble.h"
#include "fs/members/late.h"
#include "fs/members/roster.h"
#include "fs/members/upgrade.h"
#include "fs/pool/commit.h"
#include "fs/pool/committer.h"
#include "fs/pool/contents.h"
#include "fs/pool/histories.h"
#include "fs/pool/operation.h"
#include "fs/pool/read_repair.h"
#include "fs/pool/read_window.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"

#define DEFAULT_CACHE_BYTES (32 * MIB)
enum {
    DEFAULT_COMMIT_MS = 5000,
    DEFAULT_DISK_TIMEOUT_MS = 30000
};

static struct disk_deadlines deadlines_for(const struct pool_options *options)
{
    unsigned timeout_ms = options->disk_timeout_ms;
    if (timeout_ms == 0)
        timeout_ms = DEFAULT_DISK_TIMEOUT_MS;
    struct disk_deadlines deadlines = disk_deadlines_for(timeout_ms);
    if (options->hurried)
        deadlines.limit_ms = deadlines.timeout_ms;
    return deadlines;
}

static int make_parts(struct pool *pool, size_t path_count)
{
    pool->state = write_state_new();
    pool->commits = commits_new();
    pool->room = room_new();
    pool->committer = committer_new();
    pool->windows = read_windows_new();
    pool->read_repair = read_repair_new();
    pool->status = status_cache_new();
    if (!pool->state || !pool->commits || !pool->room || !pool->committer || !pool->windows ||
        !pool->read_repair || !pool->status)
        return -ENOMEM;
    return members_new(pool->host, &pool->locks, deadlines_for(&pool->options), path_count,
                       &pool->members);
}

/* Frees the pool from the top layer down. Any part may be absent, and no thread may be running. */
static void free_parts(struct pool *pool)
{
    inode_cache_free(pool->inodes);
    store_close(pool->store);
    meta_close(pool->meta);
    pages_close(pool->pages);
    status_cache_free(pool->status);
    members_free(pool->members);
    free(pool->read_repair);
    free(pool->windows);
    free(pool->committer);
    free(pool->room);
    free(pool->commits);
    free(pool->state);
    free(pool);
}

int pool_new(const struct host *host, const struct pool_options *options, size_t path_count,
             struct pool **out)
{
    struct pool *pool = calloc(1, sizeof *pool);
    if (!pool)
        return -ENOMEM;
    pool->host = host;
    pool->options = *options;
    if (options->cache_bytes == 0)
        pool->options.cache_bytes = DEFAULT_CACHE_BYTES;
    if (options->commit_ms == 0)
        pool->options.commit_ms = DEFAULT_COMMIT_MS;
    pool_locks_init(&pool->locks);

    int result = make_parts(pool, path_count);
    if (result) {
        free_parts(pool);
        return result;
    }
    pool->members->excuses_any = options->degraded;
    read_repair_listen(pool);
    *out = pool;
    return 0;
}

void pool_free(struct pool *pool)
{
    read_repair_stop(pool);
    committer_stop(pool);
    free_parts(pool);
}

static int open_layers(struct pool *pool, struct problem *problem)
{
    TRY(pages_open(pool->members, &pool->pages));
    TRY(meta_open(pool->pages, pool->options.cache_bytes, &pool->meta, problem));
    TRY(meta_load_locations(pool->meta, pool->members));
    TRY(store_open(pool->members, pool->meta, &pool->store));
    return inode_cache_new(pool->meta, &pool->inodes);
}

static int explain_load_failure(int error, struct problem *problem)
{
    switch (error) {
    case -EPROTONOSUPPORT: /* meta_open has described this one. */
        return error;
    case -ETIMEDOUT:
        return problem_set(problem, error,
                           "the disks that hold the pool's metadata are late, and not answering; "
                           "nothing was changed. Check their cables and power, and try again");
    case -EIO:
        return problem_set(problem, error,
                           "no good copy of the pool's metadata is on these disks; "
                           "nothing was changed. If it has other disks, list them too");
    default:
        return problem_set(problem, error, "%s", strerror(-error));
    }
}

void pool_restore_disk_errors(struct pool *pool, unsigned slot)
{
    const uint64_t *stored = meta_disk_counters(pool->meta, slot);
    struct disk_errors errors = {
        .read = stored[READ_ERRORS],
        .write = stored[WRITE_ERRORS],
        .checksum = stored[CHECKSUM_ERRORS],
    };
    disk_restore_errors(pool->members->slots[slot].disk, &errors);
}

/* Format 1 counted the bad copies of metadata without saying where they lay, so any member may have
 * them. */
static void adopt_old_count_of_bad_copies(struct pool *pool)
{
    if (pool->counters[OLD_BAD_COPIES] == 0)
        return;
    ticket_lock_acquire(&pool->locks.commit);
    roster_set_damaged(pool->members, UINT64_MAX, true);
    ticket_lock_release(&pool->locks.commit);
    pool->counters[OLD_BAD_COPIES] = 0;
}

int pool_load(struct pool *pool, struct problem *problem)
{
    struct members *members = pool->members;
    int result = open_layers(pool, problem);
    if (result)
        return explain_load_failure(result, problem);

    pool->counters = meta_counters(pool->meta);
    adopt_old_count_of_bad_copies(pool);
    for_each_bit (slot, members_present(members)) {
        pool_restore_disk_errors(pool, slot);
        if (members_note_location(members, slot) != 0)
            return problem_set(problem, -ENOMEM, "memory ran out");
    }
    return 0;
}

static int save_new_locations(struct pool *pool)
{
    for_each_bit (slot, pool->members->writing) {
        struct member *member = &pool->members->slots[slot];
        if (!member->has_moved)
            continue;
        TRY(meta_save_location(pool->meta, slot, member));
        member->has_moved = false;
    }
    return 0;
}

/* Runs after each start of an epoch. Only an opening's first epoch has to recover from a crash. */
static int start_work(struct pool *pool, bool is_first_epoch)
{
    TRY(save_new_locations(pool));
    if (is_first_epoch) {
        TRY(store_recover(pool->store));
        TRY(contents_finish_all(pool));
        pool_set_writable(pool);
    }
    if (meta_has_changes(pool->meta))
        TRY(pool_commit_locked(pool));
    TRY(committer_start(pool));
    return read_repair_start(pool);
}

static uint64_t members_with_shards(struct pool *pool)
{
    uint64_t set = 0;
    for_each_bit (slot, root_members(&pool->members->root))
        if (meta_disk_counters(pool->meta, slot)[USED_BYTES] > 0)
            set |= bit(slot);
    return set;
}

int pool_begin_writing(struct pool *pool, struct problem *problem)
{
    struct members *members = pool->members;
    ASSERT(holds_pool_lock(pool) && holds_commit_lock(pool));
    if (pool_has_stopped(pool))
        return problem_set(problem, -EROFS,
                           "the pool has turned read-only (%.500s); mount it again",
                           pool_read_only_reason(pool));
    if (pool->options.access == POOL_READ)
        return problem_set(problem, -EROFS, "the pool is mounted read-only%s",
                           host_advice(pool->host, TROUBLE_OPENED_READ_ONLY));

    /* The missing members will miss this epoch's pages. */
    for_each_bit (slot, members_missing(members))
        members->root.members[slot].complete_copies = 0;
    bool is_first_epoch = !pool_is_writable(pool);
    if (is_first_epoch)
        pool_record_damage_as_suspicion(pool);
    uint64_t with_shards = members_with_shards(pool);
    uint64_t returning = members_working(members) & ~members->writing;
    if (pages_suspect_ruined(pool->pages, returning & with_shards) != 0)
        return problem_set(problem, -ENOMEM, "memory ran out");
    int result = members_begin_writing(members, with_shards, problem);
    if (result) {
        pool_stop(pool, problem->text);
        return result;
    }

    pool_set_recovering(pool);
    room_invalidate(pool);
    result = start_work(pool, is_first_epoch);
    if (result) {
        pool_stop(pool, result == -EIO ? "some of its metadata cannot be read" : strerror(-result));
        problem_describe(problem, "%s", pool_read_only_reason(pool));
    }
    return result;
}

static void report_disk(struct pool *pool, unsigned slot)
{
    const struct members *members = pool->members;
    char id[20];
    const char *name = members_name(members, slot, id);
    const char *path = members->slots[slot].path;
    bool is_present = has_bit(members_present(members), slot);

    /* A command gets no advice, as it may be the very one that would be advised. */
    if (pool->options.access == POOL_WRITE_LATER && is_present)
        host_report(pool->host, EVENT_DISK_RETURNED, path, "disk %s is stale", name);
    else if (pool->options.access == POOL_WRITE_LATER)
        host_report(pool->host, EVENT_DISK_MISSING, path, "disk %s is missing", name);
    else if (has_bit(members_unanswered(members), slot))
        host_report(pool->host, EVENT_DISK_MISSING, path,
                    "disk %s is late, so the pool is degraded%s", name,
                    host_advice(pool->host, TROUBLE_DISK_LATE));
    else if (is_present)
        host_report(pool->host, EVENT_DISK_RETURNED, path,
                    "disk %s is stale: it is behind the others, or its metadata is damaged. The "
                    "pool is degraded%s",
                    name, host_advice(pool->host, TROUBLE_DISK_STALE));
    else
        host_report(pool->host, EVENT_DISK_MISSING, path,
                    "disk %s is missing, so the pool is degraded%s", name,
                    host_advice(pool->host, TROUBLE_DISK_MISSING));
}

/* Returns false, and records why, if only a newer program may write the pool. */
static bool features_allow_writing(struct pool *pool)
{
    struct problem reason;
    if (upgrade_check_writable(&pool->members->root, &reason) == 0)
        return true;
    pool_set_read_only_reason(pool, &reason);
    /* A command gives the reason itself, when it comes to write. */
    if (pool->options.access == POOL_WRITE)
        host_report(pool->host, EVENT_READ_ONLY, NULL, "the pool is read-only: %s", reason.text);
    return false;
}

/* A pool that cannot be written is still opened, read-only, unless memory ran out. */
static int begin_writing_if_asked(struct pool *pool, struct problem *problem)
{
    struct members *members = pool->members;
    struct problem reason;
    int result = members_check_quorum(members, members_present(members), QUORUM_TO_OPEN, &reason);
    if (result == 0 && pool->options.access == POOL_WRITE) {
        ticket_lock_acquire(&pool->locks.commit);
        result = pool_begin_writing(pool, &reason);
        ticket_lock_release(&pool->locks.commit);
    }
    if (result == 0)
        return 0;
    if (result == -ENOMEM) {
        *problem = reason;
        return result;
    }

    pool_set_read_only_reason(pool, &reason);
    /* A pool that has stopped has reported it, and a command may yet restore the quorum. */
    if (!pool_has_stopped(pool) && pool->options.access != POOL_WRITE_LATER)
        host_report(pool->host, EVENT_READ_ONLY, NULL,
                    "the pool is read-only, and may show an older commit: %s", reason.text);
    return 0;
}

static int check_top_directory(struct pool *pool, struct problem *problem)
{
    struct inode *top;
    int result = inode_get(pool->inodes, TOP_DIRECTORY, &top);
    if (result == -ENOMEM || result == -ETIMEDOUT)
        return problem_set(problem, result, "the pool cannot be opened: %s", strerror(-result));
    if (result || !S_ISDIR(top->record.mode) || pool->counters[NEXT_SEGMENT] == 0)
        return problem_set(problem, -EIO,
                           "the pool's top directory cannot be read; nothing was changed. If it "
                           "has other disks, list them too");
    return 0;
}

static int open_on_disks(struct pool *pool, const char *const *paths, size_t path_count,
                         struct problem *problem)
{
    struct members *members = pool->members;
    bool may_write = pool->options.access != POOL_READ;
    TRY(assemble_pool(members, paths, path_count, may_write, problem));
    if (members->root.tree.page_count == 0)
        return problem_set(problem, -EIO,
                           "the pool in %.1000s was never finished, and holds nothing%s", paths[0],
                           host_advice(pool->host, TROUBLE_POOL_UNFINISHED));
    TRY(pool_load(pool, problem));
    TRY(check_top_directory(pool, problem));
    TRY(histories_check_listed(pool, problem));

    for_each_bit (slot, root_members(&members->root) & ~members_current(members))
        report_disk(pool, slot);
    if (features_allow_writing(pool))
        TRY(begin_writing_if_asked(pool, problem));
    pool_remember_status(pool);
    if (pool->options.access == POOL_WRITE)
        members->service = SERVICE_MOUNTED;
    return 0;
}

int pool_open(const struct host *host, const char *const *paths, size_t path_count,
              const struct pool_options *options, struct pool **out, struct problem *problem)
{
    struct pool *pool;
    if (pool_new(host, options, path_count, &pool) != 0)
        return problem_set(problem, -ENOMEM, "memory ran out");

    mutex_lock(&pool->locks.pool);
    int result = open_on_disks(pool, paths, path_count, problem);
    if (result) {
        mutex_unlock(&pool->locks.pool);
        pool_free(pool);
        return result;
    }
    *out = pool;
    return pool_leave(pool, 0);
}

static int commit_until_at_rest(struct pool *pool)
{
    TRY(contents_finish_all(pool));
    /* Deleting segments is a change too, so this can take a few rounds. */
    while (meta_has_changes(pool->meta))
        TRY(pool_commit_locked(pool));

    /* One more commit puts the same state in both places of the root. Then the loss of one place
     * cannot bring back an older state. */
    if (commit_latest_checkpoint(pool) > 0)
        TRY(pool_commit_locked(pool));
    return 0;
}

static int commit_for_closing(struct pool *pool)
{
    if (!pool_is_writable(pool))
        return pool_has_stopped(pool) ? -EIO : 0;
    store_close_streams(pool->store);
    ticket_lock_acquire(&pool->locks.commit);
    int result = commit_until_at_rest(pool);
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
    const struct pool_options options = {.disk_timeout_ms = disk_timeout_ms, .hurried = true};
    struct pool_locks locks;
    struct members *members;
    pool_locks_init(&locks);
    if (members_new(host, &locks, deadlines_for(&options), path_count, &members) != 0)
        return problem_set(problem, -ENOMEM, "memory ran out");

    int result = assemble_identify(members, paths, path_count, problem);
    memcpy(id, members->root.pool_id, POOL_ID_BYTES);
    members_free(members);
    return result;
}
