/* space.c: works out free space, and chooses the disks for new segments. */
#include "fs/store/space.h"

#include <errno.h>

#include "fs/store/store_private.h"

/* Each segment costs every disk a seek to start and one to flush. */
#define SEGMENT_BYTES (256 * MIB)
#define LARGEST_SHARD_BYTES (64 * MIB)
enum {
    MEASURE_EVERY_MS = 250,
    MEASURE_TIMEOUT_MS = 100,
    FEWEST_ROWS = 8,
    SLACK_PERCENT = 2
};

/* Directories on one device each get an equal share of it. */
struct disk_space {
    uint64_t size_bytes, free_bytes, shard_bytes, metadata_reserve, cleaner_reserve;
};

struct survey {
    uint64_t usable;
    struct disk_space disks[MAX_DISKS];
};

static struct disk_space reserves_for(uint64_t size_bytes, uint64_t free_bytes)
{
    uint64_t shard = min64(max64(size_bytes / 64, 128 * KIB), LARGEST_SHARD_BYTES);
    return (struct disk_space){size_bytes, free_bytes, shard,
                               min64(max64(size_bytes / 256, MIB), GIB), 2 * shard};
}

static uint64_t room_for_users(const struct disk_space *disk)
{
    return saturating_sub(disk->free_bytes, disk->metadata_reserve + disk->cleaner_reserve);
}

static uint64_t room_under(const struct survey *survey, unsigned slot, struct stream_rules rules)
{
    const struct disk_space *disk = &survey->disks[slot];
    if (!(survey->usable & bit(slot)) || rules.avoid & bit(slot))
        return 0;
    return rules.reserve_on & bit(slot)
               ? saturating_sub(disk->free_bytes, disk->metadata_reserve / 2)
               : room_for_users(disk);
}

/* `promised` is what each member is about to be sent. */
static void survey_members(const struct members *members, uint64_t set, const uint64_t *promised,
                           struct survey *out)
{
    struct disk_health health[MAX_DISKS];
    uint64_t devices[MAX_DISKS];
    out->usable = 0;
    for_each_bit (slot, set) {
        health[slot] = disk_health(members->slots[slot].disk);
        devices[slot] = disk_info(members->slots[slot].disk)->device;
        if (!health[slot].write_error && !members->root.members[slot].leaving)
            out->usable |= bit(slot) & ~members->uncommitted;
    }
    for_each_bit (slot, set) {
        uint64_t sharers = 0, taken = 0;
        unsigned latest = slot;
        for_each_bit (other, set) {
            if (devices[other] != devices[slot])
                continue;
            sharers += out->usable >> other & 1;
            taken += promised[other];
            latest = health[other].space_order > health[latest].space_order ? other : latest;
        }
        sharers = max64(sharers, 1);
        out->disks[slot] =
            reserves_for(health[latest].space.size_bytes / sharers,
                         saturating_sub(health[latest].space.free_bytes, taken) / sharers);
    }
}

static void survey_store(struct store *store, bool with_open_runs, struct survey *out)
{
    const struct members *members = store->members;
    uint64_t set = members->writing ? members->writing : members_present(members);
    uint64_t promised[MAX_DISKS] = {0}, pages_bytes = meta_file_bytes(store->meta);
    uint64_t committed_bytes = pages_file_bytes(members->root.tree.page_count);
    unsigned copies = root_copies(&members->root);

    for_each_bit (slot, set) {
        promised[slot] =
            store->queued_disk_bytes[slot] + (with_open_runs ? store->filling_bytes[slot] : 0);
        for (unsigned copy = 0; copy < copies; copy++)
            promised[slot] += saturating_sub(
                pages_bytes,
                copy < members->root.members[slot].complete_copies ? committed_bytes : 0);
    }
    survey_members(members, set, promised, out);
    /* A quota refuses writes while the filesystem still shows room. */
    for_each_bit (slot, set)
        if (store->refused_until_ms[slot] && host_ms(store->host) < store->refused_until_ms[slot])
            out->disks[slot].free_bytes = 0;
}

static unsigned widest(const struct pool_shape *shape)
{
    return shape->width ? shape->width : MAX_WIDTH;
}

