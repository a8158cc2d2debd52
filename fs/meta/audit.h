/* audit.h: counts records that contradict each other, a bounded stretch at a time. All that is
 * held in memory must have been saved first. */
#pragma once
#include "fs/meta/meta.h"

/* Checks the inodes, names and extents of inode numbers from `*next` on, and advances it. Adds
 * what it finds to `*faults`, and sets `*more` unless it has reached the last inode. */
int audit_inodes(struct meta *meta, uint64_t *next, uint64_t *faults, bool *more);
