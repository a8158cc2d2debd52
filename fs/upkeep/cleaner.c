/* cleaner.c: the policies over relocation: for space, in the background, and for jobs. */
#include "fs/upkeep/cleaner.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/pool/relocate.h"

#define ROUND_BYTES (256 * MIB) /* a job can pause or stop only between rounds */
#define WORTHWHILE_BYTES (256 * KIB)
enum {
    MOST_VICTIMS = 64,
    IDLE_FILL = 700,      /* the fullest that is cleaned with room to spare */
    PRESSED_FILL = 850,   /* ... when room is running out */
    DESPERATE_FILL = 995, /* ... when a writer is waiting */
    SETTLE_MS = 1000,
    COLD_AFTER_S = 60,
    FRUITLESS_ROUNDS = 3,
};

struct round {
    uint64_t ids[MOST_VICTIMS];
    size_t count;
    uint64_t live_bytes, dead_bytes, budget_bytes;
    struct relocation how;
};

/* A round must fit the reserve alone, as writers may take all other room while it runs. */
static bool admit(struct pool *pool, struct round *round, const struct segment *segment)
{
    uint64_t live = segment->record.live_bytes;
    if (round->count == 0) {
        struct space_totals space = space_totals(pool->store);
        round->how.rules.reserve_on = segment_disks(segment);
        uint64_t room = space_for_cleaner(pool->store, round->how.rules);
        if (live > room)
            return false;
        round->budget_bytes = min64(saturating_sub(room, space.clean_bytes) / 10 * 9, ROUND_BYTES);
    } else if (round->count == MOST_VICTIMS || round->live_bytes + live > round->budget_bytes) {
        return false;
    }
    round->how.rules.reserve_on |= segment_disks(segment);
    round->ids[round->count++] = segment->record.id;
    round->live_bytes += live;
    round->dead_bytes += saturating_sub(segment_capacity_bytes(segment), live);
    return true;
}

/* Needs the cleaner's turn. The commit is what deletes the victims. */
static int run_round(struct pool *pool, const struct round *round)
{
    int result = relocate(pool, round->ids, round->count, &round->how);
    int committed = pool_commit(pool);
    pool->space_is_current = false;
    return committed ? committed : result;
}

struct victim {
    uint64_t id;
    double benefit;
};

static int compare_benefit(const void *a, const void *b)
{
    const struct victim *x = a, *y = b;
    return x->benefit != y->benefit ? (x->benefit < y->benefit) - (x->benefit > y->benefit)
                                    : compare64(x->id, y->id);
}

struct policy {
    unsigned fullest;
    uint64_t least_gain_bytes;
    int64_t least_age_s;
};

/* Space gained for the work done. Cold data counts for up to double: it will stay put. */
static double benefit_of(const struct segment *segment, int64_t age_s)
{
    double fill = segment->record.fill / (double)FULL_FILL, age = age_s > 0 ? (double)age_s : 0;
    return (1 - fill) / (1 + fill) * (1 + age / (age + 3600));
}

static int rank_victims(struct pool *pool, const struct policy *policy, struct victim *out)
{
    uint64_t ids[MOST_VICTIMS];
    int result = store_save(pool->store);
    if (result)
        return result;
    int found = segments_emptiest(pool->meta, ids, MOST_VICTIMS), count = 0;
    for (int i = 0; i < found; i++) {
        struct segment *segment;
        if ((result = segment_get(pool->store, ids[i], &segment)))
            return result;
        int64_t age_s = host_seconds(pool->host) - segment->record.written_at;
        if (segment->record.fill <= policy->fullest && (age_s < 0 || age_s >= policy->least_age_s))
            out[count++] = (struct victim){ids[i], benefit_of(segment, age_s)};
        segment_put(segment);
    }
    qsort(out, (size_t)count, sizeof *out, compare_benefit);
    return found < 0 ? found : count;
}

/* Needs the cleaner's turn. Returns 1 if it rewrote anything. */
static int clean_best(struct pool *pool, const struct policy *policy)
{
    struct victim victims[MOST_VICTIMS] = {0};
    struct round round = {0};
    int count = rank_victims(pool, policy, victims);
    for (int i = 0; i < count; i++) {
        struct segment *segment;
        int result = segment_get(pool->store, victims[i].id, &segment);
        if (result)
            return result;
        admit(pool, &round, segment);
        segment_put(segment);
    }
    if (count < 0 || round.count == 0 || round.dead_bytes < policy->least_gain_bytes)
        return count < 0 ? count : 0;
    int result = run_round(pool, &round);
    /* What could not be read is marked, and will not be picked again. */
    return result == 0 || (result == -EIO && pool->writable) ? 1 : result;
}

