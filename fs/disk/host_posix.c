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
#include "fs/base/error.h"
#include "fs/base/format.h"
#include "fs/disk/backing.h"
#include "fs/disk/host.h"
#include "fs/disk/names.h"

#define UNUSED __attribute__((unused))

enum {
    FILE_MODE = 0600,
    FOLDER_MODE = 0700,
    MOST_CACHED_PAGES = 256 /* that one read looks for in the cache */
};

/* Turns the result of a system call, which is -1 after an error, into a negative errno value. */
static int result_of(long status)
{
    return status < 0 ? -errno : (int)status;
}

/* Closes the handle, and returns the earlier `result` if that is an error. */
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
    if (status.stx_mask & STATX_MNT_ID)
        *identity = status.stx_mnt_id;
    else
        *identity = (uint64_t)status.stx_dev_major << 32 | status.stx_dev_minor;
    return 0;
}

/* Shortens an absolute path, other than "/", to that of its parent. */
static void drop_last_name(char *path)
{
    char *slash = strrchr(path, '/');
    if (slash == path)
        path[1] = '\0';
    else
        *slash = '\0';
}

/* Climbs from the directory for as long as its parent is on the same mount. */
static int find_mount_point(struct directory_info *info)
{
    memcpy(info->mount_point, info->path, PATH_MAX);
    uint64_t own_mount = 0;
    TRY(mount_identity(info->path, &own_mount));
    while (strcmp(info->mount_point, "/") != 0) {
        char parent[PATH_MAX];
        memcpy(parent, info->mount_point, PATH_MAX);
        drop_last_name(parent);
        uint64_t parent_mount = 0;
        TRY(mount_identity(parent, &parent_mount));
        if (parent_mount != own_mount)
            break;
        memcpy(info->mount_point, parent, PATH_MAX);
    }
    return 0;
}

static int describe_directory(int directory, struct directory_info *info)
{
    struct stat status;
    if (fstat(directory, &status) != 0)
        return -errno;
    struct statfs filesystem;
    if (fstatfs(directory, &filesystem) != 0)
        return -errno;
    info->device = status.st_dev;
    info->inode = status.st_ino;
    TRY(find_mount_point(info));
    backing_describe(&filesystem, info);
    return 0;
}

