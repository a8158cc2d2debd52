/* cleaner.c: chooses the segments that are rewritten.
 *
 * Data is never overwritten, so dead bytes come back only when a segment's live bytes are copied
 * elsewhere and the segment is deleted. That is done in rounds (see round.h), which are run for a
 * writer that has no room, in the background, and for jobs. */
#include "fs/upkeep/cleaner.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/base/thread.h"
#include "fs/pool/commit.h"
#include "fs/pool/operation.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"
#include "fs/upkeep/round.h"
#include "fs/upkeep/spread.h"

#define WORTHWHILE_BYTES (256 * KIB) /* the least that a round in the background must gain */

enum {
    MAX_FRUITLESS_ROUNDS = 3, /* in a row, before a writer is refused */

    /* The fullest segment that is cleaned, as a share of FULL_FILL. */
    IDLE_FILL = 700,      /* with room to spare */
    PRESSED_FILL = 850,   /* when room is running out */
    DESPERATE_FILL = 995, /* when a writer is waiting */

    SPREAD_AHEAD_SHARE = 10, /* the background spreads until this share of the pool is clean */

    BETWEEN_ROUNDS_MS = 20,
    SETTLE_MS = 1000,  /* how long the background thread leaves the pool to its users */
    COLD_AFTER_S = 60, /* younger data may yet be deleted by the users who are at work */
    HALF_BONUS_AGE_S = 3600,
};

/* ---- Choosing the victims that gain the most space ---- */

struct policy {
    unsigned max_fill;
    uint64_t min_gain_bytes; /* of the whole round */
    int64_t min_age_s;
};

struct victim {
    uint64_t id;
    double benefit;
};

/* The space gained for the work done. Old data counts for up to double, as it is likely to stay
 * alive in its new place. */
static double benefit_of(const struct segment *segment, int64_t age_s)
{
    double fill = segment->record.fill / (double)FULL_FILL;
    double age = age_s > 0 ? (double)age_s : 0;
    return (1 - fill) / (1 + fill) * (1 + age / (age + HALF_BONUS_AGE_S));
}

static int compare_best_first(const void *a, const void *b)
{
    const struct victim *x = a, *y = b;
    if (x->benefit != y->benefit)
        return x->benefit > y->benefit ? -1 : 1;
    return compare64(x->id, y->id);
}

/* Lists the emptiest segments that the policy allows, the best first. */
static int rank_victims(struct pool *pool, const struct policy *policy,
                        struct victim out[ROUND_VICTIMS], size_t *count)
{
    uint64_t ids[ROUND_VICTIMS];
    TRY(store_save(pool->store));
    int found = segments_emptiest(pool->meta, ids, ROUND_VICTIMS);
    if (found < 0)
        return found;

    *count = 0;
    for (int i = 0; i < found; i++) {
        struct segment *segment;
        TRY(segment_get(pool->store, ids[i], &segment));
        int64_t age_s = host_seconds(pool->host) - segment->record.written_at;
        /* A clock that was set back must not keep a segment from being cleaned. */
        bool old_enough = age_s < 0 || age_s >= policy->min_age_s;
        if (segment->record.fill <= policy->max_fill && old_enough) {
            out[*count] = (struct victim){.id = ids[i], .benefit = benefit_of(segment, age_s)};
            *count += 1;
        }
        segment_put(segment);
    }
    qsort(out, *count, sizeof *out, compare_best_first);
    return 0;
}

/* Runs one round over the best victims, if it would gain enough. */
static int clean_best(struct upkeep *upkeep, const struct policy *policy, bool *rewrote)
{
    struct pool *pool = upkeep->pool;
    struct victim victims[ROUND_VICTIMS] = {0};
    struct round round = {0};
    size_t count = 0;
    *rewrote = false;
    TRY(rank_victims(pool, policy, victims, &count));
    for (size_t i = 0; i < count; i++) {
        struct segment *segment;
        TRY(segment_get(pool->store, victims[i].id, &segment));
        (void)round_try_admit(pool, &round, segment); /* a later one may still fit */
        segment_put(segment);
    }
    if (round.count == 0 || round.move.dead_bytes < policy->min_gain_bytes)
        return 0;

    int result = round_run(upkeep, &round);
    /* A segment that could not be read is marked, and will not be picked again. */
    if (result && !round_left_lost_data(pool, result))
        return result;
    *rewrote = true;
    return 0;
}

