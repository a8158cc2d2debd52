/* acl.h: POSIX ACLs, as the kernel writes them into attributes, and their tie to the mode. */
#pragma once
#include "fs/pool/pool_private.h"

#define ACCESS_ACL "system.posix_acl_access"
#define DEFAULT_ACL "system.posix_acl_default"

bool acl_is_valid(const uint8_t *acl, size_t length);
/* Sets the permission bits of `mode` from a valid ACL. Returns false if they say all that it does.
 */
bool acl_to_mode(const uint8_t *acl, size_t length, uint32_t *mode);

/* These are used with the pool's lock held. */

/* After chmod. */
int acl_follow_mode(struct pool *pool, const struct inode_record *inode);
/* Gives a new inode its ACLs and final mode, from its parent's default ACL or else the umask. */
int acl_inherit(struct pool *pool, const struct inode_record *parent, struct inode_record *child,
                mode_t umask);
