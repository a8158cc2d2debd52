/* files.c: carries out a disk's requests, and remembers what its next flush must cover. */
#include <fcntl.h>
#include <stdio.h>

#include "fs/base/bytes.h"
#include "fs/disk/disk_private.h"

#define UNMEASURED_LIMIT_BYTES (64 * KIB)

/* ---- Changes ---- */

/* The directory may have been emptied and given to another pool, which first makes its own lock.
 * That cannot affect a file that is already open, so only changes by name need to ask. */
static int check_still_ours(struct disk *disk)
{
    return disk->lock_file < 0
               ? 0
               : HOST_CALL(disk, check_not_replaced, disk->directory, LOCK_FILE, disk->lock_file);
}

static int flush_all(struct disk_request *request)
{
    struct disk *disk = request->disk;
    int result = writeback_drain(request);
    for (unsigned i = 0; i < WRITE_FILES && result == 0; i++) {
        struct open_file *file = &disk->write_files[i];
        if (!file->dirty)
            continue;
        disk_note_progress(request);
        result = HOST_CALL(disk, flush, file->handle);
        file->dirty = false;
    }
    while (disk->dirty_folder_count && result == 0) {
        const char *folder = disk->dirty_folders[--disk->dirty_folder_count];
        disk_note_progress(request);
        result = HOST_CALL(disk, flush_folder, disk->directory, folder);
    }
    /* Whichever call needed this flush, its failure must be counted as one. */
    request->flush_failed = result != 0;
    return result;
}

static void folder_of(const char *name, char folder[DISK_NAME_BYTES])
{
    const char *slash = strrchr(name, '/');
    snprintf(folder, DISK_NAME_BYTES, "%.*s", slash ? (int)(slash - name) : 1, slash ? name : ".");
}

static int mark_folder_of(struct disk_request *request, const char *name)
{
    struct disk *disk = request->disk;
    char folder[DISK_NAME_BYTES];
    folder_of(name, folder);
    for (unsigned i = 0; i < disk->dirty_folder_count; i++)
        if (strcmp(disk->dirty_folders[i], folder) == 0)
            return 0;
    int result = disk->dirty_folder_count == DIRTY_FOLDERS ? flush_all(request) : 0;
    if (result == 0)
        memcpy(disk->dirty_folders[disk->dirty_folder_count++], folder, sizeof folder);
    return result;
}

static int make_folder(struct disk_request *request, const char *name)
{
    int result = HOST_CALL(request->disk, make_folder, request->disk->directory, name);
    /* One that exists may have been made by a process that died before flushing it. */
    return result && result != -EEXIST ? result : mark_folder_of(request, name);
}

static int stop_listing(void *context, const char *name)
{
    (void)context;
    (void)name;
    return 1;
}

/* Needs the data folder and never makes it, so nothing appears in an emptied directory. */
static int make_folders_for(struct disk_request *request)
{
    const char *name = request->name, *slash = strchr(name, '/');
    struct disk *disk = request->disk;
    int result =
        slash ? 0 : HOST_CALL(disk, list, disk->directory, DATA_FOLDER, stop_listing, NULL);
    result = result > 0 ? 0 : result;
    while (result == 0 && slash && (slash = strchr(slash + 1, '/'))) {
        char folder[DISK_NAME_BYTES];
        snprintf(folder, sizeof folder, "%.*s", (int)(slash - name), name);
        result = make_folder(request, folder);
    }
    return result;
}

static void close_for_writing(struct disk *disk, struct open_file *file)
{
    writeback_forget(disk, file->handle);
    close_handle(disk, &file->handle);
    *file = (struct open_file){.handle = -1};
}

static struct open_file *find_for_writing(struct disk *disk, const char *name)
{
    struct open_file *oldest = disk->write_files;
    for (unsigned i = 0; i < WRITE_FILES; i++) {
        struct open_file *file = &disk->write_files[i];
        if (strcmp(file->name, name) == 0)
            return file;
        if (file->last_use < oldest->last_use)
            oldest = file;
    }
    return oldest;
}

