/* disk.c: a disk's queues, and the workers that empty them.
 *
 * A request is queued, then running, and then done. It may be abandoned in any of these states.
 *
 * 1. Changes run one at a time and in order. One leaves its queue unrun only when the disk is left
 *    out or closed, and then all that follow it do too.
 * 2. Two reads of the same sector never run together. The second then knows what the first found,
 *    and does not make the drive fail the sector again.
 * 3. The disk's descriptors, its lock among them, stay open while any call that uses them runs. */
#include <stdio.h>
#include <stdlib.h>

#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

/* Handing a call to a thread costs about as much as copying this. */
#define DIRECT_WRITE_LIMIT_BYTES (256 * KIB)

static enum lane_kind lane_for(const struct disk_call *call)
{
    if (call->operation == DISK_READ)
        return call->flags & DISK_BACKGROUND ? LANE_BACKGROUND : LANE_READS;
    return call->operation == DISK_LIST || call->operation == DISK_MEASURE ? LANE_READS
                                                                           : LANE_CHANGES;
}

static bool is_idle(const struct lane *lane)
{
    return !lane->first && !lane->running;
}

static void free_request(struct disk_request *request)
{
    buffer_release(request->call.buffer);
    buffer_release(request->reply.buffer);
    free(request);
}

static void complete(struct disk_request *request)
{
    request->done = true;
    condition_wake(&request->disk->done);
}

static void complete_queued(struct disk_request *request)
{
    complete(request);
    if (request->abandoned)
        free_request(request);
}

/* ---- Queues ---- */

static void enqueue(struct disk_request *request)
{
    struct lane *lane = request->lane;
    if (is_idle(lane))
        lane->progress_ms = disk_now_ms(request->disk);
    *(lane->last ? &lane->last->next : &lane->first) = request;
    lane->last = request;
}

static void dequeue(struct disk_request *request)
{
    struct lane *lane = request->lane;
    struct disk_request *previous = NULL;
    for (struct disk_request *other = lane->first; other != request; other = other->next)
        previous = other;
    *(previous ? &previous->next : &lane->first) = request->next;
    if (lane->last == request)
        lane->last = previous;
}

static void cancel_queued(struct lane *lane)
{
    struct disk_request *next = lane->first;
    lane->first = lane->last = NULL;
    while (next) {
        struct disk_request *request = next;
        next = request->next;
        request->result = -ETIMEDOUT;
        complete_queued(request);
    }
}

void queue_cancel_changes(struct disk *disk)
{
    cancel_queued(&disk->lanes[LANE_CHANGES]);
}

int queue_refusal(const struct disk_request *request)
{
    int error = request->disk->health.write_error;
    bool is_exempt = error == -ETIMEDOUT && request->call.flags & DISK_REWRITE;
    return is_change(request->call.operation) && !is_exempt ? error : 0;
}

static bool read_the_same(const struct disk_call *a, const struct disk_call *b)
{
    return a->operation == DISK_READ && b->operation == DISK_READ &&
           a->offset < b->offset + b->length && b->offset < a->offset + a->length &&
           strcmp(a->name, b->name) == 0;
}

const struct worker *queue_rival(const struct disk_request *request)
{
    for (unsigned i = 0; i < WORKERS; i++) {
        const struct worker *worker = &request->disk->workers[i];
        if (worker->request && read_the_same(&worker->request->call, &request->call))
            return worker;
    }
    return NULL;
}

/* ---- Running a request. All of these are called with the lock held. ---- */

static void stop_using_descriptors(struct disk *disk)
{
    disk->descriptor_users--;
    if (disk->descriptor_users > 0 || !disk->health.released)
        return;
    mutex_unlock(&disk->lock);
    files_close_all(disk);
    mutex_lock(&disk->lock);
}

