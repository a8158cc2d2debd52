/* fetch.c: takes a shard read through its states. */
#include "fs/store/fetch.h"

#include <errno.h>

#include "fs/store/store_private.h"

static struct shard_rows rows_of(const struct fetch *fetch)
{
    return (struct shard_rows){fetch->segment, fetch->column, fetch->first_row, fetch->rows};
}

void fetch_prepare(struct store *store, const struct segment *segment, unsigned column,
                   unsigned first_row, unsigned rows, enum read_route route, struct fetch *fetch)
{
    struct disk *disk = store->members->slots[segment->record.slots[column]].disk;
    *fetch = (struct fetch){FETCH_NONE, disk_hold(disk), segment, column, first_row,
                            rows,       .route = route};
    if (!disk)
        return;
    struct read_ahead_entry *ahead = read_ahead_take(store, rows_of(fetch));
    if (!ahead) {
        fetch->state = disk_is_avoided(disk) ? FETCH_DEFERRED : FETCH_READY;
        return;
    }
    fetch->state = FETCH_PENDING;
    fetch->ahead = ahead;
    fetch->request = ahead->request;
    fetch->buffer_offset = (size_t)(first_row - ahead->first_row) * SECTOR_BYTES;
}

int fetch_start(struct store *store, struct fetch *const *fetches, size_t count)
{
    size_t total = 0;
    for (size_t i = 0; i < count; i++) {
        if (fetches[i]->state == FETCH_READY) {
            fetches[i]->buffer_offset = total;
            total += (size_t)fetches[i]->rows * SECTOR_BYTES;
        }
    }
    if (total == 0)
        return 0;
    struct buffer *buffer = buffer_get(store->members->context.buffers, total);
    if (!buffer)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        struct fetch *fetch = fetches[i];
        if (fetch->state != FETCH_READY)
            continue;
        struct disk_call call = {.buffer = buffer, .buffer_offset = fetch->buffer_offset};
        fetch->state = FETCH_PENDING;
        fetch->request = shard_start_read(fetch->disk, rows_of(fetch), fetch->route, call);
    }
    buffer_release(buffer);
    return 0;
}

int fetch_poll(struct store *store, struct fetch *fetch)
{
    if (fetch->state != FETCH_PENDING || !disk_poll(fetch->request, 0))
        return 0;
    struct disk_reply reply;
    int result = disk_peek(fetch->request, &reply);
    fetch->state = result == -ETIMEDOUT ? FETCH_GAVE_UP : FETCH_ANSWERED;
    /* What was read ahead outlives a shortage, and the recovery that follows asks the disk again.
     */
    if (result)
        return result == -ENOMEM && !fetch->ahead ? result : 0;
    fetch->sectors = reply.buffer->bytes + fetch->buffer_offset;
    fetch->unreadable_sectors = reply.unreadable_sectors;
    if (!fetch->ahead)
        atomic_store_explicit(&store->cold, reply.waited, memory_order_relaxed);
    return 0;
}

void fetch_release(struct fetch *fetch)
{
    if (fetch->ahead)
        read_ahead_release(fetch->ahead);
    else
        disk_abandon(fetch->request);
    disk_release(fetch->disk);
    *fetch = (struct fetch){0};
}