static int open_for_writing(struct disk_request *request, struct open_file **out)
{
    struct disk *disk = request->disk;
    struct open_file *file = find_for_writing(disk, request->name);
    bool create = request->call.flags & DISK_CREATE;

    if (strcmp(file->name, request->name) != 0 || request->call.flags & DISK_FRESH) {
        /* A write error is reported to the descriptors that were open, so flush before closing. */
        int result = file->dirty ? flush_all(request) : 0;
        close_for_writing(disk, file);
        if (result == 0)
            result = check_still_ours(disk);
        if (result == 0 && create)
            result = make_folders_for(request);
        if (result)
            return result;
        int handle =
            HOST_CALL(disk, open, disk->directory, request->name, O_RDWR | (create ? O_CREAT : 0));
        if (handle < 0)
            return handle;
        reads_close(disk, request->name);
        if (create && (result = mark_folder_of(request, request->name))) {
            close_handle(disk, &handle);
            return result;
        }
        file->handle = handle;
        memcpy(file->name, request->name, DISK_NAME_BYTES);
    }
    file->dirty = true;
    file->last_use = ++disk->write_clock;
    *out = file;
    return 0;
}

size_t disk_bytes_to_write(const struct disk_call *call)
{
    size_t bytes = 0;
    for (size_t i = 0; i < call->span_count; i++)
        bytes += call->spans[i].length;
    return bytes;
}

static int write_spans(struct disk_request *request, int handle)
{
    for (size_t i = 0; i < request->call.span_count; i++) {
        const struct disk_span *span = &request->spans[i];
        for (size_t done = 0; done < span->length;) {
            disk_note_progress(request);
            ssize_t written = HOST_CALL(request->disk, write, handle,
                                        request->call.buffer->bytes + span->buffer_offset + done,
                                        span->length - done, span->file_offset + done);
            if (written <= 0)
                return written ? (int)written : -EIO;
            done += (size_t)written;
        }
        reads_forget_bad(request->disk, request->name, span->file_offset / SECTOR_BYTES,
                         (span->file_offset + span->length) / SECTOR_BYTES);
        int result = writeback_add(request, handle, span->file_offset, span->length);
        if (result)
            return result;
    }
    return 0;
}

static int change_file(struct disk_request *request)
{
    struct open_file *file = NULL;
    int result = open_for_writing(request, &file);
    if (result)
        return result;
    if (request->call.operation == DISK_ALLOCATE)
        return HOST_CALL(request->disk, allocate, file->handle, request->call.length);
    if (request->call.operation == DISK_SHORTEN)
        return HOST_CALL(request->disk, shorten, file->handle, request->call.length);
    return write_spans(request, file->handle);
}

static int remove_name(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct open_file *file = find_for_writing(disk, request->name);
    if (strcmp(file->name, request->name) == 0)
        close_for_writing(disk, file);
    int result = check_still_ours(disk);
    if (result == 0)
        result = HOST_CALL(disk, remove, disk->directory, request->name);
    reads_close(disk, request->name);
    if (result)
        return result == -ENOENT ? 0 : result;
    reads_forget_bad(disk, request->name, 0, UINT64_MAX);
    for (unsigned i = 0; i < disk->dirty_folder_count; i++)
        if (strcmp(disk->dirty_folders[i], request->name) == 0)
            memmove(disk->dirty_folders[i], disk->dirty_folders[--disk->dirty_folder_count],
                    DISK_NAME_BYTES);
    return mark_folder_of(request, request->name);
}

/* ---- The directory as a whole ---- */

static int measure(struct disk *disk)
{
    static _Atomic uint64_t measurements;
    uint64_t order = ++measurements;
    struct space_info space;
    int result = HOST_CALL(disk, space, disk->directory, &space);
    mutex_lock(&disk->lock);
    if (result == 0 && order > disk->health.space_order) {
        disk->health.space = space;
        disk->health.space_order = order;
    }
    mutex_unlock(&disk->lock);
    return result;
}

/* A failed measurement leaves the last one standing, and is no fault of the change. */
static int measure_after(struct disk_request *request, int result)
{
    request->disk->unmeasured_bytes = 0;
    if (result == 0 || result == -ENOSPC)
        (void)measure(request->disk);
    return result;
}

/* Small writes are measured several at a time, and one by one only as the disk fills. */
static int write_file(struct disk_request *request)
{
    struct disk *disk = request->disk;
    int result = change_file(request);
    if (!(request->call.flags & DISK_CREATE))
        return result; /* in place, so the free space stays as it is */
    disk->unmeasured_bytes += disk_bytes_to_write(&request->call);
    uint64_t negligible = min64(UNMEASURED_LIMIT_BYTES, disk_health(disk).space.free_bytes / 4096);
    return result == 0 && disk->unmeasured_bytes < negligible ? 0 : measure_after(request, result);
}

