/* spread.c: finds the next segment that has a better place, and moves it there.
 *
 * Each move either widens a segment, or hands one of its shards to a disk that still has more room
 * afterwards. Neither undoes the other, so spreading comes to an end. */
#include "fs/upkeep/spread.h"

#include <errno.h>

#include "fs/base/error.h"
#include "fs/pool/operation.h"
#include "fs/pool/room.h"
#include "fs/upkeep/round.h"

enum {
    /* With a fixed width a move frees room on just one disk, so a gain may take several. */
    MAX_MOVES_FOR_A_GAIN = 16
};

enum prospect {
    PROSPECT_NONE,
    PROSPECT_EVENS_OUT, /* it gains nothing yet, but brings another disk closer to having room */
    PROSPECT_GAINS
};

static enum prospect prospect_of(struct pool *pool, const struct segment *segment)
{
    const struct segment_record *record = &segment->record;
    /* The copy would have the pool's parity, and room is no reason to lower a segment's. */
    if (record->shape.parity > pool->members->root.shape.parity)
        return PROSPECT_NONE;
    if (!round_may_take(segment) || !space_has_better_place(pool->store, segment))
        return PROSPECT_NONE;
    struct move move = {0};
    move_add(&move, segment);
    struct destination destination = move_destination(pool->store, &move, RESTORE_RESERVES);
    if (count_bits(destination.disks) < record->shape.width ||
        destination.disks == segment_disks(segment))
        return PROSPECT_NONE;
    return destination.adds_capacity ? PROSPECT_GAINS : PROSPECT_EVENS_OUT;
}

struct search {
    enum prospect best;
    uint64_t id; /* of the first segment with that prospect */
};

/* Looks at the segments whose ids are in [cursor, end), until it finds one that gains. Waits. */
static int search_range(struct pool *pool, uint64_t cursor, uint64_t end, struct search *search)
{
    for (unsigned seen = 1; cursor < end && search->best != PROSPECT_GAINS; seen++) {
        struct segment *segment;
        int result = segment_next(pool->store, &cursor, &segment);
        if (result)
            return result == -ENOENT ? 0 : result;
        enum prospect prospect = prospect_of(pool, segment);
        if (prospect > search->best)
            *search = (struct search){.best = prospect, .id = segment->record.id};
        segment_put(segment);
        if (seen % ROUND_SEGMENTS_SEEN == 0)
            TRY(pool_yield(pool));
    }
    return 0;
}

/* Moves the next segment that has a better place, if there is one. */
static int spread_one(struct upkeep *upkeep, bool *found)
{
    struct pool *pool = upkeep->pool;
    struct search search = {0};
    TRY(store_save(pool->store));
    TRY(search_range(pool, upkeep->spread_cursor, pool->counters[NEXT_SEGMENT], &search));
    TRY(search_range(pool, 0, upkeep->spread_cursor, &search));
    *found = search.best != PROSPECT_NONE;
    if (!*found)
        return 0;
    upkeep->spread_cursor = search.id + 1;

    /* The search may have waited, so the segment may be gone, or the room for it. */
    struct round round = {0};
    struct segment *segment;
    int result = segment_get(pool->store, search.id, &segment);
    if (result)
        return result == -ENOENT ? 0 : result;
    bool admitted = round_may_take(segment) && round_try_admit(pool, &round, segment);
    segment_put(segment);
    if (!admitted)
        return 0;
    result = round_run(upkeep, &round);
    return round_left_lost_data(pool, result) ? 0 : result;
}

int spread_until_gain(struct upkeep *upkeep, bool *gained)
{
    struct pool *pool = upkeep->pool;
    uint64_t misplaced_before = room_totals(pool)->misplaced_bytes;
    bool found = count_bits(room_totals(pool)->usable) > pool->members->root.shape.parity;
    *gained = false;
    for (unsigned moves = 0; found && !*gained && moves < MAX_MOVES_FOR_A_GAIN; moves++) {
        TRY(spread_one(upkeep, &found));
        *gained = room_totals(pool)->misplaced_bytes < misplaced_before;
    }
    return 0;
}
