/* target.h: turns the paths that a user typed into a pool's directories or its mount.
 *
 * Any path may lead to a disk that hangs, so each look at one has a time limit. */
#pragma once
#include <stddef.h>

#include "fs/fuse/mounts.h"

struct target {
    bool is_mount; /* then there are no directories */
    struct mount_info mount;
    char **directories; /* absolute, but with their symlinks */
    size_t count;
    bool hurried; /* for status: a disk that is slow to answer counts as hung */
};

/* An argument with colons is split at them, unless it names something as it stands. "\:" is a
 * colon that does not split. Exits on a usage error. */
void target_add_directories(struct target *target, char *const *arguments, int count);

/* The same, but a lone mount point of a pool is taken as that. */
void target_set_pool(struct target *target, char *const *arguments, int count);

void target_free(struct target *target);

static inline const char *const *target_paths(const struct target *target)
{
    return (const char *const *)target->directories;
}

/* Returns a string to free, with no trailing slash. Looks at no disk. */
char *target_absolute(const char *path);

/* As realpath, and also on a dead mount. Returns 0, -ETIMEDOUT or another errno value. */
int target_resolve(const char *path, bool hurried, char out[PATH_MAX]);

/* Returns the directory that holds `path`, or with `beneath` lies under it, or NULL. */
const char *target_overlap(const struct target *target, const char *path, bool beneath);
