/* estimate.c: the arithmetic of free space. */
#include "fs/store/estimate.h"

#include "fs/base/bytes.h"
#include "fs/members/intent.h"

#define SMALLEST_SHARD_BYTES (128 * KIB)
#define LARGEST_SHARD_BYTES (64 * MIB)
#define SMALLEST_METADATA_RESERVE_BYTES MIB
#define LARGEST_METADATA_RESERVE_BYTES GIB
enum {
    /* Within the bounds above, a disk is this many times the size of each. */
    DISK_PER_SHARD = 64,
    DISK_PER_METADATA_RESERVE = 256,

    SHARDS_IN_CLEANER_RESERVE = 2
};

static uint64_t clamp(uint64_t value, uint64_t least, uint64_t most)
{
    return min64(max64(value, least), most);
}

uint64_t estimate_metadata_reserve_bytes(uint64_t disk_size_bytes)
{
    return clamp(disk_size_bytes / DISK_PER_METADATA_RESERVE, SMALLEST_METADATA_RESERVE_BYTES,
                 LARGEST_METADATA_RESERVE_BYTES);
}

static struct disk_space divide_disk(uint64_t size_bytes, uint64_t free_bytes)
{
    uint64_t shard_bytes =
        clamp(size_bytes / DISK_PER_SHARD, SMALLEST_SHARD_BYTES, LARGEST_SHARD_BYTES);
    return (struct disk_space){
        .size_bytes = size_bytes,
        .free_bytes = free_bytes,
        .shard_bytes = shard_bytes,
        .metadata_reserve_bytes = estimate_metadata_reserve_bytes(size_bytes),
        .cleaner_reserve_bytes = SHARDS_IN_CLEANER_RESERVE * shard_bytes,
    };
}

void estimate_members(const struct members *members, uint64_t set, const uint64_t *promised_bytes,
                      struct estimate *out)
{
    struct disk_health health[MAX_DISKS];
    uint64_t devices[MAX_DISKS];
    uint64_t takers = intent_data_takers(&members->root) & ~members->uncommitted;
    out->usable = 0;
    for_each_bit (slot, set) {
        health[slot] = disk_health(members->slots[slot].disk);
        devices[slot] = disk_info(members->slots[slot].disk)->device;
        if (!health[slot].write_error && has_bit(takers, slot))
            out->usable |= bit(slot);
    }

    /* The members on one device share its latest measurement, and all that is promised to it. */
    for_each_bit (slot, set) {
        uint64_t on_device = 0;
        uint64_t taken_bytes = 0;
        unsigned latest = slot;
        for_each_bit (other, set) {
            if (devices[other] != devices[slot])
                continue;
            on_device |= bit(other);
            taken_bytes += promised_bytes[other];
            if (health[other].space_order > health[latest].space_order)
                latest = other;
        }
        const struct space_info *device = &health[latest].space;
        uint64_t sharers = max64(count_bits(on_device & out->usable), 1);
        uint64_t free_bytes = saturating_sub(device->free_bytes, taken_bytes);
        out->disks[slot] = divide_disk(device->size_bytes / sharers, free_bytes / sharers);
    }
}

void estimate_assume_full(struct estimate *estimate, unsigned slot)
{
    estimate->disks[slot].free_bytes = 0;
}

void estimate_assume_freed(struct estimate *estimate, unsigned slot, uint64_t bytes)
{
    estimate->disks[slot].free_bytes += bytes;
}

void estimate_assume_taken(struct estimate *estimate, unsigned slot, uint64_t bytes)
{
    estimate->disks[slot].free_bytes = saturating_sub(estimate->disks[slot].free_bytes, bytes);
}

void estimate_assume_unusable(struct estimate *estimate, uint64_t set)
{
    estimate->usable &= ~set;
}

void estimate_assume_whole_reserves(struct estimate *estimate)
{
    for_each_bit (slot, estimate->usable) {
        struct disk_space *disk = &estimate->disks[slot];
        uint64_t reserve_bytes = disk->metadata_reserve_bytes + disk->cleaner_reserve_bytes;
        disk->free_bytes = max64(disk->free_bytes, reserve_bytes);
    }
}

uint64_t estimate_room(const struct estimate *estimate, unsigned slot, struct stream_rules rules)
{
    if (!has_bit(estimate->usable, slot) || has_bit(rules.avoid, slot))
        return 0;
    const struct disk_space *disk = &estimate->disks[slot];
    if (has_bit(rules.reserve_on, slot))
        return saturating_sub(disk->free_bytes, disk->metadata_reserve_bytes / 2);
    return saturating_sub(disk->free_bytes,
                          disk->metadata_reserve_bytes + disk->cleaner_reserve_bytes);
}

