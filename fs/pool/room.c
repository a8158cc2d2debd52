/* room.c: caches the store's space totals, and decides whether a change fits. */
#include "fs/pool/room.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/commit.h"
#include "fs/pool/state.h"

enum {
    CLEANING_ATTEMPTS = 3,
    /* A gain of less than this share of the pool is not worth spreading for. It is half of the
     * slack that is never promised, so what is promised fits without it. */
    LEAST_SPREAD_SHARE = 100
};

/* The part of the gain from spreading that the cleaner could not get, and how things stood then. */
struct forgone {
    uint64_t gain_bytes; /* it is at most the `misplaced_bytes` of the totals */
    uint64_t usable, clean_bytes, payload_bytes;
};

struct room {
    struct space_totals totals;
    bool totals_are_valid;
    /* These three are as they were when the totals were computed. */
    uint64_t totals_checkpoint, totals_metadata_bytes, totals_capacity_bytes;
    struct forgone forgone;
    bool reported_nearly_full;
    uint64_t reported_filled; /* the members that have been named as crowding the pool out */
    room_reclaimer *reclaim;
    void *reclaimer_context;
};

struct room *room_new(void)
{
    return calloc(1, sizeof(struct room));
}

/* Returns the most live data that the pool can hold. */
static uint64_t live_limit_bytes(const struct room *room)
{
    return space_less_slack(room->totals.payload_bytes - room->forgone.gain_bytes);
}

/* Moves that were impossible may work with other disks, or with more room on the same ones. */
static void reconsider_forgone(struct room *room)
{
    const struct space_totals *totals = &room->totals;
    struct forgone *forgone = &room->forgone;
    forgone->gain_bytes = min64(forgone->gain_bytes, totals->misplaced_bytes);
    forgone->clean_bytes = min64(forgone->clean_bytes, totals->clean_bytes);
    bool has_more_room = totals->clean_bytes >= forgone->clean_bytes + totals->segment_bytes ||
                         totals->payload_bytes >= forgone->payload_bytes + totals->segment_bytes;
    if (totals->usable != forgone->usable || has_more_room)
        forgone->gain_bytes = 0;
}

/* A disk that something else has filled may drop out at the next commit. More changes are accepted
 * only if the pool could go on without it. */
static bool can_commit_more(struct pool *pool)
{
    uint64_t filled = pool->room->totals.filled_from_outside;
    if (filled == 0)
        return true;
    struct problem unused;
    uint64_t others = pool->members->writing & ~filled;
    return members_check_quorum(pool->members, others, QUORUM_TO_CONTINUE, &unused) == 0;
}

static bool is_crowded_out(struct pool *pool)
{
    const struct space_totals *totals = &pool->room->totals;
    if (totals->filled_from_outside == 0 || !pool_is_writable(pool))
        return false;
    unsigned others = count_bits(totals->usable & ~totals->filled_from_outside);
    return others <= pool->members->root.shape.parity || !can_commit_more(pool);
}

static void warn_if_crowded_out(struct pool *pool)
{
    struct room *room = pool->room;
    uint64_t to_blame = is_crowded_out(pool) ? room->totals.filled_from_outside : 0;
    for_each_bit (slot, to_blame & ~room->reported_filled) {
        const char *path = pool->members->slots[slot].path;
        host_report(pool->host, EVENT_NEARLY_FULL, path,
                    "other data has filled %s, and too few disks have room for the pool to take "
                    "new files%s",
                    path, host_advice(pool->host, TROUBLE_CROWDED_OUT));
    }
    room->reported_filled = to_blame;
}

/* It warns at 95% full, and again only after the pool has been back at 90%. */
static void warn_if_nearly_full(struct pool *pool)
{
    struct room *room = pool->room;
    uint64_t limit_bytes = live_limit_bytes(room);
    uint64_t free_bytes = saturating_sub(limit_bytes, pool->counters[LIVE_BYTES]);
    uint64_t low_bytes = room->reported_nearly_full ? limit_bytes / 10 : limit_bytes / 20;
    /* A pool whose disks have all failed has no room, but deleting files would not help it. */
    bool takes_data = pool_is_writable(pool) && room->totals.usable != 0;
    bool nearly_full = takes_data && free_bytes < low_bytes;
    if (nearly_full && !room->reported_nearly_full)
        host_report(pool->host, EVENT_NEARLY_FULL, NULL, "the pool is more than 95%% full%s",
                    host_advice(pool->host, TROUBLE_NEARLY_FULL));
    room->reported_nearly_full = nearly_full;
}

