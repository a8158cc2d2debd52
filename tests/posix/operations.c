/* operations.c: the system calls that the differential test draws from. */
#include "tests/posix/operations.h"

#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/xattr.h>
#include <unistd.h>
#include <xxhash.h>

#include "tests/posix/acl.h"
#include "tests/posix/describe.h"

#define PICK(step, options) (options)[(step)->choice % (sizeof(options) / sizeof *(options))]
#define OPERATION(name)                                                                            \
    static int64_t name(const struct step *step, __attribute__((unused)) int *files,               \
                        __attribute__((unused)) FILE *out)

OPERATION(open_slot)
{
    static const int flags[] = {O_CREAT, O_CREAT,  O_CREAT | O_EXCL, O_CREAT | O_TRUNC,
                                0,       O_APPEND, O_NOFOLLOW};
    int file = open(step->path, O_RDWR | O_NONBLOCK | PICK(step, flags), step->mode);
    if (file < 0)
        return -1;
    int old = files[step->slot];
    files[step->slot] = file;
    return old < 0 ? 0 : close(old);
}

OPERATION(write_slot)
{
    return pwrite(files[step->slot], step->bytes, step->length, step->offset);
}

OPERATION(read_slot)
{
    static char bytes[NOISE_BYTES];
    /* Makes the read reach the daemon. */
    if (step->choice % 2 && (errno = posix_fadvise(files[step->slot], 0, 0, POSIX_FADV_DONTNEED)))
        return -1;
    ssize_t length = pread(files[step->slot], bytes, step->length, step->offset);
    if (length > 0)
        fprintf(out, " bytes=%" PRIx64, XXH3_64bits(bytes, (size_t)length));
    return length;
}

OPERATION(write_mapping)
{
    struct stat status;
    if (fstat(files[step->slot], &status))
        return -1;
    if (!S_ISREG(status.st_mode) || status.st_size <= step->offset)
        return 0;
    size_t size = (size_t)status.st_size, room = size - (size_t)step->offset;
    char *bytes = mmap(NULL, size, PROT_WRITE, MAP_SHARED, files[step->slot], 0);
    if (bytes == MAP_FAILED)
        return -1;
    memcpy(bytes + step->offset, step->bytes, step->length < room ? step->length : room);
    /* Filesystems differ in when they move mtime, but all have once the pages are written. */
    int result = sync_file_range(files[step->slot], 0, 0,
                                 SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER);
    return munmap(bytes, size) || result ? -1 : 1;
}

OPERATION(truncate_slot)
{
    return ftruncate(files[step->slot], step->offset);
}

OPERATION(truncate_path)
{
    return truncate(step->path, step->offset);
}

OPERATION(allocate)
{
    static const int modes[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                FALLOC_FL_ZERO_RANGE, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE};
    if (fallocate(files[step->slot], PICK(step, modes), step->offset, (off_t)step->length))
        return -1;
    /* Filesystems differ in whether mtime moves when no byte changes. */
    return pwrite(files[step->slot], step->bytes, 1, 0);
}

OPERATION(copy_range)
{
    off_t from = step->other_offset, to = step->offset;
    size_t done = 0;
    for (ssize_t count = 1; count && done < step->length; done += (size_t)count) {
        count = copy_file_range(files[step->other_slot], &from, files[step->slot], &to,
                                step->length - done, 0);
        if (count < 0)
            return -1;
    }
    return (int64_t)done;
}

OPERATION(sync_slot)
{
    return fsync(files[step->slot]);
}

OPERATION(stat_either)
{
    struct stat status;
    if (step->choice % 2 ? lstat(step->path, &status) : fstat(files[step->slot], &status))
        return -1;
    describe_status(out, &status, false);
    return 0;
}

OPERATION(make_directory)
{
    return mkdir(step->path, step->mode);
}

OPERATION(make_fifo)
{
    return mkfifo(step->path, step->mode);
}

/* No path is absolute or holds "..", so no link leads out of the tree. */
OPERATION(make_symlink)
{
    return symlink(step->other_path, step->path);
}

OPERATION(make_link)
{
    return link(step->other_path, step->path);
}

OPERATION(remove_name)
{
    return step->choice % 3 ? unlink(step->path) : rmdir(step->path);
}

OPERATION(rename_name)
{
    static const unsigned flags[] = {0, 0, RENAME_NOREPLACE, RENAME_EXCHANGE};
    return renameat2(AT_FDCWD, step->path, AT_FDCWD, step->other_path, PICK(step, flags));
}

OPERATION(change_mode)
{
    return chmod(step->path, step->mode);
}

OPERATION(change_owner)
{
    static const uid_t owners[] = {0, FIRST_USER, FIRST_USER + 1, (uid_t)-1};
    /* Never -1 twice: a FUSE daemon cannot tell that call from others. */
    uid_t user = PICK(step, owners);
    return lchown(step->path, user, owners[step->choice / 4 % (user == (uid_t)-1 ? 3 : 4)]);
}

OPERATION(set_times)
{
    const struct timespec past = {step->choice % CLOCK_TIMES_START, (long)step->length};
    const struct timespec times[] = {past, past, {0, UTIME_OMIT}, {0, UTIME_NOW}};
    return utimensat(AT_FDCWD, step->path,
                     (struct timespec[]){times[step->choice / 4 % 4], PICK(step, times)},
                     AT_SYMLINK_NOFOLLOW);
}

static const char *const attribute_names[] = {"user.a",     "user.b",   "trusted.a",
                                              "security.a", ACCESS_ACL, DEFAULT_ACL};

OPERATION(set_attribute)
{
    static const int flags[] = {0, 0, XATTR_CREATE, XATTR_REPLACE};
    const char *name = PICK(step, attribute_names);
    if (strncmp(name, "system.", 7) != 0)
        return setxattr(step->path, name, step->bytes, step->length % 300, flags[step->slot % 4]);
    struct acl acl = acl_with_user(step->mode, FIRST_USER + step->slot % 2, step->choice / 8);
    return setxattr(step->path, name, &acl, sizeof acl, 0);
}

OPERATION(remove_attribute)
{
    return removexattr(step->path, PICK(step, attribute_names));
}

const struct operation operations[] = {
    {"open", 12, open_slot},
    {"write", 14, write_slot},
    {"read", 10, read_slot},
    {"mmap", 2, write_mapping},
    {"ftruncate", 2, truncate_slot},
    {"truncate", 2, truncate_path},
    {"fallocate", 3, allocate},
    {"copy_file_range", 5, copy_range},
    {"fsync", 1, sync_slot},
    {"stat", 10, stat_either},
    {"mkdir", 4, make_directory},
    {"mkfifo", 1, make_fifo},
    {"symlink", 1, make_symlink},
    {"link", 3, make_link},
    {"remove", 10, remove_name},
    {"rename", 8, rename_name},
    {"chmod", 3, change_mode},
    {"chown", 3, change_owner},
    {"utimens", 8, set_times},
    {"setxattr", 5, set_attribute},
    {"removexattr", 2, remove_attribute},
    {NULL, 0, NULL},
};
