/* mounts.c: finds and unmounts filesystems by the kernel's table. */
#include "fs/fuse/mounts.h"

#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/statfs.h>
#include <sys/statvfs.h>
#include <sys/wait.h>
#include <unistd.h>

/* The table writes a space as \040, and so on. */
static void unescape(char *text)
{
    char *out = text;
    while (*text) {
        if (*text == '\\' && strspn(text + 1, "01234567") >= 3) {
            *out++ = (char)strtoul((char[]){text[1], text[2], text[3], '\0'}, NULL, 8);
            text += 4;
        } else {
            *out++ = *text++;
        }
    }
    *out = '\0';
}

/* ID PARENT MAJOR:MINOR ROOT POINT OPTIONS... - TYPE SOURCE OPTIONS */
static bool parse_line(char *line, struct mount_info *out)
{
    char *fields[5];
    for (size_t i = 0; i < 5; i++)
        fields[i] = strsep(&line, " ");
    const char *type = line ? strstr(line, " - ") : NULL;
    if (!type)
        return false;
    unescape(fields[4]);
    const char *owner = strstr(strrchr(type, ' '), "user_id=");
    out->owner = owner ? (uid_t)strtoul(owner + strlen("user_id="), NULL, 10) : 0;
    out->is_sdfs = strncmp(type, " - fuse.sdfs ", strlen(" - fuse.sdfs ")) == 0;
    snprintf(out->device, sizeof out->device, "%s", fields[2]);
    return snprintf(out->point, sizeof out->point, "%s", fields[4]) < (int)sizeof out->point;
}

int mounts_find(const char *path, struct mount_info *out)
{
    FILE *table = fopen("/proc/self/mountinfo", "re");
    if (!table)
        return -errno;
    char *line = NULL;
    size_t capacity = 0, longest = 0;
    struct mount_info mount;
    while (getline(&line, &capacity, table) > 0) {
        /* Of two on one point, the later covers the earlier. */
        if (parse_line(line, &mount) && path_is_within(path, mount.point) &&
            strlen(mount.point) >= longest) {
            longest = strlen(mount.point);
            *out = mount;
        }
    }
    free(line);
    fclose(table);
    return longest ? 0 : -ENOENT;
}

bool mounts_pool_at(const char *path, struct mount_info *out)
{
    *out = (struct mount_info){0};
    return mounts_find(path, out) == 0 && out->is_sdfs && strcmp(out->point, path) == 0;
}

bool mounts_is_dead(const struct mount_info *mount)
{
    /* Unlike stat, this is never answered from the kernel's cache. */
    struct statfs unused;
    return statfs(mount->point, &unused) != 0 && (errno == ENOTCONN || errno == ECONNABORTED);
}

/* Its exit status does not say why it failed. For one's own mount, that is open files. */
static int run_fusermount(const char *point, bool detach)
{
    char *arguments[] = {"fusermount3", detach ? "-quz" : "-qu", "--", (char *)point, NULL};
    pid_t pid;
    int status, error = posix_spawnp(&pid, arguments[0], NULL, NULL, arguments, environ);
    if (error)
        return -error;
    if (waitpid(pid, &status, 0) < 0)
        return -errno;
    return status == 0 ? 0 : -EBUSY;
}

int mounts_unmount(const struct mount_info *mount, int flags, struct problem *problem)
{
    int error = umount2(mount->point, UMOUNT_NOFOLLOW | flags) ? -errno : 0;
    if (error == -EPERM && mount->owner == getuid())
        error = run_fusermount(mount->point, flags & MNT_DETACH);
    if (error == -EBUSY)
        return problem_set(problem, error,
                           "%s is busy: a program has a file open or its working directory there. "
                           "`fuser -vm` on it lists them; close them and try again",
                           mount->point);
    if (error)
        return problem_set(problem, error, "cannot unmount %s: %s", mount->point, strerror(-error));
    return 0;
}

int mounts_make_read_only(const struct mount_info *info, struct problem *problem)
{
    /* A remount clears the flags that it does not repeat. These ST_ and MS_ flags are equal. */
    const unsigned long kept = ST_NOSUID | ST_NODEV | ST_NOEXEC | ST_SYNCHRONOUS;
    struct statvfs now;
    if (statvfs(info->point, &now) == 0 &&
        mount(NULL, info->point, NULL, MS_REMOUNT | MS_RDONLY | (now.f_flag & kept), NULL) == 0)
        return 0;
    int error = -errno;
    return problem_set(problem, error, "%s is busy, and cannot be made read-only: %s", info->point,
                       strerror(-error));
}