static int posix_open_directory(void *context UNUSED, const char *path, struct directory_info *info)
{
    if (!realpath(path, info->path))
        return -errno;
    int directory = open(info->path, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    if (directory < 0)
        return -errno;
    int result = describe_directory(directory, info);
    if (result)
        return close_keeping(directory, result);
    return directory;
}

/* What the superuser makes while repairing a user's pool must stay readable by that user. The owner
 * of the lock file is taken for the owner of the pool. */
static int give_to_pool_owner(int directory, const char *name)
{
    if (geteuid() != 0)
        return 0;
    struct stat lock;
    if (fstatat(directory, LOCK_FILE, &lock, 0) != 0)
        return 0;
    if (lock.st_uid == 0)
        return 0;
    int result =
        result_of(fchownat(directory, name, lock.st_uid, lock.st_gid, AT_SYMLINK_NOFOLLOW));
    return result == -EPERM ? 0 : result;
}

/* Only a file's owner may use O_NOATIME, and not every filesystem has O_DIRECT. */
static int open_with_fallbacks(int directory, const char *name, int flags)
{
    int file = result_of(openat(directory, name, flags | O_NOATIME, FILE_MODE));
    if (file == -EPERM)
        file = result_of(openat(directory, name, flags, FILE_MODE));
    if (file == -EINVAL && flags & O_DIRECT)
        file = result_of(openat(directory, name, flags & ~O_DIRECT, FILE_MODE));
    return file;
}

static int posix_open(void *context UNUSED, int directory, const char *name, int flags)
{
    /* Without O_NONBLOCK, a FIFO that had the file's name would stall the open. */
    int file = open_with_fallbacks(directory, name, flags | O_CLOEXEC | O_NOFOLLOW | O_NONBLOCK);
    if (file < 0)
        return file;
    /* The kernel's own read-ahead would meet bad sectors unseen. A refusal changes nothing else. */
    if ((flags & (O_ACCMODE | O_DIRECT)) == O_RDONLY)
        (void)posix_fadvise(file, 0, 0, POSIX_FADV_RANDOM);
    if (flags & O_CREAT) {
        backing_prepare_file(file);
        int result = give_to_pool_owner(directory, name);
        if (result)
            return close_keeping(file, result);
    }
    return file;
}

static int posix_close(void *context UNUSED, int handle)
{
    return result_of(close(handle));
}

/* Tells how many bytes from `offset` on are in the kernel's cache, or gives 0 if it cannot tell. */
static size_t count_cached_bytes(int file, size_t length, uint64_t offset)
{
    size_t page_bytes = (size_t)getpagesize();
    size_t skip = offset % page_bytes;
    size_t pages = min64(divide_up(skip + length, page_bytes), MOST_CACHED_PAGES);
    size_t mapped_bytes = pages * page_bytes;
    void *mapping = mmap(NULL, mapped_bytes, PROT_READ, MAP_SHARED, file, (off_t)(offset - skip));
    if (mapping == MAP_FAILED)
        return 0;
    unsigned char resident[MOST_CACHED_PAGES];
    int asked = mincore(mapping, mapped_bytes, resident);
    int unmapped = munmap(mapping, mapped_bytes);
    if (asked != 0 || unmapped != 0)
        return 0;

    size_t cached_pages = 0;
    while (cached_pages < pages && resident[cached_pages] & 1)
        cached_pages++;
    return min64(length, saturating_sub(cached_pages * page_bytes, skip));
}

/* RWF_NOWAIT alone would start a read of the drive, and can block on the drive's queue doing so.
 * So this asks only for bytes that are known to be in the cache. */
static ssize_t read_cached(int file, void *bytes, size_t length, uint64_t offset)
{
    size_t cached_bytes = count_cached_bytes(file, length, offset);
    if (cached_bytes == 0)
        return -EAGAIN;
    struct iovec piece = {.iov_base = bytes, .iov_len = cached_bytes};
    ssize_t got = preadv2(file, &piece, 1, (off_t)offset, RWF_NOWAIT);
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
        if (flags < 0)
            return -EINVAL;
        if (fcntl(file, F_SETFL, flags & ~O_DIRECT) != 0)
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
                         enum cache_hint hint)
{
    int advice = hint == HINT_READ_AHEAD ? POSIX_FADV_WILLNEED : POSIX_FADV_DONTNEED;
    (void)posix_fadvise(file, (off_t)offset, (off_t)length, advice);
}

static int posix_write_back(void *context UNUSED, int file, uint64_t offset, size_t length,
                            bool wait)
{
    unsigned flags = wait ? SYNC_FILE_RANGE_WAIT_AFTER : SYNC_FILE_RANGE_WRITE;
    int result =
        result_of(TEMP_FAILURE_RETRY(sync_file_range(file, (off_t)offset, (off_t)length, flags)));
    /* Where the call does not apply, the flush does all the work. */
    if (result == -ENOSYS || result == -ESPIPE || result == -EINVAL)
        return 0;
    return result;
}

static int posix_allocate(void *context UNUSED, int file, uint64_t length)
{
    struct stat status;
    if (fstat(file, &status) != 0)
        return -errno;
    if ((uint64_t)status.st_size >= length)
        return 0;
    off_t growth = (off_t)length - status.st_size;
    int result = result_of(TEMP_FAILURE_RETRY(fallocate(file, 0, status.st_size, growth)));
    if (result == -EOPNOTSUPP)
        return result_of(ftruncate(file, (off_t)length));
    return result;
}

static int posix_shorten(void *context UNUSED, int file, uint64_t length)
{
    struct stat status;
    if (fstat(file, &status) != 0)
        return -errno;
    if ((uint64_t)status.st_size <= length)
        return 0;
    return result_of(ftruncate(file, (off_t)length));
}

static int posix_flush(void *context UNUSED, int file)
{
    if (TEMP_FAILURE_RETRY(fdatasync(file)) != 0)
        return -errno;
    /* Asking for no timestamp spares the next write a fine-grained one, and so a journal entry. */
    struct statx status;
    if (statx(file, "", AT_EMPTY_PATH, STATX_NLINK, &status) != 0)
        return -errno;
    return status.stx_nlink > 0 ? 0 : -ESTALE;
}

static int posix_lock(void *context UNUSED, int file, bool exclusive)
{
    int kind = exclusive ? LOCK_EX : LOCK_SH;
    return result_of(flock(file, kind | LOCK_NB));
}

static int posix_check_not_replaced(void *context UNUSED, int directory, const char *name, int file)
{
    struct stat named, held;
    if (fstatat(directory, name, &named, AT_SYMLINK_NOFOLLOW) != 0)
        return errno == ENOENT ? 0 : -errno;
    if (fstat(file, &held) != 0)
        return errno == ENOENT ? -ESTALE : -errno;
    bool is_same_file = named.st_dev == held.st_dev && named.st_ino == held.st_ino;
    return is_same_file ? 0 : -ESTALE;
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
    /* Such a filesystem has no way, and no need, to flush a folder. */
    if (result == -EINVAL)
        result = 0;
    return close_keeping(folder, result);
}

static int posix_make_folder(void *context UNUSED, int directory, const char *name)
{
    if (mkdirat(directory, name, FOLDER_MODE) != 0)
        return -errno;
    return give_to_pool_owner(directory, name);
}

static int posix_remove(void *context UNUSED, int directory, const char *name)
{
    int result = result_of(unlinkat(directory, name, 0));
    if (result == -EISDIR)
        return result_of(unlinkat(directory, name, AT_REMOVEDIR));
    return result;
}

static int visit_names(DIR *listing, host_name_visitor *visit, void *visit_context)
{
    for (;;) {
        /* At the end of the folder, readdir leaves errno as it is. */
        errno = 0;
        const struct dirent *entry = readdir(listing);
        if (!entry)
            return -errno;
        if (strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0)
            TRY(visit(visit_context, entry->d_name));
    }
}

static int posix_list(void *context UNUSED, int directory, const char *name,
                      host_name_visitor *visit, void *visit_context)
{
    int folder = open_folder(directory, name);
    if (folder < 0)
        return folder;
    DIR *listing = fdopendir(folder);
    if (!listing)
        return close_keeping(folder, -errno);
    int result = visit_names(listing, visit, visit_context);
    int closed = result_of(closedir(listing));
    return result ? result : closed;
}

static int posix_space(void *context UNUSED, int directory, struct space_info *info)
{
    struct statfs status;
    if (fstatfs(directory, &status) != 0)
        return -errno;
    uint64_t unit_bytes = (uint64_t)(status.f_frsize ? status.f_frsize : status.f_bsize);
    info->size_bytes = status.f_blocks * unit_bytes;
    info->free_bytes = status.f_bavail * unit_bytes;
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
