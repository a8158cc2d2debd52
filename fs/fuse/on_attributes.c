/* on_attributes.c: handles the FUSE requests for attributes, extended attributes and free space. */
#include <string.h>

#include "fs/base/bytes.h"
#include "fs/base/error.h"
#include "fs/fuse/handlers.h"
#include "fs/fuse/mappable.h"
#include "fs/fuse/setgid.h"
#include "fs/fuse/waits.h"

static int try_getattr(const struct fuse_query *query)
{
    struct tree_entry entry;
    TRY(tree_getattr(pool_of(query->request), query->inode, &entry));
    fuse_reply_attr(query->request, &entry.stat, CACHE_SECONDS);
    return 0;
}

static void on_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){.request = request, .attempt = try_getattr, .inode = inode});
}

/* Translates FUSE's flags for the attributes that are to change into the tree's. */
static unsigned fields_to_set(int valid)
{
    return (valid & FUSE_SET_ATTR_MODE ? TREE_SET_MODE : 0U) |
           (valid & FUSE_SET_ATTR_UID ? TREE_SET_UID : 0U) |
           (valid & FUSE_SET_ATTR_GID ? TREE_SET_GID : 0U) |
           (valid & FUSE_SET_ATTR_SIZE ? TREE_SET_SIZE : 0U) |
           (valid & FUSE_SET_ATTR_ATIME ? TREE_SET_ATIME : 0U) |
           (valid & FUSE_SET_ATTR_MTIME ? TREE_SET_MTIME : 0U);
}

static void on_setattr(fuse_req_t request, fuse_ino_t inode, struct stat *wanted, int valid,
                       struct fuse_file_info *file)
{
    (void)file;
    unsigned fields = fields_to_set(valid);
    if (valid & FUSE_SET_ATTR_ATIME_NOW)
        wanted->st_atim.tv_nsec = UTIME_NOW;
    if (valid & FUSE_SET_ATTR_MTIME_NOW)
        wanted->st_mtim.tv_nsec = UTIME_NOW;
    setgid_adjust_change(request, inode, wanted, &fields);

    struct tree_entry entry;
    struct mutex *lock = content_lock_of(inode);
    mutex_lock(lock);
    int error = tree_setattr(pool_of(request), inode, wanted, fields, &entry);
    if (!error && (fields & TREE_SET_SIZE))
        mappable_note_edge(pool_of(request), inode, (uint64_t)wanted->st_size);
    mutex_unlock(lock);

    if (error)
        reply_status(request, error);
    else
        fuse_reply_attr(request, &entry.stat, CACHE_SECONDS);
}

static void on_statfs(fuse_req_t request, fuse_ino_t inode)
{
    (void)inode;
    struct statvfs space;
    int error = tree_statfs(pool_of(request), &space);
    if (error)
        reply_status(request, error);
    else
        fuse_reply_statfs(request, &space);
}

/* Ends a try_ function, given the tree's result. A size of 0 asks only for the length. */
static int reply_xattr(const struct fuse_query *query, ssize_t length, const char *bytes)
{
    if (length < 0)
        return (int)length;
    if (query->size == 0)
        fuse_reply_xattr(query->request, (size_t)length);
    else
        fuse_reply_buf(query->request, bytes, (size_t)length);
    return 0;
}

static int try_getxattr(const struct fuse_query *query)
{
    char value[TREE_XATTR_VALUE_MAX];
    size_t size = (size_t)min64(query->size, sizeof value);
    ssize_t length = tree_getxattr(pool_of(query->request), query->inode, query->name, value, size);
    return reply_xattr(query, length, value);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t inode, const char *name, size_t size)
{
    waits_serve((struct fuse_query){
        .request = request, .attempt = try_getxattr, .inode = inode, .name = name, .size = size});
}

static int try_listxattr(const struct fuse_query *query)
{
    char names[TREE_XATTR_LIST_MAX];
    size_t size = (size_t)min64(query->size, sizeof names);
    bool is_root = fuse_req_ctx(query->request)->uid == 0;
    enum xattr_view view = is_root ? XATTRS_ALL : XATTRS_WITHOUT_TRUSTED;
    ssize_t length = tree_listxattr(pool_of(query->request), query->inode, view, names, size);
    return reply_xattr(query, length, names);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t inode, size_t size)
{
    waits_serve((struct fuse_query){
        .request = request, .attempt = try_listxattr, .inode = inode, .size = size});
}

static void on_setxattr(fuse_req_t request, fuse_ino_t inode, const char *name, const char *value,
                        size_t size, int flags)
{
    if (strcmp(name, "system.posix_acl_access") == 0 && setgid_must_be_cleared(request, inode))
        flags |= TREE_XATTR_CLEAR_SETGID;
    int error = tree_setxattr(pool_of(request), inode, name, value, size, flags);
    reply_status(request, error);
}

static void on_removexattr(fuse_req_t request, fuse_ino_t inode, const char *name)
{
    int error = tree_removexattr(pool_of(request), inode, name);
    reply_status(request, error);
}

void handlers_add_attributes(struct fuse_lowlevel_ops *table)
{
    table->getattr = on_getattr;
    table->setattr = on_setattr;
    table->statfs = on_statfs;
    table->getxattr = on_getxattr;
    table->listxattr = on_listxattr;
    table->setxattr = on_setxattr;
    table->removexattr = on_removexattr;
}
