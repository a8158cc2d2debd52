/* names.c: directories: looking up, listing, making, removing and moving names.
 *
 * There is no rollback, so an operation makes all its checks before it changes anything, and an
 * error after that goes through pool_fail. The order of the checks decides which error a caller
 * sees when several apply. */
#include <errno.h>
#include <stdio.h>

#include "fs/base/error.h"
#include "fs/meta/entries.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"
#include "fs/tree/acl.h"
#include "fs/tree/describe.h"
#include "fs/tree/tree.h"

enum {
    MAX_DEPTH = 1 << 20, /* a longer chain of parents is taken for a loop in damaged records */
    TYPE_SHIFT = 12      /* from a mode to the type in an entry */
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

/* Gets an inode that another record names, so that its absence means damage. */
static int follow(struct pool *pool, uint64_t id, struct inode **out)
{
    int result = inode_get(pool->inodes, id, out);
    return result == -ENOENT ? -EIO : result;
}

/* Succeeds whether or not the name is in use. */
static int find_site(struct pool *pool, uint64_t parent, const char *name, struct site *site)
{
    size_t length = strnlen(name, TREE_NAME_MAX + 1);
    site->inode = NULL;
    TRY(inode_get_directory(pool->inodes, parent, &site->parent));
    if (length > TREE_NAME_MAX)
        return -ENAMETOOLONG;
    if (length == 0 || site->parent->record.links == 0)
        return -ENOENT;
    if (strchr(name, '/') || is_dots(name))
        return -EINVAL;
    site->entry.parent = parent;
    memcpy(site->entry.name, name, length + 1);
    int result = entries_find(pool->meta, &site->entry);
    if (result)
        return result == -ENOENT ? 0 : result;
    return follow(pool, site->entry.inode, &site->inode);
}

static int find_used_site(struct pool *pool, uint64_t parent, const char *name, struct site *site)
{
    TRY(find_site(pool, parent, name, site));
    return site->inode ? 0 : -ENOENT;
}

static int find_free_site(struct pool *pool, uint64_t parent, const char *name, struct site *site)
{
    if (is_dots(name))
        return -EEXIST;
    TRY(find_site(pool, parent, name, site));
    return site->inode ? -EEXIST : 0;
}

/* For an inode that has gained, lost or changed a name. */
static void touch_inode(struct pool *pool, struct inode *inode, struct timespec now)
{
    inode->record.ctime = now;
    inode_changed(pool->inodes, inode);
}

/* For a directory whose entries have changed. */
static void touch_directory(struct pool *pool, struct inode *directory, struct timespec now)
{
    directory->record.mtime = now;
    touch_inode(pool, directory, now);
}

static void point_at(struct site *site, const struct inode *inode)
{
    site->entry.inode = inode->record.id;
    site->entry.type = inode->record.mode >> TYPE_SHIFT;
}

static int add_name(struct pool *pool, struct site *site, const struct inode *inode)
{
    point_at(site, inode);
    site->entry.cookie = pool->counters[NEXT_COOKIE]++;
    int result = entries_add(pool->meta, &site->entry);
    return pool_fail(pool, result);
}

/* Counts the loss of a name whose entry is being removed or reused. */
static void drop_link(struct pool *pool, struct site *site, struct timespec now)
{
    struct inode *inode = site->inode;
    if (is_directory(inode)) {
        inode->record.links = 0;
        site->parent->record.links--; /* for the ".." that goes with it */
    } else if (inode->record.links > 0) {
        inode->record.links--;
    }
    inode->awaits_forget = inode->record.links == 0;
    touch_inode(pool, inode, now);
}

/* ---- Looking up and listing ---- */

static int look_up(struct pool *pool, uint64_t parent, const char *name, struct tree_entry *out)
{
    struct site site;
    if (strcmp(name, ".") == 0) {
        TRY(inode_get(pool->inodes, parent, &site.inode));
    } else if (strcmp(name, "..") == 0) {
        TRY(inode_get_directory(pool->inodes, parent, &site.parent));
        TRY(inode_get(pool->inodes, site.parent->record.parent, &site.inode));
    } else {
        TRY(find_used_site(pool, parent, name, &site));
    }
    describe_inode(site.inode, out);
    return 0;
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
    uint64_t cookie; /* of the last name that was visited, after which a new attempt resumes */
    enum listing_kind kind;
    tree_visitor *visit;
    void *context;
};

/* An entry_visitor, which passes the entry on to the listing's own visitor. */
static int list_entry(void *context, const struct entry *entry)
{
    struct listing *listing = context;
    struct tree_entry found = {
        .stat = {.st_ino = entry->inode, .st_mode = entry->type << TYPE_SHIFT}};
    if (listing->kind == LIST_NAMES_AND_ATTRIBUTES && entry->cookie >= FIRST_COOKIE) {
        struct inode *inode;
        inode_trim_cache(listing->pool->inodes);
        TRY(follow(listing->pool, entry->inode, &inode));
        describe_inode(inode, &found);
    }
    listing->cookie = entry->cookie;
    bool wants_more = listing->visit(listing->context, entry->name, &found, entry->cookie);
    return wants_more ? VISIT_NEXT : VISIT_STOP;
}

/* Visits the names after the listing's cookie. "." and ".." are not stored, so they are made up. */
static int list_rest(struct listing *listing, uint64_t id)
{
    struct pool *pool = listing->pool;
    struct inode *directory;
    TRY(inode_get_directory(pool->inodes, id, &directory));

    int result = VISIT_NEXT;
    if (listing->cookie < DOT_COOKIE) {
        struct entry dot = {
            .parent = id,
            .cookie = DOT_COOKIE,
            .inode = id,
            .type = S_IFDIR >> TYPE_SHIFT,
            .name = ".",
        };
        result = list_entry(listing, &dot);
    }
    if (result == VISIT_NEXT && listing->cookie < DOT_DOT_COOKIE) {
        struct entry dot_dot = {
            .parent = id,
            .cookie = DOT_DOT_COOKIE,
            .inode = directory->record.parent,
            .type = S_IFDIR >> TYPE_SHIFT,
            .name = "..",
        };
        result = list_entry(listing, &dot_dot);
    }
    if (result == VISIT_NEXT)
        result =
            entries_list(pool->meta, id, min64(listing->cookie, INT64_MAX), list_entry, listing);
    return result < 0 ? result : 0;
}

int tree_list(struct pool *pool, uint64_t id, uint64_t cookie, enum listing_kind kind,
              tree_visitor *visit, void *context)
{
    struct listing listing = {
        .pool = pool,
        .cookie = cookie,
        .kind = kind,
        .visit = visit,
        .context = context,
    };
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = list_rest(&listing, id);
    } while (pool_leave_query(pool, &attempts, result));
    return result;
}

