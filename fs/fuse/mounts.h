/* mounts.h: finds and unmounts filesystems by the kernel's table, which no hung disk can block. */
#pragma once
#include <limits.h>
#include <stdbool.h>
#include <sys/types.h>

#include "fs/base/path.h"
#include "fs/base/problem.h"

struct mount_info {
    char point[PATH_MAX];
    char device[24]; /* major:minor */
    bool is_sdfs;
    uid_t owner; /* who mounted it, for FUSE */
};

/* All paths here are absolute, with no symlink and no trailing slash. */

/* Finds the mount that holds `path`. */
int mounts_find(const char *path, struct mount_info *out);
/* Whether a pool is mounted exactly there. */
bool mounts_pool_at(const char *path, struct mount_info *out);

/* Whether its daemon is gone. Waits for one that is merely stopped. */
bool mounts_is_dead(const struct mount_info *mount);

/* `flags` may hold MNT_DETACH and MNT_FORCE, as for umount2. Only root's MNT_FORCE has effect. */
int mounts_unmount(const struct mount_info *mount, int flags, struct problem *problem);

/* Needs root, and a daemon that answers. Fails while a file is open for writing. */
int mounts_make_read_only(const struct mount_info *info, struct problem *problem);
