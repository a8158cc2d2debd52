/* host_posix.c: the real machine. With backing.c, it makes every system call on a backing
 * directory. */
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/random.h>
#include <sys/stat.h>
#include <sys/statfs.h>
#include <sys/uio.h>
#include <unistd.h>

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/format.h"
#include "fs/disk/backing.h"
#include "fs/disk/host.h"

#define UNUSED __attribute__((unused))

static int result_of(long status)
{
    return status < 0 ? -errno : (int)status;
}

static int close_keeping(int handle, int result)
{
    int closed = result_of(close(handle));
    return result ? result : closed;
}

static int64_t posix_monotonic_ms(void *context UNUSED)
{
    return clock_now_ms();
}

static struct timespec posix_wall_clock(void *context UNUSED)
{
    return clock_read(CLOCK_REALTIME);
}

static void posix_sleep_ms(void *context UNUSED, int64_t ms)
{
    clock_sleep_ms(ms);
}

static int posix_random(void *context UNUSED, void *bytes, size_t length)
{
    ssize_t got = TEMP_FAILURE_RETRY(getrandom(bytes, length, 0));
    if (got < 0)
        return -errno;
    return (size_t)got == length ? 0 : -EIO;
}

static void posix_report(void *context UNUSED, enum event event UNUSED,
                         const char *disk_path UNUSED, const char *message)
{
    fprintf(stderr, "%s\n", message);
}

/* The mount id tells a bind mount from the filesystem around it, where the device does not. */
static int mount_identity(const char *path, uint64_t *identity)
{
    struct statx status;
    if (statx(AT_FDCWD, path, 0, STATX_MNT_ID, &status) != 0)
        return -errno;
    *identity = status.stx_mask & STATX_MNT_ID
                    ? status.stx_mnt_id
                    : (uint64_t)status.stx_dev_major << 32 | status.stx_dev_minor;
    return 0;
}

static int find_mount_point(struct directory_info *info)
{
    char parent[PATH_MAX];
    uint64_t own = 0, above = 0;
    int result = mount_identity(info->path, &own);
    memcpy(info->mount_point, info->path, PATH_MAX);
    while (result == 0 && strcmp(info->mount_point, "/") != 0) {
        memcpy(parent, info->mount_point, PATH_MAX);
        char *slash = strrchr(parent, '/');
        slash[slash == parent] = '\0';
        result = mount_identity(parent, &above);
        if (result || above != own)
            break;
        memcpy(info->mount_point, parent, PATH_MAX);
    }
    return result;
}

static int posix_open_directory(void *context UNUSED, const char *path, struct directory_info *info)
{
    struct stat status;
    struct statfs filesystem;
    if (!realpath(path, info->path))
        return -errno;
    int directory = open(info->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return -errno;
    if (fstat(directory, &status) != 0 || fstatfs(directory, &filesystem) != 0)
        return close_keeping(directory, -errno);
    info->device = status.st_dev;
    info->inode = status.st_ino;
    int result = find_mount_point(info);
    if (result)
        return close_keeping(directory, result);
    backing_describe(&filesystem, info);
    return directory;
}

/* What root makes while repairing a user's pool must stay readable by that user. */
static int give_to_pool_owner(int directory, const char *name)
{
    struct stat label;
    if (geteuid() != 0 || fstatat(directory, "lock", &label, 0) != 0 || label.st_uid == 0)
        return 0;
    int result =
        result_of(fchownat(directory, name, label.st_uid, label.st_gid, AT_SYMLINK_NOFOLLOW));
    return result == -EPERM ? 0 : result;
}

static int posix_open(void *context UNUSED, int directory, const char *name, int flags)
{
    /* O_NONBLOCK: a FIFO in a file's place must not stall the open. */
    flags |= O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK;
    int file = openat(directory, name, flags | O_NOATIME, 0600);
    if (file < 0 && errno == EPERM)
        file = openat(directory, name, flags, 0600);
    if (file < 0 && errno == EINVAL && flags & O_DIRECT)
        file = openat(directory, name, flags & ~O_DIRECT, 0600);
    if (file < 0)
        return -errno;
    /* The kernel's own read-ahead would meet bad sectors unseen. A refusal changes nothing else. */
    if ((flags & (O_ACCMODE | O_DIRECT)) == O_RDONLY)
        (void)posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM);
    if (flags & O_CREAT)
        backing_prepare_file(file);
    int result = flags & O_CREAT ? give_to_pool_owner(directory, name) : 0;
    return result ? close_keeping(file, result) : file;
}

