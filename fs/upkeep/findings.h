/* findings.h: what a job has found so far, and the report that it ends in. */
#pragma once
#include "fs/upkeep/damage.h"

/* Start from zero. */
struct findings {
    struct sector_counts counts;
    struct damage damage;
    uint64_t faults;   /* records that cannot be read, or contradict each other */
    bool inconclusive; /* a segment was passed over, as it needs a disk that is late */
};

/* Returns the members that are current and trusted. A job that adds to them has repaired something.
 */
uint64_t findings_sound_members(const struct pool *pool);
/* Adds the findings to a report, reports them as events, and frees them. Fails only with -ENOMEM.
 * Waits. */
int findings_conclude(struct pool *pool, struct findings *findings,
                      const struct scrub_options *options, struct scrub_report *report);
