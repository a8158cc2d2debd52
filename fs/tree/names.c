/* names.c: directories: looking up, listing, making, removing and moving names. */
#include <errno.h>
#include <stdio.h>

#include "fs/meta/entries.h"
#include "fs/tree/acl.h"

enum {
    DEEPEST_TREE = 1 << 20
};

/* A name in a directory, and what it leads to. */
struct site {
    struct inode *parent;
    struct inode *inode; /* NULL if the name is free */
    struct entry entry;
};

static bool is_dots(const char *name)
{
    return strcmp(name, ".") == 0 || strcmp(name, "..") == 0;
}

static bool is_directory(const struct inode *inode)
{
    return S_ISDIR(inode->record.mode);
}

static int follow(struct pool *pool, uint64_t id, struct inode **out)
{
    int result = inode_get(pool->inodes, id, out);
    return result == -ENOENT ? -EIO : result;
}

static int find_site(struct pool *pool, uint64_t parent, const char *name, struct site *site)
{
    size_t length = strnlen(name, TREE_NAME_MAX + 1);
    int result = inode_get_directory(pool->inodes, parent, &site->parent);
    site->inode = NULL;
    if (result)
        return result;
    if (length > TREE_NAME_MAX)
        return -ENAMETOOLONG;
    if (length == 0 || site->parent->record.links == 0)
        return -ENOENT;
    if (strchr(name, '/') || is_dots(name))
        return -EINVAL;
    site->entry.parent = parent;
    memcpy(site->entry.name, name, length + 1);
    result = entries_find(pool->meta, &site->entry);
    if (result)
        return result == -ENOENT ? 0 : result;
    return follow(pool, site->entry.inode, &site->inode);
}

static int find_used_site(struct pool *pool, uint64_t parent, const char *name, struct site *site)
{
    int result = find_site(pool, parent, name, site);
    return result || site->inode ? result : -ENOENT;
}

static int find_free_site(struct pool *pool, uint64_t parent, const char *name, struct site *site)
{
    int result = is_dots(name) ? -EEXIST : find_site(pool, parent, name, site);
    return result || !site->inode ? result : -EEXIST;
}

static void touch(struct pool *pool, struct inode *inode, bool contents, struct timespec now)
{
    inode->record.ctime = now;
    if (contents)
        inode->record.mtime = now;
    inode_changed(pool->inodes, inode);
}

static void point_at(struct site *site, const struct inode *inode)
{
    site->entry.inode = inode->record.id;
    site->entry.type = inode->record.mode >> 12;
}

static int add_name(struct pool *pool, struct site *site, const struct inode *inode)
{
    point_at(site, inode);
    site->entry.cookie = pool->counters[NEXT_COOKIE]++;
    return pool_fail(pool, entries_add(pool->meta, &site->entry));
}

/* Counts the loss of a name whose entry is being removed or reused. */
static void drop_link(struct pool *pool, struct site *site, struct timespec now)
{
    struct inode *inode = site->inode;
    inode->record.links =
        is_directory(inode) ? 0 : (uint32_t)saturating_sub(inode->record.links, 1);
    inode->awaits_forget = inode->record.links == 0;
    site->parent->record.links -= is_directory(inode);
    touch(pool, inode, false, now);
}

static int look_up(struct pool *pool, uint64_t parent, const char *name, struct tree_entry *out)
{
    struct site site;
    int result;
    if (strcmp(name, ".") == 0)
        result = inode_get(pool->inodes, parent, &site.inode);
    else if (strcmp(name, "..") != 0)
        result = find_used_site(pool, parent, name, &site);
    else if ((result = inode_get_directory(pool->inodes, parent, &site.parent)) == 0)
        result = inode_get(pool->inodes, site.parent->record.parent, &site.inode);
    if (result == 0)
        inode_describe(site.inode, out);
    return result;
}

