/* scrub.h: the parts of a scrub that replacing a disk uses too. */
#pragma once
#include "fs/upkeep/verify.h"

/* Repairs the segments with a shard on any of `disks`, the least protected first. Waits. */
int scrub_segments_on(struct upkeep *upkeep, uint64_t disks, struct findings *findings);
/* Turns the findings into a report and events, and frees them. `result` is that of the work so far.
 * It is returned if it is an error, and otherwise this call's own result is. Waits. */
int scrub_conclude(struct upkeep *upkeep, int result, const struct scrub_options *options,
                   struct findings *findings, struct scrub_report *report);
