/* segment.c: a bounded cache of segments, which keeps the pool's totals in step with them.
 *
 * A segment's state is stored in its record:
 *
 *      segment_create        segment_close          saved with         segment_delete
 *            |                     |              no live bytes              |
 *            +------> OPEN --------+----> CLOSED -------+-------> DEAD ------+----> (no record)
 *
 *   OPEN    A stream appends runs to it. One that a crash left open is closed by store_recover.
 *   CLOSED  It takes no more runs. Its live bytes come and go with the extents that name it.
 *   DEAD    No extent names it. Its shards are deleted once a durable root says so (reap.c).
 *
 * In memory it is also either active or settled:
 *
 *      segment_create       segment_settle_committed         eviction
 *            +------> ACTIVE -----------+-----------> SETTLED -------> (only in the database)
 *                                                        ^                       |
 *                                                        +----- segment_get -----+
 *
 *   ACTIVE   It is open, or it has runs that no durable root names, or it awaits a rescue. Some of
 *            its bytes may be only in memory (runs.c), and only its writes judge its columns.
 *   SETTLED  All its runs have been written and committed, so its shards can be verified and moved.
 *
 * The rules:
 *
 * 1. The pool lock guards the cache and its segments. A pin is taken only under that lock, but may
 *    be dropped without it. So a segment that is seen unpinned under the lock stays unpinned.
 * 2. A segment that is pinned, dirty or active is never evicted, and is not deleted while anyone
 *    else has a pin. The cache exceeds its bound if it must.
 * 3. A segment is on the dirty list exactly while `dirty` is set, and on the active list exactly
 *    while `active` is.
 * 4. Runs are added only to a segment that is open and active, and are written in that order. A
 *    settled segment has no run in flight.
 * 5. A segment that awaits a rescue has had a failed write, and stays active.
 * 6. The running count of live bytes is never trusted to kill a segment: its extents are counted
 *    first. They are also counted after each change to a segment whose extents may overlap.
 * 7. The pool's totals of capacity, live bytes and used bytes change together with the segment. The
 *    summary of placements follows when the segment is saved.
 * 8. A record from the database is input. One that makes no sense gives -EIO and is not cached, and
 *    a total that is wrong stops at zero. */
#include <errno.h>
#include <stdlib.h>

#include "fs/store/segment_private.h"
#include "fs/store/segment_record.h"
#include "fs/store/store_private.h"

enum {
    CACHED_SEGMENTS = 2048,
    /* Dirty segments cannot be evicted, so past this many the store asks to be saved. */
    SAVE_ABOVE_SEGMENTS = CACHED_SEGMENTS + CACHED_SEGMENTS / 4,
    CACHE_BUCKETS = 1024,
    BUCKETS_PER_EVICTION = 16
};

struct segment_cache {
    struct hash_table table; /* by id */
    struct segment *dirty, *active;
    struct coder *coders;
    bool saved_dead; /* since segment_take_news_of_dead */
};

static struct segment *segment_of(struct hash_link *link)
{
    return HASH_ITEM(link, struct segment, link);
}

/* ---- Invariants ---- */

/* Checks rules 4 and 5. */
static bool is_consistent(const struct segment *segment)
{
    if (segment->written_runs > segment->record.run_count || segment->written_rows > segment->rows)
        return false;
    if (segment->needs_rescue)
        return segment->write_failed && segment->active;
    return segment->active || segment->written_runs == segment->record.run_count;
}

/* Checks rule 3, and each segment on the two lists. */
static bool cache_is_consistent(const struct segment_cache *cache)
{
    size_t dirty = 0;
    size_t active = 0;
    for (struct hash_link *link = hash_table_first(&cache->table); link;
         link = hash_table_next(&cache->table, link)) {
        dirty += segment_of(link)->dirty;
        active += segment_of(link)->active;
    }
    for (const struct segment *segment = cache->dirty; segment; segment = segment->next_dirty) {
        if (!segment->dirty || !is_consistent(segment))
            return false;
        dirty--;
    }
    for (const struct segment *segment = cache->active; segment; segment = segment->next_active) {
        if (!segment->active || !is_consistent(segment))
            return false;
        active--;
    }
    return dirty == 0 && active == 0;
}

