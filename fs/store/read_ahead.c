/* read_ahead.c: starts the reads of whole units, and chooses which to drop. */
#include "fs/store/read_ahead.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/store/store_private.h"

/* A read follows the one before it if it begins within this distance of that one's end. */
#define NEIGHBOURHOOD_BYTES (128 * KIB)
#define NEIGHBOUR_READ_AHEAD_BYTES (2 * MIB)
enum {
    TABLE_ENTRIES = 48,
    /* An entry that no reader has finished outlasts the others by this many ticks of the clock. */
    UNUSED_GRACE_TICKS = 16 * TABLE_ENTRIES,
    NEIGHBOURS_BEFORE_READING_AHEAD = 3
};

struct read_ahead_entry {
    atomic_uint references; /* the table's, and one for each share */
    struct disk *disk;
    struct disk_request *request;
    uint64_t segment_id;
    unsigned column, first_row, end_row;

    /* The pool lock guards these two. */
    uint64_t last_touched;
    bool used; /* a reader has got to its end */
};

struct read_ahead_table {
    struct read_ahead_entry *entries[TABLE_ENTRIES];
    size_t count;
    uint64_t clock; /* it ticks whenever an entry is made or found */

    /* Where the latest read ended, and how many in a row have followed the one before. */
    uint64_t last_segment_id, last_end;
    uint64_t neighbours;

    atomic_bool cold; /* the latest read had to wait for a disk; no lock guards this */
};

/* ---- The table ---- */

void read_ahead_release(struct read_ahead_entry *entry)
{
    unsigned references_before = atomic_fetch_sub(&entry->references, 1);
    if (references_before > 1)
        return;
    disk_abandon(entry->request);
    disk_release(entry->disk);
    free(entry);
}

static void drop(struct read_ahead_table *table, size_t index)
{
    read_ahead_release(table->entries[index]);
    table->count--;
    table->entries[index] = table->entries[table->count];
}

static void drop_all(struct read_ahead_table *table)
{
    while (table->count > 0)
        drop(table, 0);
}

int read_ahead_table_new(struct read_ahead_table **out)
{
    *out = calloc(1, sizeof **out);
    return *out ? 0 : -ENOMEM;
}

void read_ahead_table_free(struct read_ahead_table *table)
{
    if (!table)
        return;
    drop_all(table);
    free(table);
}

void store_drop_read_ahead(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    drop_all(store->read_ahead);
}

static void touch(struct read_ahead_table *table, struct read_ahead_entry *entry)
{
    table->clock++;
    entry->last_touched = table->clock;
}

/* Returns an entry that covers all of the rows, or NULL. */
static struct read_ahead_entry *find(const struct read_ahead_table *table, struct shard_rows rows)
{
    for (size_t i = 0; i < table->count; i++) {
        struct read_ahead_entry *entry = table->entries[i];
        if (entry->segment_id == rows.segment->record.id && entry->column == rows.column &&
            entry->first_row <= rows.first && rows.first + rows.count <= entry->end_row)
            return entry;
    }
    return NULL;
}

bool read_ahead_take(struct store *store, struct shard_rows rows, struct read_ahead_share *out)
{
    ASSERT(holds_pool_lock(store));
    struct read_ahead_entry *entry = find(store->read_ahead, rows);
    if (!entry)
        return false;
    touch(store->read_ahead, entry);
    entry->references++;
    if (rows.first + rows.count == entry->end_row)
        entry->used = true;
    *out = (struct read_ahead_share){
        .entry = entry,
        .request = entry->request,
        .buffer_offset = sector_bytes(rows.first - entry->first_row),
    };
    return true;
}

/* The entry that is worth least is dropped first. What has been used goes before what has not,
 * unless that was foreseen so long ago that its reader must have stopped. */
static uint64_t worth(const struct read_ahead_entry *entry)
{
    return entry->used ? entry->last_touched : entry->last_touched + UNUSED_GRACE_TICKS;
}

/* Drops an entry if the table is full. Returns false if none should go. */
static bool make_room(struct read_ahead_table *table)
{
    if (table->count < TABLE_ENTRIES)
        return true;
    size_t least = 0;
    for (size_t i = 1; i < table->count; i++)
        if (worth(table->entries[i]) < worth(table->entries[least]))
            least = i;
    /* One that is still on its way is needed sooner than a new one, unless its disk is late. */
    const struct read_ahead_entry *victim = table->entries[least];
    bool has_arrived = disk_poll(victim->request, 0);
    if (!has_arrived && !disk_is_avoided(victim->disk))
        return false;
    drop(table, least);
    return true;
}

