/* disk.c: a disk's queues, deadlines and error counts. */
#include <errno.h>
#include <stdio.h>

#include "fs/disk/bytes.h"
#include "fs/disk/disk_private.h"

/* Handing a call to a thread costs about as much as copying this. */
#define DIRECT_WRITE_LIMIT_BYTES (256 * KIB)
enum {
    UNREADABLE_AFTER = 64,
    DEADLINE_CHECK_MS = 200,
    OVERSLEPT_MS = 1000
};

static int64_t now_ms(const struct disk *disk)
{
    return host_ms(disk->context.host);
}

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

static bool is_change(enum disk_operation operation)
{
    return operation >= DISK_WRITE && operation <= DISK_FLUSH;
}

static void free_request(struct disk_request *request)
{
    buffer_release(request->call.buffer);
    buffer_release(request->reply.buffer);
    free(request);
}

static void note_hang(struct disk *disk)
{
    if (!disk->health.has_hung)
        host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                    "%s has not answered for %u s; the pool is degraded and goes on without it",
                    disk->info.path, disk->context.timeout_ms / 1000);
    /* Whichever call hung, it is the writes that the disk loses from now on. */
    disk->health.errors.write += !disk->health.write_error;
    disk->health.has_hung = true;
    disk->health.write_error = -ETIMEDOUT;
}

/* A full disk, or a shortage of ours, says nothing against the disk. A failed flush always does:
 * the kernel has by then dropped what it could not write. */
static void note_failed_change(struct disk *disk, const struct disk_request *request, int error)
{
    bool absent = error == -ENOENT && !(request->call.flags & DISK_CREATE);
    bool harmless = absent || error == -ENOSPC || error == -EDQUOT || error == -ENOMEM ||
                    error == -EMFILE || error == -ENFILE || error == -ENOTEMPTY;
    if ((harmless && !request->flush_failed) || disk->health.write_error)
        return;
    disk->health.errors.write++;
    disk->health.write_error = error;
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "%s cannot be written (%s); the pool is degraded and writes to it no more",
                disk->info.path, error == -ESTALE ? "its files were deleted" : strerror(-error));
}

static void complete(struct disk_request *request, int result)
{
    request->result = result == -EDQUOT ? -ENOSPC : result;
    request->done = true;
    condition_wake(&request->disk->done);
}

static void complete_queued(struct disk_request *request, int result)
{
    complete(request, result);
    if (request->abandoned)
        free_request(request);
}

/* Called with the lock held, which it drops for the work. */
static int run_request(struct disk_request *request)
{
    struct disk *disk = request->disk;
    enum disk_operation operation = request->call.operation;
    struct lane *lane = &disk->lanes[lane_for(&request->call)];
    int result = is_change(operation) ? disk->health.write_error : 0;

    if (result == 0) {
        lane->running++;
        mutex_unlock(&disk->lock);
        result = files_execute(request);
        mutex_lock(&disk->lock);
        lane->running--;
    }
    if (result == -ETIMEDOUT) {
        note_hang(disk);
    } else if (result < 0 && is_change(operation)) {
        note_failed_change(disk, request, result);
    } else if (result == 0 && operation == DISK_OPEN && !request->abandoned) {
        disk->info = disk->opened;
    } else if (result == 0 && operation == DISK_REVIVE && !request->abandoned) {
        disk->health.write_error = 0;
        disk->health.has_hung = disk->damage_reported = false;
        disk->failed_reads_in_a_row = 0;
    }
    return result;
}

static int64_t longest_wait_ms(struct disk *disk)
{
    int64_t longest = 0;
    for (unsigned i = 0; i < WORKERS; i++) {
        int64_t waited =
            disk->workers[i].busy ? now_ms(disk) - disk->workers[i].call_started_ms : 0;
        longest = waited > longest ? waited : longest;
    }
    return longest;
}

static struct disk_request *dequeue(struct lane *lane)
{
    struct disk_request *request = lane->first;
    lane->first = request->next;
    if (!lane->first)
        lane->last = NULL;
    return request;
}