/* ---- The cache ---- */

int segment_cache_new(struct segment_cache **out)
{
    struct segment_cache *cache = calloc(1, sizeof *cache);
    if (!cache)
        return -ENOMEM;
    int result = hash_table_init(&cache->table, CACHE_BUCKETS);
    if (result) {
        free(cache);
        return result;
    }
    *out = cache;
    return 0;
}

void segment_cache_free(struct segment_cache *cache)
{
    if (!cache)
        return;
    struct hash_link *link = hash_table_take_all(&cache->table);
    while (link) {
        struct hash_link *next = link->next;
        free(segment_of(link));
        link = next;
    }
    hash_table_destroy(&cache->table);
    coder_free_list(cache->coders);
    free(cache);
}

static bool evict_if_idle(struct hash_link *link)
{
    struct segment *segment = segment_of(link);
    if (segment->pins > 0 || segment->dirty || segment->active)
        return false;
    free(segment);
    return true;
}

static void add_pinned(struct segment_cache *cache, struct segment *segment)
{
    hash_table_evict(&cache->table, CACHED_SEGMENTS, BUCKETS_PER_EVICTION, evict_if_idle);
    segment->pins = 1;
    hash_table_add(&cache->table, &segment->link, segment->record.id);
}

/* Checks the record (rule 8), and fills in the fields that follow from it. */
static int derive_from_record(struct segment_cache *cache, struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    if (!shape_is_valid(&record->shape) || !segment_has_valid_columns(segment))
        return -EIO;
    struct run_layout run = {0};
    for (unsigned index = 0; index < record->run_count; index++) {
        run_step(record, index, &run);
        if (!segment_run_is_valid(&record->shape, &run))
            return -EIO;
    }
    segment->rows = run.first_row + run.rows;
    segment->sectors = run.first_sector + run_capacity(&run);
    segment->written_runs = record->run_count;
    segment->written_rows = segment->rows;
    return coder_get(&cache->coders, &record->shape, &segment->coder);
}

static int load(struct store *store, uint64_t id, struct segment **out)
{
    struct segment *segment = calloc(1, sizeof *segment);
    if (!segment)
        return -ENOMEM;
    int result = segments_load(store->meta, id, &segment->record);
    if (result == 0)
        result = derive_from_record(store->segments, segment);
    if (result) {
        free(segment);
        return result;
    }
    segment->placement = segment_placement(segment);
    segment->counted = segment->record.state != SEGMENT_DEAD;
    add_pinned(store->segments, segment);
    *out = segment;
    return 0;
}

int segment_get(struct store *store, uint64_t id, struct segment **out)
{
    ASSERT(holds_pool_lock(store));
    struct segment *segment = segment_of(hash_table_find(&store->segments->table, id));
    if (!segment)
        return load(store, id, out);
    ASSERT(is_consistent(segment));
    segment->pins++;
    *out = segment;
    return 0;
}

int segment_get_named(struct store *store, uint64_t id, struct segment **out)
{
    int result = segment_get(store, id, out);
    return result == -ENOENT ? -EIO : result;
}

void segment_hold(struct segment *segment)
{
    unsigned pins_before = atomic_fetch_add(&segment->pins, 1);
    ASSERT(pins_before > 0);
}

void segment_put(struct segment *segment)
{
    if (!segment)
        return;
    unsigned pins_before = atomic_fetch_sub(&segment->pins, 1);
    ASSERT(pins_before > 0);
}

