/* waits.h: keeps requests that wait for a late disk from holding up their callers or the mount. */
#pragma once
#include <stdbool.h>

#include "fs/fuse/operations.h"

/* Until the request's handler returns, an interrupt of it ends this thread's waits for late disks.
 * Only for a request that changes nothing. */
void waits_allow_interrupt(fuse_req_t request);
/* The errno value for a request whose wait was given up. */
int waits_error(fuse_req_t request);
/* Ends every such wait, now and from now on. */
void waits_stop(void);

struct read_request {
    fuse_req_t request;
    fuse_ino_t inode;
    uint64_t offset;
    size_t length;
    bool fills_cache;
    /* Replies and returns 0, or returns a negative errno value and does not reply. */
    int (*attempt)(struct read_request *read);
};

/* Sees that the read gets its reply. If it must wait, and enough threads are waiting already, that
 * is left to one of them. */
void waits_serve_read(struct read_request read);
