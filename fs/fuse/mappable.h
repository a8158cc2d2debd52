/* mappable.h: keeps lseek from calling data a hole while it lies only in a shared mapping.
 *
 * A file is mappable while it is open for both reading and writing. The calls that note something
 * do nothing for other files, unless they say so.
 *
 * Every call is safe from any thread that does not hold the pool lock. A lock of this module guards
 * its table of files, and no other lock is taken while that is held. */
#pragma once
#include "fs/tree/tree.h"

/* Call it once, before any other. Returns 0 or -ENOMEM. */
int mappable_init(void);

/* These count a file's O_RDWR handles. The first returns 0 or -ENOMEM. */
int mappable_open(uint64_t inode);
void mappable_release(uint64_t inode);

/* Tells whether the kernel must drop the file's cached pages. Ask after each mappable_open. */
bool mappable_must_drop_cache(struct pool *pool, uint64_t inode);

/* Call it before the reply to any file's READ that fills the kernel's cache. */
void mappable_note_read(struct pool *pool, uint64_t inode, uint64_t offset, size_t asked_bytes,
                        size_t found_bytes);
/* Call it after data was removed up to or from `offset`, and before the reply. */
void mappable_note_edge(struct pool *pool, uint64_t inode, uint64_t offset);
/* Notes that the kernel may have these pages although they hold no data. */
void mappable_note_range(uint64_t inode, uint64_t offset, uint64_t length);

/* As tree_seek. In a mappable file, a hole consists of whole pages that no mapping can have
 * changed. */
int64_t mappable_seek(struct pool *pool, uint64_t inode, uint64_t offset, int whence);
