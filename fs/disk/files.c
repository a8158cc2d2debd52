/* files.c: changes a disk's files and folders, and remembers what its next flush must cover.
 *
 * Everything here runs in the change lane, so one request at a time and without the disk's lock. */
#include <fcntl.h>
#include <stdio.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/disk/disk_private.h"

/* The free space is measured again after this many bytes, or this fraction of it if that is less.
 */
#define UNMEASURED_LIMIT_BYTES (64 * KIB)
#define UNMEASURED_LIMIT_DIVISOR 4096

/* ---- Flushing ---- */

static int flush_dirty_files(struct disk_request *request)
{
    struct disk *disk = request->disk;
    for (unsigned i = 0; i < WRITE_FILES; i++) {
        struct write_file *file = &disk->write_files.entries[i];
        if (!file->dirty)
            continue;
        file->dirty = false;
        lateness_note_progress(request);
        TRY(HOST_CALL(disk, flush, file->handle));
    }
    return 0;
}

static int flush_dirty_folders(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct write_files *files = &disk->write_files;
    while (files->dirty_folder_count > 0) {
        files->dirty_folder_count--;
        const char *folder = files->dirty_folders[files->dirty_folder_count];
        lateness_note_progress(request);
        TRY(HOST_CALL(disk, flush_folder, disk->directory, folder));
    }
    return 0;
}

int files_flush(struct disk_request *request)
{
    int result = writeback_drain(request);
    if (result == 0)
        result = flush_dirty_files(request);
    if (result == 0)
        result = flush_dirty_folders(request);
    /* Other changes flush too, to make room. Their failure must then count as that of a flush. */
    request->flush_failed = result != 0;
    return result;
}

/* ---- Folders ---- */

static void parent_of(const char *name, char folder[DISK_NAME_BYTES])
{
    const char *slash = strrchr(name, '/');
    if (slash)
        snprintf(folder, DISK_NAME_BYTES, "%.*s", (int)(slash - name), name);
    else
        snprintf(folder, DISK_NAME_BYTES, ".");
}

/* Returns the folder's entry among the dirty ones, or NULL. */
static char *find_dirty_folder(struct write_files *files, const char *folder)
{
    for (unsigned i = 0; i < files->dirty_folder_count; i++)
        if (strcmp(files->dirty_folders[i], folder) == 0)
            return files->dirty_folders[i];
    return NULL;
}

/* A name that was made or removed is durable only once the folder that holds it is flushed. */
static int mark_parent_dirty(struct disk_request *request, const char *name)
{
    struct write_files *files = &request->disk->write_files;
    char folder[DISK_NAME_BYTES];
    parent_of(name, folder);
    if (find_dirty_folder(files, folder))
        return 0;
    if (files->dirty_folder_count == DIRTY_FOLDERS)
        TRY(files_flush(request));
    memcpy(files->dirty_folders[files->dirty_folder_count], folder, sizeof folder);
    files->dirty_folder_count++;
    return 0;
}

static void forget_dirty_folder(struct write_files *files, const char *folder)
{
    char *entry = find_dirty_folder(files, folder);
    if (!entry)
        return;
    files->dirty_folder_count--;
    memmove(entry, files->dirty_folders[files->dirty_folder_count], DISK_NAME_BYTES);
}

static int make_folder(struct disk_request *request, const char *name)
{
    struct disk *disk = request->disk;
    int result = HOST_CALL(disk, make_folder, disk->directory, name);
    if (result && result != -EEXIST)
        return result;
    /* One that exists may have been made by a process that died before flushing it. */
    return mark_parent_dirty(request, name);
}

int files_make_folder(struct disk_request *request)
{
    TRY(directory_check_still_ours(request->disk));
    return make_folder(request, request->name);
}

static int stop_listing(void *context, const char *name)
{
    (void)context;
    (void)name;
    return STOP_LISTING;
}

static int check_data_folder_exists(struct disk *disk)
{
    int result = HOST_CALL(disk, list, disk->directory, DATA_FOLDER, stop_listing, NULL);
    return result == STOP_LISTING ? 0 : result;
}

/* Makes the folders that lead to the request's file. It needs the data folder and never makes it,
 * so that no file appears in a directory that has been emptied. */
static int make_parents(struct disk_request *request)
{
    const char *name = request->name;
    const char *first_slash = strchr(name, '/');
    if (!first_slash)
        return check_data_folder_exists(request->disk);

    for (const char *slash = strchr(first_slash + 1, '/'); slash; slash = strchr(slash + 1, '/')) {
        char folder[DISK_NAME_BYTES];
        snprintf(folder, sizeof folder, "%.*s", (int)(slash - name), name);
        TRY(make_folder(request, folder));
    }
    return 0;
}

/* ---- Files that are open for writing ---- */

void files_init(struct disk *disk)
{
    for (unsigned i = 0; i < WRITE_FILES; i++)
        disk->write_files.entries[i].handle = NO_HANDLE;
}

static void close_for_writing(struct disk *disk, struct write_file *file)
{
    writeback_forget(disk, file->handle);
    close_handle(disk, &file->handle);
    *file = (struct write_file){.handle = NO_HANDLE};
}

void files_close_all(struct disk *disk)
{
    for (unsigned i = 0; i < WRITE_FILES; i++)
        close_for_writing(disk, &disk->write_files.entries[i]);
    disk->write_files.dirty_folder_count = 0;
}

