/* faultfs.c: a passthrough FUSE filesystem that stands in for a drive that goes wrong on cue.
 *
 *     faultfs BACKING CONTROL MOUNTPOINT
 *
 * A fault is on while a file of its name exists in the directory CONTROL:
 *     broken                 every call fails with EIO
 *     read-only              every change, and every flush, fails with EROFS
 *     bad-flush              every flush fails with EIO
 *     hang                   no call returns
 *     slow                   each MiB written takes 100 ms
 *     bad/INODE.SECTOR       reading that sector fails with EIO, until it is written
 * Each call adds a line "NAME BYTES" to CONTROL/calls. The kernel caches nothing. */
#define FUSE_USE_VERSION 312
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <fuse.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

enum {
    SECTOR_BYTES = 4096,
    HANG_POLL_US = 10000,
    SLOW_BYTES_PER_US = 10
};
enum effect {
    LOOKS,
    CHANGES
};

static int backing, control, calls;

static bool is_on(const char *fault)
{
    return faccessat(control, fault, F_OK, 0) == 0;
}

/* Records a call, and returns the error that it is to fail with, or 0. */
static int enter(const char *name, enum effect effect, size_t bytes)
{
    if (dprintf(calls, "%s %zu\n", name, bytes) < 0)
        return -errno;
    while (is_on("hang"))
        usleep(HANG_POLL_US);
    if (is_on("broken"))
        return -EIO;
    return effect == CHANGES && is_on("read-only") ? -EROFS : 0;
}

static int outcome(ssize_t result)
{
    return result < 0 ? -errno : (int)result;
}

static const char *relative(const char *path)
{
    return path[1] ? path + 1 : ".";
}

static int descriptor(const struct fuse_file_info *file)
{
    return (int)file->fh;
}

/* Fails if the range holds a bad sector. With CHANGES it mends them instead, as a drive does. */
static int visit_bad_sectors(int fd, off_t offset, size_t length, enum effect effect)
{
    struct stat info;
    if (!is_on("bad"))
        return 0;
    if (fstat(fd, &info) < 0)
        return -errno;
    for (off_t sector = offset / SECTOR_BYTES; sector * SECTOR_BYTES < offset + (off_t)length;
         sector++) {
        char mark[64];
        snprintf(mark, sizeof mark, "bad/%llu.%lld", (unsigned long long)info.st_ino,
                 (long long)sector);
        if (is_on(mark) && (effect == LOOKS || unlinkat(control, mark, 0) < 0))
            return -EIO;
    }
    return 0;
}

static void *on_init(struct fuse_conn_info *connection, struct fuse_config *config)
{
    (void)connection;
    config->use_ino = config->direct_io = config->hard_remove = config->nullpath_ok = 1;
    config->entry_timeout = config->attr_timeout = config->negative_timeout = 0;
    return NULL;
}

static int on_getattr(const char *path, struct stat *info, struct fuse_file_info *file)
{
    int error = enter("getattr", LOOKS, 0);
    if (error)
        return error;
    return outcome(file ? fstat(descriptor(file), info)
                        : fstatat(backing, relative(path), info, AT_SYMLINK_NOFOLLOW));
}

static int on_create(const char *path, mode_t mode, struct fuse_file_info *file)
{
    int error = enter("open", (file->flags & O_ACCMODE) == O_RDONLY ? LOOKS : CHANGES, 0);
    if (error)
        return error;
    int fd = openat(backing, relative(path), file->flags & ~O_DIRECT, mode);
    if (fd < 0)
        return -errno;
    file->fh = (uint64_t)fd;
    return 0;
}

static int on_open(const char *path, struct fuse_file_info *file)
{
    return on_create(path, 0, file);
}

static int on_release(const char *path, struct fuse_file_info *file)
{
    (void)path;
    return outcome(close(descriptor(file)));
}

static int on_read(const char *path, char *bytes, size_t length, off_t offset,
                   struct fuse_file_info *file)
{
    (void)path;
    int error = enter("read", LOOKS, length);
    if (!error)
        error = visit_bad_sectors(descriptor(file), offset, length, LOOKS);
    return error ? error : outcome(pread(descriptor(file), bytes, length, offset));
}