/* ---- Starting reads ---- */

/* Reading ahead is only a hint, so without room or memory this does nothing. */
static void start_rows(struct read_ahead_table *table, struct disk *disk, struct shard_rows rows,
                       enum read_route route)
{
    struct read_ahead_entry *entry = find(table, rows);
    if (entry) {
        touch(table, entry);
        entry->used = false;
        return;
    }
    if (!make_room(table))
        return;
    entry = malloc(sizeof *entry);
    if (!entry)
        return;
    *entry = (struct read_ahead_entry){
        .references = 1,
        .segment_id = rows.segment->record.id,
        .column = rows.column,
        .first_row = rows.first,
        .end_row = rows.first + rows.count,
    };
    touch(table, entry);
    entry->disk = disk_hold(disk);
    entry->request =
        shard_start_read(disk, rows, route, (struct disk_call){.flags = DISK_BACKGROUND});
    if (!entry->request) {
        read_ahead_release(entry);
        return;
    }
    table->entries[table->count] = entry;
    table->count++;
}

/* Returns the disk of the rows, or NULL if it is missing or avoided. */
static struct disk *prompt_disk(const struct store *store, struct shard_rows rows)
{
    struct disk *disk = column_disk(store, rows.segment, rows.column);
    return disk && !disk_is_avoided(disk) ? disk : NULL;
}

/* Starts reading the unit that holds the rows. If their disk is missing or avoided, it starts on
 * the same unit of as many other columns as it takes to decode them. */
static void start_unit(struct store *store, struct shard_rows rows, enum read_route route)
{
    const struct segment *segment = rows.segment;
    if (rows.first >= segment->written_rows)
        return;
    struct shard_rows unit = rows;
    unit.first = rows.first - rows.first % UNIT_ROWS;
    unit.count = (unsigned)min64(UNIT_ROWS, segment->written_rows - unit.first);
    struct disk *disk = prompt_disk(store, unit);
    if (disk) {
        start_rows(store->read_ahead, disk, unit, route);
        return;
    }

    const struct stripe_shape *shape = &segment->record.shape;
    unsigned needed = shape_data_columns(shape);
    for (unit.column = 0; unit.column < shape->width && needed > 0; unit.column++) {
        disk = prompt_disk(store, unit);
        if (disk) {
            start_rows(store->read_ahead, disk, unit, route);
            needed--;
        }
    }
}

static void start_range(struct store *store, const struct segment *segment, uint64_t position,
                        uint64_t length, enum read_route route)
{
    while (length > 0) {
        struct stretch stretch;
        if (!shard_find_stretch(segment, position, length, &stretch))
            return;
        start_unit(store, stretch.rows, route);
        position += stretch.length;
        length -= stretch.length;
    }
}

void store_read_ahead(struct store *store, const struct extent *extent, uint64_t skip,
                      uint64_t length)
{
    struct segment *segment;
    int result = segment_get(store, extent->segment, &segment);
    if (result)
        return;
    start_range(store, segment, extent->position + skip, length, shard_route_for(extent));
    segment_put(segment);
}

/* ---- Deciding when ---- */

void read_ahead_note_reply(struct store *store, const struct disk_reply *reply)
{
    atomic_store_explicit(&store->read_ahead->cold, reply->waited, memory_order_relaxed);
}

bool store_is_cold(struct store *store)
{
    return atomic_load_explicit(&store->read_ahead->cold, memory_order_relaxed);
}

void read_ahead_follow(struct store *store, const struct segment *segment, uint64_t position,
                       uint64_t length, enum read_route route)
{
    struct read_ahead_table *table = store->read_ahead;
    ASSERT(holds_pool_lock(store));
    bool follows = segment->record.id == table->last_segment_id &&
                   position + PAYLOAD_BYTES >= table->last_end &&
                   position < table->last_end + NEIGHBOURHOOD_BYTES;
    table->neighbours = follows ? table->neighbours + 1 : 0;
    table->last_segment_id = segment->record.id;
    table->last_end = position + length;
    if (table->neighbours >= NEIGHBOURS_BEFORE_READING_AHEAD && store_is_cold(store))
        start_range(store, segment, position, NEIGHBOUR_READ_AHEAD_BYTES, route);
}