/* Nothing that is still queued may run later: a late write could undo a newer one. */
static void check_deadline(struct disk *disk)
{
    disk->stuck = longest_wait_ms(disk) > disk->context.timeout_ms;
    if (!disk->stuck)
        return;
    note_hang(disk);
    for (struct lane *lane = disk->lanes; lane < disk->lanes + LANES; lane++)
        while (lane->first)
            complete_queued(dequeue(lane), -ETIMEDOUT);
}

/* If this thread overslept, the process was stopped, and its workers could not report back. */
static void wait_and_check_deadline(struct disk *disk)
{
    int64_t began_ms = now_ms(disk);
    condition_wait_ms(&disk->done, &disk->lock, DEADLINE_CHECK_MS);
    if (now_ms(disk) - began_ms > OVERSLEPT_MS && !disk->stuck)
        for (unsigned i = 0; i < WORKERS; i++)
            disk->workers[i].call_started_ms = now_ms(disk);
    check_deadline(disk);
}

static void unlock_and_release(struct disk *disk)
{
    bool last = --disk->references == 0;
    mutex_unlock(&disk->lock);
    if (last) {
        files_close_all(disk);
        free(disk);
    }
}

static void *work(void *argument)
{
    struct worker *worker = argument;
    struct disk *disk = worker->disk;
    struct lane *lane = worker->lane;

    mutex_lock(&disk->lock);
    while (!disk->closing) {
        if (!lane->first || (lane == &disk->lanes[LANE_CHANGES] && lane->running)) {
            condition_wait(&lane->work, &disk->lock);
            continue;
        }
        struct disk_request *request = dequeue(lane);
        request->worker = worker;
        disk_note_progress(request);
        worker->busy = true;
        complete_queued(request, run_request(request));
        worker->busy = false;
        if (disk->stuck)
            check_deadline(disk);
    }
    unlock_and_release(disk);
    return NULL;
}

void disk_note_progress(struct disk_request *request)
{
    if (request->worker)
        request->worker->call_started_ms = now_ms(request->disk);
}

