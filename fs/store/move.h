/* move.h: chooses the disks that the live bytes of some segments are copied to.
 *
 * The copy is written before the segments are deleted, so it borrows the cleaner's reserve. If a
 * disk got back less than it lent, its reserve would shrink, until its segments could no longer be
 * cleaned at their full width. So the copy takes from each disk at most what the move frees there,
 * plus the room that users have on it. Within that bound it is as wide as it can be. */
#pragma once
#include "fs/store/store.h"

/* Segments that are to be rewritten together. A move of none is all zeros. */
struct move {
    uint64_t live_bytes, dead_bytes;
    uint64_t sources;                /* the members that hold a shard of any of them */
    uint64_t freed_bytes[MAX_DISKS]; /* the size of those shards, by slot */
};

void move_add(struct move *move, const struct segment *segment);

enum reserve_use {
    RESTORE_RESERVES,
    SPEND_RESERVES /* the copy may keep what it borrows, which is a job's last resort */
};

struct destination {
    uint64_t disks; /* it is empty if the copy fits nowhere */
    /* The copy would fit even if users took all of their room while it is made. */
    bool fits_reserves;
    /* The move raises the most that the pool could hold without moving anything else. The dead
     * bytes that it reclaims do not count, as cleaning in place would give those too. */
    bool adds_capacity;
};

struct destination move_destination(struct store *store, const struct move *move,
                                    enum reserve_use reserves);
