/* lateness.c: times a disk's calls, tells which are late, and waits for them.
 *
 * The clock runs for one system call, not for one request. A request that is made of many calls, or
 * is queued behind many others, is not late for as long as the drive keeps answering. One call
 * can also cover many writes of the backing filesystem's own, such as those of its journal, so a
 * write that the kernel has seen the drive complete is an answer too. */
#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

enum {
    LONGEST_LATE_MS = 2000,
    /* The kernel may try one command for over 3 minutes. With the default timeout this is 10. */
    TIMEOUTS_IN_LIMIT = 20,
    TICK_MS = 200,
    SAMPLE_EVERY_MS = 50,
    SHARED_TICK_MS = 10, /* a wait for several disks is woken by only one of them */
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

static int64_t larger(int64_t a, int64_t b)
{
    return a > b ? a : b;
}

static int64_t call_age_ms(const struct worker *worker)
{
    return worker->request ? disk_now_ms(worker->disk) - worker->call_started_ms : 0;
}

/* A call that is stuck while the drive serves others must end in a verdict too, hence the limit. */
static int64_t call_silence_ms(const struct worker *worker)
{
    const struct disk *disk = worker->disk;
    int64_t age_ms = call_age_ms(worker);
    if (age_ms == 0 || age_ms >= disk->context.deadlines.limit_ms)
        return age_ms;
    return min_signed(age_ms, disk_now_ms(disk) - disk->drive.answered_ms);
}

/* Only while a call is slow, so that it costs a sound disk nothing. */
static void sample_drive(struct disk *disk, int64_t age_ms)
{
    if (age_ms < disk->context.deadlines.late_ms / 4 || !disk->info.block_device)
        return;
    int64_t now_ms = disk_now_ms(disk);
    if (now_ms - disk->drive.sampled_ms < SAMPLE_EVERY_MS)
        return;
    uint64_t writes = HOST_CALL(disk, count_writes, disk->info.block_device);
    /* It answered at some time since the last sample, and only that much is certain. */
    if (writes != disk->drive.writes)
        disk->drive.answered_ms = disk->drive.sampled_ms;
    disk->drive.writes = writes;
    disk->drive.sampled_ms = now_ms;
}

/* ---- Counting and reporting ---- */

/* A drive that spins up is late too, so this is only a notice, and a rare one. */
static void count_if_late(struct worker *worker, int64_t age_ms)
{
    struct disk *disk = worker->disk;
    const struct disk_deadlines *deadlines = &disk->context.deadlines;
    if (age_ms < deadlines->late_ms || worker->call_is_late)
        return;
    worker->call_is_late = true;
    disk->health.late_calls++;
    if (disk_now_ms(disk) < disk->next_late_report_ms)
        return;
    disk->next_late_report_ms = disk_now_ms(disk) + deadlines->limit_ms;
    host_report(disk->context.host, EVENT_NOTICE, disk->info.path,
                "%s is late: a call has taken over %.3g s. That is not counted as an error",
                disk->info.path, (double)deadlines->late_ms / 1000);
}

struct lateness lateness_check(struct disk *disk)
{
    struct lateness lateness = {0};
    for (struct worker *worker = disk->workers; worker < disk->workers + WORKERS; worker++) {
        int64_t age_ms = call_age_ms(worker);
        count_if_late(worker, age_ms);
        sample_drive(disk, age_ms);
        int64_t silent_ms = age_ms ? call_silence_ms(worker) : 0;
        lateness.silent_ms = larger(lateness.silent_ms, silent_ms);
        if (worker->lane == &disk->lanes[LANE_CHANGES])
            lateness.change_silent_ms = silent_ms;
        else
            lateness.oldest_read_ms = larger(lateness.oldest_read_ms, age_ms);
    }
    int64_t timeout_ms = disk->context.deadlines.timeout_ms;
    bool timed_out = lateness.silent_ms >= timeout_ms;
    if (timed_out && !disk->timeout_reported)
        host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                    "%s is late, and has not answered for %.4g s", disk->info.path,
                    (double)timeout_ms / 1000);
    disk->timeout_reported = timed_out;
    return lateness;
}

void lateness_begin_call(struct worker *worker)
{
    worker->call_started_ms = worker->lane->progress_ms = disk_now_ms(worker->disk);
    worker->call_is_late = false;
}

