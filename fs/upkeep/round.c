/* round.c: gathers the victims of a round, and runs it. */
#include "fs/upkeep/round.h"

#include <errno.h>

#include "fs/members/gate.h"
#include "fs/pool/commit.h"
#include "fs/pool/operation.h"
#include "fs/pool/relocate.h"
#include "fs/pool/room.h"
#include "fs/pool/state.h"

#define ROUND_BYTES (256 * MIB) /* each round ends in a commit */

/* With too few disks, a copy would lack a shard. This spares the work of making one that the gate
 * would then refuse. */
static bool gate_would_allow(const struct pool *pool, const struct segment *segment, uint64_t disks)
{
    unsigned parity = pool->members->root.shape.parity;
    unsigned data_columns = (unsigned)max64(saturating_sub(count_bits(disks), parity), 1);
    struct data_move move = {
        .from = segment_placement(segment),
        .to = {.disks = disks, .complete = disks, .needed = data_columns},
        .proved = disks,
        .target = (int)parity,
    };
    return gate_allows_move(&move);
}

/* Victims share a round only if none comes out narrower for it, and if they fit the reserves alone,
 * as writers may take all other room while it runs. */
bool round_try_admit(struct pool *pool, struct round *round, const struct segment *segment)
{
    if (round->count == ROUND_VICTIMS)
        return false;
    struct move together = round->move;
    move_add(&together, segment);
    struct destination destination = move_destination(pool->store, &together, round->reserves);
    if (destination.disks == 0 || !gate_would_allow(pool, segment, destination.disks))
        return false;
    if (round->count > 0) {
        struct move alone = {0};
        move_add(&alone, segment);
        uint64_t disks_alone = move_destination(pool->store, &alone, round->reserves).disks;
        uint64_t widest = max64(count_bits(round->rules.prefer), count_bits(disks_alone));
        if (count_bits(destination.disks) < widest || !destination.fits_reserves ||
            together.live_bytes > ROUND_BYTES)
            return false;
    }
    round->move = together;
    round->rules.prefer = destination.disks;
    round->rules.reserve_on = destination.disks | together.sources;
    round->ids[round->count] = segment->record.id;
    round->count++;
    return true;
}

static void count_as_progress(void *upkeep, uint64_t bytes)
{
    job_advance(upkeep, bytes);
}

/* The commit is what deletes the victims, so it is made even if only some could be moved. */
int round_run(struct upkeep *upkeep, const struct round *round)
{
    ASSERT(ticket_lock_is_held(&upkeep->cleaner_lock));
    struct pool *pool = upkeep->pool;
    store_close_stream_unless_on(pool->store, STREAM_CLEANER, round->rules.prefer);
    struct relocation how = {.rules = round->rules, .pause = pool_yield, .context = upkeep};
    if (round->is_for_job) {
        how.should_stop = job_should_yield;
        how.copied = count_as_progress;
    }
    int relocate_result = relocate(pool, round->ids, round->count, &how);
    /* To a writer, room that the gate withholds is room that is not there. */
    if (relocate_result == -EPERM && !round->is_for_job)
        relocate_result = -ENOSPC;
    int commit_result = pool_commit(pool);
    room_invalidate(pool);
    return commit_result ? commit_result : relocate_result;
}

bool round_left_lost_data(const struct pool *pool, int round_result)
{
    return round_result == -EIO && pool_is_writable(pool);
}

bool round_may_take(const struct segment *segment)
{
    return segment->record.state == SEGMENT_CLOSED && segment->record.health != SEGMENT_HAS_LOSS;
}