int disk_new(const struct disk_context *context, const char *path, struct disk **out)
{
    if (strlen(path) >= PATH_MAX)
        return -ENAMETOOLONG;
    struct disk *disk = calloc(1, sizeof *disk);
    if (!disk)
        return -ENOMEM;
    disk->context = *context;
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

    int result = 0;
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < WORKERS && context->host->threads && result == 0; i++) {
        struct worker *worker = &disk->workers[i];
        worker->disk = disk;
        worker->lane = &disk->lanes[min64(i, LANE_READS)];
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
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < LANES; i++) {
        while (!disk->stuck && !is_idle(&disk->lanes[i]))
            wait_and_check_deadline(disk);
    }
    disk->closing = true;
    for (unsigned i = 0; i < LANES; i++)
        condition_wake(&disk->lanes[i].work);
    for (unsigned i = 0; i < WORKERS; i++) {
        const struct worker *worker = &disk->workers[i];
        if (!worker->started)
            continue;
        bool busy = worker->busy;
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

size_t disk_bytes_to_write(const struct disk_call *call)
{
    size_t bytes = 0;
    for (size_t i = 0; i < call->span_count; i++)
        bytes += call->spans[i].length;
    return bytes;
}

static bool may_skip_queue(struct disk *disk, const struct disk_call *call)
{
    if (!disk->context.host->threads)
        return true;
    if (!disk->info.in_memory || call->flags & DISK_BACKGROUND)
        return false;
    if (lane_for(call) == LANE_READS)
        return true;
    return is_idle(&disk->lanes[LANE_CHANGES]) &&
           disk_bytes_to_write(call) <= DIRECT_WRITE_LIMIT_BYTES;
}

static struct disk_request *new_request(struct disk *disk, const struct disk_call *call)
{
    struct disk_request *request = malloc(sizeof *request + call->span_count * sizeof *call->spans);
    if (!request)
        return NULL;
    *request = (struct disk_request){.disk = disk, .call = *call};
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
    if (call->operation == DISK_READ && !(call->flags & ~(unsigned)DISK_IMPATIENT) &&
        !disk->info.in_memory && files_read_cached(request)) {
        request->done = true;
        return request;
    }
    request->reply.waited = !disk->info.in_memory;

    struct lane *lane = &disk->lanes[lane_for(call)];
    mutex_lock(&disk->lock);
    if (disk->stuck) {
        complete(request, -ETIMEDOUT);
    } else if (may_skip_queue(disk, call)) {
        complete(request, run_request(request));
    } else {
        *(lane->last ? &lane->last->next : &lane->first) = request;
        lane->last = request;
    }
    bool waiting = lane->first;
    mutex_unlock(&disk->lock);
    if (waiting)
        must(pthread_cond_signal(&lane->work));
    return request;
}

bool disk_is_done(struct disk_request *request, int64_t patience_ms)
{
    if (!request)
        return true;
    mutex_lock(&request->disk->lock);
    while (!request->done && patience_ms &&
           condition_wait_ms(&request->disk->done, &request->disk->lock, patience_ms))
        continue;
    bool done = request->done;
    mutex_unlock(&request->disk->lock);
    return done;
}

int disk_finish(struct disk_request *request, struct disk_reply *reply)
{
    if (reply)
        *reply = (struct disk_reply){0};
    if (!request)
        return -ENOMEM;
    struct disk *disk = request->disk;

    mutex_lock(&disk->lock);
    while (!request->done && !disk->stuck)
        wait_and_check_deadline(disk);
    bool done = request->done;
    request->abandoned = !done;
    mutex_unlock(&disk->lock);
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
    if (!request)
        return;
    struct disk *disk = request->disk;
    mutex_lock(&disk->lock);
    bool done = request->done;
    request->abandoned = !done;
    mutex_unlock(&disk->lock);
    if (done)
        free_request(request);
}

int disk_run(struct disk *disk, const struct disk_call *call, struct disk_reply *reply)
{
    return disk_finish(disk_start(disk, call), reply);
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

/* A flush covers only the files that this opening has changed, so change it by nothing. */
int disk_include_in_flush(struct disk *disk, const char *name)
{
    return disk_run(disk, &(struct disk_call){DISK_WRITE, DISK_CREATE | DISK_FRESH, .name = name},
                    NULL);
}

struct disk_health disk_health(struct disk *disk)
{
    mutex_lock(&disk->lock);
    struct disk_health health = disk->health;
    health.unreadable = disk->failed_reads_in_a_row >= UNREADABLE_AFTER;
    health.waited_ms = longest_wait_ms(disk);
    mutex_unlock(&disk->lock);
    return health;
}

bool disk_is_shunned(struct disk *disk)
{
    mutex_lock(&disk->lock);
    bool shunned = disk->health.has_hung;
    mutex_unlock(&disk->lock);
    return shunned;
}

void disk_restore_errors(struct disk *disk, const struct disk_errors *errors)
{
    mutex_lock(&disk->lock);
    disk->health.errors.read += errors->read;
    disk->health.errors.write += errors->write;
    disk->health.errors.checksum += errors->checksum;
    mutex_unlock(&disk->lock);
}

static void report_damage_once(struct disk *disk, const char *what)
{
    if (!disk->damage_reported)
        host_report(disk->context.host, EVENT_DAMAGE_FOUND, disk->info.path,
                    "%s has damaged sectors (%s); further ones are only counted", disk->info.path,
                    what);
    disk->damage_reported = true;
}

void disk_count_bad_sectors(struct disk *disk, unsigned count)
{
    if (count == 0)
        return;
    mutex_lock(&disk->lock);
    disk->health.errors.checksum += count;
    report_damage_once(disk, "wrong checksum");
    mutex_unlock(&disk->lock);
}

void disk_note_read(struct disk *disk, int result)
{
    mutex_lock(&disk->lock);
    if (result >= 0) {
        disk->failed_reads_in_a_row = 0;
    } else {
        disk->health.errors.read++;
        disk->failed_reads_in_a_row++;
        report_damage_once(disk, strerror(-result));
    }
    mutex_unlock(&disk->lock);
}
