/* job.c: makes and frees the upkeep, and starts, paces, pauses and ends its jobs. */
#include "fs/upkeep/job.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/thread.h"
#include "fs/pool/commit.h"
#include "fs/pool/open.h"
#include "fs/pool/operation.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"
#include "fs/upkeep/cleaner.h"

enum {
    LONGEST_REST_MS = 50,
    PACE_STEP_MS = 100 /* a job that is ahead of its rate notices a cancellation this soon */
};

int upkeep_new(struct pool *pool, bool background, struct upkeep **out)
{
    struct upkeep *upkeep = calloc(1, sizeof *upkeep);
    if (!upkeep)
        return -ENOMEM;
    upkeep->pool = pool;
    upkeep->cleaner_may_have_work = true;
    mutex_init(&upkeep->job_lock);
    condition_init(&upkeep->job_changed);
    ticket_lock_init(&upkeep->cleaner_lock, &pool->locks.pool);
    condition_init(&upkeep->cleaner_wanted);
    if (background && pool->host->threads) {
        int result = thread_start(&upkeep->cleaner, "sdfs-clean", cleaner_thread, upkeep);
        if (result) {
            free(upkeep);
            return result;
        }
        upkeep->has_cleaner = true;
    }
    mutex_lock(&pool->locks.pool);
    room_set_reclaimer(pool, cleaner_reclaim, upkeep);
    commit_set_observer(pool, cleaner_notice_commit, upkeep);
    mutex_unlock(&pool->locks.pool);
    *out = upkeep;
    return 0;
}

void upkeep_free(struct upkeep *upkeep)
{
    if (!upkeep)
        return;
    mutex_lock(&upkeep->pool->locks.pool);
    room_clear_reclaimer(upkeep->pool);
    commit_clear_observer(upkeep->pool);
    upkeep->closing = true;
    condition_wake(&upkeep->cleaner_wanted);
    mutex_unlock(&upkeep->pool->locks.pool);
    if (upkeep->has_cleaner)
        thread_join(upkeep->cleaner);
    free(upkeep);
}

static bool is_cancelled(void *context)
{
    struct upkeep *upkeep = context;
    mutex_lock(&upkeep->job_lock);
    bool cancelled = upkeep->cancelled;
    mutex_unlock(&upkeep->job_lock);
    return cancelled;
}

int job_begin(struct upkeep *upkeep, const char *name, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    mutex_lock(&upkeep->job_lock);
    const char *running = upkeep->progress.job;
    if (!running) {
        upkeep->progress = (struct upkeep_progress){.job = name};
        upkeep->cancelled = false;
        upkeep->started_ms = host_ms(pool->host);
        upkeep->rested_ms = upkeep->started_ms;
        upkeep->paced_since_ms = upkeep->started_ms;
        upkeep->paced_bytes = 0;
        upkeep->limit_bytes_per_s = 0;
    }
    mutex_unlock(&upkeep->job_lock);
    if (running)
        return problem_set(problem, -EBUSY,
                           "the pool is busy with `%s`; wait for it, or stop it with "
                           "`sdfs-scrub cancel`",
                           running);
    problem->text[0] = '\0';
    thread_set_interrupt(is_cancelled, upkeep);
    mutex_lock(&pool->locks.pool);
    upkeep->operations_seen = pool->activity.operations;
    return 0;
}

static void explain(const struct pool *pool, const char *job, int error, struct problem *problem)
{
    if (error == -ECANCELED)
        problem_describe(problem, "the %s was cancelled; run it again to finish", job);
    else if (pool_has_stopped(pool))
        problem_describe(problem, "the %s stopped, as the pool turned read-only: %.500s", job,
                         pool_read_only_reason(pool));
    else if (error == -ETIMEDOUT)
        problem_describe(problem,
                         "the %s needs a disk that is late, and has given up waiting for it. "
                         "Nothing is counted as lost. `sdfs status` names the disk: run this again "
                         "when it answers, or if it is dead, mount the pool without it",
                         job);
    else if (error == -ENOSPC)
        problem_describe(problem,
                         "the pool is too full to finish the %s; delete files or add a disk, and "
                         "run it again",
                         job);
    else
        problem_describe(problem, "the %s failed: %s; see `sdfs status`", job, strerror(-error));
}

int job_end(struct upkeep *upkeep, int result, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    ASSERT(holds_pool_lock(pool));
    int commit_result = pool_is_writable(pool) ? pool_commit(pool) : 0;
    if (result == 0)
        result = commit_result;
    /* Cancelling interrupts a wait for a late disk, which then reports a timeout. */
    if (result == -ETIMEDOUT && is_cancelled(upkeep))
        result = -ECANCELED;
    thread_clear_interrupt();
    pool->members->unwanted = 0;
    if (result && !problem->text[0])
        explain(pool, upkeep->progress.job, result, problem);

    /* A rebuild may run without a majority of the disks, and once it ends the pool needs one again.
     * The exception is one that broke off with fewer than half, as it must be able to resume. */
    bool has_half =
        2 * count_bits(pool->members->writing) >= count_bits(root_members(&pool->members->root));
    if (!pool_is_writable(pool) || has_half)
        pool->members->needs_no_majority = pool->options.degraded;
    pool_remember_status(pool);
    pool_leave(pool, 0);

    mutex_lock(&upkeep->job_lock);
    upkeep->progress = (struct upkeep_progress){0};
    mutex_unlock(&upkeep->job_lock);
    return result;
}