int tree_lookup(struct pool *pool, uint64_t parent, const char *name, struct tree_entry *out)
{
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = look_up(pool, parent, name, out);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

struct listing {
    struct pool *pool;
    uint64_t cookie; /* of the last name that was visited */
    bool attributes;
    tree_visitor *visit;
    void *context;
};

static int list_entry(void *context, const struct entry *entry)
{
    struct listing *listing = context;
    struct tree_entry found = {.stat = {.st_ino = entry->inode, .st_mode = entry->type << 12}};
    if (listing->attributes && entry->cookie >= FIRST_COOKIE) {
        struct inode *inode;
        inode_trim_cache(listing->pool->inodes);
        int result = follow(listing->pool, entry->inode, &inode);
        if (result)
            return result;
        inode_describe(inode, &found);
    }
    listing->cookie = entry->cookie;
    return !listing->visit(listing->context, entry->name, &found, entry->cookie);
}

static int list_rest(struct listing *listing, uint64_t id)
{
    struct pool *pool = listing->pool;
    struct inode *directory;
    int result = inode_get_directory(pool->inodes, id, &directory);
    if (result == 0 && listing->cookie < DOT_COOKIE)
        result = list_entry(listing, &(struct entry){id, DOT_COOKIE, id, S_IFDIR >> 12, "."});
    if (result == 0 && listing->cookie < DOT_DOT_COOKIE)
        result = list_entry(listing, &(struct entry){id, DOT_DOT_COOKIE, directory->record.parent,
                                                     S_IFDIR >> 12, ".."});
    if (result == 0)
        result =
            entries_list(pool->meta, id, min64(listing->cookie, INT64_MAX), list_entry, listing);
    return result < 0 ? result : 0;
}

int tree_list(struct pool *pool, uint64_t id, uint64_t cookie, bool attributes, tree_visitor *visit,
              void *context)
{
    struct listing listing = {pool, cookie, attributes, visit, context};
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = list_rest(&listing, id);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

static int check_new(const struct tree_new *what)
{
    if (S_ISLNK(what->mode))
        return !what->target || !what->target[0]        ? -ENOENT
               : strlen(what->target) > TREE_TARGET_MAX ? -ENAMETOOLONG
                                                        : 0;
    return S_ISREG(what->mode) || S_ISDIR(what->mode) || S_ISCHR(what->mode) ||
                   S_ISBLK(what->mode) || S_ISFIFO(what->mode) || S_ISSOCK(what->mode)
               ? 0
               : -EINVAL;
}

static int make(struct pool *pool, struct site *site, const struct tree_new *what)
{
    struct inode_record *parent = &site->parent->record;
    struct timespec now = pool_now(pool);
    bool directory = S_ISDIR(what->mode), inherits_group = parent->mode & S_ISGID;
    struct inode_record record = {
        .id = pool->counters[NEXT_INODE]++,
        /* A number that a crash has rolled back is used again only in a later epoch. */
        .generation = (uint32_t)(pool->members->root.version.epoch >> 32),
        .mode = (what->mode & (S_IFMT | 07777)) | (directory && inherits_group ? S_ISGID : 0),
        .uid = what->uid,
        .gid = inherits_group ? parent->gid : what->gid,
        .links = directory ? 2 : 1,
        .parent = directory ? parent->id : 0,
        .device = S_ISCHR(what->mode) || S_ISBLK(what->mode) ? what->device : 0,
        .atime = now,
        .mtime = now,
        .ctime = now,
    };
    int result;
    if (S_ISLNK(what->mode)) {
        record.mode |= 0777;
        record.size = strlen(what->target);
        result = inodes_save_target(pool->meta, record.id, what->target);
    } else {
        result = acl_inherit(pool, parent, &record, what->umask);
    }
    if (result || (result = inode_add(pool->inodes, &record, &site->inode)))
        return pool_fail(pool, result);
    site->inode->opens = what->open;
    pool->counters[INODE_COUNT]++;
    parent->links += directory;
    touch(pool, site->parent, true, now);
    return add_name(pool, site, site->inode);
}

int tree_make(struct pool *pool, uint64_t parent, const char *name, const struct tree_new *what,
              struct tree_entry *out)
{
    struct site site;
    int result = check_new(what);
    if (result)
        return result;
    if ((result = pool_enter_change(pool, NEED_METADATA, 0)) == 0 &&
        (result = find_free_site(pool, parent, name, &site)) == 0 &&
        (result = make(pool, &site, what)) == 0)
        inode_describe(site.inode, out);
    return pool_leave(pool, result);
}

int tree_link(struct pool *pool, uint64_t id, uint64_t parent, const char *name,
              struct tree_entry *out)
{
    struct inode *inode;
    struct site site;
    int result = pool_enter_change(pool, NEED_METADATA, 0);
    if (result || (result = inode_get(pool->inodes, id, &inode)) ||
        (result = find_free_site(pool, parent, name, &site)))
        return pool_leave(pool, result);
    if (is_directory(inode))
        return pool_leave(pool, -EPERM);
    if (inode->record.links == 0 || inode->record.links >= TREE_LINK_MAX)
        return pool_leave(pool, inode->record.links ? -EMLINK : -ENOENT);

    struct timespec now = pool_now(pool);
    inode->record.links++;
    touch(pool, inode, false, now);
    touch(pool, site.parent, true, now);
    inode_describe(inode, out);
    return pool_leave(pool, add_name(pool, &site, inode));
}

static int refuse_any(void *context, const struct entry *entry)
{
    (void)context;
    (void)entry;
    return -ENOTEMPTY;
}

/* Whether the name's inode may go, for a caller that expects a directory or not. */
static int check_removable(struct pool *pool, const struct inode *inode, bool directory)
{
    if (is_directory(inode) != directory)
        return directory ? -ENOTDIR : -EISDIR;
    return directory ? entries_list(pool->meta, inode->record.id, 0, refuse_any, NULL) : 0;
}

static int remove_name(struct pool *pool, uint64_t parent, const char *name, bool directory)
{
    struct site site;
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result || (result = find_used_site(pool, parent, name, &site)) ||
        (result = check_removable(pool, site.inode, directory)))
        return pool_leave(pool, result);
    struct timespec now = pool_now(pool);
    drop_link(pool, &site, now);
    touch(pool, site.parent, true, now);
    return pool_leave(pool, pool_fail(pool, entries_delete(pool->meta, &site.entry)));
}

int tree_unlink(struct pool *pool, uint64_t parent, const char *name)
{
    return remove_name(pool, parent, name, false);
}

int tree_rmdir(struct pool *pool, uint64_t parent, const char *name)
{
    return remove_name(pool, parent, name, true);
}

/* Gives `error` if moving `inode` into `directory` would put it inside itself. */
static int check_no_loop(struct pool *pool, const struct inode *inode, struct inode *directory,
                         int error)
{
    int result = 0;
    for (unsigned depth = 0; is_directory(inode) && result == 0; depth++) {
        if (directory == inode)
            return error;
        if (directory->record.id == TOP_DIRECTORY)
            break;
        result = depth < DEEPEST_TREE ? follow(pool, directory->record.parent, &directory) : -EIO;
    }
    return result;
}

static int check_rename(struct pool *pool, const struct site *from, const struct site *to,
                        unsigned flags)
{
    bool exchange = flags & RENAME_EXCHANGE;
    if (to->inode ? flags & RENAME_NOREPLACE : exchange)
        return to->inode ? -EEXIST : -ENOENT;
    if (from->inode == to->inode)
        return 0;
    int result = check_no_loop(pool, from->inode, to->parent, -EINVAL);
    if (result == 0 && to->inode)
        result = check_no_loop(pool, to->inode, from->parent, exchange ? -EINVAL : -ENOTEMPTY);
    if (result == 0 && to->inode && !exchange)
        result = check_removable(pool, to->inode, is_directory(from->inode));
    return result;
}

static void reparent(struct pool *pool, struct site *from, struct site *to, struct timespec now)
{
    if (is_directory(from->inode)) {
        from->inode->record.parent = to->parent->record.id;
        from->parent->record.links--;
        to->parent->record.links++;
    }
    touch(pool, from->inode, false, now);
}

/* A name that stays in its directory keeps its cookie, so a listing under way meets it once. */
static int move(struct pool *pool, struct site *from, struct site *to, bool exchange)
{
    struct timespec now = pool_now(pool);
    touch(pool, from->parent, true, now);
    touch(pool, to->parent, true, now);
    reparent(pool, from, to, now);
    if (!to->inode && from->parent == to->parent) {
        memcpy(from->entry.name, to->entry.name, sizeof to->entry.name);
        return entries_update(pool->meta, &from->entry);
    }
    if (exchange) {
        reparent(pool, to, from, now);
        point_at(from, to->inode);
    } else if (to->inode) {
        drop_link(pool, to, now);
    }
    int result = exchange ? entries_update(pool->meta, &from->entry)
                          : entries_delete(pool->meta, &from->entry);
    if (result || !to->inode)
        return result ? result : add_name(pool, to, from->inode);
    point_at(to, from->inode);
    return entries_update(pool->meta, &to->entry);
}

int tree_rename(struct pool *pool, uint64_t old_parent, const char *old_name, uint64_t new_parent,
                const char *new_name, unsigned flags)
{
    struct site from, to;
    if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0 && (result = find_used_site(pool, old_parent, old_name, &from)) == 0 &&
        (result = find_site(pool, new_parent, new_name, &to)) == 0 &&
        (result = check_rename(pool, &from, &to, flags)) == 0 && from.inode != to.inode)
        result = pool_fail(pool, move(pool, &from, &to, flags == RENAME_EXCHANGE));
    return pool_leave(pool, result);
}
