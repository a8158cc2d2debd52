/* reap.c: deletes shard files: those of dead segments, and those that no segment names. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "fs/store/store_private.h"

enum {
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
