/* margin.h: how many more disks can be lost. Status, the order of repairs and the gate all ask
 * here, and nothing else counts redundancy.
 *
 * A margin of 0 means that everything can be read but no disk can be spared. A negative margin says
 * how far short of that the pool is. The caller chooses which members count, as one set for
 * everything, so that losses of different kinds add up. These functions do no I/O and take no
 * lock. */
#pragma once
#include "fs/members/root.h"

/* These numbers are stored, and are written out in the SQL. */
enum segment_health {
    SEGMENT_SOUND = 0,
    SEGMENT_NEEDS_REPAIR = 1, /* it has damage that parity covers */
    SEGMENT_HAS_LOSS = 2      /* some of its data could not be recovered */
};

/* Where a segment lies, and what is known to be wrong with it. Segments with the same placement
 * survive the same failures. */
struct placement {
    uint64_t disks;    /* the members that hold a column */
    uint64_t complete; /* those of them whose column is not known to lack sectors */
    uint64_t damaged;  /* those of them whose column has bad sectors, or may have */
    unsigned needed;   /* how many columns it takes to read the data */
    enum segment_health health;
};

/* Returns the margin of the segments with that placement, if only `trusted` count. */
int margin_of_placement(const struct placement *placement, uint64_t trusted);
/* Returns how many of `trusted` can be lost, in the worst case, with MAX_COPIES of the metadata
 * left. If there are fewer copies than that already, it is minus the number that are lacking. */
int margin_of_metadata(const struct root *root, uint64_t trusted);
/* Returns the margin of the whole pool, given the least margin of any placement. It is never more
 * than the pool can lose and still be written. */
int margin_of_pool(const struct root *root, uint64_t trusted, int data_margin);
