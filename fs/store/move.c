/* move.c: tries a move out on an estimate of the disks' room. */
#include "fs/store/move.h"

#include "fs/store/estimate.h"
#include "fs/store/space_private.h"
#include "fs/store/store_private.h"

enum {
    /* A gain of less than this share of the bytes that are moved may be only rounding. */
    LEAST_GAIN_SHARE = 100
};

static const struct stream_rules WITH_RESERVES = {.reserve_on = UINT64_MAX};

void move_add(struct move *move, const struct segment *segment)
{
    uint64_t live_bytes = segment->record.live_bytes;
    move->live_bytes += live_bytes;
    move->dead_bytes += saturating_sub(segment_capacity_bytes(segment), live_bytes);
    move->sources |= segment_disks(segment);
    for_each_bit (slot, segment_disks(segment))
        move->freed_bytes[slot] += sector_bytes(segment->rows);
}

/* The disks' room at the two ends of a move. */
struct trial {
    const struct pool_shape *shape;
    const struct move *move;
    struct estimate now;
    /* In these two, what a reserve already lacks is forgiven, since the move is not to blame. */
    struct estimate before, emptied; /* `emptied` has neither the segments nor their copy */
};

static void begin_trial(struct store *store, const struct move *move, struct trial *trial)
{
    trial->shape = &store->members->root.shape;
    trial->move = move;
    space_estimate_for_move(store, &trial->now);
    trial->before = trial->now;
    estimate_assume_whole_reserves(&trial->before);
    trial->emptied = trial->before;
    for_each_bit (slot, move->sources & trial->now.usable)
        estimate_assume_freed(&trial->emptied, slot, move->freed_bytes[slot]);
}

/* Returns what the copy takes from each of `disk_count` disks. It is rounded down, so that a full
 * segment is found to fit in the room that it frees. */
static uint64_t copy_shard_bytes(const struct trial *trial, unsigned disk_count)
{
    unsigned width = disk_count + estimate_stand_ins(&trial->now, trial->shape);
    struct stripe_shape stripe = shape_for_width(trial->shape, width);
    uint64_t stripe_bytes = shape_payload_bytes(&stripe, stripe.rows);
    return sector_bytes(trial->move->live_bytes * stripe.rows / stripe_bytes);
}

static unsigned fullest(const struct estimate *estimate, uint64_t set)
{
    unsigned found = lowest_bit(set);
    for_each_bit (slot, set)
        if (estimate_room(estimate, slot, USER_RULES) < estimate_room(estimate, found, USER_RULES))
            found = slot;
    return found;
}

/* Returns the `disk_count` disks that would have the most room left, among those that can take a
 * shard of the copy. Returns 0 if there are not so many. */
static uint64_t choose_disks(const struct trial *trial, unsigned disk_count,
                             enum reserve_use reserves)
{
    uint64_t shard_bytes = copy_shard_bytes(trial, disk_count);
    uint64_t able = 0;
    for_each_bit (slot, trial->now.usable) {
        uint64_t room_now = estimate_room(&trial->now, slot, WITH_RESERVES);
        bool fits_now = room_now >= shard_bytes + sector_bytes(FEWEST_ROWS);
        bool restores = estimate_room(&trial->emptied, slot, USER_RULES) >= shard_bytes;
        if (fits_now && (restores || reserves == SPEND_RESERVES))
            able |= bit(slot);
    }
    if (count_bits(able) < disk_count)
        return 0;
    while (count_bits(able) > disk_count)
        able &= ~bit(fullest(&trial->emptied, able));
    return able;
}

/* A tenth of each reserve is left for the short runs that commits cause. */
static bool fits_reserves(const struct trial *trial, uint64_t disks)
{
    uint64_t shard_bytes = copy_shard_bytes(trial, count_bits(disks));
    for_each_bit (slot, disks) {
        uint64_t reserve_bytes = estimate_room(&trial->now, slot, WITH_RESERVES) -
                                 estimate_room(&trial->now, slot, USER_RULES);
        if (shard_bytes > reserve_bytes / 10 * 9)
            return false;
    }
    return true;
}

static bool adds_capacity(const struct trial *trial, uint64_t disks)
{
    uint64_t shard_bytes = copy_shard_bytes(trial, count_bits(disks));
    struct estimate after = trial->emptied;
    for_each_bit (slot, disks)
        estimate_assume_taken(&after, slot, shard_bytes);
    uint64_t payload_before = estimate_payload(&trial->before, trial->shape, USER_RULES);
    uint64_t payload_after = estimate_payload(&after, trial->shape, USER_RULES);
    uint64_t gain_bytes = saturating_sub(payload_after, payload_before + trial->move->dead_bytes);
    return gain_bytes > trial->move->live_bytes / LEAST_GAIN_SHARE;
}

struct destination move_destination(struct store *store, const struct move *move,
                                    enum reserve_use reserves)
{
    struct trial trial;
    begin_trial(store, move, &trial);
    unsigned most = (unsigned)min64(count_bits(trial.now.usable), estimate_widest(trial.shape));
    unsigned fewest = trial.shape->parity + 1 - estimate_stand_ins(&trial.now, trial.shape);
    for (unsigned disk_count = most; disk_count >= fewest && disk_count > 0; disk_count--) {
        uint64_t disks = choose_disks(&trial, disk_count, reserves);
        if (disks == 0)
            continue;
        return (struct destination){
            .disks = disks,
            .fits_reserves = fits_reserves(&trial, disks),
            .adds_capacity = adds_capacity(&trial, disks),
        };
    }
    return (struct destination){0};
}
