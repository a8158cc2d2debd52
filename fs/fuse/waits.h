/* waits.h: keeps requests that wait for a late disk from holding up their callers or the mount. */
#pragma once
#include "fs/fuse/operations.h"

/* A request that changes nothing, and so can be given up or tried again. */
struct fuse_query {
    fuse_req_t request;
    /* Replies and returns 0, or returns a negative errno value and does not reply. */
    int (*attempt)(const struct fuse_query *query);

    /* Its arguments, as far as it has them. */
    fuse_ino_t inode;
    const char *name;
    off_t offset;
    size_t size;
    int whence;
    struct fuse_file_info file;
};

/* Sees that the query gets its reply. An interrupt ends its wait for a late disk. If enough threads
 * are waiting already, it is left to one of them. */
void waits_serve(struct fuse_query query);
/* Ends every such wait, now and from now on. */
void waits_stop(void);
