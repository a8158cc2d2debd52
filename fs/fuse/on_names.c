/* on_names.c: handles the FUSE requests that look up, make, remove, move and list names. */
#include <errno.h>
#include <stdlib.h>

#include "fs/fuse/handlers.h"
#include "fs/fuse/waits.h"

static struct fuse_entry_param entry_param(const struct tree_entry *entry)
{
    return (struct fuse_entry_param){.ino = entry->stat.st_ino,
                                     .generation = entry->generation,
                                     .attr = entry->stat,
                                     .attr_timeout = CACHE_SECONDS,
                                     .entry_timeout = CACHE_SECONDS};
}

/* Replies with the error if there is one, and otherwise with the entry. */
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
    if (error && error != -ENOENT)
        return error;

    /* Unlike an error, an entry for inode 0 lets the kernel remember that the name is absent. */
    struct fuse_entry_param param = {.ino = 0, .entry_timeout = CACHE_SECONDS};
    if (!error)
        param = entry_param(&entry);
    fuse_reply_entry(query->request, &param);
    return 0;
}

static void on_lookup(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    waits_serve((struct fuse_query){
        .request = request, .attempt = try_lookup, .inode = parent, .name = name});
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
    waits_serve((struct fuse_query){.request = request, .attempt = try_readlink, .inode = inode});
}

/* Makes an inode that belongs to the caller. */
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
    int error = make(request, parent, name, what, &entry);
    reply_entry(request, error, &entry);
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
        error = file_handle_open(pool, entry.stat.st_ino, file);
    if (error) {
        reply_status(request, error);
        return;
    }
    struct fuse_entry_param param = entry_param(&entry);
    /* The kernel sends no RELEASE for a handle whose reply it did not get. */
    if (fuse_reply_create(request, &param, file) != 0)
        file_handle_close(pool, param.ino, file);
}

static void on_link(fuse_req_t request, fuse_ino_t inode, fuse_ino_t parent, const char *name)
{
    struct tree_entry entry;
    int error = tree_link(pool_of(request), inode, parent, name, &entry);
    reply_entry(request, error, &entry);
}

static void on_unlink(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    int error = tree_unlink(pool_of(request), parent, name);
    reply_status(request, error);
}

static void on_rmdir(fuse_req_t request, fuse_ino_t parent, const char *name)
{
    int error = tree_rmdir(pool_of(request), parent, name);
    reply_status(request, error);
}

static void on_rename(fuse_req_t request, fuse_ino_t old_parent, const char *old_name,
                      fuse_ino_t new_parent, const char *new_name, unsigned flags)
{
    int error = tree_rename(pool_of(request), old_parent, old_name, new_parent, new_name, flags);
    reply_status(request, error);
}

/* Since Linux 5.1, ENOSYS here makes the kernel open directories without asking, and keep their
 * listings. */
static void on_opendir(fuse_req_t request, fuse_ino_t inode, struct fuse_file_info *file)
{
    (void)inode, (void)file;
    fuse_reply_err(request, ENOSYS);
}

/* The reply to a READDIR or a READDIRPLUS, as it is being filled. */
struct listing {
    fuse_req_t request;
    enum listing_kind kind;
    char *bytes;
    size_t used, size;
};

/* Returns false if the reply has no room for the entry. */
static bool add_entry(void *context, const char *name, const struct tree_entry *entry,
                      uint64_t cookie)
{
    struct listing *listing = context;
    char *end = listing->bytes + listing->used;
    size_t room = listing->size - listing->used;
    size_t needed;
    if (listing->kind == LIST_NAMES_AND_ATTRIBUTES) {
        struct fuse_entry_param param = entry_param(entry);
        needed = fuse_add_direntry_plus(listing->request, end, room, name, &param, (off_t)cookie);
    } else {
        needed = fuse_add_direntry(listing->request, end, room, name, &entry->stat, (off_t)cookie);
    }
    if (needed > room)
        return false;
    listing->used += needed;
    return true;
}

static int try_listing(const struct fuse_query *query, enum listing_kind kind)
{
    struct listing listing = {.request = query->request, .kind = kind, .size = query->size};
    listing.bytes = malloc(listing.size);
    if (!listing.bytes)
        return -ENOMEM;
    int error = tree_list(pool_of(query->request), query->inode, (uint64_t)query->offset, kind,
                          add_entry, &listing);
    if (!error)
        fuse_reply_buf(query->request, listing.bytes, listing.used);
    free(listing.bytes);
    return error;
}

static int try_readdir(const struct fuse_query *query)
{
    return try_listing(query, LIST_NAMES);
}

static int try_readdirplus(const struct fuse_query *query)
{
    return try_listing(query, LIST_NAMES_AND_ATTRIBUTES);
}

static void on_readdir(fuse_req_t request, fuse_ino_t inode, size_t size, off_t cookie,
                       struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){.request = request,
                                    .attempt = try_readdir,
                                    .inode = inode,
                                    .offset = cookie,
                                    .size = size});
}

static void on_readdirplus(fuse_req_t request, fuse_ino_t inode, size_t size, off_t cookie,
                           struct fuse_file_info *file)
{
    (void)file;
    waits_serve((struct fuse_query){.request = request,
                                    .attempt = try_readdirplus,
                                    .inode = inode,
                                    .offset = cookie,
                                    .size = size});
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
