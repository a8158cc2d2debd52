/* queue.c: a disk's queues, and the workers that empty them. disk_private.h draws the states that a
 * request passes through.
 *
 * 1. Changes run one at a time and in order, so a late write never lands on top of a newer one. A
 *    change leaves its queue without running only if the disk has stopped taking changes or is
 *    closing, and then those behind it do too (but see DISK_REWRITE).
 * 2. Two workers never read the same sector at once. The second then knows what the first found,
 *    and does not make the drive fail the sector again.
 * 3. The disk's descriptors, its lock file among them, stay open while any call that uses them
 *    runs. */
#include <string.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/disk/disk_private.h"

/* Handing a call to a thread costs about as much as copying this. */
#define CALLER_WRITE_LIMIT_BYTES (256 * KIB)

/* ---- Lanes ---- */

static enum lane_kind lane_for(const struct disk_call *call)
{
    switch (call->operation) {
    case DISK_READ:
        return call->flags & DISK_BACKGROUND ? LANE_BACKGROUND : LANE_READS;
    case DISK_LIST:
    case DISK_MEASURE:
        return LANE_READS;
    default:
        return LANE_CHANGES;
    }
}

static bool is_idle(const struct lane *lane)
{
    return !lane->first && lane->running == 0;
}

/* See invariant 1. The running change may be on its caller's thread, with the worker free. */
static bool must_wait_for_change(const struct disk *disk, const struct lane *lane)
{
    return lane == &disk->lanes[LANE_CHANGES] && lane->running > 0;
}

static void enqueue(struct disk_request *request)
{
    struct lane *lane = request->lane;
    ASSERT(disk_is_locked(request->disk));
    ASSERT(request->state == REQUEST_NEW);
    if (is_idle(lane))
        lateness_begin_lane(request->disk, lane);
    if (lane->last)
        lane->last->next = request;
    else
        lane->first = request;
    lane->last = request;
    request->state = REQUEST_QUEUED;
}

/* The caller goes on to run, complete or free the request. */
static void dequeue(struct disk_request *request)
{
    struct lane *lane = request->lane;
    ASSERT(disk_is_locked(request->disk));
    ASSERT(request->state == REQUEST_QUEUED);
    struct disk_request *previous = NULL;
    for (struct disk_request *other = lane->first; other != request; other = other->next)
        previous = other;
    if (previous)
        previous->next = request->next;
    else
        lane->first = request->next;
    if (lane->last == request)
        lane->last = previous;
}

static void complete(struct disk_request *request)
{
    ASSERT(disk_is_locked(request->disk));
    ASSERT(request->state != REQUEST_DONE);
    request->state = REQUEST_DONE;
    condition_wake(&request->disk->request_done);
}

/* For a request that has been in a queue, and so may have been abandoned. */
static void complete_or_free(struct disk_request *request)
{
    complete(request);
    if (request->abandoned)
        request_free(request);
}

static void cancel_queued(struct lane *lane)
{
    struct disk_request *next = lane->first;
    lane->first = NULL;
    lane->last = NULL;
    while (next) {
        struct disk_request *request = next;
        next = request->next;
        request->result = -ETIMEDOUT;
        complete_or_free(request);
    }
}

void queue_cancel_changes(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    cancel_queued(&disk->lanes[LANE_CHANGES]);
}

int queue_refusal(const struct disk_request *request)
{
    ASSERT(disk_is_locked(request->disk));
    if (!is_change(request->call.operation))
        return 0;
    int error = request->disk->health.write_error;
    if (error == -ETIMEDOUT && request->call.flags & DISK_REWRITE)
        return 0;
    return error;
}

static bool reads_overlap(const struct disk_call *a, const struct disk_call *b)
{
    if (a->operation != DISK_READ || b->operation != DISK_READ)
        return false;
    bool ranges_overlap = a->offset < b->offset + b->length && b->offset < a->offset + a->length;
    return ranges_overlap && strcmp(a->name, b->name) == 0;
}

const struct worker *queue_overlapping_reader(const struct disk_request *request)
{
    ASSERT(disk_is_locked(request->disk));
    for (unsigned i = 0; i < WORKERS; i++) {
        const struct worker *worker = &request->disk->workers[i];
        if (worker->request && reads_overlap(&worker->request->call, &request->call))
            return worker;
    }
    return NULL;
}

/* ---- Running a request ---- */

static void begin_running(struct disk_request *request)
{
    ASSERT(disk_is_locked(request->disk));
    ASSERT(request->state == REQUEST_NEW || request->state == REQUEST_QUEUED);
    ASSERT(!must_wait_for_change(request->disk, request->lane));
    request->state = REQUEST_RUNNING;
    request->lane->running++;
}