/* With too few disks working for even one data column, missing ones stand in until a repair. */
static unsigned stand_ins_needed(const struct pool_shape *shape, uint64_t usable)
{
    return (unsigned)saturating_sub(shape->parity + 1, count_bits(usable));
}

/* The most rows that `width` disks at a time can take, given each disk's `rows`. */
static uint64_t rows_at_width(const uint64_t rows[MAX_DISKS], uint64_t set, unsigned width)
{
    uint64_t level = UINT64_MAX;
    for (;;) {
        /* A disk above the level is in every segment, and the others share what is left. */
        uint64_t sum = 0, columns = width;
        for_each_bit (slot, set) {
            sum += rows[slot] > level ? 0 : rows[slot];
            columns -= rows[slot] > level;
        }
        if (columns == 0 || sum / columns >= level)
            return level;
        level = sum / columns;
    }
}

static uint64_t payload_for(const struct pool_shape *shape, uint64_t usable,
                            uint64_t rows[MAX_DISKS])
{
    unsigned stand_ins = stand_ins_needed(shape, usable);
    uint64_t payload = 0;
    for (;;) {
        for_each_bit (slot, usable)
            usable &= rows[slot] < FEWEST_ROWS ? ~bit(slot) : ~0ULL;
        unsigned width = (unsigned)min64(count_bits(usable), widest(shape));
        if (width == 0 || width + stand_ins <= shape->parity)
            return payload;
        uint64_t level = rows_at_width(rows, usable, width);
        struct stripe_shape stripe = shape_for_width(shape, width + stand_ins);
        payload += shape_payload_bytes(&stripe, level);
        for_each_bit (slot, usable)
            rows[slot] = saturating_sub(rows[slot], level);
    }
}

static uint64_t payload_under(const struct survey *survey, const struct pool_shape *shape,
                              struct stream_rules rules)
{
    uint64_t rows[MAX_DISKS];
    for_each_bit (slot, survey->usable)
        rows[slot] = room_under(survey, slot, rules) / SECTOR_BYTES;
    return payload_for(shape, survey->usable, rows);
}

/* Cleaning a pool whose every byte is alive gains nothing, so a little is kept back. */
static uint64_t less_slack(uint64_t bytes)
{
    return bytes - bytes / 100 * SLACK_PERCENT;
}

struct space_totals space_totals(struct store *store)
{
    const struct pool_shape *shape = &store->members->root.shape;
    struct survey survey;
    survey_store(store, false, &survey);
    struct space_totals totals = {
        .clean_bytes = payload_under(&survey, shape, (struct stream_rules){0}),
        .segment_bytes = SEGMENT_BYTES,
        .usable = survey.usable,
    };
    totals.limit_bytes =
        less_slack(totals.clean_bytes + meta_counters(store->meta)[CAPACITY_BYTES]);
    uint64_t data_columns =
        max64(1, saturating_sub(min64(count_bits(survey.usable), widest(shape)), shape->parity));
    for_each_bit (slot, survey.usable) {
        const struct disk_space *disk = &survey.disks[slot];
        totals.segment_bytes = min64(totals.segment_bytes, disk->shard_bytes * data_columns);
        if (room_for_users(disk) < FEWEST_ROWS * SECTOR_BYTES)
            totals.full |= bit(slot);
        if (disk->free_bytes >= disk->cleaner_reserve + disk->metadata_reserve / 2)
            continue;
        bool holds_little = meta_disk_counters(store->meta, slot)[USED_BYTES] == 0 &&
                            meta_file_bytes(store->meta) < disk->size_bytes / 8;
        /* sdfs never takes a disk this low itself. */
        if (disk->free_bytes < disk->metadata_reserve / 4 || holds_little)
            totals.filled_from_outside |= bit(slot);
        else
            totals.metadata_low |= bit(slot);
    }
    return totals;
}

uint64_t space_for_cleaner(struct store *store, struct stream_rules rules)
{
    struct survey survey;
    survey_store(store, false, &survey);
    return payload_under(&survey, &store->members->root.shape, rules);
}

