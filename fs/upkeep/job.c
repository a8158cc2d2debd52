/* job.c: starts, paces, pauses and ends the one piece of long work. */
#include "fs/upkeep/job.h"

#include <errno.h>

#include "fs/base/thread.h"
#include "fs/pool/commit.h"
#include "fs/pool/open.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"
#include "fs/pool/status.h"

enum {
    LONGEST_REST_MS = 50,
    PACE_STEP_MS = 100, /* a job that is ahead of its rate notices a cancellation this soon */
    /* Commands come in series, such as a check and then a repair. If the healer stepped in between
     * them, the second would not find what the first has reported. */
    HEAL_AFTER_COMMAND_MS = 5000
};

/* ---- Being told to stop ---- */

/* It needs the job lock. */
static enum stop current_stop(const struct upkeep *upkeep)
{
    if (upkeep->closing && upkeep->stop < STOP_SUSPEND)
        return STOP_SUSPEND;
    return upkeep->stop;
}

/* It needs the job lock. */
static void ask_to_stop(struct upkeep *upkeep, enum stop stop)
{
    if (stop > upkeep->stop)
        upkeep->stop = stop;
    condition_wake(&upkeep->job_changed);
}

enum stop job_stop(struct upkeep *upkeep)
{
    mutex_lock(&upkeep->job_lock);
    enum stop stop = current_stop(upkeep);
    mutex_unlock(&upkeep->job_lock);
    return stop;
}

static bool is_stopping(void *context)
{
    return job_stop(context) != STOP_NONE;
}

bool job_should_yield(void *context)
{
    struct upkeep *upkeep = context;
    mutex_lock(&upkeep->job_lock);
    bool should_yield = upkeep->progress.paused || current_stop(upkeep) != STOP_NONE;
    mutex_unlock(&upkeep->job_lock);
    return should_yield;
}

/* ---- Beginning and ending ---- */

/* It needs the job lock, which it exchanges for the pool lock. */
static void become_worker(struct upkeep *upkeep, enum worker worker)
{
    struct pool *pool = upkeep->pool;
    upkeep->worker = worker;
    upkeep->stop = STOP_NONE;
    upkeep->progress = (struct upkeep_progress){.job = upkeep->command};
    upkeep->started_ms = host_ms(pool->host);
    upkeep->rested_ms = upkeep->started_ms;
    upkeep->paced_since_ms = upkeep->started_ms;
    upkeep->paced_bytes = 0;
    upkeep->limit_bytes_per_s = 0;
    mutex_unlock(&upkeep->job_lock);

    thread_set_interrupt(is_stopping, upkeep);
    mutex_lock(&pool->locks.pool);
    upkeep->operations_seen = pool->activity.operations;
}

static void stop_being_worker(struct upkeep *upkeep)
{
    thread_clear_interrupt();
    pool_leave(upkeep->pool, 0);
    mutex_lock(&upkeep->job_lock);
    if (upkeep->worker == WORKER_COMMAND) {
        upkeep->command = NULL;
        upkeep->heal_from_ms = host_ms(upkeep->pool->host) + HEAL_AFTER_COMMAND_MS;
    } else if (upkeep->stop != STOP_YIELD) {
        upkeep->gave_way_paused = false;
    } else if (upkeep->progress.job) {
        upkeep->gave_way_paused = upkeep->progress.paused;
    }
    upkeep->worker = WORKER_NONE;
    upkeep->progress = (struct upkeep_progress){0};
    condition_wake(&upkeep->job_changed);
    mutex_unlock(&upkeep->job_lock);
}

int job_begin(struct upkeep *upkeep, const char *name, struct problem *problem)
{
    mutex_lock(&upkeep->job_lock);
    const char *running = upkeep->command;
    if (running) {
        mutex_unlock(&upkeep->job_lock);
        return problem_set(problem, -EBUSY, "the pool is busy with `%s`%s", running,
                           host_advice(upkeep->pool->host, TROUBLE_BUSY));
    }
    upkeep->command = name;
    if (upkeep->worker == WORKER_HEALER)
        ask_to_stop(upkeep, STOP_YIELD);
    while (upkeep->worker != WORKER_NONE)
        condition_wait(&upkeep->job_changed, &upkeep->job_lock);
    problem->text[0] = '\0';
    become_worker(upkeep, WORKER_COMMAND);
    return 0;
}

bool job_begin_healing(struct upkeep *upkeep)
{
    mutex_lock(&upkeep->job_lock);
    bool is_taken = upkeep->command || upkeep->worker != WORKER_NONE;
    if (is_taken || host_ms(upkeep->pool->host) < upkeep->heal_from_ms) {
        mutex_unlock(&upkeep->job_lock);
        return false;
    }
    become_worker(upkeep, WORKER_HEALER);
    return true;
}

