/* verify.h: checks one segment, or the metadata, against the disks, and repairs what it may. */
#pragma once
#include "fs/upkeep/damage.h"

/* What a job has found so far. Start from zero. */
struct findings {
    struct sector_counts counts;
    struct damage damage;
    uint64_t faults;
    bool successor_lacks; /* a column that had moved to one could not be repaired */
    bool inconclusive;    /* a segment was passed over, as it needs a disk that is late */
};

/* When repairing, a column on a disk that is being replaced moves to its successor; and a segment
 * that has lost only dead bytes is rewritten. Puts the segment. Waits. */
int verify_segment(struct upkeep *upkeep, struct segment *segment, bool repair,
                   struct findings *findings);

/* Labels, roots and every copy of every page. When repairing, stale disks become current. Waits. */
int verify_metadata(struct upkeep *upkeep, bool repair, struct findings *findings);
/* Checks that the records agree with each other. Waits. */
int verify_records(struct upkeep *upkeep, struct findings *findings);
