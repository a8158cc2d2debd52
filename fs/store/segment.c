/* segment.c: a bounded cache of segments, which keeps the pool's totals in step with them. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/members/late.h"
#include "fs/store/store_private.h"

enum {
    CACHED_SEGMENTS = 2048
};

static void free_coder(struct coder *coder)
{
    if (coder->stripe)
        sd_code_free(coder->stripe);
    if (coder->row)
        sd_code_free(coder->row);
    free(coder);
}

static int get_coder(struct store *store, const struct stripe_shape *shape,
                     const struct coder **out)
{
    for (*out = store->coders; *out; *out = (*out)->next)
        if (shape_equals(&(*out)->shape, shape))
            return 0;
    struct coder *coder = calloc(1, sizeof *coder);
    if (!coder)
        return -ENOMEM;
    struct sd_params params = {.n = shape->width,
                               .m = shape->parity,
                               .s = SECTOR_PARITY,
                               .r = shape->rows,
                               .w = shape->code == CODE_GF8 ? 8 : 0,
                               .p = shape->code == CODE_RING ? RING_PRIME : 0};
    int result = sd_code_new(&params, &coder->stripe);
    params.s = 0;
    params.r = 1;
    if (result || (result = sd_code_new(&params, &coder->row))) {
        free_coder(coder);
        return result;
    }
    coder->shape = *shape;
    coder->next = store->coders;
    *out = store->coders = coder;
    return 0;
}

uint64_t segment_disks(const struct segment *segment)
{
    uint64_t disks = 0;
    for (unsigned column = 0; column < segment->record.shape.width; column++)
        disks |= bit(segment->record.slots[column]);
    return disks;
}

uint64_t segment_capacity_bytes(const struct segment *segment)
{
    return shape_payload_bytes(&segment->record.shape, segment->rows);
}

uint32_t segment_lacking(const struct segment *segment, uint64_t working)
{
    uint32_t lacking = segment->record.incomplete;
    for (unsigned column = 0; column < segment->record.shape.width; column++)
        lacking |= working & bit(segment->record.slots[column]) ? 0 : 1U << column;
    return lacking;
}

static struct placement placement_of(const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    struct placement placement = {segment_disks(segment), segment_disks(segment),
                                  record->shape.width - record->shape.parity, record->health};
    for_each_bit (column, record->incomplete)
        placement.sound &= ~bit(record->slots[column]);
    return placement;
}

static int update_placement(struct store *store, struct segment *segment)
{
    struct placement now = placement_of(segment);
    const struct placement *before = &segment->placement;
    bool counts = segment->record.state != SEGMENT_DEAD;
    if (counts == segment->counted && now.disks == before->disks && now.sound == before->sound &&
        now.health == before->health)
        return 0;
    int result = segment->counted ? placements_adjust(store->meta, before, -1) : 0;
    if (result == 0 && counts)
        result = placements_adjust(store->meta, &now, 1);
    segment->placement = now;
    segment->counted = counts;
    return result;
}

static void set_live(struct store *store, struct segment *segment, uint64_t live_bytes)
{
    uint64_t *total = &meta_counters(store->meta)[LIVE_BYTES];
    *total = saturating_sub(*total + live_bytes, segment->record.live_bytes);
    segment->record.live_bytes = live_bytes;
}

static int save(struct store *store, struct segment *segment)
{
    struct segment_record *record = &segment->record;
    /* The count is trusted for everything but deleting the segment. */
    if (segment->needs_recount || (record->state == SEGMENT_CLOSED && record->live_bytes == 0)) {
        uint64_t live;
        int result = extents_count_live(store->meta, record->id, &live, &record->shared);
        if (result)
            return result;
        set_live(store, segment, live);
        segment->needs_recount = false;
    }
    if (record->state == SEGMENT_CLOSED && record->live_bytes == 0)
        record->state = SEGMENT_DEAD;
    store->may_have_dead |= record->state == SEGMENT_DEAD;
    record->fill = (unsigned)min64(FULL_FILL, record->live_bytes * FULL_FILL /
                                                  max64(segment_capacity_bytes(segment), 1));
    int result = update_placement(store, segment);
    return result ? result : segments_save(store->meta, record);
}