const struct space_totals *room_totals(struct pool *pool)
{
    struct room *room = pool->room;
    ASSERT(holds_pool_lock(pool));
    uint64_t checkpoint = commit_durable_checkpoint(pool);
    uint64_t metadata_bytes = meta_file_bytes(pool->meta);
    uint64_t capacity_bytes = pool->counters[CAPACITY_BYTES];
    if (room->totals_are_valid && room->totals_checkpoint == checkpoint &&
        room->totals_metadata_bytes == metadata_bytes &&
        room->totals_capacity_bytes == capacity_bytes)
        return &room->totals;

    room->totals = space_totals(pool->store);
    room->totals_are_valid = true;
    room->totals_checkpoint = checkpoint;
    room->totals_metadata_bytes = metadata_bytes;
    room->totals_capacity_bytes = capacity_bytes;
    reconsider_forgone(room);
    warn_if_crowded_out(pool);
    if (!is_crowded_out(pool))
        warn_if_nearly_full(pool);
    return &room->totals;
}

void room_invalidate(struct pool *pool)
{
    pool->room->totals_are_valid = false;
}

void room_measure_if_stale(struct pool *pool)
{
    bool measured = space_measure_if_stale(pool->store);
    if (measured)
        room_invalidate(pool);
}

uint64_t room_free_bytes(struct pool *pool)
{
    if (room_is_crowded_out(pool))
        return 0;
    return saturating_sub(live_limit_bytes(pool->room), pool->counters[LIVE_BYTES]);
}

bool room_is_crowded_out(struct pool *pool)
{
    (void)room_totals(pool); /* This brings them up to date. */
    return is_crowded_out(pool);
}

bool room_needs_spreading(struct pool *pool)
{
    const struct space_totals *totals = room_totals(pool);
    uint64_t gain_bytes = totals->misplaced_bytes - pool->room->forgone.gain_bytes;
    return gain_bytes > 0 && gain_bytes >= totals->payload_bytes / LEAST_SPREAD_SHARE;
}

void room_forgo_spreading(struct pool *pool)
{
    const struct space_totals *totals = room_totals(pool);
    pool->room->forgone = (struct forgone){
        .gain_bytes = totals->misplaced_bytes,
        .usable = totals->usable,
        .clean_bytes = totals->clean_bytes,
        .payload_bytes = totals->payload_bytes,
    };
}

/* Runs in flight and segments about to be deleted make the free space an estimate. After a commit
 * there are none of either. */
static int measure_exactly(struct pool *pool)
{
    int result = pool_commit(pool);
    space_measure_at_rest(pool->store);
    room_invalidate(pool);
    return result;
}

int room_make(struct pool *pool, uint64_t bytes)
{
    struct room *room = pool->room;
    TRY(measure_exactly(pool));
    const struct space_totals *totals = room_totals(pool);
    if (!room->reclaim)
        return totals->clean_bytes >= bytes && totals->metadata_low == 0 ? 0 : -ENOSPC;

    /* The totals assume that the disks fill evenly. A single write fills the roomiest ones to the
     * brim, which may strand nearly half of a little room on too few others. */
    int result = room->reclaim(room->reclaimer_context, ROOM_FOR_DATA, 2 * bytes);
    if (result == -ENOSPC && bytes > 0 && room->reclaim)
        return room->reclaim(room->reclaimer_context, ROOM_FOR_DATA, bytes);
    return result;
}

/* A segment can move only to a disk that has room, so writers must not take the last of it while
 * some of what they were promised depends on spreading. Each then has the cleaner gain twice what
 * it takes, so that no single write waits for all of the room. */
static int keep_room_to_spread_in(struct pool *pool, uint64_t bytes)
{
    if (bytes == 0 || bytes > room_free_bytes(pool) || !room_needs_spreading(pool))
        return 0;
    struct room *room = pool->room;
    uint64_t enough_bytes = space_to_spread_in(room->totals.payload_bytes) + bytes;
    if (!room->reclaim || room->totals.clean_bytes >= enough_bytes)
        return 0;
    uint64_t goal_bytes = min64(room->totals.clean_bytes + 2 * bytes, enough_bytes);
    int result = room->reclaim(room->reclaimer_context, ROOM_TO_SPREAD_IN, goal_bytes);
    return result == -ENOSPC ? 0 : result;
}

int room_admit(struct pool *pool, uint64_t bytes)
{
    room_measure_if_stale(pool);
    TRY(keep_room_to_spread_in(pool, bytes));
    for (unsigned attempt = 0;; attempt++) {
        bool data_fits = bytes <= room_free_bytes(pool) && can_commit_more(pool);
        bool metadata_fits = room_totals(pool)->metadata_low == 0;
        if (data_fits && metadata_fits)
            return 0;

        /* Cleaning makes room for metadata to grow, but it cannot raise the limit on live data. */
        if (data_fits && attempt < CLEANING_ATTEMPTS)
            TRY(room_make(pool, 0));
        else if (attempt == 0)
            TRY(measure_exactly(pool));
        else
            return -ENOSPC;
    }
}

void room_set_reclaimer(struct pool *pool, room_reclaimer *reclaim, void *context)
{
    ASSERT(holds_pool_lock(pool));
    pool->room->reclaim = reclaim;
    pool->room->reclaimer_context = context;
}

void room_clear_reclaimer(struct pool *pool)
{
    ASSERT(holds_pool_lock(pool));
    pool->room->reclaim = NULL;
}
