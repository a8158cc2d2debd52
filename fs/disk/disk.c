/* disk.c: makes a disk, and frees it once nothing uses it.
 *
 * Two counts keep a disk alive. Its holders are the callers of disk.h, and the last of them closes
 * the queues. A worker that is stuck in a call can outlive them all, so it has a reference of its
 * own, and whoever drops the last reference closes the descriptors and frees the memory. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "fs/disk/disk_private.h"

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
    disk->holders = 1;
    disk->references = 1;
    mutex_init(&disk->lock);
    condition_init(&disk->request_done);
    directory_init(disk);
    files_init(disk);
    read_files_init(disk);
    queue_init(disk);

    int result = 0;
    mutex_lock(&disk->lock);
    if (context->host->threads)
        result = queue_start_threads(disk);
    mutex_unlock(&disk->lock);
    if (result) {
        disk_release(disk);
        return result;
    }
    *out = disk;
    return 0;
}

const struct directory_info *disk_info(const struct disk *disk)
{
    return &disk->info;
}

void disk_add_reference(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    disk->references++;
}

void disk_unlock_and_drop_reference(struct disk *disk)
{
    ASSERT(disk_is_locked(disk));
    ASSERT(disk->references > 0);
    disk->references--;
    bool was_last = disk->references == 0;
    mutex_unlock(&disk->lock);
    if (!was_last)
        return;

    ASSERT(disk->descriptor_users == 0);
    directory_close(disk);
    buffer_cache_release(disk->context.buffers);
    free(disk);
}

struct disk *disk_hold(struct disk *disk)
{
    if (disk)
        atomic_fetch_add(&disk->holders, 1);
    return disk;
}

void disk_release(struct disk *disk)
{
    if (!disk)
        return;
    unsigned holders_before = atomic_fetch_sub(&disk->holders, 1);
    ASSERT(holders_before > 0);
    if (holders_before > 1)
        return;

    mutex_lock(&disk->lock);
    queue_close(disk);
    disk_unlock_and_drop_reference(disk);
}