/* Drops the lock for the work. */
static void execute(struct disk_request *request)
{
    struct disk *disk = request->disk;
    request->executed = true;
    request->by_path = disk->health.released;
    disk->descriptor_users += !request->by_path;
    mutex_unlock(&disk->lock);
    int result = files_execute(request);
    request->result = result == -EDQUOT ? -ENOSPC : result;
    bool is_dead = !request->by_path && health_finds_dead(request);
    mutex_lock(&disk->lock);

    if (is_dead)
        health_note_release(disk);
    if (result < 0 && is_change(request->call.operation))
        health_note_failed_change(request, result);
    if (!request->by_path)
        stop_using_descriptors(disk);
}

/* What nobody waited for must not take effect behind the caller's back. */
static void apply_result(struct disk_request *request)
{
    struct disk *disk = request->disk;
    if (request->result || request->abandoned)
        return;
    if (request->call.operation == DISK_OPEN)
        disk->info = disk->opened;
    else if (request->call.operation == DISK_REVIVE)
        health_note_revival(disk);
}

static void run_on_this_thread(struct disk_request *request)
{
    struct lane *lane = request->lane;
    lane->running++;
    execute(request);
    lane->running--;
    apply_result(request);
    complete(request);
}

/* Gives the worker the first request that may run now. Returns false if there is none. */
static bool take_request(struct worker *worker)
{
    struct lane *lane = worker->lane;
    if (lane == &worker->disk->lanes[LANE_CHANGES] && lane->running)
        return false;
    for (struct disk_request *request = lane->first, *next; request; request = next) {
        next = request->next;
        if (queue_rival(request))
            continue;
        dequeue(request);
        request->result = queue_refusal(request);
        if (request->result) {
            complete_queued(request);
            continue;
        }
        request->worker = worker;
        worker->request = request;
        lane->running++;
        lateness_begin_call(worker);
        return true;
    }
    return false;
}

static void finish_request(struct worker *worker)
{
    struct disk *disk = worker->disk;
    struct disk_request *request = worker->request;
    lateness_end_call(worker);
    worker->request = NULL;
    worker->lane->running--;
    apply_result(request);
    complete_queued(request);
    /* A read in another lane may have been waiting for this one. */
    for (struct lane *lane = disk->lanes; lane < disk->lanes + LANES; lane++)
        if (lane->first)
            condition_wake(&lane->work);
}

static void unlock_and_release(struct disk *disk)
{
    bool last = --disk->references == 0;
    mutex_unlock(&disk->lock);
    if (last) {
        files_close_all(disk);
        buffer_cache_release(disk->context.buffers);
        free(disk);
    }
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct disk *disk = worker->disk;
    mutex_lock(&disk->lock);
    while (!disk->closing) {
        if (take_request(worker)) {
            execute(worker->request);
            finish_request(worker);
        } else {
            condition_wait(&worker->lane->work, &disk->lock);
        }
    }
    unlock_and_release(disk);
    return NULL;
}

/* ---- Workers without threads ---- */

static void resume(void *argument);

/* Stands in for a thread that is blocked in a call. */
static bool is_postponed(struct worker *worker)
{
    struct disk *disk = worker->disk;
    if (!worker->postponed && disk->context.host->postpone) {
        worker->postponed = HOST_CALL(disk, postpone, disk->info.path, resume, worker);
        disk->references += worker->postponed;
    }
    return worker->postponed;
}

/* Returns false if the worker has nothing to do now. */
static bool step(struct worker *worker)
{
    if (!worker->request)
        return take_request(worker);
    if (is_postponed(worker))
        return false;
    if (worker->request->executed)
        finish_request(worker);
    else
        execute(worker->request);
    return true;
}

static void work_without_threads(struct disk *disk)
{
    for (bool stepped = true; stepped;) {
        stepped = false;
        for (unsigned i = 0; i < WORKERS; i++)
            stepped |= step(&disk->workers[i]);
    }
}

static void resume(void *argument)
{
    struct worker *worker = argument;
    struct disk *disk = worker->disk;
    mutex_lock(&disk->lock);
    worker->postponed = false;
    work_without_threads(disk);
    unlock_and_release(disk);
}

/* ---- A disk's life ---- */