/* ---- Making names ---- */

static int check_new(const struct tree_new *what)
{
    switch (what->mode & S_IFMT) {
    case S_IFLNK:
        if (!what->target || !what->target[0])
            return -ENOENT;
        return strlen(what->target) > TREE_TARGET_MAX ? -ENAMETOOLONG : 0;
    case S_IFREG:
    case S_IFDIR:
    case S_IFCHR:
    case S_IFBLK:
    case S_IFIFO:
    case S_IFSOCK:
        return 0;
    default:
        return -EINVAL;
    }
}

/* Makes an inode, and gives it the name of a free site. */
static int make_inode(struct pool *pool, struct site *site, const struct tree_new *what)
{
    struct inode_record *parent = &site->parent->record;
    struct timespec now = pool_now(pool);
    bool directory = S_ISDIR(what->mode);
    bool inherits_group = parent->mode & S_ISGID;
    uint64_t id = pool->counters[NEXT_INODE]++;
    struct inode_record record = {
        .id = id,
        /* An id that a crash has rolled back is used again only in a later epoch, so the two
         * together never repeat. */
        .generation = (uint32_t)(pool->members->root.version.epoch >> 32),
        .mode = (what->mode & (S_IFMT | 07777)),
        .uid = what->uid,
        .gid = inherits_group ? parent->gid : what->gid,
        .links = directory ? 2 : 1,
        .parent = directory ? parent->id : 0,
        .device = S_ISCHR(what->mode) || S_ISBLK(what->mode) ? what->device : 0,
        .atime = now,
        .mtime = now,
        .ctime = now,
    };
    if (directory && inherits_group)
        record.mode |= S_ISGID;

    int result;
    if (S_ISLNK(what->mode)) {
        record.mode |= 0777;
        record.size = strlen(what->target);
        result = inodes_save_target(pool->meta, record.id, what->target);
    } else {
        result = acl_inherit(pool, parent, &record, what->umask);
    }
    if (result == 0)
        result = inode_add(pool->inodes, &record, &site->inode);
    if (result)
        return pool_fail(pool, result);

    site->inode->opens = what->open ? 1 : 0;
    pool->counters[INODE_COUNT]++;
    if (directory)
        parent->links++; /* for the new directory's ".." */
    touch_directory(pool, site->parent, now);
    return add_name(pool, site, site->inode);
}

