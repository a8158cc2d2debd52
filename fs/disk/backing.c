/* backing.c: deals with the ways in which backing filesystems differ.
 *
 * A stripe survives 2 bad sectors. A filesystem that compresses or checksums larger units fails a
 * whole unit for one bad sector of its drive. That is more than 2 of ours, and is called a hazard.
 */
#include "fs/disk/backing.h"

#include <linux/fs.h>
#include <linux/magic.h>
#include <mntent.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/stat.h>
#include <sys/sysmacros.h>

#include "fs/base/format.h"

struct mount_traits {
    bool checksums_records;
    bool compresses;
    uint64_t block_device;
};

/* Returns 0 unless the source of a mount is a block device. */
static uint64_t block_device_at(const char *source)
{
    if (strncmp(source, "/dev/", strlen("/dev/")) != 0)
        return 0;
    struct stat status;
    if (stat(source, &status) != 0)
        return 0;
    return S_ISBLK(status.st_mode) ? status.st_rdev : 0;
}

/* With no mount table to read nothing is known, which is no error. */
static struct mount_traits read_mount_traits(const char *mount_point)
{
    struct mount_traits traits = {0};
    FILE *table = setmntent("/proc/self/mounts", "re");
    if (!table)
        return traits;
    struct mntent entry;
    char line[3 * PATH_MAX];
    /* Of two mounts on one point, the later covers the earlier. */
    while (getmntent_r(table, &entry, line, sizeof line)) {
        if (strcmp(entry.mnt_dir, mount_point) != 0)
            continue;
        traits.checksums_records =
            strstr(entry.mnt_type, "zfs") || strcmp(entry.mnt_type, "bcachefs") == 0;
        traits.compresses = hasmntopt(&entry, "compress") || hasmntopt(&entry, "compress-force");
        traits.block_device = block_device_at(entry.mnt_fsname);
    }
    endmntent(table);
    return traits;
}

static const char *find_hazard(struct mount_traits traits, bool has_large_blocks)
{
    if (has_large_blocks)
        return "its filesystem has blocks of more than 4 KiB";
    if (traits.checksums_records)
        return "its filesystem checksums whole records";
    if (traits.compresses)
        return "its filesystem compresses; sdfs asks it not to for its own files, but a tool such "
               "as `btrfs filesystem defragment -c` may undo that";
    return NULL;
}

void backing_describe(const struct statfs *filesystem, struct directory_info *info)
{
    uint32_t type = (uint32_t)filesystem->f_type;
    info->in_memory = type == TMPFS_MAGIC;
    /* On others, a look into the cache may itself wait for a server. */
    info->has_page_cache = type == EXT4_SUPER_MAGIC || type == XFS_SUPER_MAGIC ||
                           type == BTRFS_SUPER_MAGIC || type == F2FS_SUPER_MAGIC;

    /* A filesystem that can span devices has a device number of its own, with the major 0. */
    struct mount_traits traits = {0};
    if (major(info->device) != 0)
        traits.block_device = info->device;
    else if (!info->in_memory)
        traits = read_mount_traits(info->mount_point);
    info->block_device = traits.block_device;

    /* Other filesystems may report a preferred size of transfer here, and not that of a block. */
    bool has_large_blocks = info->has_page_cache && filesystem->f_bsize > SECTOR_BYTES;
    info->hazard = find_hazard(traits, has_large_blocks);
}

/* The fields are those of the kernel's Documentation/block/stat.rst. */
uint64_t backing_count_writes(uint64_t block_device)
{
    enum {
        WRITES_FIELD = 4,
        FLUSHES_FIELD = 15
    };
    char path[64];
    snprintf(path, sizeof path, "/sys/dev/block/%u:%u/stat", major(block_device),
             minor(block_device));
    FILE *file = fopen(path, "re");
    if (!file)
        return 0;
    char line[512];
    char *next = fgets(line, sizeof line, file);
    uint64_t count = 0;
    for (unsigned field = 0; next && field <= FLUSHES_FIELD; field++) {
        uint64_t value = strtoull(next, &next, 10);
        if (field == WRITES_FIELD || field == FLUSHES_FIELD)
            count += value;
    }
    if (fclose(file) != 0)
        return 0;
    return count;
}

/* On btrfs only NOCOW holds against the mount option compress-force. It also lets a repair write
 * over the bad sector itself, which is what makes a drive replace it. If btrfs refuses, or the file
 * has data already, the file works as it is. */
void backing_prepare_file(int file)
{
    struct statfs filesystem;
    if (fstatfs(file, &filesystem) != 0)
        return;
    if ((uint32_t)filesystem.f_type != BTRFS_SUPER_MAGIC)
        return;
    int flags;
    if (ioctl(file, FS_IOC_GETFLAGS, &flags) != 0)
        return;
    if (flags & FS_NOCOW_FL)
        return;

    /* NOCOW excludes the flags for compression, and btrfs does not change both in one call. */
    if (flags & (FS_COMPR_FL | FS_NOCOMP_FL)) {
        flags &= ~(FS_COMPR_FL | FS_NOCOMP_FL);
        if (ioctl(file, FS_IOC_SETFLAGS, &flags) != 0)
            return;
    }
    flags |= FS_NOCOW_FL;
    (void)ioctl(file, FS_IOC_SETFLAGS, &flags);
}
