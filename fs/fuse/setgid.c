/* setgid.c: takes the setgid bit from a file that someone outside its group changes. */
#include "fs/fuse/setgid.h"

#include <stdlib.h>

#include "fs/tree/tree.h"

/* Gives the present mode too, when it returns true. */
static bool is_forfeit(fuse_req_t request, fuse_ino_t inode, mode_t *mode)
{
    const struct fuse_ctx *caller = fuse_req_ctx(request);
    struct tree_entry entry;
    if (caller->uid == 0 || tree_getattr(fuse_req_userdata(request), inode, &entry) != 0 ||
        !(entry.stat.st_mode & S_ISGID) || caller->gid == entry.stat.st_gid)
        return false;
    gid_t *groups = malloc(NGROUPS_MAX * sizeof *groups);
    int count = groups ? fuse_req_getgroups(request, NGROUPS_MAX, groups) : 0;
    bool member = false;
    for (int i = 0; i < count && i < NGROUPS_MAX; i++)
        member |= groups[i] == entry.stat.st_gid;
    free(groups);
    *mode = entry.stat.st_mode;
    return !member;
}

bool setgid_is_forfeit(fuse_req_t request, fuse_ino_t inode)
{
    mode_t mode;
    return is_forfeit(request, inode, &mode);
}

void setgid_adjust_change(fuse_req_t request, fuse_ino_t inode, struct stat *wanted,
                          unsigned *fields)
{
    mode_t mode;
    if (!(*fields & (TREE_SET_SIZE | TREE_SET_UID | TREE_SET_GID)) ||
        !is_forfeit(request, inode, &mode) || S_ISDIR(mode))
        return;
    wanted->st_mode = (*fields & TREE_SET_MODE ? wanted->st_mode : mode) & ~(mode_t)S_ISGID;
    *fields |= TREE_SET_MODE;
}

int setgid_before_write(fuse_req_t request, fuse_ino_t inode)
{
    struct tree_entry entry;
    mode_t mode;
    if (!is_forfeit(request, inode, &mode))
        return 0;
    struct stat wanted = {.st_mode = mode & ~(mode_t)S_ISGID};
    return tree_setattr(fuse_req_userdata(request), inode, &wanted, TREE_SET_MODE, &entry);
}
