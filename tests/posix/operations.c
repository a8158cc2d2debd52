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

/* Selects an element of the array `options` by the step's choice. */
#define PICK(step, options) (options)[(step)->choice % (sizeof(options) / sizeof *(options))]
#define OPERATION(name)                                                                            \
    static int64_t name(const struct step *step, __attribute__((unused)) int *files,               \
                        __attribute__((unused)) FILE *out)

OPERATION(open_file)
{
    static const int flags[] = {O_CREAT, O_CREAT,  O_CREAT | O_EXCL, O_CREAT | O_TRUNC,
                                0,       O_APPEND, O_NOFOLLOW};
    int file = open(step->path, O_RDWR | O_NONBLOCK | PICK(step, flags), step->mode);
    if (file < 0)
        return -1;
    int old = files[step->file];
    files[step->file] = file;
    return old < 0 ? 0 : close(old);
}

OPERATION(write_file)
{
    return pwrite(files[step->file], step->bytes, step->length, step->offset);
}

OPERATION(read_file)
{
    static char bytes[NOISE_BYTES];
    /* Half of the reads drop the cache first, so that the daemon has to serve them. */
    if (step->choice % 2) {
        errno = posix_fadvise(files[step->file], 0, 0, POSIX_FADV_DONTNEED);
        if (errno)
            return -1;
    }
    ssize_t length = pread(files[step->file], bytes, step->length, step->offset);
    if (length > 0)
        fprintf(out, " bytes=%" PRIx64, XXH3_64bits(bytes, (size_t)length));
    return length;
}

/* Returns how many bytes it wrote, which is 0 if the offset is not inside a regular file. */
OPERATION(write_mapping)
{
    struct stat status;
    if (fstat(files[step->file], &status))
        return -1;
    if (!S_ISREG(status.st_mode) || status.st_size <= step->offset)
        return 0;
    size_t size = (size_t)status.st_size;
    size_t room = size - (size_t)step->offset;
    char *bytes = mmap(NULL, size, PROT_WRITE, MAP_SHARED, files[step->file], 0);
    if (bytes == MAP_FAILED)
        return -1;
    size_t length = step->length < room ? step->length : room;
    memcpy(bytes + step->offset, step->bytes, length);
    /* Filesystems differ in when they move mtime, but all have moved it once the pages are written
     * back. */
    int result = sync_file_range(files[step->file], 0, 0,
                                 SYNC_FILE_RANGE_WRITE | SYNC_FILE_RANGE_WAIT_AFTER);
    if (munmap(bytes, size) < 0)
        return -1;
    return result < 0 ? -1 : (int64_t)length;
}

OPERATION(truncate_file)
{
    return ftruncate(files[step->file], step->offset);
}

OPERATION(truncate_path)
{
    return truncate(step->path, step->offset);
}

OPERATION(allocate)
{
    static const int modes[] = {0, FALLOC_FL_KEEP_SIZE, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE,
                                FALLOC_FL_ZERO_RANGE, FALLOC_FL_ZERO_RANGE | FALLOC_FL_KEEP_SIZE};
    if (fallocate(files[step->file], PICK(step, modes), step->offset, (off_t)step->length))
        return -1;
    /* Filesystems differ in whether mtime moves when no byte changes, so one byte is written to
     * make it move on all of them. */
    return pwrite(files[step->file], step->bytes, 1, 0);
}

OPERATION(copy_range)
{
    off_t from = step->other_offset, to = step->offset;
    size_t done = 0;
    while (done < step->length) {
        ssize_t count = copy_file_range(files[step->other_file], &from, files[step->file], &to,
                                        step->length - done, 0);
        if (count < 0)
            return -1;
        if (count == 0)
            break;
        done += (size_t)count;
    }
    return (int64_t)done;
}

OPERATION(sync_file)
{
    return fsync(files[step->file]);
}

OPERATION(stat_path_or_file)
{
    struct stat status;
    int result = step->choice % 2 ? lstat(step->path, &status) : fstat(files[step->file], &status);
    if (result < 0)
        return -1;
    describe_status(out, &status, DETAIL_PORTABLE);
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
    uid_t user = PICK(step, owners);
    /* The user and the group are never both -1, because a FUSE daemon cannot tell that call from
     * others. */
    unsigned group_choices = user == (uid_t)-1 ? 3 : 4;
    gid_t group = owners[step->choice / 4 % group_choices];
    return lchown(step->path, user, group);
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
        return setxattr(step->path, name, step->bytes, step->length % 300, flags[step->file % 4]);
    struct acl acl = acl_with_user(step->mode, FIRST_USER + step->file % 2, step->choice / 8);
    return setxattr(step->path, name, &acl, sizeof acl, 0);
}

OPERATION(remove_attribute)
{
    return removexattr(step->path, PICK(step, attribute_names));
}

const struct operation operations[] = {
    {"open", 12, open_file},
    {"write", 14, write_file},
    {"read", 10, read_file},
    {"mmap", 2, write_mapping},
    {"ftruncate", 2, truncate_file},
    {"truncate", 2, truncate_path},
    {"fallocate", 3, allocate},
    {"copy_file_range", 5, copy_range},
    {"fsync", 1, sync_file},
    {"stat", 10, stat_path_or_file},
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
};
const size_t operation_count = sizeof operations / sizeof *operations;
