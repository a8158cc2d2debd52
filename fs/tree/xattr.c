/* xattr.c: reads, lists, sets and removes extended attributes. */
#include <errno.h>
#include <sys/xattr.h>

#include "fs/base/error.h"
#include "fs/pool/operation.h"
#include "fs/pool/state.h"
#include "fs/tree/acl.h"
#include "fs/tree/tree.h"

static bool has_prefix(const char *name, const char *prefix)
{
    return strncmp(name, prefix, strlen(prefix)) == 0;
}

static bool is_acl(const char *name)
{
    return strcmp(name, ACCESS_ACL) == 0 || strcmp(name, DEFAULT_ACL) == 0;
}

static int check_name(const char *name)
{
    if (!name[0] || strlen(name) > TREE_NAME_MAX)
        return -ERANGE;
    if (has_prefix(name, "user.") || has_prefix(name, "trusted.") ||
        has_prefix(name, "security.")) {
        const char *after_prefix = strchr(name, '.') + 1;
        return after_prefix[0] ? 0 : -EINVAL;
    }
    return is_acl(name) ? 0 : -EOPNOTSUPP;
}

/* Sets `*length` to that of the whole value, whatever `size` is. Gives -ENODATA if it is absent. */
static int load_value(struct pool *pool, const struct inode *inode, const char *name, void *value,
                      size_t size, size_t *length)
{
    if (!inode->record.has_xattrs)
        return -ENODATA;
    int result = xattrs_load(pool->meta, inode->record.id, name, value, size, length);
    return result == -ENOENT ? -ENODATA : result;
}

/* The result for a caller that has room for `size` bytes, where 0 asks only for the length. */
static ssize_t length_if_it_fits(size_t length, size_t size)
{
    return size && length > size ? -ERANGE : (ssize_t)length;
}

ssize_t tree_getxattr(struct pool *pool, uint64_t id, const char *name, void *value, size_t size)
{
    TRY(check_name(name));
    struct inode *inode;
    size_t length = 0;
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            result = load_value(pool, inode, name, value, size, &length);
    } while (pool_leave_query(pool, &attempts, result));
    if (result)
        return result;
    return length_if_it_fits(length, size);
}

/* Adds up the sizes of an inode's attributes, and copies out the names that fit. */
struct listing {
    bool skip_trusted;
    const char *skipped_name; /* one more to leave out, if there is one */
    char *names;
    size_t size; /* of `names` */
    size_t name_bytes, value_bytes;
};

static void add_to_listing(void *context, const char *name, size_t value_length)
{
    struct listing *listing = context;
    if (listing->skip_trusted && has_prefix(name, "trusted."))
        return;
    if (listing->skipped_name && strcmp(name, listing->skipped_name) == 0)
        return;
    size_t size = strlen(name) + 1;
    if (listing->name_bytes + size <= listing->size)
        memcpy(listing->names + listing->name_bytes, name, size);
    listing->name_bytes += size;
    listing->value_bytes += value_length;
}

static int fill_listing(struct pool *pool, const struct inode *inode, struct listing *listing)
{
    if (!inode->record.has_xattrs)
        return 0;
    return xattrs_list(pool->meta, inode->record.id, add_to_listing, listing);
}

ssize_t tree_listxattr(struct pool *pool, uint64_t id, enum xattr_view view, char *names,
                       size_t size)
{
    struct listing listing = {
        .skip_trusted = view == XATTRS_WITHOUT_TRUSTED, .names = names, .size = size};
    struct inode *inode;
    struct query_attempts attempts = {0};
    int result;
    do {
        pool_enter_query(pool, &attempts);
        listing.name_bytes = 0; /* an attempt that was given up may have listed some */
        result = inode_get(pool->inodes, id, &inode);
        if (result == 0)
            result = fill_listing(pool, inode, &listing);
    } while (pool_leave_query(pool, &attempts, result));
    if (result)
        return result;
    return length_if_it_fits(listing.name_bytes, size);
}

