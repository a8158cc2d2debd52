/* operations.h: turns FUSE requests into calls on the tree. */
#pragma once
#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

enum {
    OPERATIONS_THREADS_MAX = 64,
    /* With this many requests in flight, the kernel stops reading ahead and writing mapped pages
     * unasked, so that slow disks cannot keep every thread from a lookup. */
    OPERATIONS_CONGESTION = OPERATIONS_THREADS_MAX / 2,
    /* With this many, it holds up every cached read. Reads that wait for a late disk count. */
    OPERATIONS_BACKGROUND_MAX = 1024,
};

/* The session's user data is the `struct pool`. */
void operations_init(struct fuse_lowlevel_ops *table);
