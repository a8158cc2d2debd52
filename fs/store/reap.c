/* reap.c: deletes shard files: those of dead segments, and those that no segment names. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "fs/store/store_private.h"

enum {
    SEGMENTS_IN_FOLDER = 256,
    REAP_ATTEMPTS = 8
};

int reap_note_dead(struct store *store)
{
    store->reapable_count = 0;
    if (!store->may_have_dead)
        return 0;
    for (uint64_t id = 0; store->reapable_count < REAP_BATCH; id++) {
        struct segment *segment;
        int result = segments_next_open_or_dead(store->meta, id, &id);
        if (result == -ENOENT)
            break;
        if (result || (result = segment_get(store, id, &segment)))
            return result;
        if (segment->record.state == SEGMENT_DEAD)
            store->reapable[store->reapable_count++] = id;
        segment_put(segment);
    }
    store->may_have_dead = store->reapable_count > 0;
    return 0;
}

/* A failure leaves only space behind, which the next repair's sweep takes back. */
static void call_on_shards(struct store *store, struct segment *segment, struct disk_call call)
{
    struct disk_request *requests[MAX_WIDTH];
    struct segment_view view;
    segment_view_open(store, segment, &view);
    mutex_unlock(store->lock);
    for_each_bit (column, view.writable) {
        char name[DISK_NAME_BYTES];
        segment_shard_name(&segment->record, column, name);
        call.name = name;
        requests[column] = disk_start(view.disks[column], &call);
    }
    for_each_bit (column, view.writable)
        (void)disk_finish_by(requests[column], WAIT_UNTIL_TIMEOUT, NULL);
    segment_view_close(&view);
    mutex_lock(store->lock);
}

static void retire_from_active(struct store *store)
{
    for (struct segment **link = &store->active_segments, *segment; (segment = *link);) {
        if (segment->record.state == SEGMENT_OPEN || segment->last_run > store->cut_runs ||
            segment->needs_rescue) {
            link = &segment->next_active;
            continue;
        }
        *link = segment->next_active;
        segment->active = false;
        runs_drop_stranded(store, segment);
    }
}

int store_reap(struct store *store)
{
    retire_from_active(store);
    for (size_t i = 0; i < store->reapable_count; i++) {
        struct segment *segment;
        int result = segment_get(store, store->reapable[i], &segment);
        if (result)
            return result;
        if (segment->pins == 1 && !segment->active)
            call_on_shards(store, segment, (struct disk_call){.operation = DISK_REMOVE});
        if (segment->pins > 1 || segment->active || segment->dirty) {
            /* A read soon lets go. A paused scrub does not, and commits when it ends. */
            if (segment->reap_attempts++ < REAP_ATTEMPTS)
                meta_touch(store->meta);
            segment_put(segment);
            continue;
        }
        segment_account(store, segment, segment->rows, 0);
        segment_forget(store, segment);
        if ((result = segments_delete(store->meta, store->reapable[i])))
            return result;
    }
    return 0;
}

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
static int sweep_uncommitted(struct store *store, unsigned slot)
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

int store_recover(struct store *store)
{
    int result = 0;
    for (uint64_t id = 0; result == 0; id++) {
        struct segment *segment;
        if ((result = segments_next_open_or_dead(store->meta, id, &id)) ||
            (result = segment_get(store, id, &segment)))
            break;
        if (segment->record.state == SEGMENT_OPEN) {
            call_on_shards(
                store, segment,
                (struct disk_call){DISK_SHORTEN, .length = (uint64_t)segment->rows * SECTOR_BYTES});
            segment->record.state = SEGMENT_CLOSED;
        }
        segment_changed(store, segment);
        segment_put(segment);
    }
    result = result == -ENOENT ? 0 : result;
    for_each_bit (slot, store->members->writing)
        if (result == 0)
            result = sweep_uncommitted(store, slot);
    return result;
}