void job_expect(struct upkeep *upkeep, uint64_t more_bytes)
{
    mutex_lock(&upkeep->job_lock);
    upkeep->progress.total_bytes += more_bytes;
    mutex_unlock(&upkeep->job_lock);
}

void job_advance(struct upkeep *upkeep, uint64_t bytes)
{
    mutex_lock(&upkeep->job_lock);
    upkeep->progress.done_bytes += bytes;
    upkeep->progress.total_bytes = max64(upkeep->progress.total_bytes, upkeep->progress.done_bytes);
    mutex_unlock(&upkeep->job_lock);
}

void job_advance_paced(struct upkeep *upkeep, uint64_t bytes)
{
    job_advance(upkeep, bytes);
    upkeep->paced_bytes += bytes;
}

static int64_t ms_ahead_of_rate(const struct upkeep *upkeep)
{
    if (!upkeep->limit_bytes_per_s)
        return 0;
    double due_ms = 1000.0 * (double)upkeep->paced_bytes / (double)upkeep->limit_bytes_per_s;
    return (int64_t)due_ms - (host_ms(upkeep->pool->host) - upkeep->paced_since_ms);
}

/* Sleeps while the job is paused or ahead of its rate limit. No lock may be held. */
static int pace(struct upkeep *upkeep)
{
    const struct host *host = upkeep->pool->host;
    for (;;) {
        mutex_lock(&upkeep->job_lock);
        while (upkeep->progress.paused && !upkeep->cancelled) {
            condition_wait(&upkeep->job_changed, &upkeep->job_lock);
            /* The time spent paused must not be made up for with a burst. */
            upkeep->paced_since_ms = host_ms(host);
            upkeep->paced_bytes = 0;
        }
        bool cancelled = upkeep->cancelled;
        mutex_unlock(&upkeep->job_lock);
        int64_t ahead_ms = ms_ahead_of_rate(upkeep);
        if (cancelled)
            return -ECANCELED;
        if (ahead_ms <= 0)
            return 0;
        host->sleep_ms(host->context, ahead_ms < PACE_STEP_MS ? ahead_ms : PACE_STEP_MS);
    }
}

int job_yield(struct upkeep *upkeep)
{
    struct pool *pool = upkeep->pool;
    const struct host *host = pool->host;
    ASSERT(!ticket_lock_is_held(&upkeep->cleaner_lock));
    int result = pool_yield(pool);
    bool users_are_active = pool->activity.operations != upkeep->operations_seen;
    mutex_unlock(&pool->locks.pool);

    /* While the pool is in use, the job rests for as long as its last step took. */
    int64_t worked_ms = host_ms(host) - upkeep->rested_ms;
    if (users_are_active && worked_ms > 0)
        host->sleep_ms(host->context, min_signed(worked_ms, LONGEST_REST_MS));
    if (result == 0)
        result = pace(upkeep);
    upkeep->rested_ms = host_ms(host);

    mutex_lock(&pool->locks.pool);
    upkeep->operations_seen = pool->activity.operations;
    return result;
}

int job_begin_writing(struct upkeep *upkeep, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    ticket_lock_acquire(&pool->locks.commit);
    int result = pool_is_writable(pool) ? 0 : pool_begin_writing(pool, problem);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

void upkeep_progress(struct upkeep *upkeep, struct upkeep_progress *out)
{
    mutex_lock(&upkeep->job_lock);
    *out = upkeep->progress;
    out->elapsed_ms = out->job ? host_ms(upkeep->pool->host) - upkeep->started_ms : 0;
    mutex_unlock(&upkeep->job_lock);
}

/* Sets one of the flags that `job_lock` guards, if a job is running. */
static int set_job_flag(struct upkeep *upkeep, bool *flag, bool value)
{
    mutex_lock(&upkeep->job_lock);
    bool running = upkeep->progress.job != NULL;
    if (running)
        *flag = value;
    condition_wake(&upkeep->job_changed);
    mutex_unlock(&upkeep->job_lock);
    return running ? 0 : -ESRCH;
}

int upkeep_pause(struct upkeep *upkeep, bool paused)
{
    return set_job_flag(upkeep, &upkeep->progress.paused, paused);
}

int upkeep_cancel(struct upkeep *upkeep)
{
    return set_job_flag(upkeep, &upkeep->cancelled, true);
}
