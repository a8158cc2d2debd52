/* mounts.h: finds and unmounts filesystems by the kernel's mount table.
 *
 * Every path here is absolute, with no symbolic link and no trailing slash. */
#pragma once
#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#include "fs/base/problem.h"

struct mount_info {
    char point[PATH_MAX];
    char device[24]; /* major:minor */
    bool is_sdfs;
    uid_t owner; /* the user who made a FUSE mount, or else 0 */
};

/* These two compare paths as text and touch no mount point, so a dead or hung mount cannot block
 * them. */

/* Finds the mount that holds `path`. Returns 0, -ENOENT, or the error from reading the table. */
int mounts_find(const char *path, struct mount_info *out);
/* Tells whether a pool is mounted exactly on `path`, and if so describes the mount. */
bool mounts_pool_at(const char *path, struct mount_info *out);

/* Tells whether the mount's daemon is gone. It waits for a daemon that is merely stopped. */
bool mounts_is_dead(const struct mount_info *mount);

/* `flags` may hold MNT_DETACH and MNT_FORCE, as for umount2. MNT_FORCE has an effect only for the
 * superuser. Returns -EBUSY if the mount is in use, and explains every error. */
int mounts_unmount(const struct mount_info *mount, int flags, struct problem *problem);

/* It needs the superuser, and a daemon that answers. It fails while a file is open for writing. */
int mounts_make_read_only(const struct mount_info *info, struct problem *problem);
