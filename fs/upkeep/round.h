/* round.h: one step of rewriting. A round picks some segments (its victims), relocates them and
 * commits. Only the holder of the cleaner lock may run a round, so that two never count on the same
 * reserve of free space. See job.h for the locks. */
#pragma once
#include "fs/store/move.h"
#include "fs/upkeep/job.h"

enum {
    ROUND_VICTIMS = 64,
    ROUND_SEGMENTS_SEEN = 4 * ROUND_VICTIMS /* a search for victims yields after so many */
};

/* A round with no victims is all zeros. */
struct round {
    uint64_t ids[ROUND_VICTIMS];
    size_t count;
    struct move move;
    struct stream_rules rules;
    enum reserve_use reserves;
    bool is_for_job; /* it ends early if the job is paused or stopped */
};

/* Tells whether a segment is closed, and not known to have data that cannot be read. */
bool round_may_take(const struct segment *segment);
/* Makes the segment a victim, or returns false if the round has no room for it. */
bool round_try_admit(struct pool *pool, struct round *round, const struct segment *segment);
/* Relocates the victims and commits. Waits. */
int round_run(struct upkeep *upkeep, const struct round *round);
/* Tells whether a round's only fault was data beyond recovery, which stays where it is. */
bool round_left_lost_data(const struct pool *pool, int round_result);
