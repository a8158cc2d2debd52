/* create.h: checks on what a user asks a pool to be. */
#pragma once
#include "fs/members/members.h"

/* Returns -EINVAL, and says what would do, if the shape is impossible on that many disks. */
int check_shape(const struct pool_shape *shape, unsigned disk_count, struct problem *problem);
/* Returns -ENOSPC if the disk is too small to be a member. */
int check_disk_size(struct disk *disk, struct problem *problem);
/* Warns if its filesystem magnifies a bad sector, or if a member in `others` shares its device. */
void warn_of_weak_disk(const struct members *members, struct disk *disk, uint64_t others);
