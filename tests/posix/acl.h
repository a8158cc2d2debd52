/* acl.h: builds a POSIX ACL as the kernel takes it in an extended attribute. */
#pragma once
#include <endian.h>
#include <linux/posix_acl.h>
#include <linux/posix_acl_xattr.h>
#include <stdint.h>
#include <sys/types.h>

#define ACCESS_ACL "system.posix_acl_access"
#define DEFAULT_ACL "system.posix_acl_default"

struct acl {
    struct posix_acl_xattr_header header;
    struct posix_acl_xattr_entry entries[5];
};

static inline struct posix_acl_xattr_entry acl_entry(uint16_t tag, unsigned rights, uint32_t id)
{
    return (struct posix_acl_xattr_entry){htole16(tag), htole16(rights & 7), htole32(id)};
}

/* Returns an ACL that gives `rights` to `user`. The rights of the owner, the mask and others come
 * from `mode`. The file's group may read. */
static inline struct acl acl_with_user(mode_t mode, uid_t user, unsigned rights)
{
    const uint32_t none = (uint32_t)ACL_UNDEFINED_ID;
    return (struct acl){{htole32(POSIX_ACL_XATTR_VERSION)},
                        {acl_entry(ACL_USER_OBJ, mode >> 6, none),
                         acl_entry(ACL_USER, rights, user),
                         acl_entry(ACL_GROUP_OBJ, ACL_READ, none),
                         acl_entry(ACL_MASK, mode >> 3, none), acl_entry(ACL_OTHER, mode, none)}};
}
