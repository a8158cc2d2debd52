/* fetch.c: shard reads, and the bounded table of those started ahead of need. */
#include "fs/store/fetch.h"

#include <errno.h>

#include "fs/store/store_private.h"

struct ahead {
    atomic_uint references;
    uint64_t segment, foreseen;
    unsigned column, first_row, rows;
    struct disk *disk;

    pthread_mutex_t lock; /* held by whoever waits for the request */
    struct disk_request *request;
    struct disk_reply reply;
};

static void release_ahead(struct ahead *ahead)
{
    if (!ahead || atomic_fetch_sub(&ahead->references, 1) != 1)
        return;
    disk_abandon(ahead->request);
    buffer_release(ahead->reply.buffer);
    disk_release(ahead->disk);
    free(ahead);
}

void store_drop_read_ahead(struct store *store)
{
    for (size_t i = 0; i < AHEAD_SLOTS; i++) {
        release_ahead(store->ahead[i]);
        store->ahead[i] = NULL;
    }
}

static struct ahead *find_ahead(struct store *store, const struct segment *segment, unsigned column,
                                unsigned first_row, unsigned rows)
{
    for (size_t i = 0; i < AHEAD_SLOTS; i++) {
        struct ahead *ahead = store->ahead[i];
        if (ahead && ahead->segment == segment->record.id && ahead->column == column &&
            ahead->first_row <= first_row && first_row + rows <= ahead->first_row + ahead->rows)
            return ahead;
    }
    return NULL;
}

static struct disk *readable_disk(const struct store *store, const struct segment *segment,
                                  unsigned column)
{
    struct disk *disk = store->members->slots[segment->record.slots[column]].disk;
    return disk && !disk_is_shunned(disk) ? disk : NULL;
}

static struct disk_request *start_read(struct disk *disk, const struct segment_record *record,
                                       unsigned column, unsigned first_row, unsigned rows,
                                       struct disk_call call)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(record, column, name);
    call.operation = DISK_READ;
    call.flags |= DISK_IMPATIENT;
    call.name = name;
    call.offset = (uint64_t)first_row * SECTOR_BYTES;
    call.length = (uint64_t)rows * SECTOR_BYTES;
    return disk_start(disk, &call);
}

static void start_ahead(struct store *store, const struct segment *segment, unsigned column,
                        unsigned row, struct disk *disk)
{
    /* Age goes by when a unit was last foreseen. Going by use would drop those not yet reached. */
    struct ahead *known = find_ahead(store, segment, column, row, 1);
    if (known) {
        known->foreseen = ++store->ahead_clock;
        return;
    }
    struct ahead **oldest = store->ahead;
    for (struct ahead **slot = store->ahead; slot < store->ahead + AHEAD_SLOTS && *oldest; slot++)
        if (!*slot || (*slot)->foreseen < (*oldest)->foreseen)
            oldest = slot;
    /* Dropping one that is still queued would leave the queue, and its memory, unbounded. */
    if (*oldest && (*oldest)->references == 1 && !disk_is_done((*oldest)->request, 0))
        return;
    release_ahead(*oldest);
    struct ahead *ahead = *oldest = calloc(1, sizeof *ahead);
    if (!ahead)
        return;
    ahead->references = 1;
    ahead->segment = segment->record.id;
    ahead->foreseen = ++store->ahead_clock;
    ahead->column = column;
    ahead->first_row = row / UNIT_ROWS * UNIT_ROWS;
    ahead->rows = (unsigned)min64(UNIT_ROWS, segment->written_rows - ahead->first_row);
    ahead->disk = disk_hold(disk);
    mutex_init(&ahead->lock);
    ahead->request = start_read(disk, &segment->record, column, ahead->first_row, ahead->rows,
                                (struct disk_call){.flags = DISK_BACKGROUND});
}

void fetch_ahead(struct store *store, const struct segment *segment, unsigned column, unsigned row)
{
    const struct stripe_shape *shape = &segment->record.shape;
    struct disk *disk = readable_disk(store, segment, column);
    if (row >= segment->written_rows)
        return;
    if (disk) {
        start_ahead(store, segment, column, row, disk);
        return;
    }
    for (unsigned other = 0, found = 0;
         other < shape->width && found < shape->width - shape->parity; other++) {
        if ((disk = readable_disk(store, segment, other))) {
            start_ahead(store, segment, other, row, disk);
            found++;
        }
    }
}

void fetch_prepare(struct store *store, const struct segment *segment, unsigned column,
                   unsigned first_row, unsigned rows, struct fetch *fetch)
{
    *fetch = (struct fetch){disk_hold(readable_disk(store, segment, column)),
                            .record = &segment->record, column, first_row, rows};
    if (fetch->disk && (fetch->ahead = find_ahead(store, segment, column, first_row, rows)))
        fetch->ahead->references++;
}

static size_t bytes_to_read(const struct fetch *fetch)
{
    return fetch->disk && !fetch->ahead ? (size_t)fetch->rows * SECTOR_BYTES : 0;
}

int fetch_start(struct store *store, struct fetch *const *fetches, size_t count)
{
    size_t total = 0;
    for (size_t i = 0; i < count; total += bytes_to_read(fetches[i++]))
        fetches[i]->buffer_offset = total;
    if (total == 0)
        return 0;
    struct buffer *buffer = buffer_get(store->members->context.buffers, total);
    if (!buffer)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++) {
        struct fetch *fetch = fetches[i];
        struct disk_call call = {.buffer = buffer, .buffer_offset = fetch->buffer_offset};
        fetch->started = bytes_to_read(fetch) > 0;
        if (fetch->started)
            fetch->request = start_read(fetch->disk, fetch->record, fetch->column, fetch->first_row,
                                        fetch->rows, call);
    }
    buffer_release(buffer);
    return 0;
}

static void finish_ahead(struct fetch *fetch)
{
    struct ahead *ahead = fetch->ahead;
    mutex_lock(&ahead->lock);
    /* A failure leaves no buffer, and the recovery that follows asks the disk again. */
    if (ahead->request)
        (void)disk_finish(ahead->request, &ahead->reply);
    ahead->request = NULL;
    mutex_unlock(&ahead->lock);
    fetch->reply.unreadable_sectors = ahead->reply.unreadable_sectors;
    if (ahead->reply.buffer)
        fetch->sectors = buffer_sector(ahead->reply.buffer, fetch->first_row - ahead->first_row);
}

int fetch_finish(struct store *store, struct fetch *fetch)
{
    if (fetch->ahead)
        finish_ahead(fetch);
    if (!fetch->started)
        return 0;
    int result = disk_finish(fetch->request, &fetch->reply);
    fetch->started = false;
    if (result == 0) {
        fetch->sectors = fetch->reply.buffer->bytes + fetch->buffer_offset;
        atomic_store_explicit(&store->cold, fetch->reply.waited, memory_order_relaxed);
    }
    return result == -ENOMEM ? result : 0;
}

void fetch_release(struct fetch *fetch)
{
    if (fetch->started)
        disk_abandon(fetch->request);
    buffer_release(fetch->reply.buffer);
    release_ahead(fetch->ahead);
    disk_release(fetch->disk);
    *fetch = (struct fetch){0};
}