int segment_next(struct store *store, uint64_t *cursor, struct segment **out)
{
    ASSERT(holds_pool_lock(store));
    for (;;) {
        uint64_t id;
        TRY(segments_next(store->meta, *cursor, &id));
        /* A damaged table must not send the walk round in a circle. */
        if (id < *cursor || id >= INT64_MAX)
            return -EIO;
        *cursor = id + 1;

        struct segment *segment;
        TRY(segment_get_named(store, id, &segment));
        if (segment->record.state != SEGMENT_DEAD) {
            *out = segment;
            return 0;
        }
        segment_put(segment);
    }
}

/* ---- The pool's totals ---- */

static void replace_share(uint64_t *total, uint64_t old_share, uint64_t new_share)
{
    *total = saturating_sub(*total + new_share, old_share);
}

/* Makes the totals count `new_rows` of the segment in place of `old_rows`. */
static void account_rows(struct store *store, const struct segment *segment, unsigned old_rows,
                         unsigned new_rows)
{
    const struct stripe_shape *shape = &segment->record.shape;
    replace_share(&meta_counters(store->meta)[CAPACITY_BYTES], shape_payload_bytes(shape, old_rows),
                  shape_payload_bytes(shape, new_rows));
    for_each_bit (slot, segment_disks(segment))
        replace_share(&meta_disk_counters(store->meta, slot)[USED_BYTES], sector_bytes(old_rows),
                      sector_bytes(new_rows));
}

static void set_live_bytes(struct store *store, struct segment *segment, uint64_t live_bytes)
{
    replace_share(&meta_counters(store->meta)[LIVE_BYTES], segment->record.live_bytes, live_bytes);
    segment->record.live_bytes = live_bytes;
}

int store_add_live(struct store *store, uint64_t id, uint64_t length, bool shared)
{
    struct segment *segment;
    TRY(segment_get_named(store, id, &segment));
    if (shared)
        segment->record.shared = true;
    else
        set_live_bytes(store, segment, segment->record.live_bytes + length);
    if (segment->record.shared)
        segment->needs_recount = true;
    segment_changed(store, segment);
    segment_put(segment);
    return 0;
}

int store_remove_live(struct store *store, uint64_t id, uint64_t length)
{
    struct segment *segment;
    TRY(segment_get_named(store, id, &segment));
    /* Where extents overlap, another may still name the bytes. */
    if (segment->record.shared)
        segment->needs_recount = true;
    else
        set_live_bytes(store, segment, saturating_sub(segment->record.live_bytes, length));
    segment_changed(store, segment);
    segment_put(segment);
    return 0;
}

/* ---- Saving ---- */

void segment_changed(struct store *store, struct segment *segment)
{
    ASSERT(holds_pool_lock(store));
    ASSERT(is_consistent(segment));
    meta_touch(store->meta);
    if (segment->dirty)
        return;
    segment->dirty = true;
    segment->next_dirty = store->segments->dirty;
    store->segments->dirty = segment;
}

void segment_expect_extents(struct segment *segment)
{
    ASSERT(segment->pins > 0 && segment->record.state != SEGMENT_DEAD);
    segment->expecting++;
}

void segment_stop_expecting(struct store *store, struct segment *segment)
{
    ASSERT(segment->expecting > 0);
    segment->expecting--;
    /* If the extents never came, it dies when it is saved. */
    segment_changed(store, segment);
}

static bool is_closed_and_empty(const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    return record->state == SEGMENT_CLOSED && record->live_bytes == 0 && segment->expecting == 0;
}

static int recount_live_bytes(struct store *store, struct segment *segment)
{
    uint64_t live_bytes;
    TRY(extents_count_live(store->meta, segment->record.id, &live_bytes, &segment->record.shared));
    set_live_bytes(store, segment, live_bytes);
    segment->needs_recount = false;
    return 0;
}

