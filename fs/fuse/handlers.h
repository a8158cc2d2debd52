/* handlers.h: what the handlers of FUSE requests share. */
#pragma once
#include <errno.h>
#include <pthread.h>

#include "fs/fuse/operations.h"
#include "fs/tree/tree.h"

#define CACHE_SECONDS (365.0 * 24 * 60 * 60)

void handlers_add_names(struct fuse_lowlevel_ops *table);
void handlers_add_attributes(struct fuse_lowlevel_ops *table);
void handlers_add_contents(struct fuse_lowlevel_ops *table);

pthread_mutex_t *lock_contents(fuse_ino_t inode);
int begin_opening(struct pool *pool, fuse_ino_t inode, struct fuse_file_info *file);
void end_opening(struct pool *pool, fuse_ino_t inode, const struct fuse_file_info *file);

static inline struct pool *pool_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

/* The kernel takes ENOSYS to mean that it need never ask again, for fsync too. */
static inline void reply_status(fuse_req_t request, int64_t result)
{
    fuse_reply_err(request, result == -ENOSYS || result == -ETIMEDOUT ? EIO : (int)-result);
}

static inline struct fuse_entry_param entry_param(const struct tree_entry *entry)
{
    return (struct fuse_entry_param){.ino = entry->stat.st_ino,
                                     .generation = entry->generation,
                                     .attr = entry->stat,
                                     .attr_timeout = CACHE_SECONDS,
                                     .entry_timeout = CACHE_SECONDS};
}
