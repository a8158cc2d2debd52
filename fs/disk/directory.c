/* directory.c: opens, locks, lists and measures a disk's directory. */
#include <fcntl.h>
#include <string.h>

#include "fs/base/error.h"
#include "fs/disk/disk_private.h"

void directory_init(struct disk *disk)
{
    disk->directory = NO_HANDLE;
    disk->lock_file = NO_HANDLE;
}

int directory_measure(struct disk *disk)
{
    /* All disks share this count, so that measurements of one filesystem can be put in order. */
    static _Atomic uint64_t measurements;
    uint64_t order = atomic_fetch_add(&measurements, 1) + 1;
    struct space_info space;
    TRY(HOST_CALL(disk, space, disk->directory, &space));
    health_note_space(disk, &space, order);
    return 0;
}

int directory_open(struct disk *disk)
{
    close_handle(disk, &disk->directory); /* an earlier DISK_OPEN may have answered too late */
    int handle = HOST_CALL(disk, open_directory, disk->info.path, &disk->opened);
    if (handle < 0)
        return handle;
    disk->directory = handle;
    return directory_measure(disk);
}

void directory_publish_info(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    disk->info = disk->opened;
}

/* ---- Listing ---- */

struct listing {
    struct buffer *buffer;
    size_t used_bytes;
};

static int add_name(void *context, const char *name)
{
    struct listing *listing = context;
    size_t size = strlen(name) + 1;
    /* One byte is kept for the empty name that ends the list. */
    if (listing->used_bytes + size >= listing->buffer->size)
        return STOP_LISTING;
    memcpy(listing->buffer->bytes + listing->used_bytes, name, size);
    listing->used_bytes += size;
    return 0;
}

int directory_list(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct listing listing = {.buffer = request->reply.buffer};
    int result = HOST_CALL(disk, list, request->directory, request->name, add_name, &listing);
    listing.buffer->bytes[listing.used_bytes] = '\0';
    return result == STOP_LISTING ? 0 : result;
}

/* ---- The lock file ---- */

/* Returns a handle or an error. A file that may not be written can still be locked. */
static int open_lock_file(const struct disk_request *request)
{
    struct disk *disk = request->disk;
    if (request->call.flags & DISK_EXCLUSIVE) {
        int flags = request->call.flags & DISK_CREATE ? O_RDWR | O_CREAT : O_RDWR;
        int handle = HOST_CALL(disk, open, disk->directory, request->name, flags);
        if (handle != -EROFS && handle != -EACCES)
            return handle;
    }
    return HOST_CALL(disk, open, disk->directory, request->name, O_RDONLY);
}

int directory_lock(struct disk_request *request)
{
    struct disk *disk = request->disk;
    directory_unlock(disk);
    int handle = open_lock_file(request);
    if (handle < 0)
        return handle;
    disk->lock_file = handle;
    bool exclusive = request->call.flags & DISK_EXCLUSIVE;
    return HOST_CALL(disk, lock, handle, exclusive);
}

void directory_unlock(struct disk *disk)
{
    close_handle(disk, &disk->lock_file);
}

/* A pool that takes over an emptied directory first makes a lock file of its own. That cannot
 * affect a file that is already open, so only changes that go by name need to ask. */
int directory_check_still_ours(struct disk *disk)
{
    if (disk->lock_file == NO_HANDLE)
        return 0;
    return HOST_CALL(disk, check_not_replaced, disk->directory, LOCK_FILE, disk->lock_file);
}

/* Locks the file that has taken the lock file's name. After an error the old one is still held. */
static int lock_replacement(struct disk *disk)
{
    int handle = HOST_CALL(disk, open, disk->directory, LOCK_FILE, O_RDWR);
    if (handle < 0)
        return handle;
    const bool exclusive = true;
    int result = HOST_CALL(disk, lock, handle, exclusive);
    if (result) {
        close_handle(disk, &handle);
        return result;
    }
    directory_unlock(disk);
    disk->lock_file = handle;
    return 0;
}

/* ---- Reviving and closing ---- */

static void close_files(struct disk *disk)
{
    read_files_close_all(disk);
    files_close_all(disk);
}

int directory_revive(struct disk *disk)
{
    close_files(disk);
    int result = directory_check_still_ours(disk);
    /* The caller has read the label again and found it to be ours. So a different lock file means
     * that a copy of the directory was put back, and not that another pool has it. */
    if (result == -ESTALE)
        result = lock_replacement(disk);
    if (result)
        return result;
    return directory_measure(disk);
}

void directory_close(struct disk *disk)
{
    close_files(disk);
    directory_unlock(disk);
    close_handle(disk, &disk->directory);
}