/* Moves one segment off disks whose metadata needs the room, if the others can take it. */
static int evict_from(struct pool *pool, uint64_t disks)
{
    struct round round = {.count = 1, .how.rules.avoid = disks};
    uint64_t room = space_for_cleaner(pool->store, round.how.rules);
    for (uint64_t cursor = 0; room;) {
        struct segment *segment;
        int result = segment_next(pool->store, &cursor, &segment);
        if (result)
            return result == -ENOENT ? 0 : result;
        bool suits = segment_disks(segment) & disks && segment->record.state == SEGMENT_CLOSED &&
                     segment->record.health != SEGMENT_HAS_LOSS &&
                     segment->record.live_bytes < room;
        round.ids[0] = segment->record.id;
        segment_put(segment);
        if (suits)
            return (result = run_round(pool, &round)) ? result : 1;
    }
    return 0;
}

static uint64_t dead_bytes(const struct pool *pool)
{
    return saturating_sub(pool->counters[CAPACITY_BYTES], pool->counters[LIVE_BYTES]);
}

static bool has_room(struct pool *pool, uint64_t bytes)
{
    pool->space_is_current = false;
    const struct space_totals *space = pool_space(pool);
    return !space->metadata_low &&
           (bytes == 0 || space->clean_bytes >= bytes + bytes / 8 + 64 * KIB);
}

static int reclaim(struct pool *pool, uint64_t bytes)
{
    static const struct policy any_gain = {DESPERATE_FILL, 1, 0};
    for (unsigned fruitless = 0; !has_room(pool, bytes);) {
        uint64_t dead = dead_bytes(pool), written = pool->user_bytes_written;
        if (fruitless == FRUITLESS_ROUNDS)
            return -ENOSPC;
        /* Dead space may be hiding in the segments that are still open. */
        if (fruitless)
            store_close_wasteful_streams(pool->store, DESPERATE_FILL, 1);
        int result = pool_commit(pool);
        if (result == 0 && !has_room(pool, bytes))
            result = clean_best(pool, &any_gain);
        bool gained =
            result > 0 && (dead_bytes(pool) < dead || pool->user_bytes_written != written);
        if (result >= 0 && !gained && pool_space(pool)->metadata_low)
            gained = (result = evict_from(pool, pool_space(pool)->metadata_low)) > 0;
        if (result < 0 && result != -ENOSPC)
            return result;
        fruitless = gained ? 0 : fruitless + 1;
    }
    return 0;
}

int cleaner_reclaim(void *context, uint64_t bytes)
{
    struct upkeep *upkeep = context;
    ticket_lock_acquire(&upkeep->cleaner_lock);
    int result = reclaim(upkeep->pool, bytes);
    ticket_lock_release(&upkeep->cleaner_lock);
    return result;
}

/* Unasked, and unless room is short, it leaves a degraded pool alone: new segments would be
 * narrower, or lack a shard. */
static int clean_unasked(struct upkeep *upkeep, bool users_are_active)
{
    struct pool *pool = upkeep->pool;
    if (!pool->writable || dead_bytes(pool) < WORTHWHILE_BYTES)
        return 0;
    pool->space_is_current = false;
    const struct space_totals *space = pool_space(pool);
    bool pressed = space->clean_bytes < min64(space->limit_bytes / 50, 8 * space->segment_bytes);
    if (count_bits(space->usable) <= pool->members->root.shape.parity ||
        (!pressed && pool->members->writing != root_members(&pool->members->root)))
        return 0;

    struct policy policy = {pressed ? PRESSED_FILL : IDLE_FILL, WORTHWHILE_BYTES,
                            users_are_active && !pressed ? COLD_AFTER_S : 0};
    ticket_lock_acquire(&upkeep->cleaner_lock);
    uint64_t dead = dead_bytes(pool);
    if (!users_are_active)
        store_close_wasteful_streams(pool->store, policy.fullest, WORTHWHILE_BYTES);
    int result = clean_best(pool, &policy);
    ticket_lock_release(&upkeep->cleaner_lock);
    return result > 0 ? users_are_active || dead_bytes(pool) < dead : result;
}