bool space_has_better_place(struct store *store, const struct segment *segment)
{
    const struct pool_shape *shape = &store->members->root.shape;
    unsigned width = segment->record.shape.width;
    uint64_t tightest = UINT64_MAX, shard_bytes = (uint64_t)segment->rows * SECTOR_BYTES;
    struct survey survey;
    survey_store(store, false, &survey);
    for_each_bit (slot, segment_disks(segment))
        tightest = min64(tightest, room_under(&survey, slot, (struct stream_rules){0}));
    for_each_bit (slot, survey.usable & ~segment_disks(segment))
        if (room_for_users(&survey.disks[slot]) >
            (width < widest(shape) ? shard_bytes : tightest + 2 * shard_bytes))
            return true;
    return width > widest(shape);
}

uint64_t space_if_rewritten(struct store *store, const struct pool_shape *shape, uint64_t without)
{
    struct survey survey;
    survey_store(store, false, &survey);
    survey.usable &= ~without;
    for_each_bit (slot, survey.usable)
        survey.disks[slot].free_bytes += meta_disk_counters(store->meta, slot)[USED_BYTES];
    return less_slack(payload_under(&survey, shape, (struct stream_rules){0}));
}

uint64_t space_for_shards(struct store *store, struct disk *disk)
{
    struct space_info space = disk_health(disk).space;
    return saturating_sub(space.free_bytes,
                          reserves_for(space.size_bytes, 0).metadata_reserve +
                              meta_file_bytes(store->meta) * root_copies(&store->members->root));
}

uint64_t space_of_new_pool(const struct members *members)
{
    uint64_t promised[MAX_DISKS] = {0};
    struct survey survey;
    for_each_bit (slot, members_present(members))
        promised[slot] = pages_file_bytes(1) * root_copies(&members->root);
    survey_members(members, members_present(members), promised, &survey);
    return less_slack(payload_under(&survey, &members->root.shape, (struct stream_rules){0}));
}

static uint64_t choose_roomiest(const struct survey *survey, struct stream_rules rules,
                                unsigned most, uint64_t rotation)
{
    uint64_t chosen = 0;
    while (count_bits(chosen) < most) {
        uint64_t best_room = FEWEST_ROWS * SECTOR_BYTES - 1, best = 0;
        /* Among equals, such as directories on one device, each takes its turn. */
        unsigned slots = 64 - (unsigned)__builtin_clzll(survey->usable | 1);
        for (unsigned i = 0; i < slots; i++) {
            unsigned slot = (unsigned)((i + rotation) % slots);
            uint64_t room = chosen & bit(slot) ? 0 : room_under(survey, slot, rules);
            best = room > best_room ? bit(slot) : best;
            best_room = max64(room, best_room);
        }
        if (!best)
            break;
        chosen |= best;
    }
    return chosen;
}

/* Gives the disks that one write could fill. A write that is refused part way is dropped whole,
 * which frees the room that it took, so such a disk might never be seen quite full. */
static uint64_t nearly_full_disks(const struct survey *survey, const struct pool_shape *shape)
{
    struct stripe_shape narrowest = shape_for_width(shape, shape->parity + 1);
    uint64_t nearly_full = 0;
    for_each_bit (slot, survey->usable) {
        uint64_t rows = room_for_users(&survey->disks[slot]) / SECTOR_BYTES;
        /* The factor of two allows for short runs, which spend more on parity. */
        if (shape_payload_bytes(&narrowest, rows) < 2 * STORE_LARGEST_WRITE_BYTES)
            nearly_full |= bit(slot);
    }
    return nearly_full;
}

/* A run in flight counts twice once it has landed, so a disk may have more room than it seems. */
static bool may_be_blurred(const struct store *store, const struct survey *survey,
                           struct stream_rules rules, uint64_t chosen)
{
    bool blurred = false;
    for_each_bit (slot, survey->usable & rules.reserve_on & ~rules.avoid & ~chosen)
        blurred |= store->queued_disk_bytes[slot] > 0;
    return blurred;
}