/* Moves the segment to the row of the summary of placements that it belongs in. */
static int update_placement(struct store *store, struct segment *segment)
{
    struct placement before = segment->placement;
    struct placement after = segment_placement(segment);
    bool was_counted = segment->counted;
    bool counts = segment->record.state != SEGMENT_DEAD;
    if (counts == was_counted && after.disks == before.disks && after.complete == before.complete &&
        after.damaged == before.damaged && after.health == before.health)
        return 0;

    segment->placement = after;
    segment->counted = counts;
    if (was_counted)
        TRY(placements_adjust(store->meta, &before, -1));
    if (counts)
        TRY(placements_adjust(store->meta, &after, 1));
    return 0;
}

static int save(struct store *store, struct segment *segment)
{
    struct segment_record *record = &segment->record;
    if (segment->needs_recount || is_closed_and_empty(segment))
        TRY(recount_live_bytes(store, segment)); /* rule 6 */
    if (is_closed_and_empty(segment))
        record->state = SEGMENT_DEAD;
    if (record->state == SEGMENT_DEAD)
        store->segments->saved_dead = true;

    uint64_t capacity_bytes = max64(segment_capacity_bytes(segment), 1);
    record->fill = (unsigned)min64(FULL_FILL, record->live_bytes * FULL_FILL / capacity_bytes);
    TRY(update_placement(store, segment));
    return segments_save(store->meta, record);
}

int store_save(struct store *store)
{
    struct segment_cache *cache = store->segments;
    ASSERT(holds_pool_lock(store));
    while (cache->dirty) {
        struct segment *segment = cache->dirty;
        ASSERT(segment->dirty);
        int result = save(store, segment);
        if (result)
            return meta_break(store->meta, result);
        cache->dirty = segment->next_dirty;
        segment->dirty = false;
    }
    return 0;
}

bool store_wants_saving(const struct store *store)
{
    ASSERT(holds_pool_lock(store));
    return store->segments->table.count > SAVE_ABOVE_SEGMENTS;
}

/* ---- Writing ---- */

int segment_create(struct store *store, const struct stripe_shape *shape, const uint8_t *slots,
                   struct segment **out)
{
    struct segment_cache *cache = store->segments;
    ASSERT(holds_pool_lock(store));
    struct segment *segment = calloc(1, sizeof *segment);
    if (!segment)
        return -ENOMEM;

    uint64_t *next_id = &meta_counters(store->meta)[NEXT_SEGMENT];
    struct segment_record *record = &segment->record;
    record->id = *next_id;
    record->state = SEGMENT_OPEN;
    record->shape = *shape;
    record->written_at = host_seconds(store->host);
    memcpy(record->slots, slots, shape->width);
    record->incomplete = segment_lacking(segment, store->members->writing);
    int result = store->host->random(store->host->context, &record->salt, sizeof record->salt);
    if (result == 0)
        result = derive_from_record(cache, segment);
    if (result) {
        free(segment);
        return result;
    }

    *next_id += 1;
    add_pinned(cache, segment);
    segment->active = true;
    segment->next_active = cache->active;
    cache->active = segment;
    segment_changed(store, segment);
    *out = segment;
    return 0;
}

void segment_add_run(struct store *store, struct segment *segment, const struct run_layout *run,
                     uint64_t number)
{
    struct segment_record *record = &segment->record;
    ASSERT(segment->active && record->state == SEGMENT_OPEN);
    ASSERT(record->run_count < MAX_RUNS);
    ASSERT(run->first_row == segment->rows && run->first_sector == segment->sectors);

    record->run_rows[record->run_count] = (uint16_t)run->rows;
    record->run_count++;
    record->written_at = host_seconds(store->host);
    account_rows(store, segment, segment->rows, segment->rows + run->rows);
    segment->rows += run->rows;
    segment->sectors += run_capacity(run);
    segment->last_run = number;
    segment_changed(store, segment);
}

void segment_note_run_written(struct segment *segment, const struct run_layout *run)
{
    ASSERT(segment->active && run->first_row == segment->written_rows);
    segment->written_runs++;
    segment->written_rows += run->rows;
    ASSERT(is_consistent(segment));
}

