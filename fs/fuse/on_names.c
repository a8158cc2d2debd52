/* on_names.c: handles the FUSE requests that look up, make, remove, move and list names. */
#include <errno.h>
#include <stdlib.h>

#include "fs/fuse/handlers.h"
#include "fs/fuse/waits.h"

static void reply_entry(fuse_req_t request, int error, const struct tree_entry *entry)
{
    if (error) {
        reply_status(request, error);
        return;
    }
    struct fuse_entry_param param = entry_param(entry);
    fuse_reply_entry(request, &param);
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

void handlers_add_names(struct fuse_lowlevel_ops *table)
{
    table->lookup = on_lookup;
    table->forget = on_forget;
    table->forget_multi = on_forget_multi;
    table->readlink = on_readlink;
    table->mknod = on_mknod;
    table->mkdir = on_mkdir;
    table->symlink = on_symlink;
    table->create = on_create;
    table->link = on_link;
    table->unlink = on_unlink;
    table->rmdir = on_rmdir;
    table->rename = on_rename;
    table->opendir = on_opendir;
    table->readdir = on_readdir;
    table->readdirplus = on_readdirplus;
}