int space_place(struct store *store, struct stream_rules rules, uint64_t rotation,
                struct stripe_shape *shape, uint8_t slots[MAX_WIDTH], unsigned *row_limit)
{
    const struct root *root = &store->members->root;
    struct survey survey;
    survey_store(store, true, &survey);
    uint64_t chosen = choose_roomiest(&survey, rules, widest(&root->shape), rotation);
    uint64_t shard_bytes = SEGMENT_BYTES;
    /* A narrow segment costs more parity and leaves the disks uneven, which breeds more of them. So
     * it takes only the room that its disks have now, and not what the cleaner frees later. */
    bool narrow =
        count_bits(chosen) < widest(&root->shape) && survey.usable & ~chosen & ~rules.avoid;
    for_each_bit (slot, chosen) {
        shard_bytes = min64(shard_bytes, survey.disks[slot].shard_bytes);
        shard_bytes = narrow ? min64(shard_bytes, room_under(&survey, slot, rules)) : shard_bytes;
    }
    /* While runs are in flight, one of several equal disks can seem to fill before the others. */
    if (!rules.reserve_on && !rules.avoid) {
        if (narrow && survey.usable & ~chosen & ~store->settled_full)
            return -ENOSPC;
        store->settled_full &= nearly_full_disks(&survey, &root->shape);
    } else if (narrow && may_be_blurred(store, &survey, rules, chosen)) {
        return -ENOSPC;
    }

    unsigned stand_ins = chosen ? stand_ins_needed(&root->shape, survey.usable) : 0;
    for_each_bit (slot, root_members(root) & ~survey.usable) {
        if (stand_ins && !root->members[slot].leaving) {
            chosen |= bit(slot);
            stand_ins--;
        }
    }
    unsigned width = count_bits(chosen), column = (unsigned)(rotation % max64(width, 1));
    if (width <= root->shape.parity)
        return -ENOSPC;
    for_each_bit (slot, chosen)
        slots[column++ % width] = (uint8_t)slot;

    *shape = shape_for_width(&root->shape, width);
    unsigned full_run = (unsigned)max64(STRIPES_IN_FULL_RUN * shape->rows, 1);
    unsigned rows =
        (unsigned)(min64(shard_bytes, SEGMENT_BYTES / (width - shape->parity)) / SECTOR_BYTES);
    *row_limit = rows < full_run ? rows : (rows + full_run / 4) / full_run * full_run;
    return 0;
}

unsigned space_rows_left(struct store *store, struct stream_rules rules,
                         const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    struct survey survey;
    uint64_t bytes = SEGMENT_BYTES;
    survey_store(store, true, &survey);
    for (unsigned column = 0; column < record->shape.width; column++)
        if (!(record->incomplete & 1U << column))
            bytes = min64(bytes, room_under(&survey, record->slots[column], rules));
    return (unsigned)(bytes / SECTOR_BYTES);
}

void space_measure_at_rest(struct store *store)
{
    space_measure(store);
    struct survey survey;
    survey_store(store, false, &survey);
    store->settled_full = nearly_full_disks(&survey, &store->members->root.shape);
}

static void measure_disks(struct store *store, unsigned flags)
{
    struct disk_request *requests[MAX_DISKS];
    struct disk *disks[MAX_DISKS];
    uint64_t present = members_present(store->members);
    store->measured_ms = host_ms(store->host);

    for_each_bit (slot, present)
        disks[slot] = disk_hold(store->members->slots[slot].disk);
    mutex_unlock(store->lock);
    for_each_bit (slot, present) {
        struct disk_call call = {DISK_MEASURE, .flags = flags};
        bool slow = disk_health(disks[slot]).silent_ms > 1000;
        requests[slot] = slow ? NULL : disk_start(disks[slot], &call);
    }
    for_each_bit (slot, present) {
        (void)disk_poll(requests[slot], MEASURE_TIMEOUT_MS); /* a late answer still counts */
        disk_abandon(requests[slot]);
        disk_release(disks[slot]);
    }
    mutex_lock(store->lock);
}

void space_measure(struct store *store)
{
    measure_disks(store, DISK_FRESH);
}

bool space_measure_if_stale(struct store *store)
{
    if (host_ms(store->host) - store->measured_ms < MEASURE_EVERY_MS)
        return false;
    measure_disks(store, 0);
    return true;
}
