/* sweep.h: the sweep for shards that a crash left. store.h has the sweep of a whole disk. */
#pragma once
#include "fs/store/store.h"

/* Removes from a member the shards of the segments that were begun after the last commit. What a
 * failing disk keeps only wastes space, so the one error is -ENOMEM. Waits. */
int sweep_uncommitted(struct store *store, unsigned slot);