void job_explain(struct upkeep *upkeep, int error, struct problem *problem)
{
    const struct pool *pool = upkeep->pool;
    struct upkeep_progress progress;
    upkeep_progress(upkeep, &progress);
    const char *job = progress.job ? progress.job : "healing";

    if (error == -ECANCELED && job_stop(upkeep) == STOP_SUSPEND)
        problem_describe(problem,
                         "the %s was interrupted. The pool is safe, and goes on with it when it is "
                         "next mounted, or when you run the same command",
                         job);
    else if (error == -ECANCELED)
        problem_describe(problem,
                         "the %s was cancelled. The pool is safe, and the same command finishes "
                         "the job",
                         job);
    else if (pool_has_stopped(pool))
        problem_describe(problem, "the %s stopped, as the pool turned read-only: %.500s", job,
                         pool_read_only_reason(pool));
    else if (error == -ETIMEDOUT)
        problem_describe(problem,
                         "the %s needs a disk that is late, and has given up waiting for it. "
                         "Nothing is counted as lost%s",
                         job, host_advice(pool->host, TROUBLE_JOB_NEEDS_LATE_DISK));
    else if (error == -ENOSPC)
        problem_describe(problem,
                         "the pool is too full to finish the %s; delete files or add a disk, and "
                         "run it again",
                         job);
    else if (error == -EPERM)
        problem_describe(problem,
                         "the %s stopped, as the data would have been less protected in its new "
                         "place%s",
                         job, host_advice(pool->host, TROUBLE_PUT_RIGHT_FIRST));
    else
        problem_describe(problem, "the %s failed: %s%s", job, strerror(-error),
                         host_advice(pool->host, TROUBLE_SEE_STATUS));
}

int job_end(struct upkeep *upkeep, int result, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    ASSERT(holds_pool_lock(pool));
    int commit_result = pool_is_writable(pool) ? pool_commit(pool) : 0;
    if (result == 0)
        result = commit_result;
    /* Stopping interrupts a wait for a late disk, which then reports a timeout. */
    if (result == -ETIMEDOUT && is_stopping(upkeep)) {
        result = -ECANCELED;
        problem->text[0] = '\0';
    }
    pool->members->unwanted = 0;
    pool->members->repair_is_forced = false;
    if (result && !problem->text[0])
        job_explain(upkeep, result, problem);
    pool_remember_status(pool);
    stop_being_worker(upkeep);
    return result;
}

void job_end_healing(struct upkeep *upkeep)
{
    stop_being_worker(upkeep);
}

int job_begin_writing(struct upkeep *upkeep, struct problem *problem)
{
    struct pool *pool = upkeep->pool;
    ticket_lock_acquire(&pool->locks.commit);
    int result = pool_is_writable(pool) ? 0 : pool_begin_writing(pool, problem);
    ticket_lock_release(&pool->locks.commit);
    return result;
}

/* ---- Progress and pace ---- */

void job_show_healing(struct upkeep *upkeep, const char *work, const char *job)
{
    mutex_lock(&upkeep->job_lock);
    /* A job that the user has paused must not start again because a command came in between. */
    if (job && !upkeep->progress.job)
        upkeep->progress.paused = upkeep->gave_way_paused;
    upkeep->progress.healing = work;
    upkeep->progress.job = job;
    mutex_unlock(&upkeep->job_lock);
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
        while (upkeep->progress.paused && current_stop(upkeep) == STOP_NONE) {
            condition_wait(&upkeep->job_changed, &upkeep->job_lock);
            /* The time spent paused must not be made up for with a burst. */
            upkeep->paced_since_ms = host_ms(host);
            upkeep->paced_bytes = 0;
        }
        bool must_stop = current_stop(upkeep) != STOP_NONE;
        mutex_unlock(&upkeep->job_lock);
        int64_t ahead_ms = ms_ahead_of_rate(upkeep);
        if (must_stop)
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
    if (upkeep->gives_way && upkeep->gives_way(upkeep)) {
        mutex_lock(&upkeep->job_lock);
        ask_to_stop(upkeep, STOP_YIELD);
        mutex_unlock(&upkeep->job_lock);
    }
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

/* ---- Controls ---- */

void upkeep_progress(struct upkeep *upkeep, struct upkeep_progress *out)
{
    mutex_lock(&upkeep->job_lock);
    *out = upkeep->progress;
    if (out->job || out->healing)
        out->elapsed_ms = host_ms(upkeep->pool->host) - upkeep->started_ms;
    mutex_unlock(&upkeep->job_lock);
}

/* A job that the healer is finishing is no longer the running one once a command waits for it. */
static bool job_is_running(const struct upkeep *upkeep)
{
    return upkeep->progress.job && !(upkeep->worker == WORKER_HEALER && upkeep->command);
}

int upkeep_pause(struct upkeep *upkeep, bool paused)
{
    mutex_lock(&upkeep->job_lock);
    bool running = job_is_running(upkeep);
    if (running)
        upkeep->progress.paused = paused;
    condition_wake(&upkeep->job_changed);
    mutex_unlock(&upkeep->job_lock);
    return running ? 0 : -ESRCH;
}

int upkeep_cancel(struct upkeep *upkeep)
{
    mutex_lock(&upkeep->job_lock);
    bool running = job_is_running(upkeep);
    if (running)
        ask_to_stop(upkeep, STOP_CANCEL);
    mutex_unlock(&upkeep->job_lock);
    return running ? 0 : -ESRCH;
}

void upkeep_end_command(struct upkeep *upkeep, enum command_ending ending)
{
    mutex_lock(&upkeep->job_lock);
    if (upkeep->worker == WORKER_COMMAND)
        ask_to_stop(upkeep, ending == COMMAND_CANCELLED ? STOP_CANCEL : STOP_SUSPEND);
    mutex_unlock(&upkeep->job_lock);
}
