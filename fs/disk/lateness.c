/* lateness.c: times a disk's calls, tells which are late, and waits for them.
 *
 * The clock runs for one system call, not for one request. A request that is made of many calls, or
 * is queued behind many others, is not late for as long as the drive keeps answering.
 *
 * A call has two measures. Its "age" is the time since it began, and decides whether it is late.
 * Its "silence" is the time since the drive last showed a sign of life, and is held against the
 * timeout and the limit. They differ because one call can cover many writes of the backing
 * filesystem's own, such as those of its journal, and each that the drive completes is such a sign.
 */
#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

enum {
    /* A call is late after half the timeout, or after this if that is sooner. */
    LONGEST_LATE_MS = 2000,
    /* The kernel may try one command for over 3 minutes. With the default timeout, this makes the
     * limit 10 minutes. */
    TIMEOUTS_IN_LIMIT = 20,
    /* A waiting thread wakes this often, to look at the clock and at its interrupt. */
    TICK_MS = 200,
    /* A wait for several disks is woken by only one of them, so it looks at the rest this often. */
    SHARED_TICK_MS = 10,
    SAMPLE_INTERVAL_MS = 50,
    /* A wait of one tick that takes longer than this shows that the process was stopped. */
    OVERSLEPT_MS = 1000
};

struct disk_deadlines disk_deadlines_for(unsigned timeout_ms)
{
    return (struct disk_deadlines){
        .late_ms = (int64_t)min64(LONGEST_LATE_MS, divide_up(timeout_ms, 2)),
        .timeout_ms = timeout_ms,
        .limit_ms = (int64_t)timeout_ms * TIMEOUTS_IN_LIMIT,
    };
}

/* ---- Age and silence ---- */

/* An idle worker has the age 0. */
static int64_t call_age_ms(const struct worker *worker)
{
    ASSERT(disk_is_locked(worker->disk));
    if (!worker->request)
        return 0;
    return disk_now_ms(worker->disk) - worker->call_started_ms;
}

static int64_t call_silence_ms(const struct worker *worker)
{
    const struct disk *disk = worker->disk;
    int64_t age_ms = call_age_ms(worker);
    /* A call may be stuck while the drive serves others, so past the limit they do not count. */
    if (age_ms == 0 || age_ms >= disk->context.deadlines.limit_ms)
        return age_ms;
    return min_signed(age_ms, disk_now_ms(disk) - disk->lateness.answered_ms);
}

/* Looks for signs of life in the kernel's statistics. It does so only while a call is slow, so that
 * it costs a sound disk nothing. */
static void sample_drive(struct disk *disk, int64_t age_ms)
{
    struct lateness_state *state = &disk->lateness;
    ASSERT(disk_is_locked(disk));
    if (age_ms < disk->context.deadlines.late_ms / 4 || !disk->info.block_device)
        return;
    int64_t now_ms = disk_now_ms(disk);
    if (now_ms - state->sampled_ms < SAMPLE_INTERVAL_MS)
        return;
    uint64_t writes = HOST_CALL(disk, count_writes, disk->info.block_device);
    /* It answered at some time since the last sample, and only that much is certain. */
    if (writes != state->drive_writes)
        state->answered_ms = state->sampled_ms;
    state->drive_writes = writes;
    state->sampled_ms = now_ms;
}

/* ---- Counting and reporting ---- */

static void count_if_late(struct worker *worker, int64_t age_ms)
{
    struct disk *disk = worker->disk;
    const struct disk_deadlines *deadlines = &disk->context.deadlines;
    ASSERT(disk_is_locked(disk));
    if (age_ms < deadlines->late_ms || worker->call_is_late)
        return;
    worker->call_is_late = true;
    health_note_late_call(disk);

    /* A drive that spins up is late too, so this is only a notice, and a rare one. */
    if (disk_now_ms(disk) < disk->lateness.next_notice_ms)
        return;
    disk->lateness.next_notice_ms = disk_now_ms(disk) + deadlines->limit_ms;
    host_report(disk->context.host, EVENT_NOTICE, disk->info.path,
                "%s is late: a call has taken over %.3g s. That is not counted as an error",
                disk->info.path, (double)deadlines->late_ms / 1000);
}

