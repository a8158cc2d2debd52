/* acl.c: keeps ACLs and modes in step, and hands default ACLs down. */
#include "fs/tree/acl.h"

#include <errno.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/tree/tree.h"

/* An ACL is a header, which holds the version, and then entries that each begin with a tag. */
enum {
    HEADER_BYTES = 4,
    ENTRY_BYTES = 8,
    PERMISSIONS_OFFSET = 2 /* within an entry */
};

/* The classes of user that a mode knows, from its lowest bits up. */
enum {
    CLASS_OTHERS,
    CLASS_GROUP,
    CLASS_OWNER,
    CLASS_COUNT
};
enum {
    BITS_PER_CLASS = 3
};

/* Finds the offset of each class's permissions, and returns false if one has no entry. If there is
 * a mask, it stands for the group. */
static bool find_classes(const uint8_t *acl, size_t length, size_t offsets[CLASS_COUNT])
{
    memset(offsets, 0, CLASS_COUNT * sizeof *offsets);
    for (size_t entry = HEADER_BYTES; entry + ENTRY_BYTES <= length; entry += ENTRY_BYTES) {
        unsigned tag = le16_get(acl + entry);
        if (tag == ACL_OTHER)
            offsets[CLASS_OTHERS] = entry + PERMISSIONS_OFFSET;
        else if (tag == ACL_MASK || (tag == ACL_GROUP_OBJ && !offsets[CLASS_GROUP]))
            offsets[CLASS_GROUP] = entry + PERMISSIONS_OFFSET;
        else if (tag == ACL_USER_OBJ)
            offsets[CLASS_OWNER] = entry + PERMISSIONS_OFFSET;
    }
    return offsets[CLASS_OTHERS] && offsets[CLASS_GROUP] && offsets[CLASS_OWNER];
}

bool acl_is_valid(const uint8_t *acl, size_t length)
{
    size_t offsets[CLASS_COUNT];
    if (length % ENTRY_BYTES != HEADER_BYTES || le32_get(acl) != POSIX_ACL_XATTR_VERSION)
        return false;
    return find_classes(acl, length, offsets);
}

bool acl_is_extended(size_t length)
{
    return length > HEADER_BYTES + CLASS_COUNT * ENTRY_BYTES;
}

uint32_t acl_apply_to_mode(const uint8_t *acl, size_t length, uint32_t mode)
{
    size_t offsets[CLASS_COUNT];
    find_classes(acl, length, offsets);
    mode &= ~0777U;
    for (unsigned i = 0; i < CLASS_COUNT; i++)
        mode |= (acl[offsets[i]] & 07U) << (BITS_PER_CLASS * i);
    return mode;
}

static void set_from_mode(uint8_t *acl, size_t length, uint32_t mode)
{
    size_t offsets[CLASS_COUNT];
    find_classes(acl, length, offsets);
    for (unsigned i = 0; i < CLASS_COUNT; i++)
        le16_put(acl + offsets[i], (mode >> (BITS_PER_CLASS * i)) & 07);
}

/* Leaves `*acl` NULL if there is none. The caller frees it, even after an error. */
static int load_acl(struct pool *pool, const struct inode_record *inode, const char *name,
                    uint8_t **acl, size_t *length)
{
    *acl = NULL;
    if (!inode->has_xattrs)
        return 0;
    int result = xattrs_load(pool->meta, inode->id, name, NULL, 0, length);
    if (result)
        return result == -ENOENT ? 0 : result;
    if (*length == 0 || *length > TREE_XATTR_VALUE_MAX)
        return -EIO;
    *acl = malloc(*length);
    if (!*acl)
        return -ENOMEM;
    TRY(xattrs_load(pool->meta, inode->id, name, *acl, *length, length));
    return acl_is_valid(*acl, *length) ? 0 : -EIO;
}

int acl_follow_mode(struct pool *pool, const struct inode_record *inode)
{
    uint8_t *acl;
    size_t length;
    int result = load_acl(pool, inode, ACCESS_ACL, &acl, &length);
    if (result == 0 && acl) {
        set_from_mode(acl, length, inode->mode);
        result = xattrs_save(pool->meta, inode->id, ACCESS_ACL, acl, length);
    }
    free(acl);
    return result;
}

/* The child gets only the permissions that both its mode and the default ACL allow. A directory
 * also keeps the default ACL for its own children. This overwrites `acl`. */
static int apply_default_acl(struct pool *pool, struct inode_record *child, uint8_t *acl,
                             size_t length)
{
    bool extended = acl_is_extended(length);
    child->mode &= acl_apply_to_mode(acl, length, child->mode);
    child->has_xattrs = extended || S_ISDIR(child->mode);
    if (S_ISDIR(child->mode))
        TRY(xattrs_save(pool->meta, child->id, DEFAULT_ACL, acl, length));
    if (!extended)
        return 0;
    set_from_mode(acl, length, child->mode);
    return xattrs_save(pool->meta, child->id, ACCESS_ACL, acl, length);
}

int acl_inherit(struct pool *pool, const struct inode_record *parent, struct inode_record *child,
                mode_t umask)
{
    uint8_t *acl;
    size_t length;
    int result = load_acl(pool, parent, DEFAULT_ACL, &acl, &length);
    if (result == 0 && acl)
        result = apply_default_acl(pool, child, acl, length);
    else
        child->mode &= ~(umask & 0777);
    free(acl);
    return result;
}
