/* verify.h: checks the copies of the metadata on the medium, and repairs them if asked.
 *
 * Call these without the commit lock. Both wait, add what they find to `counts`, and leave a disk
 * that stays late unproved. */
#pragma once
#include "fs/pool/pool_private.h"

enum verify_mode {
    VERIFY_ONLY,
    VERIFY_AND_REPAIR, /* a pool that is not writable is only verified */
};

/* Covers the labels and roots of one member, if it is present. */
int pool_verify_headers(struct pool *pool, unsigned slot, enum verify_mode mode,
                        struct sector_counts *counts);
/* Covers every copy of one chunk of the pages. Gives -ETIMEDOUT if only a late disk may have some
 * page. */
int pool_verify_pages(struct pool *pool, uint64_t chunk_number, enum verify_mode mode,
                      struct sector_counts *counts);

void sector_counts_add(struct sector_counts *total, const struct sector_counts *part);