int disk_new(const struct disk_context *context, const char *path, struct disk **out)
{
    if (strlen(path) >= PATH_MAX)
        return -ENAMETOOLONG;
    struct disk *disk = calloc(1, sizeof *disk);
    if (!disk)
        return -ENOMEM;
    disk->context = *context;
    buffer_cache_hold(context->buffers); /* a late call can outlive the pool */
    snprintf(disk->info.path, sizeof disk->info.path, "%s", path);
    disk->holders = disk->references = 1;
    disk->directory = disk->lock_file = -1;
    for (unsigned i = 0; i < READ_FILES; i++)
        disk->read_files[i].handle = -1;
    for (unsigned i = 0; i < WRITE_FILES; i++)
        disk->write_files[i].handle = -1;
    mutex_init(&disk->lock);
    condition_init(&disk->done);
    for (unsigned i = 0; i < LANES; i++)
        condition_init(&disk->lanes[i].work);
    for (unsigned i = 0; i < WORKERS; i++)
        disk->workers[i] =
            (struct worker){.disk = disk, .lane = &disk->lanes[min64(i, LANE_READS)]};

    int result = 0;
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < WORKERS && context->host->threads && result == 0; i++) {
        struct worker *worker = &disk->workers[i];
        result = thread_start(&worker->thread, i == LANE_CHANGES ? "sdfs-write" : "sdfs-read", work,
                              worker);
        worker->started = result == 0;
        disk->references += worker->started;
    }
    mutex_unlock(&disk->lock);
    if (result)
        disk_release(disk);
    else
        *out = disk;
    return result;
}

struct disk *disk_hold(struct disk *disk)
{
    if (disk)
        atomic_fetch_add(&disk->holders, 1);
    return disk;
}

void disk_release(struct disk *disk)
{
    if (!disk || atomic_fetch_sub(&disk->holders, 1) != 1)
        return;
    const struct disk_deadlines *deadlines = &disk->context.deadlines;
    mutex_lock(&disk->lock);
    for (struct lane *lane = disk->lanes; lane < disk->lanes + LANES; lane++)
        while (!is_idle(lane) && lateness_check(disk).silent_ms < deadlines->timeout_ms)
            lateness_wait(disk, deadlines->timeout_ms);
    disk->closing = true;
    for (struct lane *lane = disk->lanes; lane < disk->lanes + LANES; lane++) {
        cancel_queued(lane);
        condition_wake(&lane->work);
    }
    for (unsigned i = 0; i < WORKERS; i++) {
        const struct worker *worker = &disk->workers[i];
        if (!worker->started)
            continue;
        bool busy = worker->request;
        mutex_unlock(&disk->lock);
        must(busy ? pthread_detach(worker->thread) : pthread_join(worker->thread, NULL));
        mutex_lock(&disk->lock);
    }
    unlock_and_release(disk);
}

const struct directory_info *disk_info(const struct disk *disk)
{
    return &disk->info;
}

/* ---- Starting and ending requests ---- */

static bool may_skip_queue(const struct disk_request *request)
{
    const struct disk_call *call = &request->call;
    if (!request->disk->info.in_memory || call->flags & DISK_BACKGROUND)
        return false;
    if (lane_for(call) == LANE_READS)
        return true;
    return is_idle(request->lane) && disk_bytes_to_write(call) <= DIRECT_WRITE_LIMIT_BYTES;
}

static struct disk_request *new_request(struct disk *disk, const struct disk_call *call)
{
    struct disk_request *request = malloc(sizeof *request + call->span_count * sizeof *call->spans);
    if (!request)
        return NULL;
    *request =
        (struct disk_request){.disk = disk, .call = *call, .lane = &disk->lanes[lane_for(call)]};
    if (call->name)
        memcpy(request->name, call->name, strnlen(call->name, DISK_NAME_BYTES - 1));
    if (call->span_count)
        memcpy(request->spans, call->spans, call->span_count * sizeof *call->spans);
    request->call.name = request->name;
    request->call.spans = request->spans;
    if (call->buffer)
        buffer_hold(call->buffer);

