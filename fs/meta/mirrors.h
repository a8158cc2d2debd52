/* mirrors.h: gets one block of the page store from whichever copy is good. It is for the page
 * store's own files. The pool lock is held throughout, so `entry` stays current however late an
 * answer is. */
#pragma once
#include "fs/members/members.h"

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