static int posix_close(void *context UNUSED, int handle)
{
    return result_of(close(handle));
}

/* RWF_NOWAIT alone would start a read of the medium, and can block on the drive's queue doing so.
 */
static size_t count_cached_bytes(int file, size_t length, uint64_t offset)
{
    unsigned char resident[256];
    size_t page_bytes = (size_t)getpagesize(), skip = offset % page_bytes;
    size_t pages = min64(divide_up(skip + length, page_bytes), sizeof resident), cached = 0;
    void *mapping =
        mmap(NULL, pages * page_bytes, PROT_READ, MAP_SHARED, file, (off_t)(offset - skip));
    if (mapping == MAP_FAILED)
        return 0;
    bool known = mincore(mapping, pages * page_bytes, resident) == 0;
    if (munmap(mapping, pages * page_bytes) != 0 || !known)
        return 0;
    while (cached < pages && resident[cached] & 1)
        cached++;
    return min64(length, saturating_sub(cached * page_bytes, skip));
}

static ssize_t read_cached(int file, void *bytes, size_t length, uint64_t offset)
{
    struct iovec piece = {bytes, count_cached_bytes(file, length, offset)};
    ssize_t got = piece.iov_len ? preadv2(file, &piece, 1, (off_t)offset, RWF_NOWAIT) : -1;
    return got < 0 ? -EAGAIN : got;
}

static ssize_t posix_read(void *context UNUSED, int file, void *bytes, size_t length,
                          uint64_t offset, bool cached_only)
{
    if (cached_only)
        return read_cached(file, bytes, length, offset);
    ssize_t got = TEMP_FAILURE_RETRY(pread(file, bytes, length, (off_t)offset));
    if (got < 0 && errno == EINVAL) {
        /* Some filesystems accept O_DIRECT at open and refuse it here. */
        int flags = fcntl(file, F_GETFL);
        if (flags < 0 || fcntl(file, F_SETFL, flags & ~O_DIRECT) != 0)
            return -EINVAL;
        got = TEMP_FAILURE_RETRY(pread(file, bytes, length, (off_t)offset));
    }
    return got < 0 ? -errno : got;
}

static ssize_t posix_write(void *context UNUSED, int file, const void *bytes, size_t length,
                           uint64_t offset)
{
    ssize_t written = TEMP_FAILURE_RETRY(pwrite(file, bytes, length, (off_t)offset));
    return written < 0 ? -errno : written;
}

static void posix_advise(void *context UNUSED, int file, uint64_t offset, size_t length,
                         enum advice advice)
{
    (void)posix_fadvise(file, (off_t)offset, (off_t)length,
                        advice == ADVICE_READ_AHEAD ? POSIX_FADV_WILLNEED : POSIX_FADV_DONTNEED);
}

static int posix_write_back(void *context UNUSED, int file, uint64_t offset, size_t length,
                            bool wait)
{
    unsigned flags = wait ? SYNC_FILE_RANGE_WAIT_AFTER : SYNC_FILE_RANGE_WRITE;
    int result =
        result_of(TEMP_FAILURE_RETRY(sync_file_range(file, (off_t)offset, (off_t)length, flags)));
    /* Where the call does not apply, the flush does all the work. */
    return result == -ENOSYS || result == -ESPIPE || result == -EINVAL ? 0 : result;
}

static int posix_allocate(void *context UNUSED, int file, uint64_t length)
{
    struct stat status;
    if (fstat(file, &status) != 0)
        return -errno;
    if ((uint64_t)status.st_size >= length)
        return 0;
    int result = result_of(
        TEMP_FAILURE_RETRY(fallocate(file, 0, status.st_size, (off_t)length - status.st_size)));
    return result == -EOPNOTSUPP ? result_of(ftruncate(file, (off_t)length)) : result;
}

static int posix_shorten(void *context UNUSED, int file, uint64_t length)
{
    struct stat status;
    if (fstat(file, &status) != 0)
        return -errno;
    return (uint64_t)status.st_size > length ? result_of(ftruncate(file, (off_t)length)) : 0;
}