int tree_make(struct pool *pool, uint64_t parent, const char *name, const struct tree_new *what,
              struct tree_entry *out)
{
    struct site site;
    TRY(check_new(what));
    int result = pool_enter_change(pool, NEED_METADATA, 0);
    if (result == 0)
        result = find_free_site(pool, parent, name, &site);
    if (result == 0)
        result = make_inode(pool, &site, what);
    if (result == 0)
        describe_inode(site.inode, out);
    return pool_leave(pool, result);
}

static int link_inode(struct pool *pool, uint64_t id, uint64_t parent, const char *name,
                      struct tree_entry *out)
{
    struct inode *inode;
    struct site site;
    TRY(inode_get(pool->inodes, id, &inode));
    TRY(find_free_site(pool, parent, name, &site));
    if (is_directory(inode))
        return -EPERM;
    if (inode->record.links == 0)
        return -ENOENT;
    if (inode->record.links >= TREE_LINK_MAX)
        return -EMLINK;

    struct timespec now = pool_now(pool);
    inode->record.links++;
    touch_inode(pool, inode, now);
    touch_directory(pool, site.parent, now);
    describe_inode(inode, out);
    return add_name(pool, &site, inode);
}

int tree_link(struct pool *pool, uint64_t id, uint64_t parent, const char *name,
              struct tree_entry *out)
{
    int result = pool_enter_change(pool, NEED_METADATA, 0);
    if (result == 0)
        result = link_inode(pool, id, parent, name, out);
    return pool_leave(pool, result);
}

/* ---- Removing names ---- */

/* What a caller expects the name that it removes or replaces to lead to. */
enum expectation {
    EXPECT_NON_DIRECTORY,
    EXPECT_DIRECTORY
};

static int refuse_any_entry(void *context, const struct entry *entry)
{
    (void)context;
    (void)entry;
    return -ENOTEMPTY;
}

static int check_removable(struct pool *pool, const struct inode *inode, enum expectation expected)
{
    if (expected == EXPECT_NON_DIRECTORY)
        return is_directory(inode) ? -EISDIR : 0;
    if (!is_directory(inode))
        return -ENOTDIR;
    return entries_list(pool->meta, inode->record.id, 0, refuse_any_entry, NULL);
}

static int remove_name(struct pool *pool, uint64_t parent, const char *name,
                       enum expectation expected)
{
    struct site site;
    TRY(find_used_site(pool, parent, name, &site));
    TRY(check_removable(pool, site.inode, expected));

    struct timespec now = pool_now(pool);
    drop_link(pool, &site, now);
    touch_directory(pool, site.parent, now);
    int result = entries_delete(pool->meta, &site.entry);
    return pool_fail(pool, result);
}

int tree_unlink(struct pool *pool, uint64_t parent, const char *name)
{
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0)
        result = remove_name(pool, parent, name, EXPECT_NON_DIRECTORY);
    return pool_leave(pool, result);
}

