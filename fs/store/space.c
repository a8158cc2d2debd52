/* space.c: keeps the estimate of each disk's room, and chooses the disks for new segments. */
#include <errno.h>
#include <stdlib.h>

#include "fs/members/intent.h"
#include "fs/store/estimate.h"
#include "fs/store/space_private.h"
#include "fs/store/store_private.h"

/* Segments are large because each costs every disk a seek to start it and one to flush it. */
#define SEGMENT_BYTES (256 * MIB)
enum {
    MEASURE_EVERY_MS = 250,
    MEASURE_TIMEOUT_MS = 100,
    TOO_SILENT_TO_MEASURE_MS = 1000,
    REFUSAL_MS = 10000,
    SLACK_PERCENT = 2,
    /* No segment holds more than about 1/64 of a pool's payload, as no shard does of its disk. */
    POOL_PER_SEGMENT = 64,
    SEGMENTS_TO_SPREAD_IN = 3
};

/* The arrays are by slot. */
struct space_ledger {
    uint64_t filling_bytes[MAX_DISKS];   /* reserved for the runs that are filling */
    uint64_t queued_bytes[MAX_DISKS];    /* of runs that are sealed, and not yet collected */
    int64_t refused_until_ms[MAX_DISKS]; /* 0 if the member has never refused a write */
    int64_t measured_ms;
    /* The members that were nearly full with nothing in flight, and still are. */
    uint64_t full_at_rest;
};

int space_ledger_new(struct space_ledger **out)
{
    *out = calloc(1, sizeof **out);
    return *out ? 0 : -ENOMEM;
}

void space_ledger_free(struct space_ledger *ledger)
{
    free(ledger);
}

/* ---- Runs in memory ---- */

void space_note_run_opened(struct store *store, uint64_t disks, uint64_t reserved_bytes)
{
    for_each_bit (slot, disks)
        store->space->filling_bytes[slot] += reserved_bytes;
}

void space_note_run_sealed(struct store *store, uint64_t disks, uint64_t reserved_bytes,
                           uint64_t shard_bytes)
{
    struct space_ledger *ledger = store->space;
    for_each_bit (slot, disks) {
        ASSERT(ledger->filling_bytes[slot] >= reserved_bytes);
        ledger->filling_bytes[slot] -= reserved_bytes;
        ledger->queued_bytes[slot] += shard_bytes;
    }
}

void space_note_run_written(struct store *store, uint64_t disks, uint64_t shard_bytes)
{
    struct space_ledger *ledger = store->space;
    for_each_bit (slot, disks) {
        ASSERT(ledger->queued_bytes[slot] >= shard_bytes);
        ledger->queued_bytes[slot] -= shard_bytes;
    }
}

void space_note_refusal(struct store *store, unsigned slot)
{
    store->space->refused_until_ms[slot] = host_ms(store->host) + REFUSAL_MS;
}

/* ---- Estimates ---- */

/* A run that is filling may be sealed far short of its reservation. So reservations count when more
 * room is handed out, but not in the figures that are reported. */
enum reservations {
    IGNORE_RUNS, /* even those that are sealed */
    IGNORE_RESERVATIONS,
    COUNT_RESERVATIONS
};

/* Adds, by slot, how much each member's copies of the metadata will grow by the next commit. */
static void add_metadata_growth(const struct store *store, uint64_t set, uint64_t *promised_bytes)
{
    const struct root *root = &store->members->root;
    unsigned copies = root_copies(root);
    uint64_t file_bytes = meta_file_bytes(store->meta);
    uint64_t growth_bytes = saturating_sub(file_bytes, pages_file_bytes(root->tree.page_count));
    for_each_bit (slot, set) {
        /* A copy that is not complete may have to be written whole. */
        uint64_t complete = min64(root->members[slot].complete_copies, copies);
        promised_bytes[slot] += complete * growth_bytes + (copies - complete) * file_bytes;
    }
}

static bool refused_lately(const struct store *store, unsigned slot)
{
    int64_t until_ms = store->space->refused_until_ms[slot];
    return until_ms != 0 && host_ms(store->host) < until_ms;
}

static void make_estimate(const struct store *store, enum reservations reservations,
                          struct estimate *out)
{
    const struct members *members = store->members;
    ASSERT(holds_pool_lock(store));
    /* A pool that is not writing still reports its space. */
    uint64_t set = members->writing != 0 ? members->writing : members_present(members);
    uint64_t promised_bytes[MAX_DISKS] = {0};
    for_each_bit (slot, set) {
        if (reservations != IGNORE_RUNS)
            promised_bytes[slot] += store->space->queued_bytes[slot];
        if (reservations == COUNT_RESERVATIONS)
            promised_bytes[slot] += store->space->filling_bytes[slot];
    }
    add_metadata_growth(store, set, promised_bytes);
    estimate_members(members, set, promised_bytes, out);
    for_each_bit (slot, set)
        if (refused_lately(store, slot))
            estimate_assume_full(out, slot);
}

