/* setgid.h: takes the setgid bit from a file that someone outside its group changes.
 *
 * For a FUSE mount the kernel does so only if the group may execute the file, and never when an
 * ACL is set. */
#pragma once
#include <stdbool.h>

#include "fs/fuse/operations.h"

/* Whether the inode is setgid and the caller is neither root nor in its group. */
bool setgid_is_forfeit(fuse_req_t request, fuse_ino_t inode);
/* Adds the loss of the bit to the arguments for tree_setattr, where it is due. */
void setgid_adjust_change(fuse_req_t request, fuse_ino_t inode, struct stat *wanted,
                          unsigned *fields);
/* Returns 0 or a negative errno. */
int setgid_before_write(fuse_req_t request, fuse_ino_t inode);
