/* health.c: counts a disk's errors, and decides when it takes no more changes or is dead.
 *
 * A disk is in one of four states, which `write_error` and `released` in its health tell apart:
 *
 *   state      write_error   entered when                           left by
 *   working    0             it is made or revived
 *   left out   -ETIMEDOUT    disk_leave_out, or a change times out  DISK_REVIVE, or a worse state
 *   faulted    the error     a change fails through its fault       DISK_REVIVE, or being released
 *   released   -EIO          its filesystem is found dead           nothing: it takes a new disk
 *
 * Only a working disk takes changes, apart from DISK_REWRITE. Reads are tried in every state. */
#include <fcntl.h>

#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

enum {
    /* A disk counts as unreadable once this many sectors have failed with no good read between. */
    UNREADABLE_AFTER_SECTORS = 64
};

struct disk_health disk_health(struct disk *disk)
{
    mutex_lock(&disk->lock);
    struct lateness lateness = lateness_check(disk);
    struct disk_health health = disk->health;
    health.unreadable = disk->failed_sectors_in_a_row >= UNREADABLE_AFTER_SECTORS;
    health.silent_ms = lateness.silent_ms;
    health.change_silent_ms = lateness.change_silent_ms;
    mutex_unlock(&disk->lock);
    return health;
}

bool disk_is_avoided(struct disk *disk)
{
    mutex_lock(&disk->lock);
    struct lateness lateness = lateness_check(disk);
    int64_t late_ms = disk->context.deadlines.late_ms;
    bool is_late = lateness.oldest_read_ms >= late_ms || lateness.silent_ms >= late_ms;
    bool avoided = is_late || disk->health.released;
    mutex_unlock(&disk->lock);
    return avoided;
}

void disk_restore_errors(struct disk *disk, const struct disk_errors *errors)
{
    mutex_lock(&disk->lock);
    disk->health.errors.read += errors->read;
    disk->health.errors.write += errors->write;
    disk->health.errors.checksum += errors->checksum;
    mutex_unlock(&disk->lock);
}

void health_note_late_call(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    disk->health.late_calls++;
}

void health_note_space(struct disk *disk, const struct space_info *space, uint64_t order)
{
    mutex_lock(&disk->lock);
    if (order > disk->health.space_order) {
        disk->health.space = *space;
        disk->health.space_order = order;
    }
    mutex_unlock(&disk->lock);
}

/* ---- Reads ---- */

static void report_damage_once(struct disk *disk, const char *cause)
{
    ASSERT(disk_is_locked(disk));
    if (!disk->damage_reported && !disk->health.released)
        host_report(disk->context.host, EVENT_DAMAGE_FOUND, disk->info.path,
                    "%s has damaged sectors (%s); further ones are only counted", disk->info.path,
                    cause);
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

void health_note_good_read(struct disk *disk)
{
    mutex_lock(&disk->lock);
    disk->failed_sectors_in_a_row = 0;
    mutex_unlock(&disk->lock);
}

void health_note_failed_read(struct disk_request *request, int error, uint64_t sectors)
{
    struct disk *disk = request->disk;
    if (request->read_error == 0)
        request->read_error = error;
    mutex_lock(&disk->lock);
    disk->health.errors.read++;
    disk->failed_sectors_in_a_row += sectors;
    mutex_unlock(&disk->lock);
}

void health_report_failed_read(const struct disk_request *request)
{
    if (request->read_error)
        report_damage_once(request->disk, strerror(-request->read_error));
}

/* ---- Changes ---- */

static void mark_left_out(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    if (disk->health.write_error)
        return;
    disk->health.write_error = -ETIMEDOUT;
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "%s is late, so the pool goes on without it, and is degraded%s", disk->info.path,
                host_advice(disk->context.host, TROUBLE_DISK_LATE));
}

void disk_leave_out(struct disk *disk)
{
    mutex_lock(&disk->lock);
    mark_left_out(disk);
    queue_cancel_changes(disk);
    /* Whoever waits for the running change must give up too. */
    condition_wake(&disk->request_done);
    mutex_unlock(&disk->lock);
}

static void mark_faulted(struct disk *disk, int error)
{
    ASSERT(disk_is_locked(disk));
    /* The first fault is the one that is counted and reported. */
    if (disk->health.write_error && disk->health.write_error != -ETIMEDOUT)
        return;
    disk->health.errors.write++;
    disk->health.write_error = error;
    const char *cause = error == -ESTALE ? "its files were deleted" : strerror(-error);
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "%s cannot be written (%s); the pool is degraded and writes to it no more",
                disk->info.path, cause);
}

