/* reap.c: removes the shards of dead segments, and the uncommitted ends of open ones. */
#include "fs/store/reap.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/store/segment_private.h"
#include "fs/store/store_private.h"

enum {
    SEGMENTS_PER_COMMIT = 512,
    /* A segment that is in use asks for another commit only this many times. */
    MOST_RETRIES = 8
};

struct reaper {
    uint64_t dead[SEGMENTS_PER_COMMIT]; /* the ids that the latest checkpoint listed */
    size_t dead_count;
    bool may_have_dead; /* while this is false, a checkpoint is spared the query */
};

int reaper_new(struct reaper **out)
{
    *out = calloc(1, sizeof **out);
    return *out ? 0 : -ENOMEM;
}

void reaper_free(struct reaper *reaper)
{
    free(reaper);
}

static int list_dead(struct store *store)
{
    struct reaper *reaper = store->reaper;
    uint64_t cursor = 0;
    while (reaper->dead_count < SEGMENTS_PER_COMMIT) {
        uint64_t id;
        int result = segments_next_open_or_dead(store->meta, cursor, &id);
        if (result == -ENOENT)
            return 0;
        if (result)
            return result;
        cursor = id + 1;

        struct segment *segment;
        TRY(segment_get(store, id, &segment));
        if (segment->record.state == SEGMENT_DEAD) {
            reaper->dead[reaper->dead_count] = id;
            reaper->dead_count++;
        }
        segment_put(segment);
    }
    return 0;
}

int reap_checkpoint(struct store *store)
{
    struct reaper *reaper = store->reaper;
    ASSERT(holds_both_locks(store));
    reaper->dead_count = 0;
    bool some_died = segment_take_news_of_dead(store);
    if (some_died)
        reaper->may_have_dead = true;
    if (!reaper->may_have_dead)
        return 0;
    TRY(list_dead(store));
    reaper->may_have_dead = reaper->dead_count > 0;
    return 0;
}

/* Makes the same call on each shard that is writable. A failure is ignored: it only wastes space,
 * and the next repair sweeps away the shards of deleted segments. Waits. */
static void call_on_shards(struct store *store, struct segment *segment, struct disk_call call)
{
    struct segment_view view;
    segment_view_open(store, segment, &view);
    mutex_unlock(store->pool_lock);

    struct disk_request *requests[MAX_WIDTH];
    for_each_bit (column, view.writable) {
        char name[DISK_NAME_BYTES];
        segment_shard_name(&segment->record, column, name);
        call.name = name;
        requests[column] = disk_start(view.disks[column], &call);
    }
    for_each_bit (column, view.writable)
        (void)disk_finish_by(requests[column], WAIT_UNTIL_TIMEOUT, NULL);

    segment_view_close(&view);
    mutex_lock(store->pool_lock);
}

static int reap_segment(struct store *store, uint64_t id)
{
    struct segment *segment;
    TRY(segment_get(store, id, &segment));
    if (!segment_is_in_use(segment))
        call_on_shards(store, segment, (struct disk_call){.operation = DISK_REMOVE});
    /* Someone may have pinned or changed it while the pool lock was dropped. */
    if (segment_is_deletable(segment))
        return segment_delete(store, segment);

    /* A read soon lets go, so another commit is worth asking for. A paused scrub does not, and it
     * commits by itself when it ends. */
    unsigned attempts = segment_count_reap_attempt(segment);
    if (attempts <= MOST_RETRIES)
        meta_touch(store->meta);
    segment_put(segment);
    return 0;
}

int reap_dead_segments(struct store *store)
{
    const struct reaper *reaper = store->reaper;
    ASSERT(holds_both_locks(store));
    for (size_t i = 0; i < reaper->dead_count; i++)
        TRY(reap_segment(store, reaper->dead[i]));
    return 0;
}

static int tidy_after_crash(struct store *store, uint64_t id)
{
    struct segment *segment;
    TRY(segment_get(store, id, &segment));
    if (segment->record.state == SEGMENT_OPEN) {
        struct disk_call call = {.operation = DISK_SHORTEN, .length = sector_bytes(segment->rows)};
        call_on_shards(store, segment, call);
        segment_close(store, segment);
    } else {
        /* Saving a dead segment again makes the next checkpoint look for the dead. */
        segment_changed(store, segment);
    }
    segment_put(segment);
    return 0;
}

int reap_after_crash(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    uint64_t cursor = 0;
    for (;;) {
        uint64_t id;
        int result = segments_next_open_or_dead(store->meta, cursor, &id);
        if (result == 0)
            result = tidy_after_crash(store, id);
        if (result == -ENOENT)
            return 0;
        if (result)
            return result;
        cursor = id + 1;
    }
}
