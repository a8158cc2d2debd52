/* workload.h: does the same things to the pool and to the model.
 *
 * A call returns the pool's error. One that succeeds adds a state to the history. */
#pragma once
#include "tests/sim/world.h"

/* Makes a regular file in the top directory. */
int workload_create(struct world *world, const char *name, uint64_t *inode);
int workload_write(struct world *world, uint64_t inode, uint64_t offset, size_t length);
int workload_unlink(struct world *world, uint64_t parent, const char *name);

/* One operation that the seed chooses, which may be a sync or a round of the cleaner. */
int workload_step(struct world *world);
/* So many steps, all of which must succeed. */
void workload_run(struct world *world, unsigned steps);
/* Writes a new file, which must succeed, and returns its inode. */
uint64_t workload_store(struct world *world, size_t size);
