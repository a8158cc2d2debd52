/* contents.h: changes which extents make up a file. A failure of any of these leaves the change
 * half made, and so breaks the metadata. */
#pragma once
#include "fs/pool/extent_edit.h"

/* Makes a hole of the range [start, end). It handles only so many extents, and sets `*more` if it
 * must be called again. */
int contents_punch_some(struct pool *pool, struct inode *inode, uint64_t start, uint64_t end,
                        bool *more);
/* Puts the extent in place of whatever the file has in its range, and grows the file to hold it. */
int contents_replace(struct pool *pool, struct inode *inode, const struct extent *extent,
                     enum sharing sharing);

/* Drops the extents past the file's end. If a crash interrupts that, the next opening finishes it.
 * Waits. */
int contents_trim(struct pool *pool, struct inode *inode);
/* Deletes an inode that has no name and is not in use. Waits. */
int contents_reclaim(struct pool *pool, struct inode *inode);
/* Trims or deletes every inode that is recorded as unfinished. Nobody may be using the pool, and
 * the caller holds the commit lock. Waits. */
int contents_finish_all(struct pool *pool);
