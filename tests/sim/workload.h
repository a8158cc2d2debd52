/* workload.h: file operations that are done both to the pool and to the model.
 *
 * One that succeeds adds a model to the world's history. Those that return an int return the
 * pool's error, and the others fail the test on one. */
#pragma once
#include "tests/sim/world.h"

/* Makes an empty regular file in the top directory. */
int workload_create(struct world *world, const char *name, uint64_t *inode);
/* Writes random bytes. */
int workload_write(struct world *world, uint64_t inode, uint64_t offset, size_t length);
int workload_unlink(struct world *world, uint64_t parent, const char *name);

/* Does one random thing: a change, a read, a sync or a round of the cleaner. */
int workload_step(struct world *world);
void workload_run(struct world *world, unsigned steps);
/* Makes a file of random bytes under an unused name, and returns its inode. It does not sync. */
uint64_t workload_store(struct world *world, size_t size);
