/* read_ahead.c: starts the reads of whole units, and chooses which to drop. */
#include "fs/store/read_ahead.h"

#include <stdlib.h>

#include "fs/store/store_private.h"

struct disk_request *shard_start_read(struct disk *disk, struct shard_rows rows,
                                      enum read_route route, struct disk_call call)
{
    char name[DISK_NAME_BYTES];
    segment_shard_name(&rows.segment->record, rows.column, name);
    call.operation = DISK_READ;
    if (route == READ_THROUGH_CACHE && disk_info(disk)->has_page_cache)
        call.flags |= DISK_CACHED;
    call.name = name;
    call.offset = (uint64_t)rows.first * SECTOR_BYTES;
    call.length = (uint64_t)rows.count * SECTOR_BYTES;
    return disk_start(disk, &call);
}

void read_ahead_release(struct read_ahead_entry *ahead)
{
    if (!ahead || atomic_fetch_sub(&ahead->references, 1) != 1)
        return;
    disk_abandon(ahead->request);
    disk_release(ahead->disk);
    free(ahead);
}

static void drop(struct store *store, size_t index)
{
    read_ahead_release(store->ahead[index]);
    store->ahead[index] = store->ahead[--store->ahead_count];
}

void store_drop_read_ahead(struct store *store)
{
    while (store->ahead_count)
        drop(store, 0);
}

static struct read_ahead_entry *find(struct store *store, struct shard_rows rows)
{
    for (size_t i = 0; i < store->ahead_count; i++) {
        struct read_ahead_entry *ahead = store->ahead[i];
        if (ahead->segment == rows.segment->record.id && ahead->column == rows.column &&
            ahead->first_row <= rows.first &&
            rows.first + rows.count <= ahead->first_row + ahead->rows) {
            ahead->last_touched = ++store->ahead_clock;
            return ahead;
        }
    }
    return NULL;
}

struct read_ahead_entry *read_ahead_take(struct store *store, struct shard_rows rows)
{
    struct read_ahead_entry *ahead = find(store, rows);
    if (ahead) {
        ahead->references++;
        ahead->used |= rows.first + rows.count == ahead->first_row + ahead->rows;
    }
    return ahead;
}

/* What has been used goes before what has not, unless that was foreseen so long ago that its reader
 * must have stopped. */
static uint64_t worth(const struct read_ahead_entry *ahead)
{
    return ahead->last_touched + (ahead->used ? 0 : 16 * READ_AHEAD_ENTRIES);
}

static bool make_room(struct store *store)
{
    if (store->ahead_count < READ_AHEAD_ENTRIES)
        return true;
    size_t least = 0;
    for (size_t i = 1; i < store->ahead_count; i++)
        if (worth(store->ahead[i]) < worth(store->ahead[least]))
            least = i;
    /* One that is still on its way is needed sooner than a new one, unless its disk is late. */
    const struct read_ahead_entry *victim = store->ahead[least];
    if (!disk_poll(victim->request, 0) && !disk_is_avoided(victim->disk))
        return false;
    drop(store, least);
    return true;
}

static void start_on(struct store *store, struct disk *disk, struct shard_rows rows,
                     enum read_route route)
{
    struct read_ahead_entry *ahead = find(store, rows);
    if (ahead) {
        ahead->used = false;
        return;
    }
    ahead = make_room(store) ? malloc(sizeof *ahead) : NULL;
    if (!ahead)
        return;
    *ahead = (struct read_ahead_entry){
        .request =
            shard_start_read(disk, rows, route, (struct disk_call){.flags = DISK_BACKGROUND}),
        .first_row = rows.first,
        .references = 1,
        .segment = rows.segment->record.id,
        .last_touched = ++store->ahead_clock,
        .column = rows.column,
        .rows = rows.count,
        .disk = disk_hold(disk),
    };
    if (!ahead->request) {
        read_ahead_release(ahead);
        return;
    }
    store->ahead[store->ahead_count++] = ahead;
}

static struct disk *prompt_disk(const struct store *store, struct shard_rows rows)
{
    struct disk *disk = store->members->slots[rows.segment->record.slots[rows.column]].disk;
    return disk && !disk_is_avoided(disk) ? disk : NULL;
}

void read_ahead_start(struct store *store, const struct segment *segment, unsigned column,
                      unsigned row, enum read_route route)
{
    const struct stripe_shape *shape = &segment->record.shape;
    if (row >= segment->written_rows)
        return;
    struct shard_rows rows = {segment, column, .first = row - row % UNIT_ROWS};
    rows.count = (unsigned)min64(UNIT_ROWS, segment->written_rows - rows.first);
    struct disk *disk = prompt_disk(store, rows);
    if (disk) {
        start_on(store, disk, rows, route);
        return;
    }
    unsigned needed = shape->width - shape->parity;
    for (rows.column = 0; rows.column < shape->width && needed > 0; rows.column++) {
        disk = prompt_disk(store, rows);
        if (disk) {
            start_on(store, disk, rows, route);
            needed--;
        }
    }
}
