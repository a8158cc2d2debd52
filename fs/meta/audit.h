/* audit.h: counts the records that contradict each other, a bounded batch of inodes at a time. All
 * that is held in memory must have been saved first. meta.h has the locking and the errors. */
#pragma once
#include "fs/meta/meta.h"

/* Checks the inodes, names and extents of a batch that starts at inode number `*next`, and moves
 * `*next` past it. Adds what it finds to `*faults`, and says in `*more` whether inodes remain. */
int audit_inodes(struct meta *meta, uint64_t *next, uint64_t *faults, bool *more);
