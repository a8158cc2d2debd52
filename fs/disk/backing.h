/* backing.h: what sdfs must know of the filesystem under a disk. Only host_posix.c uses it. */
#pragma once
#include <sys/statfs.h>

#include "fs/disk/host.h"

/* Fills in the rest of `info`, whose paths, device and inode must already be set. */
void backing_describe(const struct statfs *filesystem, struct directory_info *info);
/* Asks that a file which is still empty be stored as it is written, and be overwritten in place. */
void backing_prepare_file(int file);
/* See `count_writes` in host.h. */
uint64_t backing_count_writes(uint64_t block_device);