static bool is_fault_of_disk(const struct disk_request *request, int error)
{
    /* Whatever the error, the kernel has by then dropped what it could not write. */
    if (request->flush_failed)
        return true;
    bool file_is_absent = error == -ENOENT && !(request->call.flags & DISK_CREATE);
    bool disk_is_full = error == -ENOSPC || error == -EDQUOT;
    bool folder_is_in_use = error == -ENOTEMPTY;
    return !file_is_absent && !disk_is_full && !folder_is_in_use && !is_our_shortage(error);
}

void health_note_failed_change(struct disk_request *request, int error)
{
    struct disk *disk = request->disk;
    ASSERT(disk_is_locked(disk));
    if (error == -ETIMEDOUT) {
        /* A network filesystem may give up on a call by itself. */
        health_note_late_call(disk);
        mark_left_out(disk);
    } else if (is_fault_of_disk(request, error)) {
        mark_faulted(disk, error);
    }
}

void health_note_revival(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    if (disk->health.released)
        return;
    /* The reads of a disk that failed as a whole say nothing about its sectors. Those of a disk
     * that was only late do, and a bad sector may be what made it late. */
    if (disk->health.write_error != -ETIMEDOUT)
        bad_sectors_clear(&disk->bad_sectors);
    disk->health.write_error = 0;
    disk->damage_reported = false;
    disk->failed_sectors_in_a_row = 0;
}

/* ---- Dead filesystems ---- */

static bool may_mean_death(long error)
{
    return error == -EIO || error == -ENOTCONN || error == -ENODEV || error == -ENXIO ||
           error == -EROFS || error == -ESHUTDOWN;
}

/* A filesystem that has shut down refuses to open a file. One whose drive has merely vanished opens
 * it from memory, so only a read tells. */
enum probe {
    PROBE_BY_OPENING,
    PROBE_BY_READING
};

/* Without memory for the read, nothing is proved. */
static bool read_suggests_death(struct disk *disk, int handle)
{
    struct buffer *sector = buffer_get(disk->context.buffers, SECTOR_BYTES);
    if (!sector)
        return false;
    ssize_t got = read_waiting(disk, handle, sector->bytes, SECTOR_BYTES, 0);
    buffer_release(sector);
    return may_mean_death(got);
}

static bool probe_suggests_death(struct disk_request *request, const char *name, enum probe probe)
{
    struct disk *disk = request->disk;
    lateness_note_progress(request);
    int handle = HOST_CALL(disk, open, request->directory, name, O_RDONLY | O_DIRECT);
    if (handle < 0)
        return may_mean_death(handle);
    bool seems_dead = false;
    if (probe == PROBE_BY_READING)
        seems_dead = read_suggests_death(disk, handle);
    close_handle(disk, &handle);
    return seems_dead;
}

bool health_probe_for_death(struct disk_request *request)
{
    const struct disk_call *call = &request->call;
    ASSERT(!disk_is_locked(request->disk));
    if (call->operation == DISK_OPEN)
        return false;
    bool failed = may_mean_death(request->result) || request->reply.unreadable_sectors > 0;
    bool was_asked = call->operation == DISK_MEASURE && call->flags & DISK_FRESH;
    if (!failed && !was_asked)
        return false;

    /* Reads alone may fail for a moment on a drive that is alive, so they prove nothing unless it
     * has failed to take a change as well. */
    int write_error = disk_health(request->disk).write_error;
    enum probe probe = PROBE_BY_OPENING;
    if (failed && (is_change(call->operation) || may_mean_death(write_error)))
        probe = PROBE_BY_READING;

    /* One copy of the label may have a bad sector, so every copy must fail. */
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name("label", copy, name);
        if (!probe_suggests_death(request, name, probe))
            return false;
    }
    return true;
}

void health_note_release(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    if (disk->health.released)
        return;
    disk->health.released = true;
    /* The death counts as one write error, unless a change has already met it. */
    if (!may_mean_death(disk->health.write_error))
        disk->health.errors.write++;
    disk->health.write_error = -EIO;
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "the filesystem of %s is dead, so the pool is degraded and has let go of it%s",
                disk->info.path, host_advice(disk->context.host, TROUBLE_DISK_DEAD));
}
