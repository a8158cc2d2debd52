/* fetch.c: shard reads, and the bounded table of those started ahead of need. */
#include "fs/store/fetch.h"

#include <errno.h>

#include "fs/store/store_private.h"

struct ahead {
    atomic_uint references;
    uint64_t segment, foreseen;
    unsigned column, first_row, rows;
    struct disk *disk;
    struct disk_request *request;
};

static void release_ahead(struct ahead *ahead)
{
    if (!ahead || atomic_fetch_sub(&ahead->references, 1) != 1)
        return;
    disk_abandon(ahead->request);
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

static struct disk *prompt_disk(const struct store *store, const struct segment *segment,
                                unsigned column)
{
    struct disk *disk = store->members->slots[segment->record.slots[column]].disk;
    return disk && !disk_is_avoided(disk) ? disk : NULL;
}

static struct disk_request *start_read(struct disk *disk, const struct segment_record *record,
                                       unsigned column, unsigned first_row, unsigned rows,
                                       struct disk_call call)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(record, column, name);
    call.operation = DISK_READ;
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
    /* One that is still on its way is needed sooner than this one, unless its disk is late. */
    if (*oldest && (*oldest)->references == 1 && !disk_poll((*oldest)->request, 0) &&
        !disk_is_avoided((*oldest)->disk))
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
    ahead->request = start_read(disk, &segment->record, column, ahead->first_row, ahead->rows,
                                (struct disk_call){.flags = DISK_BACKGROUND});
}

void fetch_ahead(struct store *store, const struct segment *segment, unsigned column, unsigned row)
{
    const struct stripe_shape *shape = &segment->record.shape;
    struct disk *disk = prompt_disk(store, segment, column);
    if (row >= segment->written_rows)
        return;
    if (disk) {
        start_ahead(store, segment, column, row, disk);
        return;
    }
    for (unsigned other = 0, found = 0;
         other < shape->width && found < shape->width - shape->parity; other++) {
        if ((disk = prompt_disk(store, segment, other))) {
            start_ahead(store, segment, other, row, disk);
            found++;
        }
    }
}

void fetch_prepare(struct store *store, const struct segment *segment, unsigned column,
                   unsigned first_row, unsigned rows, struct fetch *fetch)
{
    struct disk *disk = store->members->slots[segment->record.slots[column]].disk;
    *fetch = (struct fetch){FETCH_NONE, disk_hold(disk), &segment->record,
                            column,     first_row,       .rows = rows};
    if (!disk)
        return;
    struct ahead *ahead = find_ahead(store, segment, column, first_row, rows);
    if (!ahead || !ahead->request) {
        fetch->state = disk_is_avoided(disk) ? FETCH_DEFERRED : FETCH_READY;
        return;
    }
    ahead->references++;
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
        fetch->request = start_read(fetch->disk, fetch->record, fetch->column, fetch->first_row,
                                    fetch->rows, call);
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
        release_ahead(fetch->ahead);
    else
        disk_abandon(fetch->request);
    disk_release(fetch->disk);
    *fetch = (struct fetch){0};
}
