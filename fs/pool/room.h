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
/* How much more live data the pool accepts. */
uint64_t room_free_bytes(struct pool *pool);

/* Returns 0 if the pool can accept a change with that much new data, and otherwise -ENOSPC or the
 * error of a commit. It commits and cleans if that could help. Waits. */
int room_admit(struct pool *pool, uint64_t bytes);
/* For when the disks cannot take `bytes` just now, although the pool accepts them. It commits, and
 * then cleans. Returns -ENOSPC if that was not enough. Waits. */
int room_make(struct pool *pool, uint64_t bytes);

/* Cleans until `bytes` of data fit and no disk's metadata is low on room, or returns -ENOSPC. The
 * cleaner is in a layer above, so it is handed in. Waits. */
typedef int room_reclaimer(void *context, uint64_t bytes);
void room_set_reclaimer(struct pool *pool, room_reclaimer *reclaim, void *context);
void room_clear_reclaimer(struct pool *pool);
