/* jobs.h: runs scrubs and the commands that change a pool's disks, and checks what they leave. */
#pragma once
#include "tests/sim/world.h"

/* The scrub must run to its end. */
struct scrub_report scrub(struct world *world, bool repair);

/* One repair must leave a pool that is healthy, and in which a check finds nothing. That restores
 * the world's whole allowance of loss. */
void require_full_repair(struct world *world);

/* Sets `world->job` to one that the pool can do, and inserts any drive that it needs. */
void job_choose(struct world *world);
int job_run(struct world *world, struct scrub_report *report);
/* The same, but a replacement that succeeds must lose nothing. */
int job_try(struct world *world);
/* Runs the job, whether for the first time or again, and requires its result. */
void job_finish(struct world *world);