static int on_write(const char *path, const char *bytes, size_t length, off_t offset,
                    struct fuse_file_info *file)
{
    (void)path;
    int error = enter("write", CHANGES, length);
    if (!error)
        error = visit_bad_sectors(descriptor(file), offset, length, CHANGES);
    if (is_on("slow"))
        usleep((useconds_t)(length / SLOW_BYTES_PER_US));
    return error ? error : outcome(pwrite(descriptor(file), bytes, length, offset));
}

static int on_fsync(const char *path, int data_only, struct fuse_file_info *file)
{
    (void)path, (void)data_only;
    int error = enter("flush", CHANGES, 0);
    if (!error && is_on("bad-flush"))
        error = -EIO;
    return error ? error : outcome(fsync(descriptor(file)));
}

static int on_truncate(const char *path, off_t length, struct fuse_file_info *file)
{
    (void)path;
    int error = file ? enter("truncate", CHANGES, 0) : -EOPNOTSUPP;
    return error ? error : outcome(ftruncate(descriptor(file), length));
}

static int on_fallocate(const char *path, int mode, off_t offset, off_t length,
                        struct fuse_file_info *file)
{
    (void)path;
    int error = enter("allocate", CHANGES, 0);
    return error ? error : outcome(fallocate(descriptor(file), mode, offset, length));
}

static int on_mkdir(const char *path, mode_t mode)
{
    int error = enter("mkdir", CHANGES, 0);
    return error ? error : outcome(mkdirat(backing, relative(path), mode));
}

static int on_unlink(const char *path)
{
    int error = enter("unlink", CHANGES, 0);
    return error ? error : outcome(unlinkat(backing, relative(path), 0));
}

static int on_rmdir(const char *path)
{
    int error = enter("rmdir", CHANGES, 0);
    return error ? error : outcome(unlinkat(backing, relative(path), AT_REMOVEDIR));
}

static int on_readdir(const char *path, void *buffer, fuse_fill_dir_t fill, off_t offset,
                      struct fuse_file_info *file, enum fuse_readdir_flags flags)
{
    (void)path, (void)offset, (void)flags;
    int error = enter("list", LOOKS, 0);
    if (error)
        return error;
    int fd = openat(descriptor(file), ".", O_RDONLY);
    if (fd < 0)
        return -errno;
    DIR *listing = fdopendir(fd);
    if (!listing) {
        close(fd);
        return -ENOMEM;
    }
    for (struct dirent *entry; !error && (entry = readdir(listing));)
        error = fill(buffer, entry->d_name, NULL, 0, 0) ? -ENOMEM : 0;
    return closedir(listing) < 0 ? -errno : error;
}

static int on_statfs(const char *path, struct statvfs *info)
{
    (void)path;
    int error = enter("statfs", LOOKS, 0);
    return error ? error : outcome(fstatvfs(backing, info));
}

static const struct fuse_operations operations = {
    .init = on_init,
    .getattr = on_getattr,
    .create = on_create,
    .open = on_open,
    .opendir = on_open,
    .release = on_release,
    .releasedir = on_release,
    .read = on_read,
    .write = on_write,
    .fsync = on_fsync,
    .fsyncdir = on_fsync,
    .truncate = on_truncate,
    .fallocate = on_fallocate,
    .mkdir = on_mkdir,
    .unlink = on_unlink,
    .rmdir = on_rmdir,
    .readdir = on_readdir,
    .statfs = on_statfs,
};

int main(int argc, char **argv)
{
    if (argc != 4) {
        fputs("usage: faultfs BACKING CONTROL MOUNTPOINT\n", stderr);
        return 2;
    }
    if ((backing = open(argv[1], O_RDONLY | O_DIRECTORY)) < 0 ||
        (control = open(argv[2], O_RDONLY | O_DIRECTORY)) < 0 ||
        (calls = openat(control, "calls", O_WRONLY | O_CREAT | O_APPEND, 0644)) < 0) {
        perror("faultfs: cannot open BACKING or CONTROL");
        return 1;
    }
    char *arguments[] = {argv[0], "-f", argv[3], NULL};
    return fuse_main(3, arguments, &operations, NULL);
}