uint64_t cleaner_dead_bytes(const struct pool *pool)
{
    return saturating_sub(pool->counters[CAPACITY_BYTES], pool->counters[LIVE_BYTES]);
}

/* ---- For a writer that has no room ---- */

/* Moves one segment off disks whose metadata needs the room, if the others can take it. */
static int evict_from(struct upkeep *upkeep, uint64_t disks, bool *evicted)
{
    struct pool *pool = upkeep->pool;
    struct round round = {.count = 1, .rules.avoid = disks};
    *evicted = false;
    uint64_t room = space_for_cleaner(pool->store, round.rules);
    if (room == 0)
        return 0;

    uint64_t cursor = 0;
    bool found = false;
    while (!found) {
        struct segment *segment;
        int result = segment_next(pool->store, &cursor, &segment);
        if (result)
            return result == -ENOENT ? 0 : result;
        const struct segment_record *record = &segment->record;
        found = (segment_disks(segment) & disks) && round_may_take(segment) &&
                record->live_bytes < room;
        round.ids[0] = record->id;
        segment_put(segment);
    }
    TRY(round_run(upkeep, &round));
    *evicted = true;
    return 0;
}

/* Works out the free space afresh, and allows for the overhead of storing `bytes`. */
static bool has_room(struct pool *pool, uint64_t bytes)
{
    room_invalidate(pool);
    const struct space_totals *space = room_totals(pool);
    if (space->metadata_low)
        return false;
    return bytes == 0 || space->clean_bytes >= bytes + bytes / 8 + 64 * KIB;
}

/* Runs a round over the segments that are at most `max_fill` full. */
static int clean_for_room(struct upkeep *upkeep, unsigned max_fill, bool *gained)
{
    struct pool *pool = upkeep->pool;
    struct policy any_gain = {.max_fill = max_fill, .min_gain_bytes = 1};
    uint64_t dead_before = cleaner_dead_bytes(pool);
    uint64_t written_before = pool->activity.user_bytes_written;
    bool rewrote;
    TRY(clean_best(upkeep, &any_gain, &rewrote));
    /* Other writers may have made as much dead space meanwhile as the round freed. */
    *gained = rewrote && (cleaner_dead_bytes(pool) < dead_before ||
                          pool->activity.user_bytes_written != written_before);
    return 0;
}

/* Tries the ways to gain room, from the one that copies least for it, until one works. */
static int gain_room(struct upkeep *upkeep, bool *gained)
{
    struct pool *pool = upkeep->pool;
    *gained = false;
    if (room_needs_spreading(pool)) {
        TRY(clean_for_room(upkeep, IDLE_FILL, gained));
        if (!*gained)
            TRY(spread_until_gain(upkeep, gained));
    }
    if (!*gained)
        TRY(clean_for_room(upkeep, DESPERATE_FILL, gained));
    if (*gained || !room_needs_spreading(pool))
        return 0;

    /* The segments that are in the wrong place may be the open ones. */
    store_close_streams(pool->store);
    TRY(spread_until_gain(upkeep, gained));
    if (!*gained)
        room_forgo_spreading(pool);
    return 0;
}