void lateness_end_call(struct worker *worker)
{
    if (!worker->disk->closing)
        count_if_late(worker, call_age_ms(worker));
    worker->lane->progress_ms = disk_now_ms(worker->disk);
}

void disk_note_progress(struct disk_request *request)
{
    if (!request->worker)
        return;
    mutex_lock(&request->disk->lock);
    lateness_end_call(request->worker);
    lateness_begin_call(request->worker);
    mutex_unlock(&request->disk->lock);
}

/* ---- Waiting ---- */

void lateness_wait(struct disk *disk, int64_t ms)
{
    const struct host *host = disk->context.host;
    int64_t began_ms = disk_now_ms(disk);
    ms = min_signed(ms, TICK_MS);
    if (!host->threads) {
        mutex_unlock(&disk->lock);
        host->sleep_ms(host->context, ms);
        mutex_lock(&disk->lock);
        return;
    }
    condition_wait_ms(&disk->done, &disk->lock, ms);

    /* If this thread overslept, the process was stopped, and its workers could not report back. */
    int64_t now_ms = disk_now_ms(disk), slept_ms = now_ms - began_ms;
    for (unsigned i = 0; i < WORKERS && slept_ms > OVERSLEPT_MS; i++) {
        struct worker *worker = &disk->workers[i];
        worker->call_started_ms = min_signed(now_ms, worker->call_started_ms + slept_ms);
        worker->lane->progress_ms = now_ms;
    }
}

/* The call that a request is waiting for, or NULL if that is any in its lane. */
static const struct worker *blocker_of(const struct disk_request *request)
{
    return request->worker ? request->worker : queue_rival(request);
}

struct outlook {
    bool done, late;
    int64_t left_ms;
};

static struct outlook assess(const struct disk_request *request, enum disk_wait wait)
{
    struct disk *disk = request->disk;
    const struct disk_deadlines *deadlines = &disk->context.deadlines;
    struct lateness lateness = lateness_check(disk);
    const struct worker *blocker = blocker_of(request);
    int64_t age_ms =
        blocker ? call_age_ms(blocker) : disk_now_ms(disk) - request->lane->progress_ms;
    int64_t silent_ms = blocker ? call_silence_ms(blocker) : min_signed(age_ms, lateness.silent_ms);
    struct outlook outlook = {.late = age_ms >= deadlines->late_ms};

    /* A drive serves nothing else while it struggles with a sector. */
    if (request->call.operation == DISK_READ)
        age_ms = larger(age_ms, lateness.oldest_read_ms);
    if (queue_refusal(request) == -ETIMEDOUT)
        outlook.left_ms = 0; /* the disk was left out while this change ran */
    else if (wait == WAIT_UNTIL_LATE)
        outlook.left_ms = deadlines->late_ms - age_ms;
    else if (wait == WAIT_UNTIL_TIMEOUT)
        outlook.left_ms = deadlines->timeout_ms - silent_ms;
    else
        outlook.left_ms = deadlines->limit_ms - silent_ms;
    return outlook;
}

static struct outlook look_at(struct disk_request *request, enum disk_wait wait)
{
    mutex_lock(&request->disk->lock);
    struct outlook outlook = request->done ? (struct outlook){.done = true} : assess(request, wait);
    mutex_unlock(&request->disk->lock);
    return outlook;
}

static bool wait_once(struct disk_request *request, int64_t ms)
{
    mutex_lock(&request->disk->lock);
    if (!request->done && ms > 0)
        lateness_wait(request->disk, ms);
    bool done = request->done;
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
            struct outlook outlook = look_at(requests[i], wait);
            if (outlook.done)
                return true;
            left_ms = larger(left_ms, outlook.left_ms);
            all_late &= outlook.late;
        }
        if (left_ms == 0 || (all_late && thread_is_interrupted()))
            return false;
        if (wait_once(requests[0], count == 1 ? left_ms : min_signed(left_ms, SHARED_TICK_MS)))
            return true;
    }
}

bool disk_await(struct disk_request *request, enum disk_wait wait)
{
    return disk_await_any(&request, 1, wait);
}

bool disk_poll(struct disk_request *request, int64_t most_ms)
{
    if (!request || wait_once(request, 0))
        return true;
    int64_t end_ms = disk_now_ms(request->disk) + most_ms;
    for (int64_t left_ms = most_ms; left_ms > 0; left_ms = end_ms - disk_now_ms(request->disk))
        if (wait_once(request, left_ms))
            return true;
    return false;
}
