/* store.c: opens and closes the store, and makes its part of a commit's cut. */
#include <errno.h>
#include <stdlib.h>

#include "fs/store/store_private.h"

int store_open(struct members *members, struct meta *meta, struct store **out)
{
    struct store *store = calloc(1, sizeof *store);
    if (!store)
        return -ENOMEM;
    store->members = members;
    store->meta = meta;
    store->host = members->context.host;
    store->lock = members->lock;
    condition_init(&store->run_sealed);
    condition_init(&store->run_advanced);
    mutex_init(&store->whole_run_lock);
    if (store->host->threads) {
        int result = thread_start(&store->coder_thread, "sdfs-code", runs_coder_thread, store);
        if (result) {
            free(store);
            return result;
        }
    }
    *out = store;
    return 0;
}

void store_close(struct store *store)
{
    if (!store)
        return;
    mutex_lock(store->lock);
    store->closing = true;
    condition_wake(&store->run_sealed);
    mutex_unlock(store->lock);
    if (store->host->threads)
        thread_join(store->coder_thread);
    store_drop_read_ahead(store);
    runs_discard(store);
    segments_free(store);
    free(store);
}

int store_checkpoint(struct store *store)
{
    streams_seal(store);
    store->cut_runs = store->sealed_runs;
    store->shard_failed = false;
    int result = store_save(store);
    for (struct segment *segment = store->active_segments; segment && result == 0;
         segment = segment->next_active)
        if (segment->hurt && segment->record.live_bytes &&
            count_bits(segment->record.incomplete) > segment->record.shape.parity)
            result = -ENODATA;
    return result ? result : reap_note_dead(store);
}