/* Makes one attempt to gain room, after `fruitless` attempts in a row that gained none. */
static int reclaim_once(struct upkeep *upkeep, uint64_t bytes, unsigned fruitless, bool *gained)
{
    struct pool *pool = upkeep->pool;
    *gained = false;

    /* Dead space may be hiding in the segments that are still open. */
    if (fruitless)
        store_close_wasteful_streams(pool->store, DESPERATE_FILL, 1);
    TRY(pool_commit(pool));
    if (!has_room(pool, bytes))
        TRY(gain_room(upkeep, gained));
    if (!*gained && room_totals(pool)->metadata_low)
        return evict_from(upkeep, room_totals(pool)->metadata_low, gained);
    return 0;
}

static int reclaim(struct upkeep *upkeep, uint64_t bytes)
{
    unsigned fruitless = 0;
    while (!has_room(upkeep->pool, bytes)) {
        if (fruitless == MAX_FRUITLESS_ROUNDS)
            return -ENOSPC;
        bool gained;
        int result = reclaim_once(upkeep, bytes, fruitless, &gained);
        if (result && result != -ENOSPC)
            return result;
        fruitless = gained ? 0 : fruitless + 1;
    }
    return 0;
}

static int spread_ahead(struct upkeep *upkeep, uint64_t clean_bytes)
{
    struct pool *pool = upkeep->pool;
    /* Until a commit, runs in flight make the room look smaller than it is. */
    TRY(pool_commit(pool));
    bool gained = true;
    while (gained && room_needs_spreading(pool) && room_totals(pool)->clean_bytes < clean_bytes)
        TRY(gain_room(upkeep, &gained));
    return 0;
}

int cleaner_reclaim(void *context, enum room_goal goal, uint64_t bytes)
{
    struct upkeep *upkeep = context;
    ticket_lock_acquire(&upkeep->cleaner_lock);
    int result = goal == ROOM_FOR_DATA ? reclaim(upkeep, bytes) : spread_ahead(upkeep, bytes);
    ticket_lock_release(&upkeep->cleaner_lock);
    return result;
}

/* ---- In the background ---- */

enum user_activity {
    USERS_IDLE,
    USERS_ACTIVE
};

/* Runs one round if that is worth while, and sets `*progressed` if another may be too. */
static int clean_in_background(struct upkeep *upkeep, enum user_activity users, bool *progressed)
{
    struct pool *pool = upkeep->pool;
    *progressed = false;
    if (!pool_is_writable(pool) || cleaner_dead_bytes(pool) < WORTHWHILE_BYTES)
        return 0;
    room_invalidate(pool);
    const struct space_totals *space = room_totals(pool);
    if (count_bits(space->usable) <= pool->members->root.shape.parity)
        return 0;
    /* A degraded pool is left alone until room is short, as its new segments would be narrower, or
     * lack a shard. */
    bool pressed = space->clean_bytes < min64(space->payload_bytes / 50, 8 * space->segment_bytes);
    bool degraded = pool->members->writing != root_members(&pool->members->root);
    if (degraded && !pressed)
        return 0;

    struct policy policy = {
        .max_fill = pressed ? PRESSED_FILL : IDLE_FILL,
        .min_gain_bytes = WORTHWHILE_BYTES,
        .min_age_s = users == USERS_ACTIVE && !pressed ? COLD_AFTER_S : 0,
    };
    ticket_lock_acquire(&upkeep->cleaner_lock);
    uint64_t dead_before = cleaner_dead_bytes(pool);
    if (users == USERS_IDLE)
        store_close_wasteful_streams(pool->store, policy.max_fill, WORTHWHILE_BYTES);
    bool rewrote;
    int result = clean_best(upkeep, &policy, &rewrote);
    ticket_lock_release(&upkeep->cleaner_lock);

    /* Active users make dead space of their own, which hides what the round gained. */
    *progressed = rewrote && (users == USERS_ACTIVE || cleaner_dead_bytes(pool) < dead_before);
    return result;
}

/* Spreading copies much and frees little, so it is done only as the clean room runs out. While a
 * disk is missing or leaving, it waits for a writer that needs it. */