    if (call->operation == DISK_READ || call->operation == DISK_LIST) {
        size_t size = call->operation == DISK_READ ? call->length : 512 * KIB;
        request->reply.buffer =
            call->buffer ? buffer_hold(call->buffer) : buffer_get(disk->context.buffers, size);
        if (!request->reply.buffer) {
            free_request(request);
            return NULL;
        }
    }
    return request;
}

struct disk_request *disk_start(struct disk *disk, const struct disk_call *call)
{
    struct disk_request *request = new_request(disk, call);
    if (!request)
        return NULL;
    struct lane *lane = request->lane;

    mutex_lock(&disk->lock);
    request->reply.waited = !disk->info.in_memory;
    request->result = queue_refusal(request);
    if (request->result)
        complete(request);
    else if (may_skip_queue(request))
        run_on_this_thread(request);
    else
        enqueue(request);
    if (!disk->context.host->threads)
        work_without_threads(disk);
    bool waiting = lane->first;
    mutex_unlock(&disk->lock);
    if (waiting)
        condition_wake_one(&lane->work);
    return request;
}

struct disk_request *disk_start_write(struct disk *disk, const char *name, unsigned flags,
                                      uint64_t first_sector, const uint8_t *bytes, size_t sectors)
{
    struct disk_span span = {0, sectors * SECTOR_BYTES, first_sector * SECTOR_BYTES};
    struct buffer *copy = buffer_get(disk->context.buffers, span.length);
    if (!copy)
        return NULL;
    memcpy(copy->bytes, bytes, span.length);
    struct disk_request *request =
        disk_start(disk, &(struct disk_call){DISK_WRITE, flags, name, .buffer = copy,
                                             .spans = &span, .span_count = 1});
    buffer_release(copy);
    return request;
}

/* Without this, a disk that hangs would gather the reads of everyone who went round it. */
static bool is_needless_once_abandoned(const struct disk_call *call)
{
    return call->operation == DISK_READ ? !(call->flags & DISK_UNATTENDED)
                                        : call->operation == DISK_REVIVE;
}

int disk_peek(const struct disk_request *request, struct disk_reply *reply)
{
    int result = request ? request->result : -ENOMEM;
    *reply = result ? (struct disk_reply){0} : request->reply;
    return result;
}

int disk_collect(struct disk_request *request, struct disk_reply *reply)
{
    if (reply)
        *reply = (struct disk_reply){0};
    if (!request)
        return -ENOMEM;
    struct disk *disk = request->disk;

    mutex_lock(&disk->lock);
    bool done = request->done;
    bool dropped = !done && !request->worker && is_needless_once_abandoned(&request->call);
    if (dropped)
        dequeue(request);
    request->abandoned = !done;
    mutex_unlock(&disk->lock);
    if (dropped)
        free_request(request);
    if (!done)
        return -ETIMEDOUT;

    int result = request->result;
    if (reply && result == 0) {
        *reply = request->reply;
        request->reply.buffer = NULL;
    }
    free_request(request);
    return result;
}

void disk_abandon(struct disk_request *request)
{
    (void)disk_collect(request, NULL);
}

int disk_finish_by(struct disk_request *request, enum disk_wait wait, struct disk_reply *reply)
{
    (void)disk_await(request, wait); /* collecting tells */
    return disk_collect(request, reply);
}

int disk_finish(struct disk_request *request, struct disk_reply *reply)
{
    return disk_finish_by(request, request ? request->call.wait : WAIT_UNTIL_LIMIT, reply);
}

int disk_perform(struct disk *disk, const struct disk_call *call, struct disk_reply *reply)
{
    return disk_finish(disk_start(disk, call), reply);
}

/* A flush covers only the files that this opening has changed, so change it by nothing. */
int disk_include_in_flush(struct disk *disk, const char *name, enum disk_wait wait)
{
    struct disk_call call = {DISK_WRITE, DISK_CREATE | DISK_FRESH, name, .wait = wait};
    return disk_perform(disk, &call, NULL);
}
