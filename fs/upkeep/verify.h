/* verify.h: checks one segment, or the metadata, against the disks, and repairs what it may. */
#pragma once
#include "fs/pool/verify.h"
#include "fs/upkeep/damage.h"

/* What a job has found so far. Start from zero. */
struct findings {
    struct sector_counts counts;
    struct damage damage;
    uint64_t faults;      /* records that cannot be read, or contradict each other */
    bool successor_lacks; /* a successor may lack some data, so the disk it replaces must stay */
    bool inconclusive;    /* a segment was passed over, as it needs a disk that is late */
};

/* In all of these, damage is added to `findings` and is not an error. All of them wait. */

/* Verifies every sector of a segment, and releases the caller's pin on it. When repairing, a column
 * on a disk that is being replaced moves to that disk's successor, and a segment that has lost only
 * dead bytes is rewritten. */
int verify_segment(struct upkeep *upkeep, struct segment *segment, bool repair,
                   struct findings *findings);

/* Verifies labels, roots and every copy of every page. When repairing, stale disks become current.
 */
int verify_metadata(struct upkeep *upkeep, enum verify_mode mode, struct findings *findings);
/* Checks that the records in the database agree with each other. */
int verify_records(struct upkeep *upkeep, struct findings *findings);
