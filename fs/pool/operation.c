/* operation.c: what happens around every operation: locking, back-pressure and room. */
#include <errno.h>

#include "fs/pool/pool_private.h"

enum {
    ROOM_ATTEMPTS = 3,
    /* After these a query keeps the mutex, so that it ends even if every read is late. */
    QUERY_ATTEMPTS = 8,
    LATE_POLL_MS = 50
};

struct timespec pool_now(const struct pool *pool)
{
    return pool->host->wall_clock(pool->host->context);
}

int pool_fail(struct pool *pool, int result)
{
    return result < 0 ? meta_break(pool->meta, result == -ENOMEM ? result : -EIO) : result;
}

void pool_enter(struct pool *pool)
{
    if (!mutex_try_lock(&pool->locks.pool)) {
        pool->waiting_callers++;
        mutex_lock(&pool->locks.pool);
        pool->waiting_callers--;
    }
    pool->operations++;
    inode_trim_cache(pool->inodes);
}

static void notice_changes(struct pool *pool)
{
    if (meta_failure(pool->meta) && pool->writable)
        pool_stop(pool, meta_failure(pool->meta) == -ENOMEM
                            ? "memory ran out in the middle of a change"
                            : "some of its metadata cannot be read");
    /* A sync or a failed change may have left nothing to commit. */
    if (!meta_has_changes(pool->meta) && pool->durable_cuts == pool->cuts)
        pool->members->demands_met = pool->members->demands;
    if (pool->writable && !pool->committer_is_watching && meta_has_changes(pool->meta)) {
        pool->committer_is_watching = true;
        condition_wake(&pool->commit_wanted);
    }
}

int pool_leave(struct pool *pool, int result)
{
    notice_changes(pool);
    mutex_unlock(&pool->locks.pool);
    return result;
}

void pool_enter_query(struct pool *pool, const struct query_attempts *attempts)
{
    pool_enter(pool);
    pool->members->page_reads_give_up = attempts->failed < QUERY_ATTEMPTS;
}

/* Returns true once any of the disks is answering, and false if the caller should give up. */
static bool await_an_answer(struct pool *pool, struct disk *const *disks, size_t count)
{
    const struct disk_deadlines *deadlines = &pool->members->context.deadlines;
    for (;;) {
        int64_t least_ms = deadlines->limit_ms;
        for (size_t i = 0; i < count; i++) {
            int64_t silent_ms = disk_health(disks[i]).silent_ms;
            least_ms = silent_ms < least_ms ? silent_ms : least_ms;
        }
        if (least_ms < deadlines->late_ms)
            return true;
        if (least_ms == deadlines->limit_ms || thread_is_interrupted())
            return false;
        pool->host->sleep_ms(pool->host->context, LATE_POLL_MS);
    }
}

bool pool_leave_query(struct pool *pool, struct query_attempts *attempts, int64_t result)
{
    struct members *members = pool->members;
    bool gave_up = result == -ETIMEDOUT && members->page_reads_give_up;
    struct disk *late[MAX_DISKS];
    size_t late_count = 0;
    members->page_reads_give_up = false;
    for_each_bit (slot, gave_up ? members_present(members) : 0)
        if (disk_health(members->slots[slot].disk).silent_ms >= members->context.deadlines.late_ms)
            late[late_count++] = disk_hold(members->slots[slot].disk);
    pool_leave(pool, 0);

    attempts->failed += gave_up;
    bool again = gave_up && (late_count == 0 || await_an_answer(pool, late, late_count));
    while (late_count)
        disk_release(late[--late_count]);
    return again;
}

const struct space_totals *pool_space(struct pool *pool)
{
    if (pool->space_is_current && pool->space_file_bytes == meta_file_bytes(pool->meta))
        return &pool->space;
    pool->space = space_totals(pool->store);
    pool->space_file_bytes = meta_file_bytes(pool->meta);
    pool->space_is_current = true;

    uint64_t limit = pool->space.limit_bytes,
             left = saturating_sub(limit, pool->counters[LIVE_BYTES]);
    if (!pool->nearly_full && pool->writable && left < limit / 20)
        host_report(pool->host, EVENT_NEARLY_FULL, NULL,
                    "the pool is more than 95%% full; delete files, or add a disk with `sdfs add`");
    pool->nearly_full = pool->writable && left < limit / (pool->nearly_full ? 10 : 20);
    return &pool->space;
}

uint64_t pool_free_bytes(struct pool *pool)
{
    return saturating_sub(pool_space(pool)->limit_bytes, pool->counters[LIVE_BYTES]);
}

static int relieve_memory(struct pool *pool)
{
    int result = 0;
    if (inode_wants_saving(pool->inodes))
        result = inode_save_all(pool->inodes);
    if (result == 0 && store_wants_saving(pool->store))
        result = store_save(pool->store);
    if (result == 0 && (meta_wants_commit(pool->meta) || store_wants_commit(pool->store)))
        result = pool_commit(pool);
    return result;
}

int pool_yield(struct pool *pool)
{
    notice_changes(pool);
    if (pool->waiting_callers) {
        /* The mutex is not fair: without a pause this thread would just take it again. */
        mutex_unlock(&pool->locks.pool);
        pool->host->sleep_ms(pool->host->context, 1);
        mutex_lock(&pool->locks.pool);
    }
    inode_trim_cache(pool->inodes);
    return pool->writable ? relieve_memory(pool) : 0;
}

/* Runs in flight and segments about to be deleted blur the free space; a commit settles both. */
static int settle_space(struct pool *pool)
{
    int result = pool_commit(pool);
    space_measure_at_rest(pool->store);
    pool->space_is_current = false;
    return result;
}

int pool_make_room(struct pool *pool, uint64_t bytes)
{
    int result = settle_space(pool);
    if (result)
        return result;
    const struct space_totals *space = pool_space(pool);
    if (pool->hooks.reclaim)
        return pool->hooks.reclaim(pool->hooks.context, bytes);
    return space->clean_bytes >= bytes && !space->metadata_low ? 0 : -ENOSPC;
}

/* A disk that something else has filled may drop out, as long as the pool can do without it. */
static bool can_commit_more(struct pool *pool)
{
    uint64_t overrun = pool_space(pool)->filled_from_outside;
    struct problem unused;
    return !overrun || members_check_quorum(pool->members, pool->members->writing & ~overrun,
                                            QUORUM_TO_CONTINUE, &unused) == 0;
}

static int find_room(struct pool *pool, uint64_t bytes)
{
    if (space_measure_if_stale(pool->store))
        pool->space_is_current = false;
    for (unsigned attempt = 0;; attempt++) {
        bool fits = bytes <= pool_free_bytes(pool) && can_commit_more(pool);
        if (fits && !pool_space(pool)->metadata_low)
            return 0;
        if (attempt >= (fits ? ROOM_ATTEMPTS : 1))
            return -ENOSPC;
        int result = fits ? pool_make_room(pool, 0) : settle_space(pool);
        if (result)
            return result;
    }
}

int pool_enter_change(struct pool *pool, enum need need, uint64_t bytes)
{
    pool_enter(pool);
    pool->changes++;
    pool->members->demands++;
    if (!pool->writable)
        return -EROFS;
    if (need == NEED_DATA)
        store_throttle(pool->store);
    int result = relieve_memory(pool);
    if (result == 0 && need != NEED_NOTHING)
        result = find_room(pool, bytes);
    pool->members->demands++; /* a commit made while it waited does not hold the change to come */
    return result || pool->writable ? result : -EROFS;
}
