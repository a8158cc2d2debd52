/* operation.c: locking and back-pressure around each operation. */
#include "fs/pool/operation.h"

#include <errno.h>

#include "fs/base/thread.h"
#include "fs/pool/commit.h"
#include "fs/pool/committer.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"

enum {
    /* After these a query waits with the pool lock, so that it ends even if every read is late. */
    QUERY_ATTEMPTS = 8,
    LATE_POLL_MS = 50
};

void pool_enter(struct pool *pool)
{
    if (!mutex_try_lock(&pool->locks.pool)) {
        pool->activity.waiting_callers++;
        mutex_lock(&pool->locks.pool);
        pool->activity.waiting_callers--;
    }
    pool->activity.operations++;
    inode_trim_cache(pool->inodes);
}

/* Acts on whatever the operation has left behind. */
static void notice_changes(struct pool *pool)
{
    int failure = meta_failure(pool->meta);
    if (failure == -ENOMEM)
        pool_stop(pool, "memory ran out in the middle of a change");
    else if (failure)
        pool_stop(pool, "some of its metadata cannot be read");

    /* A sync, or a change that was refused, may have left nothing to commit. */
    if (commit_durable_checkpoint(pool) == commit_needed_checkpoint(pool))
        pool->members->demands_met = pool->members->demands;
    committer_notice_changes(pool);
}

int pool_leave(struct pool *pool, int result)
{
    ASSERT(holds_pool_lock(pool));
    notice_changes(pool);
    mutex_unlock(&pool->locks.pool);
    return result;
}

/* Pushes changes down a layer wherever they have outgrown their share of memory. Waits. */
static int relieve_memory(struct pool *pool)
{
    if (inode_wants_saving(pool->inodes))
        TRY(inode_save_all(pool->inodes));
    if (store_wants_saving(pool->store))
        TRY(store_save(pool->store));
    if (meta_wants_commit(pool->meta) || store_wants_commit(pool->store))
        TRY(pool_commit(pool));
    return 0;
}

static int prepare_for_change(struct pool *pool, enum need need, uint64_t bytes)
{
    if (need == NEED_DATA)
        store_throttle(pool->store);
    TRY(relieve_memory(pool));
    if (need != NEED_NOTHING)
        TRY(room_admit(pool, bytes));
    /* Each of those steps may have waited, and the pool may have stopped meanwhile. */
    return pool_is_writable(pool) ? 0 : -EROFS;
}

int pool_enter_change(struct pool *pool, enum need need, uint64_t bytes)
{
    pool_enter(pool);
    pool->activity.changes++;
    pool->members->demands++;
    if (!pool_is_writable(pool))
        return -EROFS;

    int result = prepare_for_change(pool, need, bytes);
    /* A commit that was made during the wait met the first demand, but lacks the change itself. */
    pool->members->demands++;
    return result;
}

int pool_yield(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool));
    notice_changes(pool);
    if (pool->activity.waiting_callers > 0) {
        /* The mutex is not fair: without a pause this thread would just take it again. */
        mutex_unlock(&pool->locks.pool);
        pool->host->sleep_ms(pool->host->context, 1);
        mutex_lock(&pool->locks.pool);
    }
    inode_trim_cache(pool->inodes);
    return pool_is_writable(pool) ? relieve_memory(pool) : 0;
}

int pool_sync(struct pool *pool)
{
    pool_enter(pool);
    pool->members->demands++;
    int result = committer_sync(pool);
    if (result == -ETIMEDOUT)
        return pool_leave(pool, result);

    bool underprotected = commit_take_underprotected(pool);
    if (result == 0 && underprotected)
        result = -ENOSPC;
    return pool_leave(pool, result);
}

void pool_enter_query(struct pool *pool, const struct query_attempts *attempts)
{
    pool_enter(pool);
    pool->members->page_reads_give_up = attempts->failed < QUERY_ATTEMPTS;
}

/* The disks are held, so that they can be watched without the pool lock. */
struct late_disks {
    struct disk *disks[MAX_DISKS];
    size_t count;
};

static void hold_late_disks(const struct members *members, struct late_disks *late)
{
    late->count = 0;
    for_each_bit (slot, members_present(members)) {
        struct disk *disk = members->slots[slot].disk;
        if (disk_health(disk).silent_ms >= members->context.deadlines.late_ms)
            late->disks[late->count++] = disk_hold(disk);
    }
}

/* Returns true once any of the disks is answering, and false if the caller should give up. */
static bool await_an_answer(struct pool *pool, const struct late_disks *late)
{
    const struct disk_deadlines *deadlines = &pool->members->context.deadlines;
    for (;;) {
        int64_t shortest_silence_ms = deadlines->limit_ms;
        for (size_t i = 0; i < late->count; i++)
            shortest_silence_ms =
                min_signed(shortest_silence_ms, disk_health(late->disks[i]).silent_ms);
        if (shortest_silence_ms < deadlines->late_ms)
            return true;
        if (shortest_silence_ms == deadlines->limit_ms || thread_is_interrupted())
            return false;
        pool->host->sleep_ms(pool->host->context, LATE_POLL_MS);
    }
}

bool pool_leave_query(struct pool *pool, struct query_attempts *attempts, int64_t result)
{
    bool gave_up = result == -ETIMEDOUT && pool->members->page_reads_give_up;
    pool->members->page_reads_give_up = false;
    if (!gave_up) {
        pool_leave(pool, 0);
        return false;
    }

    struct late_disks late;
    hold_late_disks(pool->members, &late);
    pool_leave(pool, 0);

    attempts->failed++;
    bool try_again = true;
    if (late.count > 0)
        try_again = await_an_answer(pool, &late);
    for (size_t i = 0; i < late.count; i++)
        disk_release(late.disks[i]);
    return try_again;
}