static int spread_in_background(struct upkeep *upkeep, bool *progressed)
{
    struct pool *pool = upkeep->pool;
    *progressed = false;
    if (!pool_is_writable(pool))
        return 0;
    room_invalidate(pool);
    const struct space_totals *space = room_totals(pool);
    bool has_enough = space->clean_bytes >= space->payload_bytes / SPREAD_AHEAD_SHARE;
    bool settled = space->usable == root_members(&pool->members->root);
    if (has_enough || !settled || !room_needs_spreading(pool))
        return 0;

    ticket_lock_acquire(&upkeep->cleaner_lock);
    int result = gain_room(upkeep, progressed);
    ticket_lock_release(&upkeep->cleaner_lock);
    return result;
}

static int work_in_background(struct upkeep *upkeep, enum user_activity users, bool *progressed)
{
    TRY(clean_in_background(upkeep, users, progressed));
    return *progressed ? 0 : spread_in_background(upkeep, progressed);
}

int upkeep_clean_once(struct upkeep *upkeep)
{
    struct pool *pool = upkeep->pool;
    bool progressed = false;
    mutex_lock(&pool->locks.pool);
    int result = pool_is_writable(pool) ? pool_commit(pool) : 0;
    if (result == 0)
        result = work_in_background(upkeep, USERS_IDLE, &progressed);
    if (result == 0)
        result = progressed ? UPKEEP_FREED_SPACE : UPKEEP_FREED_NOTHING;
    return pool_leave(pool, result);
}

void cleaner_notice_commit(void *context)
{
    struct upkeep *upkeep = context;
    if (!upkeep->cleaner_may_have_work)
        condition_wake(&upkeep->cleaner_wanted);
    upkeep->cleaner_may_have_work = true;
}

static bool is_closing(void *context)
{
    const struct upkeep *upkeep = context;
    return upkeep->closing;
}

/* Rounds that make progress follow each other closely, but only while nobody uses the pool. */
static void rest_before_round(struct upkeep *upkeep, bool last_progressed)
{
    struct pool *pool = upkeep->pool;
    if (last_progressed) {
        uint64_t operations_before = pool->activity.operations;
        condition_wait_ms(&upkeep->cleaner_wanted, &pool->locks.pool, BETWEEN_ROUNDS_MS);
        if (pool->activity.operations == operations_before || upkeep->closing)
            return;
    }
    condition_wait_ms(&upkeep->cleaner_wanted, &pool->locks.pool, SETTLE_MS);
}

void *cleaner_thread(void *argument)
{
    struct upkeep *upkeep = argument;
    struct pool *pool = upkeep->pool;
    bool progressed = false;
    thread_set_interrupt(is_closing, upkeep);
    mutex_lock(&pool->locks.pool);
    while (!upkeep->closing) {
        if (!upkeep->cleaner_may_have_work) {
            condition_wait(&upkeep->cleaner_wanted, &pool->locks.pool);
            continue;
        }
        uint64_t changes_before = pool->activity.changes;
        rest_before_round(upkeep, progressed);
        enum user_activity users =
            pool->activity.changes != changes_before ? USERS_ACTIVE : USERS_IDLE;
        progressed = false;
        if (!upkeep->closing)
            (void)work_in_background(upkeep, users, &progressed);
        /* After a failure or a fruitless round, it waits for a commit other than its own. */
        upkeep->cleaner_may_have_work = progressed || pool->activity.changes != changes_before;
        pool_leave(pool, 0);
        mutex_lock(&pool->locks.pool);
    }
    mutex_unlock(&pool->locks.pool);
    return NULL;
}

/* ---- For jobs ---- */

/* A pass over the segments whose ids are in [cursor, end). */
struct rewrite {
    uint64_t cursor, end;
    segment_filter *wanted;
    const void *context;
    uint64_t counted; /* the job's progress includes the segments passed over below this id */
    bool left_lost_data;
};

