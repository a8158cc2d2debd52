/* files.c: carries out a disk's requests, and remembers what its next flush must cover. */
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>

#include "fs/disk/bytes.h"
#include "fs/disk/disk_private.h"
#include "fs/disk/label.h"

#define HOST_CALL(disk, call, ...)                                                                 \
    ((disk)->context.host->call((disk)->context.host->context, __VA_ARGS__))

#define UNMEASURED_LIMIT_BYTES (64 * KIB)
/* A dying drive may take seconds to fail each sector. */
enum {
    RETRY_PATIENCE_MS = 2000
};

/* Whatever mattered in the file has been flushed, or given up, so the result tells nothing. */
static void close_handle(struct disk *disk, int *handle)
{
    if (*handle >= 0)
        (void)HOST_CALL(disk, close, *handle);
    *handle = -1;
}

static bool is_our_shortage(long error)
{
    return error == -ENOMEM || error == -EMFILE || error == -ENFILE;
}

/* ---- Files open for reading, shared by all threads ---- */

static struct open_file *borrow(struct disk *disk, const char *name)
{
    struct open_file *found = NULL;
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < READ_FILES && !found; i++)
        if (strcmp(disk->read_files[i].name, name) == 0)
            found = &disk->read_files[i];
    if (found) {
        found->users++;
        found->last_use = ++disk->use_clock;
    }
    mutex_unlock(&disk->lock);
    return found;
}

/* Returns the handle to close, if the file is now unwanted. */
static int take_if_unwanted(struct open_file *file)
{
    if (file->users || file->name[0])
        return -1;
    int handle = file->handle;
    *file = (struct open_file){.handle = -1};
    return handle;
}

static void give_back(struct disk *disk, struct open_file *file)
{
    mutex_lock(&disk->lock);
    file->users--;
    int handle = take_if_unwanted(file);
    mutex_unlock(&disk->lock);
    close_handle(disk, &handle);
}

/* Keeps `handle` in place of the least recently used one, unless a name has changed meaning since
 * `opened_at`. */
static void keep_for_reading(struct disk *disk, const char *name, int handle, uint64_t opened_at)
{
    struct open_file *oldest = NULL;
    mutex_lock(&disk->lock);
    for (unsigned i = 0; i < min64(disk->context.open_file_limit, READ_FILES); i++) {
        struct open_file *file = &disk->read_files[i];
        if (!file->users && (!oldest || file->last_use < oldest->last_use))
            oldest = file;
    }
    if (oldest && opened_at == disk->names_changed) {
        int replaced = oldest->handle;
        *oldest = (struct open_file){.handle = handle, .last_use = ++disk->use_clock};
        memcpy(oldest->name, name, DISK_NAME_BYTES);
        handle = replaced;
    }
    mutex_unlock(&disk->lock);
    close_handle(disk, &handle);
}

/* A NULL name means all of them. */
static void forget_for_reading(struct disk *disk, const char *name)
{
    mutex_lock(&disk->lock);
    disk->names_changed++;
    for (unsigned i = 0; i < READ_FILES; i++) {
        struct open_file *file = &disk->read_files[i];
        if (file->handle < 0 || (name && strcmp(file->name, name) != 0))
            continue;
        file->name[0] = '\0';
        int handle = take_if_unwanted(file);
        mutex_unlock(&disk->lock);
        close_handle(disk, &handle);
        mutex_lock(&disk->lock);
    }
    mutex_unlock(&disk->lock);
}

static uint8_t *destination(const struct disk_request *request)
{
    return request->reply.buffer->bytes + request->call.buffer_offset;
}

/* The page cache fails many sectors for one bad one, so ask the medium for each. */
static int read_each_sector(struct disk_request *request, int handle, size_t from)
{
    struct disk *disk = request->disk;
    int direct = HOST_CALL(disk, open, disk->directory, request->name, O_RDONLY | O_DIRECT);
    int64_t began_ms = host_ms(disk->context.host);
    int result = 0;
    for (size_t at = from; at < request->call.length && result == 0; at += SECTOR_BYTES) {
        uint8_t *sector = destination(request) + at;
        if (request->call.flags & DISK_IMPATIENT &&
            host_ms(disk->context.host) - began_ms > RETRY_PATIENCE_MS) {
            memset(sector, 0, SECTOR_BYTES);
            request->reply.unreadable_sectors++;
            continue;
        }
        disk_note_progress(request);
        ssize_t got = HOST_CALL(disk, read, direct >= 0 ? direct : handle, sector, SECTOR_BYTES,
                                request->call.offset + at, false);
        if (got == -ETIMEDOUT || is_our_shortage(got)) {
            result = (int)got;
            continue;
        }
        if (got != SECTOR_BYTES)
            memset(sector, 0, SECTOR_BYTES);
        request->reply.unreadable_sectors += got < 0;
        disk_note_read(disk, (int)got);
    }
    close_handle(disk, &direct);
    return result;
}

static int read_sectors(struct disk_request *request, int handle)
{
    uint8_t *bytes = destination(request);
    size_t length = request->call.length, done = 0;
    while (done < length) {
        ssize_t got = HOST_CALL(request->disk, read, handle, bytes + done, length - done,
                                request->call.offset + done, false);
        if (got == -ETIMEDOUT || is_our_shortage(got))
            return (int)got;
        if (got < 0)
            return read_each_sector(request, handle, done - done % SECTOR_BYTES);
        if (got == 0)
            break;
        done += (size_t)got;
    }
    memset(bytes + done, 0, length - done);
    disk_note_read(request->disk, 0);
    return 0;
}

static int read_file(struct disk_request *request)
{
    struct disk *disk = request->disk;
    bool fresh = request->call.flags & DISK_FRESH;
    struct open_file *file = fresh ? NULL : borrow(disk, request->name);
    if (file) {
        int result = read_sectors(request, file->handle);
        give_back(disk, file);
        return result;
    }

    uint64_t opened_at = disk->names_changed;
    int handle =
        HOST_CALL(disk, open, disk->directory, request->name, O_RDONLY | (fresh ? O_DIRECT : 0));
    if (is_our_shortage(handle))
        return -ENOMEM;
    if (handle < 0) {
        if (handle != -ENOENT && handle != -ETIMEDOUT)
            disk_note_read(disk, handle);
        return handle;
    }
    int result = read_sectors(request, handle);
    if (fresh)
        close_handle(disk, &handle);
    else
        keep_for_reading(disk, request->name, handle, opened_at);
    return result;
}

bool files_read_cached(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct open_file *file = borrow(disk, request->name);
    if (!file)
        return false;
    ssize_t got = HOST_CALL(disk, read, file->handle, destination(request), request->call.length,
                            request->call.offset, true);
    give_back(disk, file);
    return got >= 0 && (uint64_t)got == request->call.length;
}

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
    int result = 0;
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
        forget_for_reading(disk, request->name);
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
    forget_for_reading(disk, request->name);
    if (result)
        return result == -ENOENT ? 0 : result;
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
    int result = HOST_CALL(disk, list, disk->directory, request->name, add_name, &listing);
    listing.buffer->bytes[listing.used] = '\0';
    return result < 0 ? result : 0;
}

static void close_files(struct disk *disk)
{
    forget_for_reading(disk, NULL);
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

int files_execute(struct disk_request *request)
{
    struct disk *disk = request->disk;
    switch (request->call.operation) {
    case DISK_OPEN:
        return open_directory(disk);
    case DISK_READ:
        return read_file(request);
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