void space_estimate_for_move(const struct store *store, struct estimate *out)
{
    make_estimate(store, IGNORE_RUNS, out);
}

/* ---- Measuring ---- */

/* `flags` are for the disks' calls. The disks keep the answers, even late ones. Waits. */
static void measure_disks(struct store *store, unsigned flags)
{
    ASSERT(holds_pool_lock(store));
    uint64_t present = members_present(store->members);
    store->space->measured_ms = host_ms(store->host);
    struct disk *disks[MAX_DISKS];
    for_each_bit (slot, present)
        disks[slot] = disk_hold(store->members->slots[slot].disk);
    mutex_unlock(store->pool_lock);

    struct disk_call call = {.operation = DISK_MEASURE, .flags = flags};
    struct disk_request *requests[MAX_DISKS];
    for_each_bit (slot, present) {
        requests[slot] = NULL;
        if (disk_health(disks[slot]).silent_ms <= TOO_SILENT_TO_MEASURE_MS)
            requests[slot] = disk_start(disks[slot], &call);
    }
    for_each_bit (slot, present) {
        (void)disk_poll(requests[slot], MEASURE_TIMEOUT_MS);
        disk_abandon(requests[slot]);
        disk_release(disks[slot]);
    }
    mutex_lock(store->pool_lock);
}

void space_measure(struct store *store)
{
    measure_disks(store, DISK_FRESH);
}

bool space_measure_if_stale(struct store *store)
{
    ASSERT(holds_pool_lock(store));
    if (host_ms(store->host) - store->space->measured_ms < MEASURE_EVERY_MS)
        return false;
    measure_disks(store, 0);
    return true;
}

void space_measure_at_rest(struct store *store)
{
    space_measure(store);
    struct estimate estimate;
    make_estimate(store, IGNORE_RESERVATIONS, &estimate);
    store->space->full_at_rest = estimate_nearly_full(&estimate, &store->members->root.shape);
}

/* ---- How much fits ---- */

/* Cleaning a pool whose every byte is alive gains nothing, so a little is kept back. */
uint64_t space_less_slack(uint64_t payload_bytes)
{
    return payload_bytes - payload_bytes / 100 * SLACK_PERCENT;
}

uint64_t space_to_spread_in(uint64_t payload_bytes)
{
    return SEGMENTS_TO_SPREAD_IN * min64(payload_bytes / POOL_PER_SEGMENT, SEGMENT_BYTES);
}

/* Returns the payload that would fit on the usable members if they held no segments. */
static uint64_t payload_if_emptied(struct store *store, struct estimate estimate,
                                   const struct pool_shape *shape)
{
    for_each_bit (slot, estimate.usable)
        estimate_assume_freed(&estimate, slot, meta_disk_counters(store->meta, slot)[USED_BYTES]);
    return estimate_payload(&estimate, shape, USER_RULES);
}

static uint64_t typical_segment_bytes(const struct estimate *estimate,
                                      const struct pool_shape *shape)
{
    uint64_t width = min64(count_bits(estimate->usable), estimate_widest(shape));
    uint64_t data_columns = max64(saturating_sub(width, shape->parity), 1);
    uint64_t segment_bytes = SEGMENT_BYTES;
    for_each_bit (slot, estimate->usable)
        segment_bytes = min64(segment_bytes, estimate->disks[slot].shard_bytes * data_columns);
    return segment_bytes;
}

/* Tells whether half of the disk's metadata reserve is gone. */
static bool is_low(const struct disk_space *disk)
{
    return disk->free_bytes < disk->cleaner_reserve_bytes + disk->metadata_reserve_bytes / 2;
}

/* Tells whether a disk is low, and cannot have been filled by the pool. */
static bool was_filled_from_outside(struct store *store, unsigned slot,
                                    const struct disk_space *disk)
{
    if (!is_low(disk))
        return false;
    /* sdfs never takes a disk this low itself. */
    if (disk->free_bytes < disk->metadata_reserve_bytes / 4)
        return true;
    bool has_shards = meta_disk_counters(store->meta, slot)[USED_BYTES] != 0;
    return !has_shards && meta_file_bytes(store->meta) < disk->size_bytes / 8;
}

