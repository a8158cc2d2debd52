/* mounts.c: finds and unmounts filesystems by the kernel's mount table. */
#include "fs/fuse/mounts.h"

#include <errno.h>
#include <libmount.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/sysmacros.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/base/path.h"

#define TABLE_PATH "/proc/self/mountinfo"

/* When libmount meets the source "/dev/root", it searches for the real device. That may probe every
 * drive, and wait for one that hangs. No source is needed here, so this one is disguised. */
static void disguise_root_device(char *text)
{
    static const char separator[] = " - ", root_device[] = " /dev/root ";
    /* On each line the separator is followed by the type and then the source. */
    for (char *at = strstr(text, separator); at; at = strstr(at + 1, separator)) {
        char *source = strchr(at + strlen(separator), ' ');
        if (source && strncmp(source, root_device, strlen(root_device)) == 0)
            source[1] = '_';
    }
}

static int parse_table_text(struct libmnt_table *table, char *text)
{
    disguise_root_device(text);
    FILE *stream = fmemopen(text, strlen(text), "r");
    if (!stream)
        return -errno;
    int error = mnt_table_parse_stream(table, stream, TABLE_PATH);
    fclose(stream);
    return error;
}

static int load_table(struct libmnt_table *table)
{
    FILE *file = fopen(TABLE_PATH, "re");
    if (!file)
        return -errno;
    char *text = NULL;
    size_t capacity = 0;
    /* The table has no zero byte, so this reads to its end. */
    ssize_t length = getdelim(&text, &capacity, '\0', file);
    bool is_whole = length > 0 && !ferror(file);
    fclose(file);

    int error = is_whole ? parse_table_text(table, text) : -EIO;
    free(text);
    return error;
}

/* Returns the innermost mount that holds `path`, or NULL. libmount's own searches, such as
 * mnt_table_find_target, are of no use here: they may resolve or stat a path, and so wait for a
 * mount that hangs. */
static struct libmnt_fs *find_innermost(struct libmnt_table *table, struct libmnt_iter *iterator,
                                        const char *path)
{
    struct libmnt_fs *innermost = NULL;
    size_t longest = 0;
    struct libmnt_fs *entry;
    while (mnt_table_next_fs(table, iterator, &entry) == 0) {
        const char *point = mnt_fs_get_target(entry);
        size_t length = strlen(point);
        /* Of two mounts on one point, the later covers the earlier. */
        if (length >= longest && length < PATH_MAX && path_is_within(path, point)) {
            innermost = entry;
            longest = length;
        }
    }
    return innermost;
}

static uid_t owner_of(struct libmnt_fs *entry)
{
    char *value = NULL;
    size_t length;
    int status = mnt_fs_get_option(entry, "user_id", &value, &length);
    if (status != 0 || !value)
        return 0;
    return (uid_t)strtoul(value, NULL, 10);
}

static void describe(struct libmnt_fs *entry, struct mount_info *out)
{
    dev_t device = mnt_fs_get_devno(entry);
    snprintf(out->point, sizeof out->point, "%s", mnt_fs_get_target(entry));
    snprintf(out->device, sizeof out->device, "%u:%u", major(device), minor(device));
    out->is_sdfs = strcmp(mnt_fs_get_fstype(entry), "fuse.sdfs") == 0;
    out->owner = owner_of(entry);
}

int mounts_find(const char *path, struct mount_info *out)
{
    struct libmnt_table *table = mnt_new_table();
    struct libmnt_iter *iterator = mnt_new_iter(MNT_ITER_FORWARD);
    int error = -ENOMEM;
    if (!table || !iterator)
        goto out;
    error = load_table(table);
    if (error)
        goto out;

    struct libmnt_fs *entry = find_innermost(table, iterator, path);
    if (entry)
        describe(entry, out);
    else
        error = -ENOENT;
out:
    mnt_free_iter(iterator);
    mnt_unref_table(table);
    return error;
}

bool mounts_pool_at(const char *path, struct mount_info *out)
{
    *out = (struct mount_info){0};
    if (mounts_find(path, out) != 0)
        return false;
    return out->is_sdfs && strcmp(out->point, path) == 0;
}

bool mounts_is_dead(const struct mount_info *mount)
{
    /* Unlike stat, this is never answered from the kernel's cache. */
    struct statfs unused;
    if (statfs(mount->point, &unused) == 0)
        return false;
    return errno == ENOTCONN || errno == ECONNABORTED;
}

/* fusermount3 lets users unmount their own mounts. Its exit status does not say why it failed, but
 * for such a mount the reason is that files are open. */
static int run_fusermount(const char *point, int flags)
{
    char *letters = flags & MNT_DETACH ? "-quz" : "-qu";
    char *arguments[] = {"fusermount3", letters, "--", (char *)point, NULL};
    pid_t pid;
    int spawn_errno = posix_spawnp(&pid, arguments[0], NULL, NULL, arguments, environ);
    if (spawn_errno)
        return -spawn_errno;
    int status;
    if (waitpid(pid, &status, 0) < 0)
        return -errno;
    return status == 0 ? 0 : -EBUSY;
}

int mounts_unmount(const struct mount_info *mount, int flags, struct problem *problem)
{
    int error = 0;
    if (umount2(mount->point, UMOUNT_NOFOLLOW | flags) != 0)
        error = -errno;
    if (error == -EPERM && mount->owner == getuid())
        error = run_fusermount(mount->point, flags);
    if (error == -EBUSY)
        return problem_set(problem, error,
                           "%s is busy: a program has a file open or its working directory there. "
                           "`fuser -vm` on it lists them; close them and try again",
                           mount->point);
    if (error)
        return problem_set(problem, error, "cannot unmount %s: %s", mount->point, strerror(-error));
    return 0;
}

static int remount_read_only(const char *point)
{
    /* A remount clears the flags that it does not repeat. These ST_ and MS_ flags are equal. */
    const unsigned long kept = ST_NOSUID | ST_NODEV | ST_NOEXEC | ST_SYNCHRONOUS;
    struct statvfs now;
    if (statvfs(point, &now) != 0)
        return -errno;
    if (mount(NULL, point, NULL, MS_REMOUNT | MS_RDONLY | (now.f_flag & kept), NULL) != 0)
        return -errno;
    return 0;
}

int mounts_make_read_only(const struct mount_info *info, struct problem *problem)
{
    int error = remount_read_only(info->point);
    if (error)
        problem_describe(problem, "%s is busy, and cannot be made read-only: %s", info->point,
                         strerror(-error));
    return error;
}
