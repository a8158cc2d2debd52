/* operations.c: turns FUSE requests into calls on the tree.
 *
 * A round trip costs more than most of the work behind it. Every change passes through the kernel,
 * so it may keep names, attributes, listings and pages for as long as it likes. */
#include "fs/fuse/operations.h"

#include <errno.h>
#include <fcntl.h>
#include <pthread.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/fuse/mappable.h"
#include "fs/fuse/setgid.h"
#include "fs/fuse/waits.h"
#include "fs/tree/tree.h"

static const double CACHE_SECONDS = 365.0 * 24 * 60 * 60;

/* The kernel's inode lock does not cover the writeback of mapped pages, and the tree needs changes
 * to one file's contents to come one at a time. */
enum {
    CONTENT_LOCKS = 251
};
static pthread_mutex_t content_locks[CONTENT_LOCKS];

static pthread_mutex_t *lock_contents(fuse_ino_t inode)
{
    pthread_mutex_t *lock = &content_locks[inode % CONTENT_LOCKS];
    pthread_mutex_lock(lock);
    return lock;
}

static struct pool *pool_of(fuse_req_t request)
{
    return fuse_req_userdata(request);
}

/* The kernel takes ENOSYS to mean that it need never ask again, for fsync too. */
static void reply_status(fuse_req_t request, int64_t result)
{
    fuse_reply_err(request, result == -ENOSYS || result == -ETIMEDOUT ? EIO : (int)-result);
}

static struct fuse_entry_param entry_param(const struct tree_entry *entry)
{
    return (struct fuse_entry_param){.ino = entry->stat.st_ino,
                                     .generation = entry->generation,
                                     .attr = entry->stat,
                                     .attr_timeout = CACHE_SECONDS,
                                     .entry_timeout = CACHE_SECONDS};
}

static void reply_entry(fuse_req_t request, int error, const struct tree_entry *entry)
{
    if (error) {
        reply_status(request, error);
        return;
    }
    struct fuse_entry_param param = entry_param(entry);
    fuse_reply_entry(request, &param);
}

static void reply_attributes(fuse_req_t request, int error, const struct tree_entry *entry)
{
    if (error)
        reply_status(request, error);
    else
        fuse_reply_attr(request, &entry->stat, CACHE_SECONDS);
}

static void reply_count(fuse_req_t request, int64_t count)
{
    if (count < 0)
        reply_status(request, count);
    else
        fuse_reply_write(request, (size_t)count);
}

static void on_init(void *pool, struct fuse_conn_info *connection)
{
    (void)pool;
    for (size_t i = 0; i < CONTENT_LOCKS; i++)
        pthread_mutex_init(&content_locks[i], NULL);

    /* All else is off. In particular the kernel truncates on open, clears setuid bits and keeps
     * locks itself, and does not drop pages when it sees a new mtime. With
     * FUSE_CAP_ASYNC_DIO, a program that waits in a direct read could not be killed. */
    connection->want = connection->capable &
                       (FUSE_CAP_ASYNC_READ | FUSE_CAP_PARALLEL_DIROPS | FUSE_CAP_READDIRPLUS |
                        FUSE_CAP_EXPORT_SUPPORT | FUSE_CAP_POSIX_ACL | FUSE_CAP_DONT_MASK |
                        FUSE_CAP_CACHE_SYMLINKS | FUSE_CAP_NO_OPENDIR_SUPPORT);
    connection->max_write = TREE_IO_MAX;
    connection->max_background = OPERATIONS_BACKGROUND_MAX;
    connection->congestion_threshold = OPERATIONS_CONGESTION;
    connection->time_gran = 1;
}

