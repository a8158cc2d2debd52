/* relocate.h: copies the live bytes of segments into new ones. The cleaner, a reshape, a remove and
 * the rescue of a failed write all move data this way. */
#pragma once
#include "fs/pool/pool_private.h"

struct relocation {
    struct stream_rules rules;
    pool_pause *pause; /* is called after each batch */
    /* Is asked before each batch, unless it is NULL. It must not wait. */
    bool (*should_stop)(void *context);
    /* If it is set, it is told of each piece that has been copied. It must not wait. */
    void (*copied)(void *context, uint64_t bytes);
    void *context;
};

/* The segments must be closed. Bytes that were shared stay shared, and each file's pieces are put
 * in order. Waits. Whatever was copied before one of these errors has been moved:
 *
 *   -EIO     some data cannot be read, and stays where it is
 *   -EPERM   some data stays where it is, as the gate found its copy to be less protected
 *   -EINTR   it was told to stop
 *   -ENOSPC  there is no room for more */
int relocate(struct pool *pool, const uint64_t *segments, size_t count,
             const struct relocation *how);