int tree_rmdir(struct pool *pool, uint64_t parent, const char *name)
{
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0)
        result = remove_name(pool, parent, name, EXPECT_DIRECTORY);
    return pool_leave(pool, result);
}

/* ---- Renaming ---- */

/* Gives `error` if `directory` is `inode`, or lies anywhere below it. */
static int check_not_within(struct pool *pool, const struct inode *inode, struct inode *directory,
                            int error)
{
    if (!is_directory(inode))
        return 0;
    for (unsigned depth = 0; directory != inode; depth++) {
        if (directory->record.id == TOP_DIRECTORY)
            return 0;
        if (depth == MAX_DEPTH)
            return -EIO;
        TRY(follow(pool, directory->record.parent, &directory));
    }
    return error;
}

static int check_rename(struct pool *pool, const struct site *from, const struct site *to,
                        unsigned flags)
{
    bool exchange = flags & RENAME_EXCHANGE;
    if (to->inode && (flags & RENAME_NOREPLACE))
        return -EEXIST;
    if (!to->inode && exchange)
        return -ENOENT;
    if (from->inode == to->inode)
        return 0;
    TRY(check_not_within(pool, from->inode, to->parent, -EINVAL));
    if (!to->inode)
        return 0;
    if (exchange)
        return check_not_within(pool, to->inode, from->parent, -EINVAL);
    TRY(check_not_within(pool, to->inode, from->parent, -ENOTEMPTY));
    return check_removable(pool, to->inode,
                           is_directory(from->inode) ? EXPECT_DIRECTORY : EXPECT_NON_DIRECTORY);
}

/* Accounts for the move of the inode at `from` into the directory of `to`. */
static void reparent(struct pool *pool, struct site *from, struct site *to, struct timespec now)
{
    if (is_directory(from->inode)) {
        from->inode->record.parent = to->parent->record.id;
        from->parent->record.links--;
        to->parent->record.links++;
    }
    touch_inode(pool, from->inode, now);
}

/* Makes an existing entry lead to another inode. */
static int repoint(struct pool *pool, struct site *site, const struct inode *inode)
{
    point_at(site, inode);
    return entries_update(pool->meta, &site->entry);
}

static int move_name(struct pool *pool, struct site *from, struct site *to, unsigned flags)
{
    struct timespec now = pool_now(pool);
    touch_directory(pool, from->parent, now);
    touch_directory(pool, to->parent, now);
    reparent(pool, from, to, now);

    if (flags == RENAME_EXCHANGE) {
        reparent(pool, to, from, now);
        TRY(repoint(pool, from, to->inode));
        return repoint(pool, to, from->inode);
    }
    if (to->inode) {
        drop_link(pool, to, now);
        TRY(entries_delete(pool->meta, &from->entry));
        return repoint(pool, to, from->inode);
    }
    if (from->parent == to->parent) {
        /* The entry keeps its cookie, so that a listing under way meets it exactly once. */
        memcpy(from->entry.name, to->entry.name, sizeof to->entry.name);
        return entries_update(pool->meta, &from->entry);
    }
    TRY(entries_delete(pool->meta, &from->entry));
    return add_name(pool, to, from->inode);
}

static int rename_name(struct pool *pool, uint64_t old_parent, const char *old_name,
                       uint64_t new_parent, const char *new_name, unsigned flags)
{
    struct site from, to;
    TRY(find_used_site(pool, old_parent, old_name, &from));
    TRY(find_site(pool, new_parent, new_name, &to));
    TRY(check_rename(pool, &from, &to, flags));
    /* POSIX leaves both names in place if they lead to the same file. */
    if (from.inode == to.inode)
        return 0;
    int result = move_name(pool, &from, &to, flags);
    return pool_fail(pool, result);
}

int tree_rename(struct pool *pool, uint64_t old_parent, const char *old_name, uint64_t new_parent,
                const char *new_name, unsigned flags)
{
    if (flags && flags != RENAME_NOREPLACE && flags != RENAME_EXCHANGE)
        return -EINVAL;
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0)
        result = rename_name(pool, old_parent, old_name, new_parent, new_name, flags);
    return pool_leave(pool, result);
}
