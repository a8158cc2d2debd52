/* commit.c: makes the pool's state at one instant durable.
 *
 * 1. The cut is made between whole operations, and seals every open run.
 * 2. Runs and pages are flushed on every disk before any root names them.
 * 3. A cut that records a shard as complete is never published once that shard has failed. Its
 *    data is moved to other disks if it can be, and the cut is made again.
 * 4. Segments are deleted only after the root that frees them is durable.
 * 5. A commit is never broken off for lateness. It waits, or leaves the late disk out (late.c). */
#include <errno.h>
#include <stdio.h>

#include "fs/members/late.h"
#include "fs/pool/pool_private.h"
#include "fs/pool/relocate.h"

enum {
    CUT_ATTEMPTS = 2 * MAX_DISKS,
    WATCH_MS = 250,
    QUIET_WATCHES = 2
};

static int rescue_hurt_segments(struct pool *pool)
{
    int result = 0;
    for (unsigned attempt = 0; result == 0; attempt++) {
        struct segment *segment = store_next_to_rescue(pool->store);
        if (!segment)
            break;
        uint64_t id = segment->record.id;
        segment_put(segment);
        /* With so few disks a new segment would lack a shard too. */
        if (count_bits(space_totals(pool->store).usable) <= pool->members->root.shape.parity ||
            attempt >= CUT_ATTEMPTS)
            continue;
        struct relocation how = {.rules.reserve_on = UINT64_MAX, .in_commit = true};
        result = relocate(pool, &id, 1, &how);
        pool->underprotected |= result == -ENOSPC;
        result = meta_failure(pool->meta);
    }
    return result;
}

static int cut(struct pool *pool)
{
    for_each_bit (slot, members_present(pool->members)) {
        struct disk_errors errors = disk_health(pool->members->slots[slot].disk).errors;
        uint64_t *counters = meta_disk_counters(pool->meta, slot);
        counters[READ_ERRORS] = errors.read;
        counters[WRITE_ERRORS] = errors.write;
        counters[CHECKSUM_ERRORS] = errors.checksum;
    }
    pool->cuts++;
    int result = inode_save_all(pool->inodes);
    if (result == 0)
        result = store_checkpoint(pool->store);
    if (result == 0)
        result = meta_checkpoint(pool->meta);
    return result ? result : pages_checkpoint(pool->pages);
}

/* Returns -EAGAIN if the cut must be made again. */
static int send_cut(struct pool *pool, struct problem *problem)
{
    uint64_t failed = 0;
    store_start_writes(pool->store);
    int result = pages_send(pool->pages, &failed);
    if (result == 0)
        result = members_drop(pool->members, failed | members_flush(pool->members), problem);
    if (result == 0 && store_finish_writes(pool->store))
        result = -EAGAIN;
    if (result)
        pages_retract(pool->pages);
    return result;
}

int pool_commit_locked(struct pool *pool)
{
    struct problem problem = {"its metadata could not be written"};
    uint64_t writing = pool->members->writing, demands = pool->members->demands;
    if (!pool->writable)
        return pool->stopped ? -EIO : -EROFS;

    int result = members_drop(pool->members, 0, &problem);
    for (unsigned attempt = 0; result == 0 || (result == -EAGAIN && attempt < CUT_ATTEMPTS);
         attempt++) {
        if ((result = rescue_hurt_segments(pool)) == 0 && (result = cut(pool)) == 0 &&
            (result = send_cut(pool, &problem)) == 0)
            break;
    }
    if (result == 0) {
        pages_accept(pool->pages);
        result = members_publish(pool->members, &problem);
    }
    if (result) {
        pool_stop(pool, result == -ENODATA
                            ? "too many disks failed, or filled up, while it was writing"
                        : result == -ENOMEM ? "memory ran out"
                                            : problem.text);
        return -EIO;
    }
    pool->durable_cuts = pool->cuts;
    pool->members->demands_met = max64(demands, pool->members->demands_met);
    /* A spare copy may hold a page that could not be read from the others. */
    if (!pool->counters[METADATA_FAULTS] && !pool->counters[METADATA_TO_REPAIR])
        members_remove_spare_copies(pool->members);
    pool->space_is_current = false;
    if (pool->members->writing != writing)
        meta_touch(pool->meta); /* the errors that caused it are yet to be recorded */
    (void)pool_fail(pool, store_reap(pool->store)); /* the commit stands */
    if (pool->hooks.committed)
        pool->hooks.committed(pool->hooks.context);
    return 0;
}

