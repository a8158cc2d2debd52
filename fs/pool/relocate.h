/* relocate.h: copies the live bytes of segments into new ones. The cleaner, a reshape, a remove and
 * the rescue of a failed write all move data this way. */
#pragma once
#include "fs/pool/pool_private.h"

/* The segments must be closed. Bytes that were shared stay shared, and each file's pieces are put
 * in order. `pause` is called after each batch. What cannot be read stays where it is, which gives
 * -EIO once the rest has moved. Waits. */
int relocate(struct pool *pool, const uint64_t *segments, size_t count, struct stream_rules rules,
             pool_pause *pause);
