/* target.h: turns the paths that a user typed into a pool's directories or its mount.
 *
 * Any path may lead to a disk that hangs, so each look at one has a time limit. */
#pragma once
#include <stddef.h>
#include <stdint.h>

#include "fs/fuse/mounts.h"

enum {
    TARGET_TIMEOUT_MS = 10000,
    TARGET_HURRIED_TIMEOUT_MS = 500
};

/* What a usage error calls the arguments of target_set_pool. */
#define TARGET_POOL_ARGUMENTS "a mount point, or the pool's directories"

/* Start with all zeros, apart from `hurried`, and end with target_free. */
struct target {
    bool is_mount; /* if so, `mount` is set and there are no directories */
    struct mount_info mount;
    char **directories; /* absolute, but with their symbolic links unresolved */
    size_t count;
    bool hurried; /* for status: a disk that is slow to answer counts as hung */
};

/* An argument with colons is split at them, unless it names something as it stands. "\:" is a
 * colon that does not split. Exits on a usage error. */
void target_add_directories(struct target *target, char *const *arguments, int count);

/* The same, except that a lone argument may also be the mount point of a pool. */
void target_set_pool(struct target *target, char *const *arguments, int count);

/* Frees the directories. */
void target_free(struct target *target);

static inline const char *const *target_paths(const struct target *target)
{
    return (const char *const *)target->directories;
}

/* Returns the absolute form of a path, with no trailing slash, for the caller to free. It looks at
 * no disk. Exits if the path is empty or the working directory is gone. */
char *target_absolute(const char *path);

/* Does what realpath does, and works on a dead mount too. Returns 0, -ETIMEDOUT or realpath's
 * error. */
int target_resolve(const char *path, int64_t timeout_ms, char out[PATH_MAX]);

/* These return the first of the target's directories that holds `path`, or that lies under it, or
 * else NULL. `path` must be resolved already. */
const char *target_disk_holding(const struct target *target, const char *path);
const char *target_disk_under(const struct target *target, const char *path);