int pool_commit(struct pool *pool)
{
    if (!pool->writable)
        return pool->stopped ? -EIO : 0;
    uint64_t needed = pool->cuts + meta_has_changes(pool->meta);
    if (pool->durable_cuts >= needed && !meta_failure(pool->meta))
        return 0;
    ticket_lock_acquire(&pool->locks.commit);
    int result =
        pool->durable_cuts >= needed && !meta_failure(pool->meta) ? 0 : pool_commit_locked(pool);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

static bool may_be_late(const struct members *members)
{
    for_each_bit (slot, members->writing)
        if (!disk_info(members->slots[slot].disk)->in_memory)
            return true;
    return false;
}

/* A commit waits for as long as it must, so a caller that is to give up cannot make it itself. */
static int await_committer(struct pool *pool)
{
    uint64_t needed = pool->cuts + meta_has_changes(pool->meta);
    pool->wanted_cuts = max64(pool->wanted_cuts, needed);
    if (pool->durable_cuts < needed)
        condition_wake(&pool->commit_wanted);
    while (pool->writable && pool->durable_cuts < needed) {
        if (members_commit_is_overdue(pool->members))
            return -ETIMEDOUT;
        ticket_lock_await_release(&pool->locks.commit, WATCH_MS);
    }
    return pool->durable_cuts < needed ? -EIO : 0;
}

int pool_sync(struct pool *pool)
{
    pool_enter(pool);
    pool->members->demands++;
    bool delegates = pool->has_committer && pool->writable && !meta_failure(pool->meta) &&
                     may_be_late(pool->members);
    int result = delegates ? await_committer(pool) : pool_commit(pool);
    if (result == -ETIMEDOUT)
        return pool_leave(pool, result);
    if (result == 0 && pool->underprotected)
        result = -ENOSPC;
    pool->underprotected = false;
    return pool_leave(pool, result);
}

static bool sync_is_waiting(const struct pool *pool)
{
    return pool->wanted_cuts > pool->cuts;
}

/* Waits until the oldest change is due, or the changes pause, or a sync wants them. */
static void watch_changes(struct pool *pool)
{
    int64_t due_ms = host_ms(pool->host) + pool->options.commit_ms;
    uint64_t cuts = pool->cuts;
    for (unsigned quiet = 0; quiet < QUIET_WATCHES && !pool->closing && !sync_is_waiting(pool);) {
        uint64_t changes = pool->changes;
        int64_t began_ms = host_ms(pool->host), left_ms = due_ms - began_ms;
        if (left_ms <= 0)
            return;
        condition_wait_ms(&pool->commit_wanted, &pool->locks.pool,
                          left_ms < WATCH_MS ? left_ms : WATCH_MS);
        quiet = pool->changes == changes ? quiet + 1 : 0;
        if (pool->cuts != cuts)
            due_ms = began_ms + pool->options.commit_ms;
        cuts = pool->cuts;
    }
}

void *pool_committer(void *argument)
{
    struct pool *pool = argument;
    mutex_lock(&pool->locks.pool);
    while (!pool->closing) {
        pool->committer_is_watching = pool->writable && meta_has_changes(pool->meta);
        if (pool->committer_is_watching) {
            watch_changes(pool);
            (void)pool_commit(pool); /* a failure stops the pool, which reports it */
        } else {
            condition_wait(&pool->commit_wanted, &pool->locks.pool);
        }
    }
    mutex_unlock(&pool->locks.pool);
    return NULL;
}