/* Returns the entry that has this name, or else the one that was used least recently. */
static struct write_file *entry_for(struct write_files *files, const char *name)
{
    struct write_file *oldest = &files->entries[0];
    for (unsigned i = 0; i < WRITE_FILES; i++) {
        struct write_file *file = &files->entries[i];
        if (strcmp(file->name, name) == 0)
            return file;
        if (file->last_use < oldest->last_use)
            oldest = file;
    }
    return oldest;
}

/* The kernel reports a write error to the descriptors that were open, so a dirty file is flushed
 * first. It is closed even if that fails. */
static int flush_and_close(struct disk_request *request, struct write_file *file)
{
    int result = 0;
    if (file->dirty)
        result = files_flush(request);
    close_for_writing(request->disk, file);
    return result;
}

/* Opens the request's file into an unused entry. */
static int open_into(struct disk_request *request, struct write_file *file)
{
    struct disk *disk = request->disk;
    bool create = request->call.flags & DISK_CREATE;
    ASSERT(file->handle == NO_HANDLE);
    TRY(directory_check_still_ours(disk));
    if (create)
        TRY(make_parents(request));

    int flags = create ? O_RDWR | O_CREAT : O_RDWR;
    int handle = HOST_CALL(disk, open, disk->directory, request->name, flags);
    if (handle < 0)
        return handle;
    /* Readers may have an earlier file of the same name open. */
    read_files_close(disk, request->name);
    if (create) {
        int result = mark_parent_dirty(request, request->name);
        if (result) {
            close_handle(disk, &handle);
            return result;
        }
    }
    file->handle = handle;
    memcpy(file->name, request->name, DISK_NAME_BYTES);
    return 0;
}

/* Gives a handle of the request's file, which the next flush will cover. The disk keeps it. */
static int open_for_writing(struct disk_request *request, int *handle_out)
{
    struct write_files *files = &request->disk->write_files;
    struct write_file *file = entry_for(files, request->name);
    bool is_open = strcmp(file->name, request->name) == 0;
    if (!is_open || request->call.flags & DISK_FRESH) {
        TRY(flush_and_close(request, file));
        TRY(open_into(request, file));
    }
    file->dirty = true;
    files->use_clock++;
    file->last_use = files->use_clock;
    *handle_out = file->handle;
    return 0;
}

/* ---- Changes that use or free space ---- */

/* A failed measurement leaves the last one standing, and is no fault of the change. */
static void measure_after_change(struct disk *disk, int change_result)
{
    disk->write_files.unmeasured_bytes = 0;
    if (change_result == 0 || change_result == -ENOSPC)
        (void)directory_measure(disk);
}

static int write_span(struct disk_request *request, int handle, const struct disk_span *span)
{
    struct disk *disk = request->disk;
    size_t done = 0;
    while (done < span->length) {
        const uint8_t *bytes = request->call.buffer->bytes + span->buffer_offset + done;
        lateness_note_progress(request);
        ssize_t written =
            HOST_CALL(disk, write, handle, bytes, span->length - done, span->file_offset + done);
        if (written < 0)
            return (int)written;
        if (written == 0)
            return -EIO;
        done += (size_t)written;
    }
    uint64_t first_sector = span->file_offset / SECTOR_BYTES;
    uint64_t end_sector = (span->file_offset + span->length) / SECTOR_BYTES;
    reads_forget_bad(disk, request->name, first_sector, end_sector);
    return writeback_add(request, handle, span->file_offset, span->length);
}

static int write_spans(struct disk_request *request)
{
    int handle;
    TRY(open_for_writing(request, &handle));
    for (size_t i = 0; i < request->call.span_count; i++)
        TRY(write_span(request, handle, &request->spans[i]));
    return 0;
}

int files_write(struct disk_request *request)
{
    struct disk *disk = request->disk;
    int result = write_spans(request);
    /* Such a write replaces bytes that exist, so the free space stays as it is. */
    if (!(request->call.flags & DISK_CREATE))
        return result;

    /* Small writes are measured several at a time, and one by one only as the disk fills. */
    disk->write_files.unmeasured_bytes += request_bytes_to_write(request);
    uint64_t free_bytes = disk_health(disk).space.free_bytes;
    uint64_t limit_bytes = min64(UNMEASURED_LIMIT_BYTES, free_bytes / UNMEASURED_LIMIT_DIVISOR);
    if (result || disk->write_files.unmeasured_bytes >= limit_bytes)
        measure_after_change(disk, result);
    return result;
}

static int resize_file(struct disk_request *request)
{
    int handle;
    TRY(open_for_writing(request, &handle));
    if (request->call.operation == DISK_ALLOCATE)
        return HOST_CALL(request->disk, allocate, handle, request->call.length);
    return HOST_CALL(request->disk, shorten, handle, request->call.length);
}

int files_resize(struct disk_request *request)
{
    int result = resize_file(request);
    measure_after_change(request->disk, result);
    return result;
}

static int remove_name(struct disk_request *request)
{
    struct disk *disk = request->disk;
    struct write_file *file = entry_for(&disk->write_files, request->name);
    if (strcmp(file->name, request->name) == 0)
        close_for_writing(disk, file);

    int result = directory_check_still_ours(disk);
    if (result == 0)
        result = HOST_CALL(disk, remove, disk->directory, request->name);
    read_files_close(disk, request->name);
    if (result == -ENOENT)
        return 0;
    if (result)
        return result;

    reads_forget_bad(disk, request->name, 0, UINT64_MAX);
    forget_dirty_folder(&disk->write_files, request->name);
    return mark_parent_dirty(request, request->name);
}

int files_remove(struct disk_request *request)
{
    int result = remove_name(request);
    measure_after_change(request->disk, result);
    return result;
}