static int try_lookup(const struct fuse_query *query)
{
    struct tree_entry entry;
    int error = tree_lookup(pool_of(query->request), query->inode, query->name, &entry);
    if (error == -ENOENT) /* inode 0 is an absence that the kernel may remember */
        fuse_reply_entry(query->request,
                         &(struct fuse_entry_param){.entry_timeout = CACHE_SECONDS});
    else if (!error)
        reply_entry(query->request, 0, &entry);
    return error == -ENOENT ? 0 : error;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    waits_serve((struct fuse_query){request, try_lookup, parent, .name = name});
}

static void on_forget(fuse_req_t request, fuse_ino_t inode, uint64_t lookups)
{
    (void)lookups;
    tree_forget(pool_of(request), inode);
    fuse_reply_none(request);
}

static void on_forget_multi(fuse_req_t request, size_t count, struct fuse_forget_data *forgets)
{
    for (size_t i = 0; i < count; i++)
        tree_forget(pool_of(request), forgets[i].ino);
    fuse_reply_none(request);
}

static int try_getattr(const struct fuse_query *query)
{
    struct tree_entry entry;
    int error = tree_getattr(pool_of(query->request), query->inode, &entry);
    if (!error)
        reply_attributes(query->request, 0, &entry);
    return error;
}

static void on_getattr(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){request, try_getattr, .inode = inode});
}

static void on_setattr(fuse_req_t request, fuse_ino_t inode, struct stat *wanted, int valid,
                       struct fuse_file_info *file)
{
    (void)file;
    unsigned fields = (valid & FUSE_SET_ATTR_MODE ? TREE_SET_MODE : 0U) |
                      (valid & FUSE_SET_ATTR_UID ? TREE_SET_UID : 0U) |
                      (valid & FUSE_SET_ATTR_GID ? TREE_SET_GID : 0U) |
                      (valid & FUSE_SET_ATTR_SIZE ? TREE_SET_SIZE : 0U) |
                      (valid & FUSE_SET_ATTR_ATIME ? TREE_SET_ATIME : 0U) |
                      (valid & FUSE_SET_ATTR_MTIME ? TREE_SET_MTIME : 0U);
    if (valid & FUSE_SET_ATTR_ATIME_NOW)
        wanted->st_atim.tv_nsec = UTIME_NOW;
    if (valid & FUSE_SET_ATTR_MTIME_NOW)
        wanted->st_mtim.tv_nsec = UTIME_NOW;

    struct tree_entry entry;
    setgid_adjust_change(request, inode, wanted, &fields);
    pthread_mutex_t *lock = lock_contents(inode);
    int error = tree_setattr(pool_of(request), inode, wanted, fields, &entry);
    if (!error && (fields & TREE_SET_SIZE))
        mappable_note_edge(pool_of(request), inode, (uint64_t)wanted->st_size);
    pthread_mutex_unlock(lock);
    reply_attributes(request, error, &entry);
}

static int try_readlink(const struct fuse_query *query)
{
    char target[TREE_TARGET_MAX + 1];
    int result = tree_readlink(pool_of(query->request), query->inode, target);
    if (result < 0)
        return result;
    fuse_reply_readlink(query->request, target);
    return 0;
}

static void on_readlink(fuse_req_t request, fuse_ino_t inode)
{
    waits_serve((struct fuse_query){request, try_readlink, .inode = inode});
}

static int make(fuse_req_t request, fuse_ino_t parent, const char *name, struct tree_new what,
                struct tree_entry *out)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    what.uid = caller->uid;
    what.gid = caller->gid;
    what.umask = caller->umask;
    return tree_make(pool_of(request), parent, name, &what, out);
}

static void make_and_reply(fuse_req_t request, fuse_ino_t parent, const char *name,
                           struct tree_new what)
{
    struct tree_entry entry;
    reply_entry(request, make(request, parent, name, what, &entry), &entry);
}

static void on_mknod(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                     dev_t device)
{
    make_and_reply(request, parent, name, (struct tree_new){.mode = mode, .device = device});
}

static void on_mkdir(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode)
{
    make_and_reply(request, parent, name, (struct tree_new){.mode = S_IFDIR | mode});
}