int store_save(struct store *store)
{
    for (struct segment *segment; (segment = store->dirty_segments);) {
        int result = save(store, segment);
        if (result)
            return meta_break(store->meta, result);
        store->dirty_segments = segment->next_dirty;
        segment->dirty = false;
    }
    return 0;
}

bool store_wants_saving(const struct store *store)
{
    return store->cached_segments > CACHED_SEGMENTS + CACHED_SEGMENTS / 4;
}

void segment_changed(struct store *store, struct segment *segment)
{
    meta_touch(store->meta);
    if (segment->dirty)
        return;
    segment->dirty = true;
    segment->next_dirty = store->dirty_segments;
    store->dirty_segments = segment;
}

static void evict(struct store *store)
{
    for (size_t tries = 0; tries < 16 && store->cached_segments > CACHED_SEGMENTS; tries++) {
        struct segment **link = &store->buckets[store->eviction_hand++ % SEGMENT_BUCKETS];
        for (struct segment *segment; (segment = *link);) {
            if (segment->pins || segment->dirty || segment->active) {
                link = &segment->next_in_bucket;
                continue;
            }
            *link = segment->next_in_bucket;
            store->cached_segments--;
            free(segment);
        }
    }
}

/* Checks a record that came from a disk, and works out its totals. */
static bool measure(struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    struct run_layout run = {0};
    if (!shape_is_valid(&record->shape) || (uint64_t)record->incomplete >> record->shape.width)
        return false;
    for (unsigned column = 0; column < record->shape.width; column++)
        if (record->slots[column] >= MAX_DISKS)
            return false;
    for (unsigned index = 0; index < record->run_count; index++) {
        run_step(record, index, &run);
        if (run.stripes > STRIPES_IN_FULL_RUN || run_capacity(&run) == 0 ||
            run_rows_for(&record->shape, run_capacity(&run)) != run.rows)
            return false;
    }
    segment->written_runs = record->run_count;
    segment->written_rows = segment->rows = run.first_row + run.rows;
    segment->sectors = run.first_sector + run_capacity(&run);
    return count_bits(segment_disks(segment)) == record->shape.width;
}

static int admit(struct store *store, struct segment *segment, int result, struct segment **out)
{
    if (result == 0)
        result =
            measure(segment) ? get_coder(store, &segment->record.shape, &segment->coder) : -EIO;
    if (result) {
        free(segment);
        return result;
    }
    evict(store);
    struct segment **bucket = &store->buckets[segment->record.id % SEGMENT_BUCKETS];
    segment->next_in_bucket = *bucket;
    segment->pins = 1;
    *out = *bucket = segment;
    store->cached_segments++;
    return 0;
}

int segment_get(struct store *store, uint64_t id, struct segment **out)
{
    struct segment *segment = store->buckets[id % SEGMENT_BUCKETS];
    while (segment && segment->record.id != id)
        segment = segment->next_in_bucket;
    if (segment) {
        segment->pins++;
        *out = segment;
        return 0;
    }
    if (!(segment = calloc(1, sizeof *segment)))
        return -ENOMEM;
    int result = admit(store, segment, segments_load(store->meta, id, &segment->record), out);
    if (result == 0) {
        segment->placement = placement_of(segment);
        segment->counted = segment->record.state != SEGMENT_DEAD;
    }
    return result;
}

