/* room.h: the pool's free space, and what is tried before a change is refused for lack of it. */
#pragma once
#include "fs/pool/pool_private.h"
#include "fs/store/space.h"

/* Returns NULL if memory ran out. Release it with free. */
struct room *room_new(void);

/* The totals are costly, so they are kept until a commit, until the metadata grows, or until
 * room_invalidate. The next call may overwrite them. */
const struct space_totals *room_totals(struct pool *pool);
void room_invalidate(struct pool *pool);
/* Asks the disks for their free space, unless that was done a moment ago. Waits. */
void room_measure_if_stale(struct pool *pool);
/* How much more live data the pool accepts. It counts the room that spreading will give. */
uint64_t room_free_bytes(struct pool *pool);
/* Tells whether other data has filled so many disks that the pool accepts no data, whatever room
 * the rest have. */
bool room_is_crowded_out(struct pool *pool);

/* Tells whether the pool would hold enough more, if its segments moved to better disks, that they
 * should move before its clean room runs out. */
bool room_needs_spreading(struct pool *pool);
/* Reports that no move was found which gains anything. The gain then stops being promised, until
 * the pool has other disks or more room. */
void room_forgo_spreading(struct pool *pool);

/* Returns 0 if the pool can accept a change with that much new data, and otherwise -ENOSPC or the
 * error of a commit. It commits and cleans if that could help. Waits. */
int room_admit(struct pool *pool, uint64_t bytes);
/* For when the disks cannot take `bytes` just now, although the pool accepts them. It commits, and
 * then cleans. Returns -ENOSPC if that was not enough. Waits. */
int room_make(struct pool *pool, uint64_t bytes);

enum room_goal {
    /* `bytes` of data fit, and no disk's metadata is low on room. */
    ROOM_FOR_DATA,
    /* The pool has `bytes` of clean room, or no longer needs spreading. */
    ROOM_TO_SPREAD_IN
};

/* Moves data until the goal is met, or returns -ENOSPC. The cleaner is in a layer above, so it is
 * handed in. Waits. */
typedef int room_reclaimer(void *context, enum room_goal goal, uint64_t bytes);
void room_set_reclaimer(struct pool *pool, room_reclaimer *reclaim, void *context);
void room_clear_reclaimer(struct pool *pool);