static void on_symlink(fuse_req_t request, const char *target, fuse_ino_t parent, const char *name)
{
    make_and_reply(request, parent, name,
                   (struct tree_new){.mode = S_IFLNK | ACCESSPERMS, .target = target});
}

/* Follows a tree_open, and undoes it on failure. `fh` tells whether the opening is mappable. */
static int begin_opening(struct pool *pool, fuse_ino_t inode, struct fuse_file_info *file)
{
    file->keep_cache = 1;
    file->fh = (file->flags & O_ACCMODE) == O_RDWR;
    int error = file->fh ? mappable_open(inode) : 0;
    if (error)
        tree_release(pool, inode);
    return error;
}

static void end_opening(struct pool *pool, fuse_ino_t inode, const struct fuse_file_info *file)
{
    if (file->fh)
        mappable_release(inode);
    tree_release(pool, inode);
}

static void on_create(fuse_req_t request, fuse_ino_t parent, const char *name, mode_t mode,
                      struct fuse_file_info *file)
{
    struct pool *pool = pool_of(request);
    struct tree_entry entry;
    int error = make(request, parent, name, (struct tree_new){.mode = mode, .open = true}, &entry);
    if (!error)
        error = begin_opening(pool, entry.stat.st_ino, file);
    if (error) {
        reply_status(request, error);
        return;
    }
    struct fuse_entry_param param = entry_param(&entry);
    if (fuse_reply_create(request, &param, file) != 0)
        end_opening(pool, param.ino, file);
}

static void on_link(fuse_req_t request, fuse_ino_t inode, fuse_ino_t parent, const char *name)
{
    struct tree_entry entry;
    reply_entry(request, tree_link(pool_of(request), inode, parent, name, &entry), &entry);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    reply_status(request, tree_unlink(pool_of(request), parent, name));
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    reply_status(request, tree_rmdir(pool_of(request), parent, name));
}

static void on_rename(fuse_req_t request, fuse_ino_t old_parent, const char *old_name,
                      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    reply_status(request,
                 tree_rename(pool_of(request), old_parent, old_name, new_parent, new_name, flags));
}

static int try_open(const struct fuse_query *query)
{
    struct pool *pool = pool_of(query->request);
    struct fuse_file_info file = query->file;
    int error = tree_open(pool, query->inode, (file.flags & O_ACCMODE) != O_RDONLY);
    if (!error)
        error = begin_opening(pool, query->inode, &file);
    if (error)
        return error;
    if (file.fh && mappable_must_drop_cache(pool, query->inode))
        file.keep_cache = 0;
    if (fuse_reply_open(query->request, &file) != 0)
        end_opening(pool, query->inode, &file);
    return 0;
}

static void on_open(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    waits_serve((struct fuse_query){request, try_open, inode, .file = *file});
}

static void on_release(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    end_opening(pool_of(request), inode, file);
    reply_status(request, 0);
}

/* A page fault carries its descriptor's O_DIRECT too, but only a direct read has a lock owner. */
static bool is_direct_read(const struct fuse_file_info *file)
{
    return (file->flags & O_DIRECT) && file->lock_owner != 0;
}

static void send_pieces(void *context, const struct iovec *pieces, size_t piece_count)
{
    const struct fuse_query *query = context;
    size_t found_bytes = 0;
    for (size_t i = 0; i < piece_count; i++)
        found_bytes += pieces[i].iov_len;
    if (!is_direct_read(&query->file))
        mappable_note_read(pool_of(query->request), query->inode, (uint64_t)query->offset,
                           query->size, found_bytes);
    fuse_reply_iov(query->request, pieces, (int)piece_count);
}

static int try_read(const struct fuse_query *query)
{
    int error = tree_read_pieces(pool_of(query->request), query->inode, (uint64_t)query->offset,
                                 query->size, send_pieces, (void *)query);
    return error && error != -ETIMEDOUT ? -EIO : error;
}