static int posix_flush(void *context UNUSED, int file)
{
    struct statx status;
    /* Asking for no timestamp spares the next write a fine-grained one, and so a journal entry. */
    if (TEMP_FAILURE_RETRY(fdatasync(file)) != 0 ||
        statx(file, "", AT_EMPTY_PATH, STATX_NLINK, &status) != 0)
        return -errno;
    return status.stx_nlink ? 0 : -ESTALE;
}

static int posix_lock(void *context UNUSED, int file, bool exclusive)
{
    return result_of(flock(file, (exclusive ? LOCK_EX : LOCK_SH) | LOCK_NB));
}

static int posix_check_not_replaced(void *context UNUSED, int directory, const char *name, int file)
{
    struct stat named, held;
    if (fstatat(directory, name, &named, AT_SYMLINK_NOFOLLOW) != 0)
        return errno == ENOENT ? 0 : -errno;
    if (fstat(file, &held) != 0)
        return errno == ENOENT ? -ESTALE : -errno;
    return named.st_dev == held.st_dev && named.st_ino == held.st_ino ? 0 : -ESTALE;
}

static int open_folder(int directory, const char *name)
{
    return result_of(openat(directory, name, O_RDONLY | O_DIRECTORY | O_NOFOLLOW | O_CLOEXEC));
}

static int posix_flush_folder(void *context UNUSED, int directory, const char *name)
{
    int folder = open_folder(directory, name);
    if (folder < 0)
        return folder;
    int result = result_of(TEMP_FAILURE_RETRY(fsync(folder)));
    /* EINVAL: this filesystem has no such thing to do for a directory. */
    return close_keeping(folder, result == -EINVAL ? 0 : result);
}

static int posix_make_folder(void *context UNUSED, int directory, const char *name)
{
    int result = result_of(mkdirat(directory, name, 0700));
    return result ? result : give_to_pool_owner(directory, name);
}

static int posix_remove(void *context UNUSED, int directory, const char *name)
{
    int result = result_of(unlinkat(directory, name, 0));
    return result == -EISDIR ? result_of(unlinkat(directory, name, AT_REMOVEDIR)) : result;
}

static int posix_list(void *context UNUSED, int directory, const char *name,
                      host_name_visitor *visit, void *visit_context)
{
    int folder = open_folder(directory, name), result = 0;
    if (folder < 0)
        return folder;
    DIR *listing = fdopendir(folder);
    if (!listing)
        return close_keeping(folder, -errno);
    while (result == 0) {
        errno = 0;
        const struct dirent *entry = readdir(listing);
        if (!entry) {
            result = -errno;
            break;
        }
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            result = visit(visit_context, entry->d_name);
    }
    int closed = result_of(closedir(listing));
    return result ? result : closed;
}

static int posix_space(void *context UNUSED, int directory, struct space_info *info)
{
    struct statfs status;
    if (fstatfs(directory, &status) != 0)
        return -errno;
    uint64_t unit = (uint64_t)(status.f_frsize ? status.f_frsize : status.f_bsize);
    info->size_bytes = status.f_blocks * unit;
    info->free_bytes = status.f_bavail * unit;
    return 0;
}

static uint64_t posix_count_writes(void *context UNUSED, uint64_t block_device)
{
    return backing_count_writes(block_device);
}

const struct host host_posix = {
    .threads = true,
    .monotonic_ms = posix_monotonic_ms,
    .wall_clock = posix_wall_clock,
    .sleep_ms = posix_sleep_ms,
    .random = posix_random,
    .report = posix_report,
    .open_directory = posix_open_directory,
    .open = posix_open,
    .close = posix_close,
    .read = posix_read,
    .write = posix_write,
    .advise = posix_advise,
    .write_back = posix_write_back,
    .allocate = posix_allocate,
    .shorten = posix_shorten,
    .flush = posix_flush,
    .lock = posix_lock,
    .check_not_replaced = posix_check_not_replaced,
    .flush_folder = posix_flush_folder,
    .make_folder = posix_make_folder,
    .remove = posix_remove,
    .list = posix_list,
    .space = posix_space,
    .count_writes = posix_count_writes,
};
