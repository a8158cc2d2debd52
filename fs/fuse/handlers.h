/* handlers.h: the rules for a handler of a FUSE request, and what the handlers share.
 *
 * 1. A handler runs on any of the loop's threads, with no lock held, and replies exactly once.
 * 2. If the request changes nothing and may read a disk, the work goes in a function try_REQUEST,
 *    which the handler passes to waits_serve (waits.h). A late disk then holds up neither the
 *    caller nor the mount.
 * 3. If it changes a file's contents or size, the handler holds the file's content lock, takes away
 *    the setgid bit where that is due (setgid.h), and calls mappable_note_edge at each end of a
 *    range that has become a hole. on_fallocate shows all three.
 * 4. The kernel checks permissions, and updates its caches, only for requests whose meaning it
 *    knows. The handler of any other change, such as an ioctl, must see to both. Read the top of
 *    mappable.c before you invalidate the kernel's cache. */
#pragma once
#include <errno.h>

#include "fs/base/lock.h"
#include "fs/fuse/operations.h"
#include "fs/tree/tree.h"

/* A round trip costs more than most of the work behind it. The kernel knows of every change (rule
 * 4), so it may keep names, attributes, listings and contents for as long as it likes. */
#define CACHE_SECONDS (365.0 * 24 * 60 * 60)

/* Each of these enters the handlers of one file in the table. */
void handlers_add_names(struct fuse_lowlevel_ops *table);
void handlers_add_attributes(struct fuse_lowlevel_ops *table);
void handlers_add_contents(struct fuse_lowlevel_ops *table);

/* The tree needs the changes to one file's contents to come one at a time, and the kernel's inode
 * lock does not cover the writeback of mapped pages. So each file has a content lock, which is
 * taken before the pool lock. Files share these locks, so a thread must never hold two. */
void content_locks_init(void);
struct mutex *content_lock_of(fuse_ino_t inode);

/* Makes a file's handle after tree_open, and fills in `file` for the reply. If it returns
 * an error, it has undone the tree_open. */
int file_handle_open(struct pool *pool, fuse_ino_t inode, struct fuse_file_info *file);
/* Undoes both file_handle_open and the tree_open. */
void file_handle_close(struct pool *pool, fuse_ino_t inode, const struct fuse_file_info *file);

static inline struct pool *pool_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

/* Replies with 0 or a negative errno value. The kernel would take ENOSYS to mean that it need never
 * ask again, even for an fsync, and programs do not expect ETIMEDOUT from a file. */
static inline void reply_status(fuse_req_t request, int error)
{
    if (error == -ENOSYS || error == -ETIMEDOUT)
        error = -EIO;
    fuse_reply_err(request, -error);
}