int upkeep_clean_once(struct upkeep *upkeep)
{
    struct pool *pool = upkeep->pool;
    mutex_lock(&pool->locks.pool);
    int result = pool->writable ? pool_commit(pool) : 0;
    return pool_leave(pool, result ? result : clean_unasked(upkeep, false));
}

void cleaner_notice_commit(void *context)
{
    struct upkeep *upkeep = context;
    if (!upkeep->committed)
        condition_wake(&upkeep->cleaner_wanted);
    upkeep->committed = true;
}

static bool is_closing(void *context)
{
    const struct upkeep *upkeep = context;
    return upkeep->closing;
}

void *cleaner_thread(void *argument)
{
    struct upkeep *upkeep = argument;
    struct pool *pool = upkeep->pool;
    thread_set_interrupt(is_closing, upkeep);
    mutex_lock(&pool->locks.pool);
    for (int cleaned = 0; !upkeep->closing;) {
        uint64_t operations = pool->operations, changes = pool->changes;
        if (!upkeep->committed) {
            condition_wait(&upkeep->cleaner_wanted, &pool->locks.pool);
            continue;
        }
        condition_wait_ms(&upkeep->cleaner_wanted, &pool->locks.pool, cleaned > 0 ? 20 : SETTLE_MS);
        if (cleaned > 0 && pool->operations != operations && !upkeep->closing)
            condition_wait_ms(&upkeep->cleaner_wanted, &pool->locks.pool, SETTLE_MS);
        bool busy = pool->changes != changes;
        cleaned = upkeep->closing ? 0 : clean_unasked(upkeep, busy);
        /* After a failure or a fruitless round, wait for the next commit that is not its own. */
        upkeep->committed = cleaned > 0 || busy || pool->changes != changes;
        pool_leave(pool, 0);
        mutex_lock(&pool->locks.pool);
    }
    mutex_unlock(&pool->locks.pool);
    return NULL;
}

/* Fills a round from `*cursor` on, which it advances over all that it takes or passes over. */
static int gather_wanted(struct upkeep *upkeep, struct round *round, uint64_t *cursor, uint64_t end,
                         segment_filter *wanted, const void *context)
{
    struct pool *pool = upkeep->pool;
    for (unsigned seen = 0; seen < 4 * MOST_VICTIMS && *cursor < end; seen++) {
        struct segment *segment;
        uint64_t next = *cursor;
        int result = segment_next(pool->store, &next, &segment);
        if (result) {
            *cursor = end;
            return result == -ENOENT ? 0 : result;
        }
        bool fits = next > end || !wanted(pool, segment, context) || admit(pool, round, segment);
        uint64_t live = next > end ? 0 : segment->record.live_bytes;
        segment_put(segment);
        if (!fits)
            return round->count ? 0 : -ENOSPC;
        job_advance(upkeep, live);
        *cursor = next;
    }
    return 0;
}

static int rewrite_range(struct upkeep *upkeep, uint64_t cursor, uint64_t end,
                         segment_filter *wanted, const void *context)
{
    struct pool *pool = upkeep->pool;
    bool left_some = false;
    int result = 0;
    while (result == 0 && cursor < end && (result = job_yield(upkeep)) == 0) {
        struct round round = {0};
        ticket_lock_acquire(&upkeep->cleaner_lock);
        /* Rewriting may take more room than it frees, and must not use up the reserve. */
        if ((result = has_room(pool, 0) ? 0 : reclaim(pool, 0)) == 0)
            result = gather_wanted(upkeep, &round, &cursor, end, wanted, context);
        if (result == 0 && round.count && (result = run_round(pool, &round)) == -EIO &&
            pool->writable) {
            left_some = true;
            result = 0;
        }
        ticket_lock_release(&upkeep->cleaner_lock);
    }
    return result == 0 && left_some ? -EIO : result;
}

int cleaner_rewrite_all(struct upkeep *upkeep, segment_filter *wanted, const void *context)
{
    struct pool *pool = upkeep->pool;
    uint64_t end = pool->counters[NEXT_SEGMENT];
    store_close_streams(pool->store);
    int result = pool_commit(pool);
    job_expect(upkeep, pool->counters[LIVE_BYTES]);
    return result ? result : rewrite_range(upkeep, 0, end, wanted, context);
}

static bool always(struct pool *pool, const struct segment *segment, const void *context)
{
    (void)pool;
    (void)segment;
    (void)context;
    return true;
}

int cleaner_rewrite_one(struct upkeep *upkeep, uint64_t id)
{
    return rewrite_range(upkeep, id, id + 1, always, NULL);
}
