/* target.c: turns the paths that a user typed into a pool's directories or its mount. */
#include "tools/cli/target.h"

#include <errno.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/path.h"
#include "tools/cli/cli.h"

enum {
    TIMEOUT_MS = 10000,
    HURRIED_TIMEOUT_MS = 500
};

char *target_absolute(const char *path)
{
    if (!*path)
        cli_usage_error("an empty string is not a path");
    char *folder = *path == '/' ? NULL : getcwd(NULL, 0);
    if (*path != '/' && !folder)
        exit(cli_fail("cannot find %s: the working directory is gone", path));
    while (strncmp(path, "./", 2) == 0)
        path += 1 + strspn(path + 1, "/");

    size_t size = (folder ? strlen(folder) : 0) + strlen(path) + 2;
    char *absolute = cli_need_memory(malloc(size));
    snprintf(absolute, size, "%s%s%s", folder ? folder : "", folder && folder[1] ? "/" : "", path);
    free(folder);
    for (size_t length = strlen(absolute); length > 1 && absolute[length - 1] == '/';)
        absolute[--length] = '\0';
    return absolute;
}

struct resolution {
    char *path;
    char resolved[PATH_MAX];
    int error;
    atomic_int owners; /* the caller may give up on the thread */
};

static void release(struct resolution *resolution)
{
    if (--resolution->owners == 0) {
        free(resolution->path);
        free(resolution);
    }
}

static void *resolve_thread(void *context)
{
    struct resolution *resolution = context;
    resolution->error = realpath(resolution->path, resolution->resolved) ? 0 : -errno;
    release(resolution);
    return NULL;
}

int target_resolve(const char *path, bool hurried, char out[PATH_MAX])
{
    struct resolution *resolution = cli_need_memory(calloc(1, sizeof *resolution));
    resolution->path = target_absolute(path);
    resolution->owners = 2;
    struct timespec deadline =
        clock_deadline(CLOCK_REALTIME, hurried ? HURRIED_TIMEOUT_MS : TIMEOUT_MS);
    pthread_t thread;
    int error = -pthread_create(&thread, NULL, resolve_thread, resolution);
    if (error) {
        resolution->owners--;
    } else if (pthread_timedjoin_np(thread, NULL, &deadline) != 0) {
        pthread_detach(thread);
        error = -ETIMEDOUT;
    } else {
        error = resolution->error;
        memcpy(out, resolution->resolved, PATH_MAX);
    }
    release(resolution);
    return error;
}

static void add_directory(struct target *target, const char *path)
{
    target->directories = cli_need_memory(
        reallocarray(target->directories, target->count + 1, sizeof *target->directories));
    target->directories[target->count++] = target_absolute(path);
}

static void add_joined(struct target *target, const char *joined)
{
    char *part = cli_need_memory(malloc(strlen(joined) + 1));
    while (*joined) {
        size_t length = 0;
        for (; *joined && *joined != ':'; joined++) {
            joined += joined[0] == '\\' && joined[1] == ':';
            part[length++] = *joined;
        }
        part[length] = '\0';
        if (length > 0)
            add_directory(target, part);
        joined += *joined == ':';
    }
    free(part);
}

void target_add_directories(struct target *target, char *const *arguments, int count)
{
    char resolved[PATH_MAX];
    for (int i = 0; i < count; i++) {
        if (!strchr(arguments[i], ':') ||
            target_resolve(arguments[i], target->hurried, resolved) == 0)
            add_directory(target, arguments[i]);
        else
            add_joined(target, arguments[i]);
    }
    if (target->count == 0)
        cli_usage_error("no directory was given");
}

void target_set_pool(struct target *target, char *const *arguments, int count)
{
    char resolved[PATH_MAX];
    target_add_directories(target, arguments, count);
    target->is_mount = target->count == 1 &&
                       target_resolve(target->directories[0], target->hurried, resolved) == 0 &&
                       mounts_pool_at(resolved, &target->mount);
    if (target->is_mount)
        target_free(target);
}

void target_free(struct target *target)
{
    while (target->count > 0)
        free(target->directories[--target->count]);
    free(target->directories);
    target->directories = NULL;
}

const char *target_overlap(const struct target *target, const char *path, bool beneath)
{
    char resolved[PATH_MAX];
    for (size_t i = 0; i < target->count; i++) {
        const char *given = target->directories[i];
        const char *disk = target_resolve(given, true, resolved) == 0 ? resolved : given;
        if (beneath ? path_is_within(disk, path) : path_is_within(path, disk))
            return given;
    }
    return NULL;
}