/* The last user on a released disk closes the descriptors, so that its drive can be unmounted. It
 * drops the lock to do so. */
static void stop_using_descriptors(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    ASSERT(disk->descriptor_users > 0);
    disk->descriptor_users--;
    if (disk->descriptor_users > 0 || !disk->health.released)
        return;
    mutex_unlock(&disk->lock);
    directory_close(disk);
    mutex_lock(&disk->lock);
}

/* Does the request's work, with the lock dropped, and notes what it shows of the disk's health. */
static void execute(struct disk_request *request)
{
    struct disk *disk = request->disk;
    ASSERT(disk_is_locked(disk));
    ASSERT(request->state == REQUEST_RUNNING && !request->executed);
    request->executed = true;
    request->by_path = disk->health.released;
    bool uses_descriptors = !request->by_path;
    if (uses_descriptors)
        disk->descriptor_users++;

    mutex_unlock(&disk->lock);
    int result = execute_request(request);
    /* To our callers, an exceeded quota is a full disk. */
    request->result = result == -EDQUOT ? -ENOSPC : result;
    bool is_dead = false;
    if (uses_descriptors)
        is_dead = health_probe_for_death(request);
    mutex_lock(&disk->lock);

    if (is_dead)
        health_note_release(disk);
    health_report_failed_read(request);
    if (result < 0 && is_change(request->call.operation))
        health_note_failed_change(request, result);
    if (uses_descriptors)
        stop_using_descriptors(disk);
}

static void end_running(struct disk_request *request)
{
    struct disk *disk = request->disk;
    ASSERT(disk_is_locked(disk));
    ASSERT(request->state == REQUEST_RUNNING && request->lane->running > 0);
    request->lane->running--;

    /* A caller that gave up believes that these failed, so they must then have no effect. */
    if (request->result || request->abandoned)
        return;
    if (request->call.operation == DISK_OPEN)
        directory_publish_info(disk);
    else if (request->call.operation == DISK_REVIVE)
        health_note_revival(disk);
}

/* ---- Workers ---- */

/* Gives the worker the first request that may run now. Returns false if there is none. */
static bool take_request(struct worker *worker)
{
    ASSERT(disk_is_locked(worker->disk));
    ASSERT(!worker->request);
    if (must_wait_for_change(worker->disk, worker->lane))
        return false;

    struct disk_request *next = worker->lane->first;
    while (next) {
        struct disk_request *request = next;
        next = request->next;
        if (queue_overlapping_reader(request))
            continue;
        dequeue(request);
        request->result = queue_refusal(request);
        if (request->result) {
            complete_or_free(request);
            continue;
        }
        request->worker = worker;
        worker->request = request;
        begin_running(request);
        lateness_begin_call(worker);
        return true;
    }
    return false;
}

static void finish_request(struct worker *worker)
{
    struct disk *disk = worker->disk;
    struct disk_request *request = worker->request;
    ASSERT(disk_is_locked(disk));
    lateness_end_call(worker);
    worker->request = NULL;
    end_running(request);
    complete_or_free(request);

    /* A read in another lane may have been waiting for this one. */
    for (unsigned i = 0; i < LANES; i++)
        if (disk->lanes[i].first)
            condition_wake(&disk->lanes[i].has_work);
}

static void *worker_thread(void *argument)
{
    struct worker *worker = argument;
    struct disk *disk = worker->disk;
    mutex_lock(&disk->lock);
    while (!disk->closing) {
        if (take_request(worker)) {
            execute(worker->request);
            finish_request(worker);
        } else {
            condition_wait(&worker->lane->has_work, &disk->lock);
        }
    }
    disk_unlock_and_drop_reference(disk);
    return NULL;
}

/* ---- Workers without threads, as in the simulator ---- */

static void resume_worker(void *argument);

/* Lets the host hold the worker up, which stands in for a thread that is blocked in a call. */
static void offer_to_postpone(struct worker *worker)
{
    struct disk *disk = worker->disk;
    if (worker->postponed || !disk->context.host->postpone)
        return;
    worker->postponed = HOST_CALL(disk, postpone, disk->info.path, resume_worker, worker);
    if (worker->postponed)
        disk_add_reference(disk);
}

/* Takes, executes or finishes one request. Returns false if the worker can do nothing now. */
static bool step_worker(struct worker *worker)
{
    if (!worker->request)
        return take_request(worker);
    offer_to_postpone(worker);
    if (worker->postponed)
        return false;
    if (worker->request->executed)
        finish_request(worker);
    else
        execute(worker->request);
    return true;
}

static void work_without_threads(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    bool any_stepped;
    do {
        any_stepped = false;
        for (unsigned i = 0; i < WORKERS; i++)
            if (step_worker(&disk->workers[i]))
                any_stepped = true;
    } while (any_stepped);
}

