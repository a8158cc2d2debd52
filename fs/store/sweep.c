/* sweep.c: deletes stray shard files, which are those that no segment places on their disk. */
#include "fs/store/sweep.h"

#include <errno.h>
#include <stdio.h>

#include "fs/members/intent.h"
#include "fs/store/store_private.h"

struct sweep {
    struct store *store;
    struct disk *disk;
    unsigned slot; /* NO_SLOT if the disk has been retired */
};

/* Waits. `reply` may be NULL. */
static int perform(const struct sweep *sweep, enum disk_operation operation, const char *name,
                   struct disk_reply *reply)
{
    struct disk_call call = {.operation = operation, .name = name, .wait = WAIT_UNTIL_TIMEOUT};
    mutex_unlock(sweep->store->pool_lock);
    int result = disk_perform(sweep->disk, &call, reply);
    mutex_lock(sweep->store->pool_lock);
    return result;
}

/* Removes a file, or a folder if it is empty. */
static int remove_name(const struct sweep *sweep, const char *path)
{
    int result = perform(sweep, DISK_REMOVE, path, NULL);
    return result == -ENOTEMPTY ? 0 : result;
}

static bool shares_a_seat(const struct sweep *sweep)
{
    const struct root *root = &sweep->store->members->root;
    return sweep->slot != NO_SLOT && has_bit(intent_shared_seats(root), sweep->slot);
}

static bool belongs_here(const struct sweep *sweep, const struct segment_record *record,
                         const struct shard_id *shard)
{
    if (record->salt != shard->salt || shard->column >= record->shape.width)
        return false;
    /* A column that has moved may lack sectors, or may have to move back, so its old shard stays.
     */
    return record->slots[shard->column] == sweep->slot || shares_a_seat(sweep);
}

static int sweep_file(const struct sweep *sweep, const char *path)
{
    /* Only a name that sdfs could have made is ever a stray. Anything else is somebody's file. */
    struct shard_id shard;
    if (!segment_parse_shard_name(path, &shard))
        return 0;

    struct segment *segment;
    int result = segment_get(sweep->store, shard.segment, &segment);
    if (result == -ENOENT)
        return remove_name(sweep, path);
    if (result)
        return result;
    bool belongs = belongs_here(sweep, &segment->record, &shard);
    segment_put(segment);
    return belongs ? 0 : remove_name(sweep, path);
}

static int sweep_folder(const struct sweep *sweep, const char *folder, unsigned levels);

static bool is_hexadecimal(const char *name)
{
    return name[strspn(name, "0123456789abcdef")] == '\0';
}

/* Sweeps one name in a folder, and removes it if it is a stray or a folder that ends up empty. */
static int sweep_entry(const struct sweep *sweep, const char *folder, const char *name,
                       unsigned levels)
{
    char path[DISK_NAME_BYTES];
    int length = snprintf(path, sizeof path, "%s/%s", folder, name);
    if (length >= (int)sizeof path)
        return 0; /* sdfs makes no name so long */
    if (levels == 0)
        return sweep_file(sweep, path);
    if (!is_hexadecimal(name))
        return 0;

    int result = sweep_folder(sweep, path, levels - 1);
    if (result == -ENOTDIR)
        return 0;
    if (result)
        return result;
    return remove_name(sweep, path);
}

/* `levels` is the number of folders between this one and the shards. */
static int sweep_folder(const struct sweep *sweep, const char *folder, unsigned levels)
{
    struct disk_reply listing;
    TRY(perform(sweep, DISK_LIST, folder, &listing));
    const char *name = (const char *)listing.buffer->bytes;
    int result = 0;
    while (result == 0 && *name != '\0') {
        result = sweep_entry(sweep, folder, name, levels);
        name += strlen(name) + 1;
    }
    buffer_release(listing.buffer);
    return result;
}

int store_sweep(struct store *store, unsigned slot, struct disk *disk)
{
    ASSERT(holds_pool_lock(store));
    struct sweep sweep = {.store = store, .disk = disk, .slot = slot};
    int result = sweep_folder(&sweep, DATA_FOLDER, SHARD_FOLDER_LEVELS);
    return result == -ENOENT ? 0 : result;
}

/* Those segments have the ids that come next, so only the last few folders are listed. */
int sweep_uncommitted(struct store *store, unsigned slot)
{
    ASSERT(holds_pool_lock(store));
    struct sweep sweep = {.store = store, .disk = store->members->slots[slot].disk, .slot = slot};
    uint64_t first = meta_counters(store->meta)[NEXT_SEGMENT] / SEGMENTS_IN_FOLDER;
    for (uint64_t number = first;; number++) {
        char folder[DISK_NAME_BYTES];
        shard_folder_name(number, folder);
        int result = sweep_folder(&sweep, folder, 0);
        /* The disk may have had no shard in the first folder, and yet have some in the next. */
        if (result == -ENOENT && number == first)
            continue;
        if (result)
            return result == -ENOMEM ? result : 0;
    }
}