static int open_directory(struct disk *disk)
{
    close_handle(disk, &disk->directory); /* an earlier opening may have answered too late */
    int handle = HOST_CALL(disk, open_directory, disk->info.path, &disk->opened);
    disk->directory = handle < 0 ? -1 : handle;
    return handle < 0 ? handle : measure(disk);
}

static int take_lock(struct disk_request *request)
{
    struct disk *disk = request->disk;
    bool exclusive = request->call.flags & DISK_EXCLUSIVE;
    int create = request->call.flags & DISK_CREATE ? O_CREAT : 0;
    close_handle(disk, &disk->lock_file);
    int handle =
        exclusive ? HOST_CALL(disk, open, disk->directory, request->name, O_RDWR | create) : -EROFS;
    if (handle == -EROFS || handle == -EACCES)
        handle = HOST_CALL(disk, open, disk->directory, request->name, O_RDONLY);
    if (handle < 0)
        return handle;
    disk->lock_file = handle;
    return HOST_CALL(disk, lock, handle, exclusive);
}

struct listing {
    struct buffer *buffer;
    size_t used;
};

static int add_name(void *context, const char *name)
{
    struct listing *listing = context;
    size_t size = strlen(name) + 1;
    if (listing->used + size >= listing->buffer->size)
        return 1; /* more than sdfs ever puts in a folder */
    memcpy(listing->buffer->bytes + listing->used, name, size);
    listing->used += size;
    return 0;
}

static int list_names(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct listing listing = {request->reply.buffer, 0};
    int result = HOST_CALL(disk, list, request->directory, request->name, add_name, &listing);
    listing.buffer->bytes[listing.used] = '\0';
    return result < 0 ? result : 0;
}

static void close_files(struct disk *disk)
{
    reads_close(disk, NULL);
    for (unsigned i = 0; i < WRITE_FILES; i++)
        close_for_writing(disk, &disk->write_files[i]);
    disk->dirty_folder_count = 0;
}

/* The caller has read the label again, so a new lock file is that of a copy put back. */
static int revive(struct disk *disk)
{
    close_files(disk);
    int result = check_still_ours(disk);
    if (result == -ESTALE) {
        int handle = HOST_CALL(disk, open, disk->directory, LOCK_FILE, O_RDWR);
        if ((result = handle < 0 ? handle : HOST_CALL(disk, lock, handle, true)) == 0) {
            close_handle(disk, &disk->lock_file);
            disk->lock_file = handle;
        } else {
            close_handle(disk, &handle);
        }
    }
    return result ? result : measure(disk);
}

void files_close_all(struct disk *disk)
{
    close_files(disk);
    close_handle(disk, &disk->lock_file);
    close_handle(disk, &disk->directory);
}

/* What a read returns is checked against checksums, so it does no harm if the path has come to mean
 * another directory. A change could, and is refused. */
static int execute_by_path(struct disk_request *request)
{
    struct disk *disk = request->disk;
    enum disk_operation operation = request->call.operation;
    struct directory_info info;
    if (operation != DISK_READ && operation != DISK_LIST)
        return operation == DISK_UNLOCK ? 0 : -EIO;
    request->directory = HOST_CALL(disk, open_directory, disk->info.path, &info);
    if (request->directory < 0)
        return is_our_shortage(request->directory) ? -ENOMEM : request->directory;
    int result = operation == DISK_READ ? reads_execute(request) : list_names(request);
    close_handle(disk, &request->directory);
    return result;
}

int files_execute(struct disk_request *request)
{
    struct disk *disk = request->disk;
    if (request->by_path)
        return execute_by_path(request);
    request->directory = disk->directory;
    switch (request->call.operation) {
    case DISK_OPEN:
        return open_directory(disk);
    case DISK_READ:
        return reads_execute(request);
    case DISK_LIST:
        return list_names(request);
    case DISK_MEASURE:
        return measure(disk);
    case DISK_LOCK:
        return take_lock(request);
    case DISK_UNLOCK:
        close_handle(disk, &disk->lock_file);
        return 0;
    case DISK_WRITE:
        return write_file(request);
    case DISK_ALLOCATE:
    case DISK_SHORTEN:
        return measure_after(request, change_file(request));
    case DISK_MAKE_FOLDER: {
        int result = check_still_ours(disk);
        return result ? result : make_folder(request, request->name);
    }
    case DISK_REMOVE:
        return measure_after(request, remove_name(request));
    case DISK_FLUSH:
        return flush_all(request);
    case DISK_REVIVE:
        return revive(disk);
    }
    return -EINVAL;
}
