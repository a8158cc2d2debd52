/* setgid.h: takes the setgid bit from a file that someone outside its group changes.
 *
 * For a FUSE mount the kernel does so only if the group may execute the file, and never when an
 * ACL is set. */
#pragma once
#include <stdbool.h>

#include "fs/fuse/operations.h"

/* Call all of these without the pool lock. */

/* Tells whether the inode is setgid and the caller is neither the superuser nor in its group. */
bool setgid_must_be_cleared(fuse_req_t request, fuse_ino_t inode);
/* If the change must clear the bit, adds that to the arguments for tree_setattr. */
void setgid_adjust_change(fuse_req_t request, fuse_ino_t inode, struct stat *wanted,
                          unsigned *fields);
/* Clears the bit if a write by this caller must. Returns 0 or the error of tree_setattr. */
int setgid_before_write(fuse_req_t request, fuse_ino_t inode);