/* Enforces XATTR_CREATE and XATTR_REPLACE. */
static int check_flags(struct pool *pool, const struct inode *inode, const char *name, int flags)
{
    size_t length;
    int result = load_value(pool, inode, name, NULL, 0, &length);
    if (result == 0 && (flags & XATTR_CREATE))
        return -EEXIST;
    if (result == -ENODATA && !(flags & XATTR_REPLACE))
        return 0;
    return result;
}

static int check_limits(struct pool *pool, const struct inode *inode, const char *name, size_t size)
{
    struct listing others = {.skipped_name = name};
    TRY(fill_listing(pool, inode, &others));
    if (others.name_bytes + strlen(name) + 1 > TREE_XATTR_LIST_MAX)
        return -ENOSPC;
    if (others.value_bytes + size > TREE_XATTR_TOTAL_MAX)
        return -ENOSPC;
    return 0;
}

static int check_acl(const struct inode *inode, const char *name, const void *value, size_t size)
{
    if (S_ISLNK(inode->record.mode))
        return -EOPNOTSUPP;
    if (!acl_is_valid(value, size))
        return -EINVAL;
    if (strcmp(name, DEFAULT_ACL) == 0 && !S_ISDIR(inode->record.mode))
        return -EACCES;
    return 0;
}

static int save_value(struct pool *pool, struct inode *inode, const char *name, const void *value,
                      size_t size)
{
    inode->record.has_xattrs = true;
    inode->record.ctime = pool_now(pool);
    inode_changed(pool->inodes, inode);
    int result = xattrs_save(pool->meta, inode->record.id, name, value, size);
    return pool_fail(pool, result);
}

static int delete_value(struct pool *pool, struct inode *inode, const char *name)
{
    inode->record.ctime = pool_now(pool);
    inode_changed(pool->inodes, inode);
    int result = xattrs_delete(pool->meta, inode->record.id, name);
    return pool_fail(pool, result);
}

static int set_attribute(struct pool *pool, uint64_t id, const char *name, const void *value,
                         size_t size, int flags)
{
    struct inode *inode;
    TRY(inode_get(pool->inodes, id, &inode));
    TRY(check_flags(pool, inode, name, flags));
    TRY(check_limits(pool, inode, name, size));
    if (is_acl(name))
        TRY(check_acl(inode, name, value, size));

    if (strcmp(name, ACCESS_ACL) == 0) {
        inode->record.mode = acl_apply_to_mode(value, size, inode->record.mode);
        if (flags & TREE_XATTR_CLEAR_SETGID)
            inode->record.mode &= ~(uint32_t)S_ISGID;
        if (!acl_is_extended(size))
            return delete_value(pool, inode, name); /* the mode says it all */
    }
    return save_value(pool, inode, name, value, size);
}

int tree_setxattr(struct pool *pool, uint64_t id, const char *name, const void *value, size_t size,
                  int flags)
{
    if (size > TREE_XATTR_VALUE_MAX)
        return -E2BIG;
    TRY(check_name(name));
    int result = pool_enter_change(pool, NEED_METADATA, 0);
    if (result == 0)
        result = set_attribute(pool, id, name, value, size, flags);
    return pool_leave(pool, result);
}

static int remove_attribute(struct pool *pool, uint64_t id, const char *name)
{
    struct inode *inode;
    size_t length;
    TRY(inode_get(pool->inodes, id, &inode));
    TRY(load_value(pool, inode, name, NULL, 0, &length));
    return delete_value(pool, inode, name);
}

int tree_removexattr(struct pool *pool, uint64_t id, const char *name)
{
    TRY(check_name(name));
    int result = pool_enter_change(pool, NEED_NOTHING, 0);
    if (result == 0)
        result = remove_attribute(pool, id, name);
    /* As on ext4, removing an ACL that is not there succeeds. */
    if (result == -ENODATA && is_acl(name))
        result = 0;
    return pool_leave(pool, result);
}
