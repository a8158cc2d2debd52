/* operations.h: turns FUSE requests into calls on the tree.
 *
 * The handlers are in three files, and handlers.h has the rules that they keep:
 *     on_names.c       looking up, making, removing, moving and listing names
 *     on_attributes.c  attributes, extended attributes and free space
 *     on_contents.c    opening, reading, writing and syncing files
 *
 * docs/contributing.md says how to add a system call. */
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

/* Prepares the handlers, and fills in the table for fuse_session_new. The session's user data must
 * be the `struct pool`. Call it once in a process. Returns 0 or -ENOMEM. */
int operations_init(struct fuse_lowlevel_ops *table);
