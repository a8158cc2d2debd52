/* committer.c: decides when to commit. */
#include "fs/pool/committer.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/thread.h"
#include "fs/members/late.h"
#include "fs/pool/commit.h"
#include "fs/pool/state.h"

enum {
    POLL_MS = 250,
    /* The changes have paused once this many polls in a row have seen none. */
    QUIET_POLLS = 2
};

/* The pool lock guards all of it. */
struct committer {
    pthread_t thread;
    pthread_cond_t wake;
    bool started, closing;
    bool knows_of_changes;
    uint64_t wanted_checkpoint; /* the latest that a sync has asked for */
};

struct committer *committer_new(void)
{
    struct committer *committer = calloc(1, sizeof *committer);
    if (committer)
        condition_init(&committer->wake);
    return committer;
}

static bool has_work(const struct pool *pool)
{
    return pool_is_writable(pool) && meta_has_changes(pool->meta);
}

static bool sync_is_waiting(const struct pool *pool)
{
    return pool->committer->wanted_checkpoint > commit_latest_checkpoint(pool);
}

static void wait_until_commit_is_due(struct pool *pool)
{
    struct committer *committer = pool->committer;
    int64_t due_ms = host_ms(pool->host) + pool->options.commit_ms;
    unsigned quiet_polls = 0;
    while (quiet_polls < QUIET_POLLS && !committer->closing && !sync_is_waiting(pool)) {
        uint64_t changes = pool->activity.changes;
        uint64_t checkpoint = commit_latest_checkpoint(pool);
        int64_t began_ms = host_ms(pool->host);
        if (began_ms >= due_ms)
            return;
        condition_wait_ms(&committer->wake, &pool->locks.pool,
                          min_signed(due_ms - began_ms, POLL_MS));

        quiet_polls = pool->activity.changes == changes ? quiet_polls + 1 : 0;
        /* If another thread took a checkpoint, what is left is no older than this poll. */
        if (commit_latest_checkpoint(pool) != checkpoint)
            due_ms = began_ms + pool->options.commit_ms;
    }
}

static void *committer_thread(void *argument)
{
    struct pool *pool = argument;
    struct committer *committer = pool->committer;
    mutex_lock(&pool->locks.pool);
    while (!committer->closing) {
        committer->knows_of_changes = has_work(pool);
        if (committer->knows_of_changes) {
            wait_until_commit_is_due(pool);
            (void)pool_commit(pool); /* A failure stops the pool, which reports it. */
        } else {
            condition_wait(&committer->wake, &pool->locks.pool);
        }
    }
    mutex_unlock(&pool->locks.pool);
    return NULL;
}

int committer_start(struct pool *pool)
{
    struct committer *committer = pool->committer;
    if (!pool->host->threads || committer->started)
        return 0;
    TRY(thread_start(&committer->thread, "sdfs-commit", committer_thread, pool));
    committer->started = true;
    return 0;
}

void committer_stop(struct pool *pool)
{
    struct committer *committer = pool->committer;
    if (!committer->started)
        return;
    mutex_lock(&pool->locks.pool);
    committer->closing = true;
    condition_wake(&committer->wake);
    mutex_unlock(&pool->locks.pool);
    thread_join(committer->thread);
}

void committer_notice_changes(struct pool *pool)
{
    struct committer *committer = pool->committer;
    if (committer->knows_of_changes || !has_work(pool))
        return;
    committer->knows_of_changes = true;
    condition_wake(&committer->wake);
}

static bool some_disk_can_be_late(const struct members *members)
{
    for_each_bit (slot, members->writing)
        if (!disk_info(members->slots[slot].disk)->in_memory)
            return true;
    return false;
}

static int delegate_commit(struct pool *pool)
{
    struct committer *committer = pool->committer;
    uint64_t needed = commit_needed_checkpoint(pool);
    committer->wanted_checkpoint = max64(committer->wanted_checkpoint, needed);
    if (commit_durable_checkpoint(pool) < needed)
        condition_wake(&committer->wake);

    while (commit_durable_checkpoint(pool) < needed) {
        if (!pool_is_writable(pool))
            return -EIO;
        if (members_commit_is_overdue(pool->members))
            return -ETIMEDOUT;
        ticket_lock_await_release(&pool->locks.commit, POLL_MS);
    }
    return 0;
}

/* A commit waits for as long as it must, so a caller that may have to give up cannot make it
 * itself. Where no disk can be late it does, which saves two switches between threads. */
int committer_sync(struct pool *pool)
{
    bool can_delegate =
        pool->committer->started && pool_is_writable(pool) && meta_failure(pool->meta) == 0;
    if (can_delegate && some_disk_can_be_late(pool->members))
        return delegate_commit(pool);
    return pool_commit(pool);
}
