/* fetch.c: takes a shard read through its states. */
#include "fs/store/fetch.h"

#include <errno.h>

#include "fs/store/store_private.h"

void fetch_prepare(struct store *store, struct shard_rows rows, enum read_route route,
                   struct fetch *fetch)
{
    ASSERT(holds_pool_lock(store));
    *fetch = (struct fetch){.state = FETCH_NONE, .rows = rows, .route = route};
    fetch->disk = disk_hold(column_disk(store, rows.segment, rows.column));
    if (!fetch->disk)
        return;

    struct read_ahead_share share;
    bool was_read_ahead = read_ahead_take(store, rows, &share);
    if (!was_read_ahead) {
        fetch->state = disk_is_avoided(fetch->disk) ? FETCH_DEFERRED : FETCH_READY;
        return;
    }
    fetch->state = FETCH_PENDING;
    fetch->entry = share.entry;
    fetch->request = share.request;
    fetch->buffer_offset = share.buffer_offset;
}

void fetch_defer(struct fetch *fetch)
{
    if (fetch->state == FETCH_READY)
        fetch->state = FETCH_DEFERRED;
}

void fetch_resume(struct fetch *fetch)
{
    if (fetch->state == FETCH_DEFERRED)
        fetch->state = FETCH_READY;
}

int fetch_start(struct store *store, struct fetch *const *fetches, size_t count)
{
    size_t total_bytes = 0;
    for (size_t i = 0; i < count; i++) {
        if (fetches[i]->state == FETCH_READY) {
            fetches[i]->buffer_offset = total_bytes;
            total_bytes += sector_bytes(fetches[i]->rows.count);
        }
    }
    if (total_bytes == 0)
        return 0;

    struct buffer *buffer = buffer_get(store->buffers, total_bytes);
    if (!buffer)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        struct fetch *fetch = fetches[i];
        if (fetch->state != FETCH_READY)
            continue;
        struct disk_call call = {.buffer = buffer, .buffer_offset = fetch->buffer_offset};
        fetch->state = FETCH_PENDING;
        fetch->request = shard_start_read(fetch->disk, fetch->rows, fetch->route, call);
    }
    buffer_release(buffer); /* each request holds it */
    return 0;
}

int fetch_poll(struct store *store, struct fetch *fetch)
{
    if (fetch->state != FETCH_PENDING)
        return 0;
    bool is_done = disk_poll(fetch->request, 0);
    if (!is_done)
        return 0;

    struct disk_reply reply;
    int result = disk_peek(fetch->request, &reply);
    fetch->state = result == -ETIMEDOUT ? FETCH_GAVE_UP : FETCH_ANSWERED;
    /* If memory ran out for a read-ahead, the shortage may be long over. That counts as any other
     * error does, and the recovery that follows asks the disk again. */
    if (result == -ENOMEM && !fetch->entry)
        return result;
    if (result)
        return 0;
    fetch->sectors = reply.buffer->bytes + fetch->buffer_offset;
    fetch->unreadable_sectors = reply.unreadable_sectors;
    if (!fetch->entry)
        read_ahead_note_reply(store, &reply);
    return 0;
}

void fetch_release(struct fetch *fetch)
{
    if (fetch->entry)
        read_ahead_release(fetch->entry);
    else
        disk_abandon(fetch->request);
    disk_release(fetch->disk);
    *fetch = (struct fetch){0};
}