int segment_create(struct store *store, const struct stripe_shape *shape, const uint8_t *slots,
                   struct segment **out)
{
    const struct host *host = store->host;
    uint64_t *next_id = &meta_counters(store->meta)[NEXT_SEGMENT];
    struct segment *segment = calloc(1, sizeof *segment);
    if (!segment)
        return -ENOMEM;
    struct segment_record *record = &segment->record;
    record->id = *next_id;
    record->shape = *shape;
    record->written_at = host_seconds(host);
    memcpy(record->slots, slots, shape->width);
    record->incomplete = segment_lacking(segment, store->members->writing);

    int result =
        admit(store, segment, host->random(host->context, &record->salt, sizeof record->salt), out);
    if (result)
        return result;
    ++*next_id;
    segment->active = true;
    segment->next_active = store->active_segments;
    store->active_segments = segment;
    segment_changed(store, segment);
    return 0;
}

void segment_put(struct segment *segment)
{
    if (segment)
        segment->pins--;
}

int segment_next(struct store *store, uint64_t *cursor, struct segment **out)
{
    for (;;) {
        uint64_t id;
        int result = segments_next(store->meta, *cursor, &id);
        if (result)
            return result;
        if (id < *cursor || id >= INT64_MAX)
            return -EIO;
        *cursor = id + 1;
        if ((result = segment_get(store, id, out)))
            return result == -ENOENT ? -EIO : result;
        if ((*out)->record.state != SEGMENT_DEAD)
            return 0;
        segment_put(*out);
    }
}

static void adjust(uint64_t *counter, uint64_t less, uint64_t more)
{
    *counter = saturating_sub(*counter + more, less);
}

void segment_account(struct store *store, struct segment *segment, unsigned old_rows,
                     unsigned new_rows)
{
    const struct stripe_shape *shape = &segment->record.shape;
    adjust(&meta_counters(store->meta)[CAPACITY_BYTES], shape_payload_bytes(shape, old_rows),
           shape_payload_bytes(shape, new_rows));
    for_each_bit (slot, segment_disks(segment))
        adjust(&meta_disk_counters(store->meta, slot)[USED_BYTES],
               (uint64_t)old_rows * SECTOR_BYTES, (uint64_t)new_rows * SECTOR_BYTES);
    segment->rows = new_rows;
}

void segment_move_column(struct store *store, struct segment *segment, unsigned column,
                         unsigned slot)
{
    unsigned rows = segment->rows;
    segment_account(store, segment, rows, 0);
    segment->record.slots[column] = (uint8_t)slot;
    segment_account(store, segment, 0, rows);
    segment_changed(store, segment);
}

static int change_live(struct store *store, uint64_t id, uint64_t less, uint64_t more, bool shared)
{
    struct segment *segment;
    int result = segment_get(store, id, &segment);
    if (result)
        return result == -ENOENT ? -EIO : result;
    segment->record.shared |= shared;
    segment->needs_recount |= segment->record.shared;
    if (!shared)
        set_live(
            store, segment,
            saturating_sub(segment->record.live_bytes + more, segment->record.shared ? 0 : less));
    segment_changed(store, segment);
    segment_put(segment);
    return 0;
}

int store_add_live(struct store *store, uint64_t segment, uint64_t length, bool shared)
{
    return change_live(store, segment, 0, length, shared);
}

int store_remove_live(struct store *store, uint64_t segment, uint64_t length)
{
    return change_live(store, segment, length, 0, false);
}

void segment_forget(struct store *store, struct segment *segment)
{
    struct segment **link = &store->buckets[segment->record.id % SEGMENT_BUCKETS];
    while (*link != segment)
        link = &(*link)->next_in_bucket;
    *link = segment->next_in_bucket;
    store->cached_segments--;
    free(segment);
}

void segments_free(struct store *store)
{
    for (size_t i = 0; i < SEGMENT_BUCKETS; i++) {
        for (struct segment *segment = store->buckets[i], *next; segment; segment = next) {
            next = segment->next_in_bucket;
            free(segment);
        }
    }
    for (struct coder *next; store->coders; store->coders = next) {
        next = store->coders->next;
        free_coder(store->coders);
    }
}
