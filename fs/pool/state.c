/* state.c: the steps between read-only, recovering, writable and stopped. */
#include "fs/pool/state.h"

#include <errno.h>
#include <stdlib.h>

enum write_mode {
    MODE_READ_ONLY,
    MODE_RECOVERING,
    MODE_WRITABLE,
    MODE_STOPPED
};

struct write_state {
    enum write_mode mode;
    struct problem reason;
};

struct write_state *write_state_new(void)
{
    return calloc(1, sizeof(struct write_state));
}

bool pool_is_writable(const struct pool *pool)
{
    if (pool->state->mode == MODE_RECOVERING)
        return holds_commit_lock(pool);
    return pool->state->mode == MODE_WRITABLE;
}

bool pool_has_stopped(const struct pool *pool)
{
    return pool->state->mode == MODE_STOPPED;
}

const char *pool_read_only_reason(const struct pool *pool)
{
    return pool->state->reason.text;
}

void pool_set_recovering(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool) && holds_commit_lock(pool));
    ASSERT(pool->options.access != POOL_READ);
    if (pool->state->mode == MODE_READ_ONLY)
        pool->state->mode = MODE_RECOVERING;
}

void pool_set_writable(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool) && holds_commit_lock(pool));
    if (pool->state->mode != MODE_RECOVERING)
        return;
    pool->state->mode = MODE_WRITABLE;
    pool->state->reason.text[0] = '\0';
}

void pool_set_read_only(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool));
    if (pool_is_writable(pool))
        pool->state->mode = MODE_READ_ONLY;
}

void pool_set_read_only_reason(struct pool *pool, const struct problem *reason)
{
    ASSERT(holds_pool_lock(pool) && !pool_is_writable(pool));
    pool->state->reason = *reason;
}

void pool_stop(struct pool *pool, const char *reason)
{
    ASSERT(holds_pool_lock(pool));
    if (pool->state->mode == MODE_READ_ONLY || pool_has_stopped(pool))
        return;
    pool->state->mode = MODE_STOPPED;
    problem_describe(&pool->state->reason, "%.400s", reason);
    host_report(pool->host, EVENT_READ_ONLY, NULL,
                "the pool is now read-only, and what was not yet synced is lost: %s. Mount it "
                "again once that is put right",
                reason);
}

int pool_fail(struct pool *pool, int result)
{
    if (result >= 0)
        return result;
    return meta_break(pool->meta, result == -ENOMEM ? -ENOMEM : -EIO);
}