static void on_read(fuse_req_t request, fuse_ino_t inode, size_t size, off_t offset,
                    struct fuse_file_info *file)
{
    waits_serve((struct fuse_query){request, try_read, inode, .offset = offset, .size = size,
                                    .file = *file});
}

static void on_write(fuse_req_t request, fuse_ino_t inode, const char *bytes, size_t length,
                     off_t offset, struct fuse_file_info *file)
{
    (void)file;
    pthread_mutex_t *lock = lock_contents(inode);
    int error = setgid_before_write(request, inode);
    if (!error)
        error = tree_write(pool_of(request), inode, (uint64_t)offset, bytes, length);
    if (error)
        mappable_note_range(inode, (uint64_t)offset, length);
    pthread_mutex_unlock(lock);
    reply_count(request, error ? error : (int64_t)length);
}

static void on_fsync(fuse_req_t request, fuse_ino_t inode, int data_only,
                     struct fuse_file_info *file)
{
    (void)inode, (void)data_only, (void)file;
    reply_status(request, pool_sync(pool_of(request)));
}

static void note_edges(fuse_req_t request, fuse_ino_t inode, off_t offset, int64_t length)
{
    mappable_note_edge(pool_of(request), inode, (uint64_t)offset);
    mappable_note_edge(pool_of(request), inode, (uint64_t)offset + (uint64_t)length);
}

static void on_fallocate(fuse_req_t request, fuse_ino_t inode, int mode, off_t offset, off_t length,
                         struct fuse_file_info *file)
{
    (void)file;
    pthread_mutex_t *lock = lock_contents(inode);
    int error = setgid_before_write(request, inode);
    if (!error)
        error = tree_fallocate(pool_of(request), inode, mode, (uint64_t)offset, (uint64_t)length);
    if (!error && (mode & (FALLOC_FL_PUNCH_HOLE | FALLOC_FL_ZERO_RANGE)))
        note_edges(request, inode, offset, length);
    pthread_mutex_unlock(lock);
    reply_status(request, error);
}

static void on_copy_file_range(fuse_req_t request, fuse_ino_t from, off_t from_offset,
                               struct fuse_file_info *from_file, fuse_ino_t to, off_t to_offset,
                               struct fuse_file_info *to_file, size_t length, int flags)
{
    (void)from_file, (void)to_file, (void)flags;
    pthread_mutex_t *lock = lock_contents(to);
    int64_t count = setgid_before_write(request, to);
    if (!count)
        count = tree_clone(pool_of(request), from, (uint64_t)from_offset, to, (uint64_t)to_offset,
                           length);
    if (count > 0)
        note_edges(request, to, to_offset, count);
    pthread_mutex_unlock(lock);
    reply_count(request, count);
}

static int try_lseek(const struct fuse_query *query)
{
    if (query->offset < 0)
        return -ENXIO;
    int64_t found = mappable_seek(pool_of(query->request), query->inode, (uint64_t)query->offset,
                                  query->whence);
    if (found < 0)
        return (int)found;
    fuse_reply_lseek(query->request, found);
    return 0;
}

static void on_lseek(fuse_req_t request, fuse_ino_t inode, off_t offset, int whence,
                     struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){request, try_lseek, inode, .offset = offset, .whence = whence});
}

/* Since Linux 5.1 this means that directories open without asking, and their listings are kept. */
static void on_opendir(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)inode, (void)file;
    fuse_reply_err(request, ENOSYS);
}

struct listing {
    fuse_req_t request;
    bool attributes;
    char *bytes;
    size_t used, size;
};

static bool add_entry(void *context, const char *name, const struct tree_entry *entry,
                      uint64_t cookie)
{
    struct listing *listing = context;
    struct fuse_entry_param param = entry_param(entry);
    char *place = listing->bytes + listing->used;
    size_t room = listing->size - listing->used;
    size_t needed =
        listing->attributes
            ? fuse_add_direntry_plus(listing->request, place, room, name, &param, (off_t)cookie)
            : fuse_add_direntry(listing->request, place, room, name, &entry->stat, (off_t)cookie);
    if (needed <= room)
        listing->used += needed;
    return needed <= room;
}