/* Reports once each time that the disk's silence passes the timeout. */
static void report_if_timed_out(struct disk *disk, int64_t silent_ms)
{
    int64_t timeout_ms = disk->context.deadlines.timeout_ms;
    bool timed_out = silent_ms >= timeout_ms;
    if (timed_out && !disk->lateness.timeout_reported)
        host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                    "%s is late, and has not answered for %.4g s", disk->info.path,
                    (double)timeout_ms / 1000);
    disk->lateness.timeout_reported = timed_out;
}

struct lateness lateness_check(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    struct lateness lateness = {0};
    for (unsigned i = 0; i < WORKERS; i++) {
        struct worker *worker = &disk->workers[i];
        int64_t age_ms = call_age_ms(worker);
        count_if_late(worker, age_ms);
        sample_drive(disk, age_ms);
        int64_t silent_ms = age_ms == 0 ? 0 : call_silence_ms(worker);
        lateness.silent_ms = max_signed(lateness.silent_ms, silent_ms);
        if (worker->lane == &disk->lanes[LANE_CHANGES])
            lateness.change_silent_ms = silent_ms;
        else
            lateness.oldest_read_ms = max_signed(lateness.oldest_read_ms, age_ms);
    }
    report_if_timed_out(disk, lateness.silent_ms);
    return lateness;
}

void lateness_begin_lane(struct disk *disk, struct lane *lane)
{
    ASSERT(disk_is_locked(disk));
    lane->progress_ms = disk_now_ms(disk);
}

void lateness_begin_call(struct worker *worker)
{
    ASSERT(disk_is_locked(worker->disk));
    int64_t now_ms = disk_now_ms(worker->disk);
    worker->lane->progress_ms = now_ms;
    worker->call_started_ms = now_ms;
    worker->call_is_late = false;
}

void lateness_end_call(struct worker *worker)
{
    ASSERT(disk_is_locked(worker->disk));
    if (!worker->disk->closing)
        count_if_late(worker, call_age_ms(worker));
    worker->lane->progress_ms = disk_now_ms(worker->disk);
}

void lateness_note_progress(struct disk_request *request)
{
    /* A request on its caller's thread is not timed. Only the runner sets `worker`, so it may read
     * it without the lock. */
    if (!request->worker)
        return;
    mutex_lock(&request->disk->lock);
    lateness_end_call(request->worker);
    lateness_begin_call(request->worker);
    mutex_unlock(&request->disk->lock);
}

/* ---- Waiting ---- */

/* The workers of a stopped process cannot report back, so that time is not held against them. */
static void discount_stopped_time(struct disk *disk, int64_t stopped_ms, int64_t now_ms)
{
    for (unsigned i = 0; i < WORKERS; i++) {
        struct worker *worker = &disk->workers[i];
        worker->call_started_ms = min_signed(now_ms, worker->call_started_ms + stopped_ms);
        worker->lane->progress_ms = now_ms;
    }
}

void lateness_wait(struct disk *disk, int64_t ms)
{
    const struct host *host = disk->context.host;
    ASSERT(disk_is_locked(disk));
    int64_t began_ms = disk_now_ms(disk);
    int64_t tick_ms = min_signed(ms, TICK_MS);
    if (!host->threads) {
        mutex_unlock(&disk->lock);
        host->sleep_ms(host->context, tick_ms);
        mutex_lock(&disk->lock);
        return;
    }
    condition_wait_ms(&disk->request_done, &disk->lock, tick_ms);

    int64_t now_ms = disk_now_ms(disk);
    int64_t slept_ms = now_ms - began_ms;
    if (slept_ms > OVERSLEPT_MS)
        discount_stopped_time(disk, slept_ms, now_ms);
}

