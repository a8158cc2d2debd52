/* health.c: counts a disk's errors, and decides when it takes no more writes or is dead. */
#include <fcntl.h>

#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

enum {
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
    bool avoided = disk->health.released || lateness.oldest_read_ms >= late_ms ||
                   lateness.silent_ms >= late_ms;
    mutex_unlock(&disk->lock);
    return avoided;
}

/* ---- Reads ---- */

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
    if (!disk->damage_reported && !disk->health.released)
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

void health_note_good_read(struct disk *disk)
{
    mutex_lock(&disk->lock);
    disk->failed_sectors_in_a_row = 0;
    mutex_unlock(&disk->lock);
}

void health_note_failed_read(struct disk *disk, int error, uint64_t sectors)
{
    mutex_lock(&disk->lock);
    disk->health.errors.read++;
    disk->failed_sectors_in_a_row += sectors;
    report_damage_once(disk, strerror(-error));
    mutex_unlock(&disk->lock);
}

/* ---- Changes ---- */

static void stop_writing_to_late_disk(struct disk *disk)
{
    if (disk->health.write_error)
        return;
    disk->health.write_error = -ETIMEDOUT;
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "%s is late, so the pool goes on without it, and is degraded until `sdfs-scrub "
                "repair` takes it back",
                disk->info.path);
}

void disk_leave_out(struct disk *disk)
{
    mutex_lock(&disk->lock);
    stop_writing_to_late_disk(disk);
    queue_cancel_changes(disk);
    condition_wake(&disk->done);
    mutex_unlock(&disk->lock);
}

/* A full disk, or a shortage of ours, says nothing against the disk. A failed flush always does:
 * the kernel has by then dropped what it could not write. */
static bool is_fault_of_disk(const struct disk_request *request, int error)
{
    bool absent = error == -ENOENT && !(request->call.flags & DISK_CREATE);
    bool harmless = absent || error == -ENOSPC || error == -EDQUOT || error == -ENOTEMPTY ||
                    is_our_shortage(error);
    return request->flush_failed || !harmless;
}

void health_note_failed_change(struct disk_request *request, int error)
{
    struct disk *disk = request->disk;
    /* A network filesystem may give up on a call by itself. */
    if (error == -ETIMEDOUT) {
        disk->health.late_calls++;
        stop_writing_to_late_disk(disk);
        return;
    }
    bool has_failed_before = disk->health.write_error && disk->health.write_error != -ETIMEDOUT;
    if (has_failed_before || !is_fault_of_disk(request, error))
        return;
    disk->health.errors.write++;
    disk->health.write_error = error;
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "%s cannot be written (%s); the pool is degraded and writes to it no more",
                disk->info.path, error == -ESTALE ? "its files were deleted" : strerror(-error));
}

void health_note_revival(struct disk *disk)
{
    if (disk->health.released)
        return;
    /* The reads of a disk that failed as a whole say nothing about its sectors. */
    if (disk->health.write_error != -ETIMEDOUT)
        disk->bad_sectors.count = 0;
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
static bool is_out_of_reach(struct disk_request *request, const char *name, bool by_reading)
{
    struct disk *disk = request->disk;
    disk_note_progress(request);
    int handle = HOST_CALL(disk, open, request->directory, name, O_RDONLY | O_DIRECT);
    if (handle < 0)
        return may_mean_death(handle);
    struct buffer *sector = by_reading ? buffer_get(disk->context.buffers, SECTOR_BYTES) : NULL;
    ssize_t got = sector ? HOST_CALL(disk, read, handle, sector->bytes, SECTOR_BYTES, 0, false) : 0;
    buffer_release(sector);
    close_handle(disk, &handle);
    return may_mean_death(got);
}

bool health_finds_dead(struct disk_request *request)
{
    const struct disk_call *call = &request->call;
    bool failed = may_mean_death(request->result) || request->reply.unreadable_sectors;
    bool asked = call->operation == DISK_MEASURE && call->flags & DISK_FRESH;
    if (call->operation == DISK_OPEN || !(failed || asked))
        return false;

    /* Reads alone may fail for a moment on a drive that is alive, so they prove nothing unless it
     * has failed to take a change as well. */
    int write_error = disk_health(request->disk).write_error;
    bool by_reading = failed && (is_change(call->operation) || may_mean_death(write_error));
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name("label", copy, name);
        if (!is_out_of_reach(request, name, by_reading))
            return false;
    }
    return true;
}

void health_note_release(struct disk *disk)
{
    if (disk->health.released)
        return;
    disk->health.released = true;
    disk->health.errors.write += !may_mean_death(disk->health.write_error);
    disk->health.write_error = -EIO;
    host_report(disk->context.host, EVENT_DISK_FAILING, disk->info.path,
                "the filesystem of %s is dead, so the pool is degraded and has let go of it. "
                "Unmount that drive, mount it again, and run `sdfs-scrub repair`",
                disk->info.path);
}
