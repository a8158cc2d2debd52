/* mirrors.h: gets one block of the page store from whichever copy is good. For the page store's own
 * files. The pool's lock is held throughout, so `entry` stays current however late an answer is. */
#pragma once
#include "fs/members/members.h"

/* Rewrites the bad copies that it meets. Gives -EIO if every copy has answered and none is good,
 * and -ETIMEDOUT if it gave up on one that is late: see `members->page_reads_give_up`. `flags`
 * are for the disks' reads. */
int mirrors_read(struct members *members, uint64_t block, uint64_t entry, unsigned flags,
                 uint8_t bytes[SECTOR_BYTES]);
/* Tells whether one copy has answered from its medium, and is damaged or absent. */
bool mirrors_copy_is_bad(struct members *members, unsigned slot, unsigned copy, uint64_t block,
                         uint64_t entry);
