/* waits.h: keeps requests that wait for a late disk from holding up their callers or the mount.
 *
 * A lock of this module guards the queries that are parked. It is taken from inside the tree's
 * waits, so it comes after the pool lock, and no lock but libfuse's is taken while it is held. */
#pragma once
#include "fs/fuse/operations.h"

/* A request that changes nothing, and so can be given up or tried again. */
struct fuse_query {
    fuse_req_t request;
    /* Replies and returns 0, or returns a negative errno value and does not reply. */
    int (*attempt)(const struct fuse_query *query);

    /* These are the request's arguments, as far as it has them. */
    fuse_ino_t inode;
    const char *name; /* it need last only until waits_serve returns */
    off_t offset;
    size_t size;
    int whence;
    struct fuse_file_info file;
};

/* Sees that the query gets its reply. An interrupt from the kernel ends its wait for a late disk.
 * If enough threads are waiting already, the query is left to one of them. */
void waits_serve(struct fuse_query query);
/* Ends every such wait, and each later one as soon as it begins. It takes no lock. */
void waits_stop(void);
