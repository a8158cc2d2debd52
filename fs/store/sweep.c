/* sweep.c: deletes the shard files that no segment names. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "fs/store/store_private.h"

enum {
    SEGMENTS_IN_FOLDER = 256
};

static int list_folder(struct store *store, struct disk *disk, const char *folder,
                       struct disk_reply *reply)
{
    mutex_unlock(store->lock);
    int result = disk_perform(
        disk, &(struct disk_call){DISK_LIST, 0, folder, .wait = WAIT_UNTIL_TIMEOUT}, reply);
    mutex_lock(store->lock);
    return result;
}

static int remove_name(struct store *store, struct disk *disk, const char *name)
{
    mutex_unlock(store->lock);
    int result = disk_perform(
        disk, &(struct disk_call){DISK_REMOVE, 0, name, .wait = WAIT_UNTIL_TIMEOUT}, NULL);
    mutex_lock(store->lock);
    return result;
}

/* Only a name that sdfs could have made is ever a stray: anything else is somebody's file. */
static int is_stray(struct store *store, unsigned slot, const char *path)
{
    struct shard_id shard;
    struct segment *segment;
    if (!segment_parse_shard_name(path, &shard))
        return 0;
    int result = segment_get(store, shard.segment, &segment);
    if (result)
        return result == -ENOENT ? 1 : result;
    const struct segment_record *record = &segment->record;
    /* A column moves to a successor even if it could not all be read, so the old shard stays. */
    bool replaced = slot != NO_SLOT && store->members->root.members[slot].successor != NO_SLOT;
    bool stray = record->salt != shard.salt || shard.column >= record->shape.width ||
                 (record->slots[shard.column] != slot && !replaced);
    segment_put(segment);
    return stray;
}

/* `depth` is the number of folders between this one and the shards. */
static int sweep_folder(struct store *store, unsigned slot, struct disk *disk, const char *folder,
                        unsigned depth)
{
    struct disk_reply listing;
    int result = list_folder(store, disk, folder, &listing);
    if (result)
        return result;
    for (const char *name = (const char *)listing.buffer->bytes; *name && result >= 0;
         name += strlen(name) + 1) {
        char path[DISK_NAME_BYTES];
        if (snprintf(path, sizeof path, "%s/%s", folder, name) >= (int)sizeof path)
            continue;
        if (depth == 0) {
            result = is_stray(store, slot, path);
        } else if (name[strspn(name, "0123456789abcdef")] == '\0') {
            result = sweep_folder(store, slot, disk, path, depth - 1);
            result = result == 0 ? 1 : result == -ENOTDIR ? 0 : result;
        }
        if (result == 1 && (result = remove_name(store, disk, path)) == -ENOTEMPTY)
            result = 0;
    }
    buffer_release(listing.buffer);
    return result;
}

int store_sweep(struct store *store, unsigned slot, struct disk *disk)
{
    int result = sweep_folder(store, slot, disk, DATA_FOLDER, 2);
    return result == -ENOENT ? 0 : result;
}

/* Segments that were begun after the last commit have the ids that come next. */
int sweep_uncommitted(struct store *store, unsigned slot)
{
    uint64_t first = meta_counters(store->meta)[NEXT_SEGMENT] / SEGMENTS_IN_FOLDER;
    for (uint64_t number = first;; number++) {
        char folder[DISK_NAME_BYTES];
        snprintf(folder, sizeof folder, DATA_FOLDER "/%04" PRIx64 "/%02" PRIx64, number >> 8,
                 number & 255);
        int result = sweep_folder(store, slot, store->members->slots[slot].disk, folder, 0);
        if (result && (result != -ENOENT || number > first))
            return result == -ENOMEM ? result : 0;
    }
}
