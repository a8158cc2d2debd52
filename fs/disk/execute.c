/* execute.c: hands each request to the function that carries it out. */
#include "fs/disk/disk_private.h"

static int execute_with_descriptors(struct disk_request *request)
{
    struct disk *disk = request->disk;
    request->directory = disk->directory;
    switch (request->call.operation) {
    case DISK_OPEN:
        return directory_open(disk);
    case DISK_READ:
        return reads_execute(request);
    case DISK_LIST:
        return directory_list(request);
    case DISK_MEASURE:
        return directory_measure(disk);
    case DISK_LOCK:
        return directory_lock(request);
    case DISK_UNLOCK:
        directory_unlock(disk);
        return 0;
    case DISK_WRITE:
        return files_write(request);
    case DISK_ALLOCATE:
    case DISK_SHORTEN:
        return files_resize(request);
    case DISK_MAKE_FOLDER:
        return files_make_folder(request);
    case DISK_REMOVE:
        return files_remove(request);
    case DISK_FLUSH:
        return files_flush(request);
    case DISK_REVIVE:
        return directory_revive(disk);
    }
    return -EINVAL;
}

/* A released disk has no descriptors, and its path may have come to mean another directory. That
 * does a read no harm, because what it returns is checked against checksums. A change could do
 * harm, and is refused. */
static int execute_by_path(struct disk_request *request)
{
    struct disk *disk = request->disk;
    enum disk_operation operation = request->call.operation;
    if (operation == DISK_UNLOCK)
        return 0;
    if (operation != DISK_READ && operation != DISK_LIST)
        return -EIO;

    struct directory_info info;
    int handle = HOST_CALL(disk, open_directory, disk->info.path, &info);
    if (handle < 0)
        return is_our_shortage(handle) ? -ENOMEM : handle;
    request->directory = handle;
    int result;
    if (operation == DISK_READ)
        result = reads_execute(request);
    else
        result = directory_list(request);
    close_handle(disk, &request->directory);
    return result;
}

int execute_request(struct disk_request *request)
{
    ASSERT(!disk_is_locked(request->disk));
    if (request->by_path)
        return execute_by_path(request);
    return execute_with_descriptors(request);
}
