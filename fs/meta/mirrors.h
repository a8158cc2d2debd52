/* mirrors.h: reads a block from whichever copy is good, and writes blocks to every copy. It is for
 * the page store's own files. */
#pragma once
#include "fs/base/hash_table.h"
#include "fs/members/members.h"

/* ---- Reading (mirrors_read.c) ----
 *
 * The pool lock is held throughout, so `entry` stays current however late an answer is. */

/* Gives the bytes that match `entry`, which must not be 0, and rewrites the bad copies that it met.
 * `flags` are for the disks' reads. Returns -EIO if every copy has answered and none is good,
 * -ETIMEDOUT if it gave up on one that is late (see `members->page_reads_give_up`), or -ENOMEM.
 * After an error, `bytes` holds anything. */
int mirrors_read(struct members *members, uint64_t block, uint64_t entry, unsigned flags,
                 uint8_t bytes[SECTOR_BYTES]);
/* Reads the block from the medium of one copy that the root calls complete, and tells whether it is
 * damaged or absent. A copy that is late is not bad. */
bool mirrors_copy_is_bad(struct members *members, unsigned slot, unsigned copy, uint64_t block,
                         uint64_t entry);
/* Tells whether a member's first copy is known to have none of the first chunk's blocks, whose
 * entries are given. Needs both locks, and waits until the timeout at most. */
bool mirrors_chunk_is_ruined(struct members *members, unsigned slot,
                             const uint64_t entries[CHUNK_BLOCKS]);

/* ---- Writing (mirrors_write.c) ---- */

/* Writes each block of `table` (block_table.h) to the place that its entry names, on every writing
 * disk, and tries to grow the files to `file_bytes`. It does not flush. The disks that fail are
 * added to `*failed`, so its only error is -ENOMEM. Needs both locks. Waits, and the table must not
 * change meanwhile. */
int mirrors_write(struct members *members, const struct hash_table *table, uint64_t file_bytes,
                  uint64_t *failed);
