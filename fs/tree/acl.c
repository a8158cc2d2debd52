/* acl.c: keeps ACLs and modes in step, and hands default ACLs down. */
#include "fs/tree/acl.h"

#include <errno.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdlib.h>

enum {
    HEADER_BYTES = 4,
    ENTRY_BYTES = 8,
    AT_PERMISSIONS = 2,
    MINIMAL_ENTRIES = 3
};

/* Where the permissions of others, group and owner are; a mask speaks for the group. */
static bool find_classes(const uint8_t *acl, size_t length, size_t at[3])
{
    at[0] = at[1] = at[2] = 0;
    for (size_t entry = HEADER_BYTES; entry + ENTRY_BYTES <= length; entry += ENTRY_BYTES) {
        unsigned tag = le16_get(acl + entry);
        if (tag == ACL_OTHER)
            at[0] = entry + AT_PERMISSIONS;
        else if (tag == ACL_MASK || (tag == ACL_GROUP_OBJ && !at[1]))
            at[1] = entry + AT_PERMISSIONS;
        else if (tag == ACL_USER_OBJ)
            at[2] = entry + AT_PERMISSIONS;
    }
    return at[0] && at[1] && at[2];
}

bool acl_is_valid(const uint8_t *acl, size_t length)
{
    size_t at[3];
    return length % ENTRY_BYTES == HEADER_BYTES && le32_get(acl) == POSIX_ACL_XATTR_VERSION &&
           find_classes(acl, length, at);
}

bool acl_to_mode(const uint8_t *acl, size_t length, uint32_t *mode)
{
    size_t at[3];
    find_classes(acl, length, at);
    *mode &= ~0777U;
    for (unsigned i = 0; i < 3; i++)
        *mode |= (acl[at[i]] & 7U) << 3 * i;
    return length > HEADER_BYTES + MINIMAL_ENTRIES * ENTRY_BYTES;
}

static void set_from_mode(uint8_t *acl, size_t length, uint32_t mode)
{
    size_t at[3];
    find_classes(acl, length, at);
    for (unsigned i = 0; i < 3; i++)
        le16_put(acl + at[i], mode >> 3 * i & 7);
}

/* Leaves `*acl` NULL if there is none; otherwise the caller frees it. */
static int load(struct pool *pool, const struct inode_record *inode, const char *name,
                uint8_t **acl, size_t *length)
{
    *acl = NULL;
    int result =
        inode->has_xattrs ? xattrs_load(pool->meta, inode->id, name, NULL, 0, length) : -ENOENT;
    if (result)
        return result == -ENOENT ? 0 : result;
    if (*length == 0 || *length > TREE_XATTR_VALUE_MAX)
        return -EIO;
    if (!(*acl = malloc(*length)))
        return -ENOMEM;
    result = xattrs_load(pool->meta, inode->id, name, *acl, *length, length);
    return result || acl_is_valid(*acl, *length) ? result : -EIO;
}

int acl_follow_mode(struct pool *pool, const struct inode_record *inode)
{
    uint8_t *acl;
    size_t length;
    int result = load(pool, inode, ACCESS_ACL, &acl, &length);
    if (result == 0 && acl) {
        set_from_mode(acl, length, inode->mode);
        result = xattrs_save(pool->meta, inode->id, ACCESS_ACL, acl, length);
    }
    free(acl);
    return result;
}

int acl_inherit(struct pool *pool, const struct inode_record *parent, struct inode_record *child,
                mode_t umask)
{
    uint8_t *acl;
    size_t length;
    int result = load(pool, parent, DEFAULT_ACL, &acl, &length);
    if (result || !acl) {
        child->mode &= ~(umask & 0777);
        free(acl);
        return result;
    }
    uint32_t allowed = child->mode;
    bool extended = acl_to_mode(acl, length, &allowed);
    child->mode &= allowed;
    child->has_xattrs = extended || S_ISDIR(child->mode);
    if (S_ISDIR(child->mode))
        result = xattrs_save(pool->meta, child->id, DEFAULT_ACL, acl, length);
    set_from_mode(acl, length, child->mode);
    if (result == 0 && extended)
        result = xattrs_save(pool->meta, child->id, ACCESS_ACL, acl, length);
    free(acl);
    return result;
}
