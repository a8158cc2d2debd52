/* setgid.c: takes the setgid bit from a file that someone outside its group changes. */
#include "fs/fuse/setgid.h"

#include <stdlib.h>

#include "fs/fuse/handlers.h"

/* A caller whose other groups cannot be read counts as outside them, which is the safe side. */
static bool caller_is_in_group(fuse_req_t request, gid_t group)
{
    if (fuse_req_ctx(request)->gid == group)
        return true;
    gid_t *groups = malloc(NGROUPS_MAX * sizeof *groups);
    if (!groups)
        return false;
    int count = fuse_req_getgroups(request, NGROUPS_MAX, groups);
    bool found = false;
    for (int i = 0; i < count && i < NGROUPS_MAX && !found; i++)
        found = groups[i] == group;
    free(groups);
    return found;
}

/* When it returns true, `*mode` is the inode's present mode. */
static bool must_clear(fuse_req_t request, fuse_ino_t inode, mode_t *mode)
{
    if (fuse_req_ctx(request)->uid == 0)
        return false;
    struct tree_entry entry;
    if (tree_getattr(pool_of(request), inode, &entry) != 0)
        return false;
    *mode = entry.stat.st_mode;
    return (*mode & S_ISGID) && !caller_is_in_group(request, entry.stat.st_gid);
}

bool setgid_must_be_cleared(fuse_req_t request, fuse_ino_t inode)
{
    mode_t mode;
    return must_clear(request, inode, &mode);
}

void setgid_adjust_change(fuse_req_t request, fuse_ino_t inode, struct stat *wanted,
                          unsigned *fields)
{
    if (!(*fields & (TREE_SET_SIZE | TREE_SET_UID | TREE_SET_GID)))
        return;
    mode_t mode;
    if (!must_clear(request, inode, &mode))
        return;
    if (S_ISDIR(mode))
        return;
    if (*fields & TREE_SET_MODE)
        mode = wanted->st_mode;
    wanted->st_mode = mode & ~(mode_t)S_ISGID;
    *fields |= TREE_SET_MODE;
}

int setgid_before_write(fuse_req_t request, fuse_ino_t inode)
{
    mode_t mode;
    if (!must_clear(request, inode, &mode))
        return 0;
    struct stat wanted = {.st_mode = mode & ~(mode_t)S_ISGID};
    struct tree_entry entry;
    return tree_setattr(pool_of(request), inode, &wanted, TREE_SET_MODE, &entry);
}