/* Fills a round, and advances the cursor over all that it takes or passes over. */
static int gather_wanted(struct upkeep *upkeep, struct rewrite *rewrite, struct round *round)
{
    struct pool *pool = upkeep->pool;
    for (unsigned seen = 0; seen < ROUND_SEGMENTS_SEEN && rewrite->cursor < rewrite->end; seen++) {
        struct segment *segment;
        uint64_t next = rewrite->cursor;
        int result = segment_next(pool->store, &next, &segment);
        if (result) {
            rewrite->cursor = rewrite->end;
            return result == -ENOENT ? 0 : result;
        }
        bool in_range = next <= rewrite->end;
        bool is_wanted = in_range && rewrite->wanted(pool, segment, rewrite->context);
        bool fits = true;
        if (is_wanted)
            fits = round_try_admit(pool, round, segment);
        uint64_t live = in_range ? segment->record.live_bytes : 0;
        segment_put(segment);
        if (!fits)
            return round->count ? 0 : -ENOSPC;
        if (!is_wanted && next > rewrite->counted)
            job_advance(upkeep, live);
        rewrite->counted = max64(rewrite->counted, next);
        rewrite->cursor = next;
    }
    return 0;
}

/* A job's copy may need more room than its segment frees. The cleaner then makes that room, and
 * only if it cannot is a reserve spent. The round stays empty if the job should yield first. */
static int gather_making_room(struct upkeep *upkeep, struct rewrite *rewrite, struct round *round)
{
    bool gained = true;
    while (gained) {
        int result = gather_wanted(upkeep, rewrite, round);
        if (result != -ENOSPC)
            return result;
        if (job_should_yield(upkeep))
            return 0;
        result = gain_room(upkeep, &gained);
        if (result && result != -ENOSPC)
            return result;
    }
    round->reserves = SPEND_RESERVES;
    return gather_wanted(upkeep, rewrite, round);
}

static int rewrite_next_round(struct upkeep *upkeep, struct rewrite *rewrite)
{
    struct pool *pool = upkeep->pool;
    struct round round = {.is_for_job = true};
    uint64_t first_id = rewrite->cursor;
    /* Rewriting may take more room than it frees, and must not use up the reserve. */
    if (!has_room(pool, 0))
        TRY(reclaim(upkeep, 0));
    TRY(gather_making_room(upkeep, rewrite, &round));
    if (round.count == 0)
        return 0;
    int result = round_run(upkeep, &round);
    if (result == -EINTR) {
        /* A job must not pause while it holds the cleaner lock, so it takes the round again. */
        rewrite->cursor = first_id;
        return 0;
    }
    if (!round_left_lost_data(pool, result))
        return result;
    rewrite->left_lost_data = true;
    return 0;
}

static int rewrite_range(struct upkeep *upkeep, struct rewrite *rewrite)
{
    while (rewrite->cursor < rewrite->end) {
        TRY(job_yield(upkeep));
        ticket_lock_acquire(&upkeep->cleaner_lock);
        int result = rewrite_next_round(upkeep, rewrite);
        ticket_lock_release(&upkeep->cleaner_lock);
        if (result)
            return result;
    }
    return rewrite->left_lost_data ? -EIO : 0;
}

int cleaner_rewrite_all(struct upkeep *upkeep, segment_filter *wanted, const void *context)
{
    struct pool *pool = upkeep->pool;
    struct rewrite rewrite = {
        .end = pool->counters[NEXT_SEGMENT],
        .wanted = wanted,
        .context = context,
    };
    store_close_streams(pool->store);
    int result = pool_commit(pool);
    job_expect(upkeep, pool->counters[LIVE_BYTES]);
    if (result)
        return result;
    return rewrite_range(upkeep, &rewrite);
}

static bool any_segment(struct pool *pool, const struct segment *segment, const void *context)
{
    (void)pool;
    (void)segment;
    (void)context;
    return true;
}

int cleaner_rewrite_one(struct upkeep *upkeep, uint64_t id)
{
    struct rewrite rewrite = {.cursor = id, .end = id + 1, .wanted = any_segment};
    return rewrite_range(upkeep, &rewrite);
}
