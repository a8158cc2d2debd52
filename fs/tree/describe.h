/* describe.h: turns a cached inode into what stat(2) shows. */
#pragma once
#include "fs/pool/inode.h"
#include "fs/tree/tree.h"

void describe_inode(const struct inode *inode, struct tree_entry *out);
