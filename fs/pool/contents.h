/* contents.h: changes which extents make up a file. Used with the pool's lock held. A failure of
 * any of these leaves the change half made, and so breaks the metadata. */
#pragma once
#include "fs/pool/pool_private.h"

/* Takes the file's range [start, end) out of one extent that overlaps it. */
int extent_carve(struct pool *pool, const struct extent *extent, uint64_t start, uint64_t end);
/* Fills a gap. With `may_join` it looks for an extent that this one simply continues. */
int extent_insert(struct pool *pool, const struct extent *extent, bool may_join, bool shared);

/* Makes a hole of the range, or of its first few extents. Returns 1 if there may be more. */
int contents_punch_some(struct pool *pool, struct inode *inode, uint64_t start, uint64_t end);
/* Makes the extent's range of the file refer to it. */
int contents_replace(struct pool *pool, struct inode *inode, const struct extent *extent,
                     bool shared);

/* Drops the extents past the file's end; a crash cannot leave them visible. Waits. */
int contents_trim(struct pool *pool, struct inode *inode);
/* Deletes an inode that has no name and no user. Waits. */
int contents_reclaim(struct pool *pool, struct inode *inode);
/* Does both for every inode that needs it, while nothing is using the pool. Needs the commit
 * lock. Waits. */
int contents_finish_all(struct pool *pool);