/* Gives the worker whose call the request is waiting for, or NULL if it waits only for its turn. */
static const struct worker *blocker_of(const struct disk_request *request)
{
    if (request->state == REQUEST_RUNNING)
        return request->worker;
    return queue_overlapping_reader(request);
}

/* Where a request stands, for a caller that waits for it. */
struct wait_status {
    bool done;
    bool late;
    int64_t left_ms; /* until the caller's deadline; 0 or less once that has passed */
};

static struct wait_status status_of_unfinished(const struct disk_request *request,
                                               enum disk_wait wait)
{
    struct disk *disk = request->disk;
    const struct disk_deadlines *deadlines = &disk->context.deadlines;
    ASSERT(disk_is_locked(disk));
    struct lateness lateness = lateness_check(disk);

    int64_t age_ms;
    int64_t silent_ms;
    const struct worker *blocker = blocker_of(request);
    if (blocker) {
        age_ms = call_age_ms(blocker);
        silent_ms = call_silence_ms(blocker);
    } else {
        age_ms = disk_now_ms(disk) - request->lane->progress_ms;
        silent_ms = min_signed(age_ms, lateness.silent_ms);
    }
    struct wait_status status = {.late = age_ms >= deadlines->late_ms};

    /* A drive serves nothing else while it struggles with a sector. */
    if (request->call.operation == DISK_READ)
        age_ms = max_signed(age_ms, lateness.oldest_read_ms);
    if (queue_refusal(request) == -ETIMEDOUT)
        status.left_ms = 0; /* the disk was left out while this change ran */
    else if (wait == WAIT_UNTIL_LATE)
        status.left_ms = deadlines->late_ms - age_ms;
    else if (wait == WAIT_UNTIL_TIMEOUT)
        status.left_ms = deadlines->timeout_ms - silent_ms;
    else
        status.left_ms = deadlines->limit_ms - silent_ms;
    return status;
}

static struct wait_status status_of(struct disk_request *request, enum disk_wait wait)
{
    struct wait_status status = {.done = true};
    mutex_lock(&request->disk->lock);
    if (request->state != REQUEST_DONE)
        status = status_of_unfinished(request, wait);
    mutex_unlock(&request->disk->lock);
    return status;
}

/* Waits for at most `ms` and at most one tick, and tells whether the request is then done. */
static bool wait_once(struct disk_request *request, int64_t ms)
{
    mutex_lock(&request->disk->lock);
    if (request->state != REQUEST_DONE && ms > 0)
        lateness_wait(request->disk, ms);
    bool done = request->state == REQUEST_DONE;
    mutex_unlock(&request->disk->lock);
    return done;
}

bool disk_await_any(struct disk_request *const *requests, size_t count, enum disk_wait wait)
{
    for (;;) {
        int64_t left_ms = 0;
        bool all_late = true;
        for (size_t i = 0; i < count; i++) {
            if (!requests[i])
                return true;
            struct wait_status status = status_of(requests[i], wait);
            if (status.done)
                return true;
            left_ms = max_signed(left_ms, status.left_ms);
            if (!status.late)
                all_late = false;
        }
        if (left_ms == 0)
            return false;
        if (all_late && thread_is_interrupted())
            return false;
        if (count > 1)
            left_ms = min_signed(left_ms, SHARED_TICK_MS);
        if (wait_once(requests[0], left_ms))
            return true;
    }
}

bool disk_await(struct disk_request *request, enum disk_wait wait)
{
    return disk_await_any(&request, 1, wait);
}

bool disk_poll(struct disk_request *request, int64_t most_ms)
{
    if (!request)
        return true;
    if (wait_once(request, 0))
        return true;
    int64_t end_ms = disk_now_ms(request->disk) + most_ms;
    int64_t left_ms = most_ms;
    while (left_ms > 0) {
        if (wait_once(request, left_ms))
            return true;
        left_ms = end_ms - disk_now_ms(request->disk);
    }
    return false;
}