bool segment_note_write_failure(struct store *store, struct segment *segment, uint32_t columns)
{
    ASSERT(segment->active);
    if ((columns & ~segment->record.incomplete) == 0)
        return false;
    segment->record.incomplete |= columns;
    segment->write_failed = true;
    segment->needs_rescue = true;
    segment_changed(store, segment);
    return true;
}

void segment_close(struct store *store, struct segment *segment)
{
    ASSERT(segment->record.state == SEGMENT_OPEN);
    segment->record.state = SEGMENT_CLOSED;
    segment_changed(store, segment);
}

/* ---- Damage and repair ---- */

void segment_mark_incomplete(struct store *store, struct segment *segment, unsigned column)
{
    segment->record.incomplete |= column_bit(column);
    segment_changed(store, segment);
}

void segment_mark_loss(struct store *store, struct segment *segment)
{
    segment->record.health = SEGMENT_HAS_LOSS;
    segment->record.damaged = all_columns(segment->record.shape.width);
    segment_changed(store, segment);
}

void segment_doubt_member(struct store *store, struct segment *segment, unsigned slot)
{
    struct segment_record *record = &segment->record;
    for (unsigned column = 0; column < record->shape.width; column++) {
        if (record->slots[column] != slot)
            continue;
        record->damaged = segment_damaged_columns(segment) | column_bit(column);
        if (record->health == SEGMENT_SOUND)
            record->health = SEGMENT_NEEDS_REPAIR;
        segment_changed(store, segment);
    }
}

void segment_move_column(struct store *store, struct segment *segment, unsigned column,
                         unsigned slot)
{
    ASSERT(!segment->active);
    account_rows(store, segment, segment->rows, 0);
    segment->record.slots[column] = (uint8_t)slot;
    account_rows(store, segment, 0, segment->rows);
    segment_changed(store, segment);
}

/* ---- Committing ---- */

struct segment *segment_first_active(const struct store *store)
{
    ASSERT(holds_pool_lock(store));
    return store->segments->active;
}

struct segment *segment_take_for_rescue(struct store *store)
{
    for (struct segment *segment = segment_first_active(store); segment;
         segment = segment->next_active) {
        if (segment->needs_rescue) {
            segment->needs_rescue = false;
            segment->pins++;
            return segment;
        }
    }
    return NULL;
}

void segment_settle_committed(struct store *store, uint64_t committed_run)
{
    ASSERT(holds_both_locks(store));
    ASSERT_THOROUGH(cache_is_consistent(store->segments));
    struct segment **link = &store->segments->active;
    while (*link) {
        struct segment *segment = *link;
        if (segment->record.state == SEGMENT_OPEN || segment->last_run > committed_run ||
            segment->needs_rescue) {
            link = &segment->next_active;
            continue;
        }
        *link = segment->next_active;
        segment->active = false;
        ASSERT(is_consistent(segment));
    }
}

/* ---- Deleting ---- */

bool segment_take_news_of_dead(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    bool saved_dead = store->segments->saved_dead;
    store->segments->saved_dead = false;
    return saved_dead;
}

bool segment_is_in_use(const struct segment *segment)
{
    return segment->pins > 1 || segment->active;
}

bool segment_is_deletable(const struct segment *segment)
{
    return !segment_is_in_use(segment) && !segment->dirty;
}

unsigned segment_count_reap_attempt(struct segment *segment)
{
    segment->reap_attempts++;
    return segment->reap_attempts;
}

int segment_delete(struct store *store, struct segment *segment)
{
    ASSERT(holds_both_locks(store));
    ASSERT(segment_is_deletable(segment));
    uint64_t id = segment->record.id;
    account_rows(store, segment, segment->rows, 0);
    hash_table_remove(&store->segments->table, &segment->link);
    free(segment);
    return segments_delete(store->meta, id);
}
