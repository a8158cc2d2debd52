/* scrub.h: the parts of a scrub that replacing a disk uses too. */
#pragma once
#include "fs/upkeep/verify.h"

/* Repairs the segments with a shard on any of `disks`, the least protected first. Waits. */
int scrub_segments_on(struct upkeep *upkeep, uint64_t disks, struct findings *findings);
/* Turns findings into a report, and frees them. Returns `result`, or else its own error. Waits. */
int scrub_conclude(struct upkeep *upkeep, int result, const struct scrub_options *options,
                   struct findings *findings, struct scrub_report *report);