unsigned estimate_widest(const struct pool_shape *shape)
{
    return shape->width != 0 ? shape->width : MAX_WIDTH;
}

unsigned estimate_stand_ins(const struct estimate *estimate, const struct pool_shape *shape)
{
    return (unsigned)saturating_sub(shape->parity + 1, count_bits(estimate->usable));
}

/* Returns the most rows that can be laid across `width` of the disks in `set` at a time, when each
 * has room for its `rows`. A disk can hold only one column of a row, so room above that level is of
 * no use. The level is lowered until the disks below it can fill their columns. */
static uint64_t rows_at_width(const uint64_t rows[MAX_DISKS], uint64_t set, unsigned width)
{
    uint64_t level = UINT64_MAX;
    for (;;) {
        /* A disk above the level is in every segment, and the others share the other columns. */
        uint64_t shared_rows = 0;
        uint64_t shared_columns = width;
        for_each_bit (slot, set) {
            if (rows[slot] > level)
                shared_columns--;
            else
                shared_rows += rows[slot];
        }
        if (shared_columns == 0 || shared_rows / shared_columns >= level)
            return level;
        level = shared_rows / shared_columns;
    }
}

/* It fills the disks as writers would: as wide as it can, and narrower as disks run out. */
uint64_t estimate_payload(const struct estimate *estimate, const struct pool_shape *shape,
                          struct stream_rules rules)
{
    uint64_t rows[MAX_DISKS];
    for_each_bit (slot, estimate->usable)
        rows[slot] = estimate_room(estimate, slot, rules) / SECTOR_BYTES;

    unsigned stand_ins = estimate_stand_ins(estimate, shape);
    uint64_t with_room = estimate->usable;
    uint64_t payload_bytes = 0;
    for (;;) {
        for_each_bit (slot, with_room)
            if (rows[slot] < FEWEST_ROWS)
                with_room &= ~bit(slot);
        unsigned width = (unsigned)min64(count_bits(with_room), estimate_widest(shape));
        if (width == 0 || width + stand_ins <= shape->parity)
            return payload_bytes;

        uint64_t level = rows_at_width(rows, with_room, width);
        struct stripe_shape stripe = shape_for_width(shape, width + stand_ins);
        payload_bytes += shape_payload_bytes(&stripe, level);
        for_each_bit (slot, with_room)
            rows[slot] = saturating_sub(rows[slot], level);
    }
}

/* Returns the member with the most room outside `chosen`, or NO_SLOT if all of those are full. */
static unsigned next_roomiest(const struct estimate *estimate, struct stream_rules rules,
                              uint64_t chosen, uint64_t rotation)
{
    unsigned slot_count = 0;
    for_each_bit (slot, estimate->usable)
        slot_count = slot + 1;

    unsigned best = NO_SLOT;
    uint64_t best_room = sector_bytes(FEWEST_ROWS) - 1;
    /* The first among equals wins, so directories on one device take turns as the start rotates. */
    for (unsigned i = 0; i < slot_count; i++) {
        unsigned slot = (unsigned)((i + rotation) % slot_count);
        if (has_bit(chosen, slot))
            continue;
        uint64_t room = estimate_room(estimate, slot, rules);
        if (room > best_room) {
            best = slot;
            best_room = room;
        }
    }
    return best;
}

uint64_t estimate_roomiest(const struct estimate *estimate, struct stream_rules rules,
                           unsigned most, uint64_t rotation)
{
    uint64_t chosen = 0;
    while (count_bits(chosen) < most) {
        unsigned slot = next_roomiest(estimate, rules, chosen, rotation);
        if (slot == NO_SLOT)
            break;
        chosen |= bit(slot);
    }
    return chosen;
}

uint64_t estimate_nearly_full(const struct estimate *estimate, const struct pool_shape *shape)
{
    struct stripe_shape narrowest = shape_for_width(shape, shape->parity + 1);
    uint64_t nearly_full = 0;
    for_each_bit (slot, estimate->usable) {
        uint64_t rows = estimate_room(estimate, slot, USER_RULES) / SECTOR_BYTES;
        /* The factor of two allows for short runs, which spend more on parity. */
        if (shape_payload_bytes(&narrowest, rows) < 2 * STORE_LARGEST_WRITE_BYTES)
            nearly_full |= bit(slot);
    }
    return nearly_full;
}