static void resume_worker(void *argument)
{
    struct worker *worker = argument;
    struct disk *disk = worker->disk;
    mutex_lock(&disk->lock);
    worker->postponed = false;
    work_without_threads(disk);
    disk_unlock_and_drop_reference(disk);
}

/* ---- Submitting and abandoning ---- */

/* A disk in memory cannot block, so a thread would only add the cost of waking it. */
static bool may_run_on_caller(const struct disk_request *request)
{
    const struct disk_call *call = &request->call;
    if (!request->disk->info.in_memory || call->flags & DISK_BACKGROUND)
        return false;
    if (lane_for(call) == LANE_READS)
        return true;
    return is_idle(request->lane) && request_bytes_to_write(request) <= CALLER_WRITE_LIMIT_BYTES;
}

static void run_on_caller(struct disk_request *request)
{
    begin_running(request);
    execute(request);
    end_running(request);
    complete(request);
}

void queue_submit(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct lane *lane = &disk->lanes[lane_for(&request->call)];

    mutex_lock(&disk->lock);
    request->lane = lane;
    request->reply.waited = !disk->info.in_memory;
    request->result = queue_refusal(request);
    if (request->result)
        complete(request);
    else if (may_run_on_caller(request))
        run_on_caller(request);
    else
        enqueue(request);
    if (!disk->context.host->threads)
        work_without_threads(disk);
    /* Other requests may have joined the lane while this one ran on its caller's thread. */
    bool has_work = lane->first != NULL;
    mutex_unlock(&disk->lock);

    if (has_work)
        condition_wake_one(&lane->has_work);
}

/* Without this, a disk that hangs would gather the reads of everyone who went round it. */
static bool is_needless_once_abandoned(const struct disk_call *call)
{
    if (call->operation == DISK_READ)
        return !(call->flags & DISK_UNATTENDED);
    return call->operation == DISK_REVIVE;
}

bool queue_abandon_unless_done(struct disk_request *request)
{
    struct disk *disk = request->disk;
    mutex_lock(&disk->lock);
    ASSERT(!request->abandoned);
    bool abandoned = request->state != REQUEST_DONE;
    bool dropped = request->state == REQUEST_QUEUED && is_needless_once_abandoned(&request->call);
    if (dropped)
        dequeue(request);
    request->abandoned = abandoned;
    mutex_unlock(&disk->lock);

    if (dropped)
        request_free(request);
    return abandoned;
}

/* ---- Starting and stopping ---- */

void queue_init(struct disk *disk)
{
    for (unsigned i = 0; i < LANES; i++)
        condition_init(&disk->lanes[i].has_work);
    for (unsigned i = 0; i < WORKERS; i++) {
        /* Each lane gets one worker, and LANE_READS gets those that are left over. */
        struct lane *lane = &disk->lanes[min64(i, LANE_READS)];
        disk->workers[i] = (struct worker){.disk = disk, .lane = lane};
    }
}

int queue_start_threads(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    for (unsigned i = 0; i < WORKERS; i++) {
        struct worker *worker = &disk->workers[i];
        const char *name = worker->lane == &disk->lanes[LANE_CHANGES] ? "sdfs-write" : "sdfs-read";
        TRY(thread_start(&worker->thread, name, worker_thread, worker));
        worker->has_thread = true;
        disk_add_reference(disk);
    }
    return 0;
}

static void wait_until_idle_or_timeout(struct disk *disk, const struct lane *lane)
{
    int64_t timeout_ms = disk->context.deadlines.timeout_ms;
    while (!is_idle(lane)) {
        struct lateness lateness = lateness_check(disk);
        if (lateness.silent_ms >= timeout_ms)
            return;
        lateness_wait(disk, timeout_ms);
    }
}

/* A worker that is still in a call may never return from it, so it is left to end by itself. */
static void stop_thread(const struct worker *worker)
{
    struct disk *disk = worker->disk;
    bool is_in_call = worker->request != NULL;
    mutex_unlock(&disk->lock);
    if (is_in_call)
        must(pthread_detach(worker->thread));
    else
        thread_join(worker->thread);
    mutex_lock(&disk->lock);
}

void queue_close(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    for (unsigned i = 0; i < LANES; i++)
        wait_until_idle_or_timeout(disk, &disk->lanes[i]);
    disk->closing = true;
    for (unsigned i = 0; i < LANES; i++) {
        cancel_queued(&disk->lanes[i]);
        condition_wake(&disk->lanes[i].has_work);
    }
    for (unsigned i = 0; i < WORKERS; i++)
        if (disk->workers[i].has_thread)
            stop_thread(&disk->workers[i]);
}
