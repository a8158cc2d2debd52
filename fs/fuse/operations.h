/* operations.h: turns FUSE requests into calls on the tree. */
#pragma once
#define FUSE_USE_VERSION 312
#include <fuse_lowlevel.h>

enum {
    OPERATIONS_BACKGROUND_MAX = 32, /* reads ahead and mapped writes in flight */
    /* Above the last, so that slow disks cannot keep every thread from a lookup. */
    OPERATIONS_THREADS_MAX = 2 * OPERATIONS_BACKGROUND_MAX,
};

/* The session's user data is the `struct pool`. */
extern const struct fuse_lowlevel_ops OPERATIONS;
