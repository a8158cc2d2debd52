/* room.c: caches the store's space totals, and decides whether a change fits. */
#include "fs/pool/room.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/commit.h"
#include "fs/pool/state.h"

enum {
    CLEANING_ATTEMPTS = 3
};

struct room {
    struct space_totals totals;
    bool totals_are_valid;
    uint64_t totals_checkpoint, totals_metadata_bytes; /* when the totals were computed */
    bool reported_nearly_full;
    room_reclaimer *reclaim;
    void *reclaimer_context;
};

struct room *room_new(void)
{
    return calloc(1, sizeof(struct room));
}

/* It warns at 95% full, and again only after the pool has been back at 90%. */
static void warn_if_nearly_full(struct pool *pool)
{
    struct room *room = pool->room;
    uint64_t limit_bytes = room->totals.limit_bytes;
    uint64_t free_bytes = saturating_sub(limit_bytes, pool->counters[LIVE_BYTES]);
    uint64_t low_bytes = room->reported_nearly_full ? limit_bytes / 10 : limit_bytes / 20;
    bool nearly_full = pool_is_writable(pool) && free_bytes < low_bytes;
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
    if (room->totals_are_valid && room->totals_checkpoint == checkpoint &&
        room->totals_metadata_bytes == metadata_bytes)
        return &room->totals;

    room->totals = space_totals(pool->store);
    room->totals_are_valid = true;
    room->totals_checkpoint = checkpoint;
    room->totals_metadata_bytes = metadata_bytes;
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
    return saturating_sub(room_totals(pool)->limit_bytes, pool->counters[LIVE_BYTES]);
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
    if (room->reclaim)
        return room->reclaim(room->reclaimer_context, bytes);
    return totals->clean_bytes >= bytes && totals->metadata_low == 0 ? 0 : -ENOSPC;
}

/* A disk that something else has filled may drop out at the next commit. More changes are accepted
 * only if the pool could go on without it. */
static bool can_commit_more(struct pool *pool)
{
    uint64_t filled = room_totals(pool)->filled_from_outside;
    if (filled == 0)
        return true;
    struct problem unused;
    uint64_t others = pool->members->writing & ~filled;
    return members_check_quorum(pool->members, others, QUORUM_TO_CONTINUE, &unused) == 0;
}

int room_admit(struct pool *pool, uint64_t bytes)
{
    room_measure_if_stale(pool);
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
