/* jobs.h: runs scrubs and the commands that change a pool's disks, and checks what they leave. */
#pragma once
#include "tests/sim/world.h"

/* These two scrubs must run to their end. What they find is for the caller to judge. */
struct scrub_report check_pool(struct world *world);
struct scrub_report repair_pool(struct world *world);

/* Requires one repair to leave a healthy pool, in which a check finds nothing. After that, the
 * world counts no disk or sector as lost. */
void require_full_repair(struct world *world);

/* Sets `world->job` to a random one that the pool can do, and inserts any drive that it needs. */
void job_choose(struct world *world);
/* Runs `world->job`, and returns its error. Only a replace fills in `report`. */
int job_run(struct world *world, struct scrub_report *report);
/* Does the same, but requires a replace that succeeds to have lost nothing. */
int job_try(struct world *world);
/* Runs the job, for the first time or after an interruption, requires that it has done what was
 * asked, and clears it. */
void job_finish(struct world *world);

/* Lets enough time pass for the healer to look for disks and to try again what has failed. Then
 * returns the result of one run. */
int heal_pool(struct world *world);
