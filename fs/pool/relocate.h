/* relocate.h: copies the live bytes of segments into new ones. It is the one way that data moves.
 */
#pragma once
#include "fs/pool/pool_private.h"

struct relocation {
    struct stream_rules rules;
    bool in_commit; /* the caller has the commit lock, so nothing is committed on the way */
};

/* The segments must be closed. Bytes that were shared stay shared, and each file's pieces are put
 * in order. What cannot be read stays where it is, which gives -EIO once the rest has moved. Called
 * with the pool's lock held. Waits. */
int relocate(struct pool *pool, const uint64_t *segments, size_t count,
             const struct relocation *how);