struct space_totals space_totals(struct store *store)
{
    const struct pool_shape *shape = &store->members->root.shape;
    struct estimate estimate;
    make_estimate(store, IGNORE_RESERVATIONS, &estimate);
    uint64_t clean_bytes = estimate_payload(&estimate, shape, USER_RULES);
    uint64_t placed_bytes = clean_bytes + meta_counters(store->meta)[CAPACITY_BYTES];
    /* With so few disks, a segment that moved would lack a shard. */
    uint64_t best_bytes = 0;
    if (estimate_stand_ins(&estimate, shape) == 0)
        best_bytes = payload_if_emptied(store, estimate, shape);
    struct space_totals totals = {
        .payload_bytes = max64(best_bytes, placed_bytes),
        .misplaced_bytes = saturating_sub(best_bytes, placed_bytes),
        .clean_bytes = clean_bytes,
        .segment_bytes = typical_segment_bytes(&estimate, shape),
        .usable = estimate.usable,
    };
    /* A run in flight may be counted twice, and other data must not get the blame for that. */
    struct estimate without_runs;
    make_estimate(store, IGNORE_RUNS, &without_runs);
    for_each_bit (slot, estimate.usable) {
        if (estimate_room(&estimate, slot, USER_RULES) < sector_bytes(FEWEST_ROWS))
            totals.full |= bit(slot);
        if (was_filled_from_outside(store, slot, &without_runs.disks[slot]))
            totals.filled_from_outside |= bit(slot);
        else if (is_low(&estimate.disks[slot]))
            totals.metadata_low |= bit(slot);
    }
    return totals;
}

uint64_t space_for_cleaner(struct store *store, struct stream_rules rules)
{
    struct estimate estimate;
    make_estimate(store, IGNORE_RESERVATIONS, &estimate);
    return estimate_payload(&estimate, &store->members->root.shape, rules);
}

bool space_has_better_place(struct store *store, const struct segment *segment)
{
    unsigned widest = estimate_widest(&store->members->root.shape);
    unsigned width = segment->record.shape.width;
    struct estimate estimate;
    make_estimate(store, IGNORE_RESERVATIONS, &estimate);
    if (width > widest)
        return true;

    /* A segment can be widened by any other disk with room for a shard. */
    uint64_t shard_bytes = sector_bytes(segment->rows);
    uint64_t wanted_room = shard_bytes;
    if (width == widest) {
        /* A disk that takes over a shard must still have more room than the one that gave it up. */
        uint64_t least_room = UINT64_MAX;
        for_each_bit (slot, segment_disks(segment))
            least_room = min64(least_room, estimate_room(&estimate, slot, USER_RULES));
        wanted_room = least_room + 2 * shard_bytes;
    }
    for_each_bit (slot, estimate.usable & ~segment_disks(segment))
        if (estimate_room(&estimate, slot, USER_RULES) > wanted_room)
            return true;
    return false;
}

uint64_t space_if_rewritten(struct store *store, const struct pool_shape *shape, uint64_t without)
{
    struct estimate estimate;
    make_estimate(store, IGNORE_RESERVATIONS, &estimate);
    estimate_assume_unusable(&estimate, without);
    return space_less_slack(payload_if_emptied(store, estimate, shape));
}

uint64_t space_for_shards(struct store *store, struct disk *disk)
{
    struct space_info space = disk_health(disk).space;
    uint64_t metadata_bytes = meta_file_bytes(store->meta) * root_copies(&store->members->root);
    uint64_t reserve_bytes = estimate_metadata_reserve_bytes(space.size_bytes);
    return saturating_sub(space.free_bytes, metadata_bytes + reserve_bytes);
}

uint64_t space_of_new_pool(const struct members *members)
{
    uint64_t present = members_present(members);
    uint64_t promised_bytes[MAX_DISKS] = {0};
    for_each_bit (slot, present)
        promised_bytes[slot] = pages_file_bytes(1) * root_copies(&members->root);
    struct estimate estimate;
    estimate_members(members, present, promised_bytes, &estimate);
    return space_less_slack(estimate_payload(&estimate, &members->root.shape, USER_RULES));
}

/* ---- New segments ---- */

static bool is_for_user(struct stream_rules rules)
{
    return rules.reserve_on == 0 && rules.avoid == 0;
}

/* Tells whether some of the members that a segment would leave out for lack of room may have more
 * than they seem to. A run in flight counts twice from when it lands until it is collected. */
static bool may_be_stale_estimate(const struct space_ledger *ledger, struct stream_rules rules,
                                  uint64_t left_out)
{
    /* One of several equal disks can seem to fill before the others. A user's write can commit and
     * try again, so it believes only what was measured at rest. */
    if (is_for_user(rules))
        return (left_out & ~ledger->full_at_rest) != 0;
    for_each_bit (slot, left_out & rules.reserve_on)
        if (ledger->queued_bytes[slot] > 0)
            return true;
    return false;
}

