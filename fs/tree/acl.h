/* acl.h: POSIX ACLs, as the kernel writes them into attributes, and their tie to the mode. */
#pragma once
#include "fs/pool/pool_private.h"

#define ACCESS_ACL "system.posix_acl_access"
#define DEFAULT_ACL "system.posix_acl_default"

/* Checks the length and the version, and that there are entries for owner, group and others. */
bool acl_is_valid(const uint8_t *acl, size_t length);
/* Tells whether a valid ACL says more than a mode can. Only such an access ACL is stored. */
bool acl_is_extended(size_t length);
/* Returns `mode` with its permission bits taken from a valid ACL. */
uint32_t acl_apply_to_mode(const uint8_t *acl, size_t length, uint32_t mode);

/* These two are called with the pool lock held. They give -EIO if a stored ACL is not valid. */

/* Brings the inode's access ACL, if it has one, into step with a changed mode. */
int acl_follow_mode(struct pool *pool, const struct inode_record *inode);
/* Gives a new inode its ACLs and final mode, from its parent's default ACL or else the umask. */
int acl_inherit(struct pool *pool, const struct inode_record *parent, struct inode_record *child,
                mode_t umask);
