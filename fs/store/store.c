/* store.c: opens and closes the store, and takes its parts through the steps of a commit. */
#include <errno.h>
#include <stdlib.h>

#include "fs/members/late.h"
#include "fs/store/read_ahead.h"
#include "fs/store/reap.h"
#include "fs/store/runs.h"
#include "fs/store/segment_private.h"
#include "fs/store/space_private.h"
#include "fs/store/store_private.h"
#include "fs/store/streams.h"
#include "fs/store/sweep.h"

static int make_parts(struct store *store)
{
    TRY(segment_cache_new(&store->segments));
    TRY(space_ledger_new(&store->space));
    TRY(run_queue_new(&store->runs));
    TRY(streams_new(&store->streams));
    TRY(reaper_new(&store->reaper));
    return read_ahead_table_new(&store->read_ahead);
}

/* Parts that were never made are NULL. The segments go last, as the other parts point to them. */
static void free_store(struct store *store)
{
    read_ahead_table_free(store->read_ahead);
    reaper_free(store->reaper);
    streams_free(store->streams);
    run_queue_free(store->runs);
    space_ledger_free(store->space);
    segment_cache_free(store->segments);
    free(store);
}

int store_open(struct members *members, struct meta *meta, struct store **out)
{
    struct store *store = calloc(1, sizeof *store);
    if (!store)
        return -ENOMEM;
    store->members = members;
    store->meta = meta;
    store->host = members->context.host;
    store->buffers = members->context.buffers;
    store->pool_lock = members->lock;
    mutex_init(&store->whole_run_lock);

    int result = make_parts(store);
    if (result == 0)
        result = runs_start_coder_thread(store);
    if (result) {
        free_store(store);
        return result;
    }
    *out = store;
    return 0;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    runs_stop_coder_thread(store);
    free_store(store);
}

int store_recover(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    TRY(reap_after_crash(store));
    for_each_bit (slot, store->members->writing)
        TRY(sweep_uncommitted(store, slot));
    return 0;
}

uint64_t store_flush_stream(struct store *store, unsigned index, uint64_t set)
{
    struct members *members = store->members;
    streams_seal(store, index);
    (void)store_land_runs(store);

    /* Without the commit lock a member may go meanwhile, so its disk is held. */
    uint64_t flushing = set & members->writing;
    struct disk *disks[MAX_DISKS];
    for_each_bit (slot, flushing)
        disks[slot] = disk_hold(members->slots[slot].disk);
    mutex_unlock(store->pool_lock);

    struct disk_request *flushes[MAX_DISKS];
    for_each_bit (slot, flushing)
        flushes[slot] = disk_start(disks[slot], &(struct disk_call){.operation = DISK_FLUSH});
    uint64_t flushed = 0;
    for_each_bit (slot, flushing) {
        int result = members_finish(members, disks[slot], flushes[slot]);
        if (result == 0)
            flushed |= bit(slot);
        disk_release(disks[slot]);
    }
    mutex_lock(store->pool_lock);
    return flushed;
}

struct segment *store_next_to_rescue(struct store *store)
{
    ASSERT(holds_both_locks(store));
    streams_close_failed(store);
    return segment_take_for_rescue(store);
}

/* Tells whether writes have failed on more of a segment's disks than its parity makes up for, while
 * a file still needs its data. */
static bool has_unwritten_data(const struct store *store)
{
    for (const struct segment *segment = segment_first_active(store); segment;
         segment = segment->next_active) {
        const struct segment_record *record = &segment->record;
        if (segment->write_failed && record->live_bytes > 0 &&
            count_bits(record->incomplete) > record->shape.parity)
            return true;
    }
    return false;
}

int store_checkpoint(struct store *store)
{
    ASSERT(holds_both_locks(store));
    streams_checkpoint(store);
    runs_checkpoint(store);
    TRY(store_save(store));
    if (has_unwritten_data(store))
        return -ENODATA;
    return reap_checkpoint(store);
}

void store_start_writes(struct store *store)
{
    ASSERT(holds_both_locks(store));
    runs_start_checkpoint_writes(store);
}

bool store_finish_writes(struct store *store)
{
    ASSERT(holds_both_locks(store));
    runs_finish_checkpoint_writes(store);
    streams_close_failed(store);
    return runs_failed_since_checkpoint(store);
}

int store_reap(struct store *store)
{
    ASSERT(holds_both_locks(store));
    runs_note_committed(store);
    return reap_dead_segments(store);
}

bool store_wants_commit(const struct store *store)
{
    return runs_failed_since_checkpoint(store);
}