/* Returns rules that avoid all but the preferred members, unless one of those has failed or is
 * surely full. */
static struct stream_rules keep_to_preferred(const struct space_ledger *ledger,
                                             const struct estimate *estimate,
                                             struct stream_rules rules)
{
    if (rules.prefer == 0)
        return rules;
    for_each_bit (slot, rules.prefer) {
        bool full = estimate_room(estimate, slot, rules) < sector_bytes(FEWEST_ROWS);
        bool usable = has_bit(estimate->usable, slot);
        if (!usable || (full && !may_be_stale_estimate(ledger, rules, bit(slot))))
            return rules;
    }
    rules.avoid |= ~rules.prefer;
    return rules;
}

/* Returns up to `count` members that cannot take data now, but are expected to in the end. */
static uint64_t choose_stand_ins(const struct root *root, uint64_t usable, unsigned count)
{
    uint64_t stand_ins = 0;
    for_each_bit (slot, intent_data_takers(root) & ~usable)
        if (count_bits(stand_ins) < count)
            stand_ins |= bit(slot);
    return stand_ins;
}

static void assign_columns(uint64_t set, uint64_t rotation, uint8_t slots[MAX_WIDTH])
{
    unsigned width = count_bits(set);
    unsigned column = (unsigned)(rotation % width);
    for_each_bit (slot, set) {
        slots[column] = (uint8_t)slot;
        column = (column + 1) % width;
    }
}

/* Returns the rows of a segment whose shards are to be about that large. If it has room for a full
 * run it gets a whole number of them, which is rounded up from three quarters. */
static unsigned row_limit_for(const struct stripe_shape *shape, uint64_t shard_bytes)
{
    uint64_t bytes = min64(shard_bytes, SEGMENT_BYTES / shape_data_columns(shape));
    unsigned rows = (unsigned)(bytes / SECTOR_BYTES);
    unsigned full_run_rows = (unsigned)max64(STRIPES_IN_FULL_RUN * shape->rows, 1);
    if (rows < full_run_rows)
        return rows;
    unsigned full_runs = (rows + full_run_rows / 4) / full_run_rows;
    return full_runs * full_run_rows;
}

int space_plan_segment(struct store *store, struct stream_rules rules, uint64_t rotation,
                       struct segment_plan *plan)
{
    const struct root *root = &store->members->root;
    struct estimate estimate;
    make_estimate(store, COUNT_RESERVATIONS, &estimate);
    unsigned widest = estimate_widest(&root->shape);
    rules = keep_to_preferred(store->space, &estimate, rules);
    uint64_t chosen = estimate_roomiest(&estimate, rules, widest, rotation);
    uint64_t left_out = estimate.usable & ~chosen & ~rules.avoid;
    bool narrow = count_bits(chosen) < widest && left_out != 0;
    if (narrow && may_be_stale_estimate(store->space, rules, left_out))
        return -ENOSPC;
    if (is_for_user(rules))
        store->space->full_at_rest &= estimate_nearly_full(&estimate, &root->shape);
    if (chosen == 0)
        return -ENOSPC;

    uint64_t shard_bytes = SEGMENT_BYTES;
    for_each_bit (slot, chosen) {
        shard_bytes = min64(shard_bytes, estimate.disks[slot].shard_bytes);
        /* A narrow segment costs more parity and leaves the disks uneven, which breeds more of
         * them. So it takes only the room that there is, and not what the cleaner frees later. */
        if (narrow)
            shard_bytes = min64(shard_bytes, estimate_room(&estimate, slot, rules));
    }

    chosen |= choose_stand_ins(root, estimate.usable, estimate_stand_ins(&estimate, &root->shape));
    unsigned width = count_bits(chosen);
    if (width <= root->shape.parity)
        return -ENOSPC;
    assign_columns(chosen, rotation, plan->slots);
    plan->shape = shape_for_width(&root->shape, width);
    plan->row_limit = row_limit_for(&plan->shape, shard_bytes);
    return 0;
}

unsigned space_rows_left(struct store *store, struct stream_rules rules,
                         const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    struct estimate estimate;
    make_estimate(store, COUNT_RESERVATIONS, &estimate);
    uint64_t room = SEGMENT_BYTES;
    for (unsigned column = 0; column < record->shape.width; column++)
        if (!has_bit(record->incomplete, column))
            room = min64(room, estimate_room(&estimate, record->slots[column], rules));
    return (unsigned)(room / SECTOR_BYTES);
}