static int list(const struct fuse_query *query, bool attributes)
{
    struct listing listing = {query->request, attributes, malloc(query->size), 0, query->size};
    if (!listing.bytes)
        return -ENOMEM;
    int error = tree_list(pool_of(query->request), query->inode, (uint64_t)query->offset,
                          attributes, add_entry, &listing);
    if (!error)
        fuse_reply_buf(query->request, listing.bytes, listing.used);
    free(listing.bytes);
    return error;
}

static int try_readdir(const struct fuse_query *query)
{
    return list(query, false);
}

static int try_readdirplus(const struct fuse_query *query)
{
    return list(query, true);
}

static void on_readdir(fuse_req_t request, fuse_ino_t inode, size_t size, off_t cookie,
                       struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){request, try_readdir, inode, .offset = cookie, .size = size});
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t inode, size_t size, off_t cookie,
                           struct fuse_file_info *file)
{
    (void)file;
    waits_serve(
        (struct fuse_query){request, try_readdirplus, inode, .offset = cookie, .size = size});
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
    size_t size = query->size < sizeof value ? query->size : sizeof value;
    ssize_t length = tree_getxattr(pool_of(query->request), query->inode, query->name, value, size);
    return reply_xattr(query, length, value);
}

static void on_getxattr(fuse_req_t request, fuse_ino_t inode, const char *name, size_t size)
{
    waits_serve((struct fuse_query){request, try_getxattr, inode, name, .size = size});
}

static int try_listxattr(const struct fuse_query *query)
{
    char names[TREE_XATTR_LIST_MAX];
    size_t size = query->size < sizeof names ? query->size : sizeof names;
    bool is_root = fuse_req_ctx(query->request)->uid == 0;
    ssize_t length = tree_listxattr(pool_of(query->request), query->inode, is_root, names, size);
    return reply_xattr(query, length, names);
}

static void on_listxattr(fuse_req_t request, fuse_ino_t inode, size_t size)
{
    waits_serve((struct fuse_query){request, try_listxattr, inode, .size = size});
}

static void on_setxattr(fuse_req_t request, fuse_ino_t inode, const char *name, const char *value,
                        size_t size, int flags)
{
    if (strcmp(name, "system.posix_acl_access") == 0 && setgid_is_forfeit(request, inode))
        flags |= TREE_XATTR_CLEAR_SETGID;
    reply_status(request, tree_setxattr(pool_of(request), inode, name, value, size, flags));
}

static void on_removexattr(fuse_req_t request, fuse_ino_t inode, const char *name)
{
    reply_status(request, tree_removexattr(pool_of(request), inode, name));
}

/* With no flush, close(2) costs no round trip after the first. */
const struct fuse_lowlevel_ops OPERATIONS = {
    .init = on_init,
    .lookup = on_lookup,
    .forget = on_forget,
    .forget_multi = on_forget_multi,
    .getattr = on_getattr,
    .setattr = on_setattr,
    .readlink = on_readlink,
    .mknod = on_mknod,
    .mkdir = on_mkdir,
    .symlink = on_symlink,
    .create = on_create,
    .link = on_link,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .rename = on_rename,
    .open = on_open,
    .release = on_release,
    .read = on_read,
    .write = on_write,
    .fsync = on_fsync,
    .fsyncdir = on_fsync,
    .fallocate = on_fallocate,
    .copy_file_range = on_copy_file_range,
    .lseek = on_lseek,
    .opendir = on_opendir,
    .readdir = on_readdir,
    .readdirplus = on_readdirplus,
    .statfs = on_statfs,
    .getxattr = on_getxattr,
    .listxattr = on_listxattr,
    .setxattr = on_setxattr,
    .removexattr = on_removexattr,
};
