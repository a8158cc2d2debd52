/* xattr.c: extended attributes. */
#include <errno.h>
#include <sys/xattr.h>

#include "fs/tree/acl.h"

static bool has_prefix(const char *name, const char *prefix)
{
    return strncmp(name, prefix, strlen(prefix)) == 0;
}

static int check_name(const char *name)
{
    if (!name[0] || strlen(name) > TREE_NAME_MAX)
        return -ERANGE;
    if (has_prefix(name, "user.") || has_prefix(name, "trusted.") || has_prefix(name, "security."))
        return strchr(name, '.')[1] ? 0 : -EINVAL;
    return strcmp(name, ACCESS_ACL) == 0 || strcmp(name, DEFAULT_ACL) == 0 ? 0 : -EOPNOTSUPP;
}

static int load(struct pool *pool, const struct inode *inode, const char *name, void *value,
                size_t size, size_t *length)
{
    int result = inode->record.has_xattrs
                     ? xattrs_load(pool->meta, inode->record.id, name, value, size, length)
                     : -ENOENT;
    return result == -ENOENT ? -ENODATA : result;
}

ssize_t tree_getxattr(struct pool *pool, uint64_t id, const char *name, void *value, size_t size)
{
    struct inode *inode;
    size_t length = 0;
    int result = check_name(name);
    if (result)
        return result;
    struct query_attempts attempts = {0};
    do {
        pool_enter_query(pool, &attempts);
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            result = load(pool, inode, name, value, size, &length);
    } while (pool_leave_query(pool, &attempts, result));
    if (result)
        return result;
    return size && length > size ? -ERANGE : (ssize_t)length;
}

struct listing {
    const char *hidden_prefix, *hidden_name;
    char *names;
    size_t size, name_bytes, value_bytes;
};

static void add_to_listing(void *context, const char *name, size_t value_length)
{
    struct listing *listing = context;
    size_t size = strlen(name) + 1;
    if ((listing->hidden_prefix && has_prefix(name, listing->hidden_prefix)) ||
        (listing->hidden_name && strcmp(name, listing->hidden_name) == 0))
        return;
    if (listing->name_bytes + size <= listing->size)
        memcpy(listing->names + listing->name_bytes, name, size);
    listing->name_bytes += size;
    listing->value_bytes += value_length;
}

static int list(struct pool *pool, const struct inode *inode, struct listing *listing)
{
    return inode->record.has_xattrs
               ? xattrs_list(pool->meta, inode->record.id, add_to_listing, listing)
               : 0;
}

ssize_t tree_listxattr(struct pool *pool, uint64_t id, bool show_trusted, char *names, size_t size)
{
    struct listing listing = {show_trusted ? NULL : "trusted.", .names = names, .size = size};
    struct inode *inode;
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        listing.name_bytes = 0;
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            result = list(pool, inode, &listing);
    } while (pool_leave_query(pool, &attempts, result));
    if (result)
        return result;
    return size && listing.name_bytes > size ? -ERANGE : (ssize_t)listing.name_bytes;
}

static int check_flags_and_limits(struct pool *pool, const struct inode *inode, const char *name,
                                  size_t size, int flags)
{
    struct listing others = {.hidden_name = name};
    size_t length;
    int result = load(pool, inode, name, NULL, 0, &length);
    if (result == 0 && flags & XATTR_CREATE)
        return -EEXIST;
    if (result && (result != -ENODATA || flags & XATTR_REPLACE))
        return result;
    if ((result = list(pool, inode, &others)))
        return result;
    return others.name_bytes + strlen(name) + 1 > TREE_XATTR_LIST_MAX ||
                   others.value_bytes + size > TREE_XATTR_TOTAL_MAX
               ? -ENOSPC
               : 0;
}

static int store(struct pool *pool, struct inode *inode, const char *name, const void *value,
                 size_t size, int flags)
{
    struct inode_record *record = &inode->record;
    bool access = strcmp(name, ACCESS_ACL) == 0, keep = true;
    if (access || strcmp(name, DEFAULT_ACL) == 0) {
        if (S_ISLNK(record->mode))
            return -EOPNOTSUPP;
        if (!acl_is_valid(value, size))
            return -EINVAL;
        if (!access && !S_ISDIR(record->mode))
            return -EACCES;
    }
    if (access) {
        keep = acl_to_mode(value, size, &record->mode);
        record->mode &= flags & TREE_XATTR_CLEAR_SETGID ? ~(uint32_t)S_ISGID : ~0U;
    }
    record->has_xattrs |= keep;
    record->ctime = pool_now(pool);
    inode_changed(pool->inodes, inode);
    return pool_fail(pool, keep ? xattrs_save(pool->meta, record->id, name, value, size)
                                : xattrs_delete(pool->meta, record->id, name));
}

int tree_setxattr(struct pool *pool, uint64_t id, const char *name, const void *value, size_t size,
                  int flags)
{
    struct inode *inode;
    int result = size > TREE_XATTR_VALUE_MAX ? -E2BIG : check_name(name);
    if (result)
        return result;
    if ((result = pool_enter_change(pool, NEED_METADATA, 0)) == 0 &&
        (result = inode_get(pool->inodes, id, &inode)) == 0 &&
        (result = check_flags_and_limits(pool, inode, name, size, flags)) == 0)
        result = store(pool, inode, name, value, size, flags);
    return pool_leave(pool, result);
}

int tree_removexattr(struct pool *pool, uint64_t id, const char *name)
{
    struct inode *inode;
    size_t length;
    int result = check_name(name);
    if (result)
        return result;
    if ((result = pool_enter_change(pool, NEED_NOTHING, 0)) == 0 &&
        (result = inode_get(pool->inodes, id, &inode)) == 0 &&
        (result = load(pool, inode, name, NULL, 0, &length)) == 0) {
        inode->record.ctime = pool_now(pool);
        inode_changed(pool->inodes, inode);
        result = pool_fail(pool, xattrs_delete(pool->meta, id, name));
    }
    /* As on ext4, removing an ACL that is not there succeeds. */
    return pool_leave(pool, result == -ENODATA && has_prefix(name, "system.") ? 0 : result);
}
