/* target.c: turns the paths that a user typed into a pool's directories or its mount. */
#include "tools/cli/target.h"

#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "fs/base/path.h"
#include "fs/base/thread.h"
#include "tools/cli/cli.h"

static const char *skip_leading_dots(const char *path)
{
    while (strncmp(path, "./", 2) == 0) {
        path++;
        path += strspn(path, "/");
    }
    return path;
}

/* Returns a string to free. */
static char *join_to_working_directory(const char *path)
{
    char *folder = getcwd(NULL, 0);
    if (!folder)
        exit(cli_fail("cannot find %s: the working directory is gone", path));
    const char *separator = strcmp(folder, "/") == 0 ? "" : "/";
    char *joined;
    if (asprintf(&joined, "%s%s%s", folder, separator, skip_leading_dots(path)) < 0)
        cli_out_of_memory();
    free(folder);
    return joined;
}

static void strip_trailing_slashes(char *path)
{
    size_t length = strlen(path);
    while (length > 1 && path[length - 1] == '/')
        length--;
    path[length] = '\0';
}

char *target_absolute(const char *path)
{
    if (path[0] == '\0')
        cli_usage_error("an empty string is not a path");
    char *absolute;
    if (path[0] == '/')
        absolute = cli_need_memory(strdup(path));
    else
        absolute = join_to_working_directory(path);
    strip_trailing_slashes(absolute);
    return absolute;
}

struct resolution {
    char resolved[PATH_MAX];
    char path[];
};

static int resolve(void *context)
{
    struct resolution *resolution = context;
    return realpath(resolution->path, resolution->resolved) ? 0 : -errno;
}

int target_resolve(const char *path, int64_t timeout_ms, char out[PATH_MAX])
{
    char *absolute = target_absolute(path);
    size_t path_bytes = strlen(absolute) + 1;
    size_t size = sizeof(struct resolution) + path_bytes;
    struct resolution *resolution = cli_need_memory(calloc(1, size));
    memcpy(resolution->path, absolute, path_bytes);
    free(absolute);

    int error = thread_call_within("sdfs-resolve", resolve, resolution, size, timeout_ms);
    memcpy(out, resolution->resolved, PATH_MAX);
    free(resolution);
    if (error == -ENOMEM)
        cli_out_of_memory();
    return error;
}

static int64_t timeout_ms_of(const struct target *target)
{
    return target->hurried ? TARGET_HURRIED_TIMEOUT_MS : TARGET_TIMEOUT_MS;
}

static void add_directory(struct target *target, const char *path)
{
    char **longer = reallocarray(target->directories, target->count + 1, sizeof *longer);
    target->directories = cli_need_memory(longer);
    target->directories[target->count] = target_absolute(path);
    target->count++;
}

/* Copies the text before the first colon that splits, and returns what follows that colon. */
static const char *split_at_colon(const char *list, char *part)
{
    size_t length = 0;
    while (*list && *list != ':') {
        if (list[0] == '\\' && list[1] == ':')
            list++;
        part[length] = *list;
        length++;
        list++;
    }
    part[length] = '\0';
    return *list == ':' ? list + 1 : list;
}

static void add_list(struct target *target, const char *list)
{
    char *part = cli_need_memory(malloc(strlen(list) + 1));
    while (*list) {
        list = split_at_colon(list, part);
        if (part[0] != '\0')
            add_directory(target, part);
    }
    free(part);
}

static bool is_list(const struct target *target, const char *argument)
{
    if (!strchr(argument, ':'))
        return false;
    char resolved[PATH_MAX];
    return target_resolve(argument, timeout_ms_of(target), resolved) != 0;
}

void target_add_directories(struct target *target, char *const *arguments, int count)
{
    for (int i = 0; i < count; i++) {
        if (is_list(target, arguments[i]))
            add_list(target, arguments[i]);
        else
            add_directory(target, arguments[i]);
    }
    if (target->count == 0)
        cli_usage_error("no directory was given");
}

void target_set_pool(struct target *target, char *const *arguments, int count)
{
    target_add_directories(target, arguments, count);
    if (target->count != 1)
        return;
    char resolved[PATH_MAX];
    if (target_resolve(target->directories[0], timeout_ms_of(target), resolved) != 0)
        return;
    target->is_mount = mounts_pool_at(resolved, &target->mount);
    if (target->is_mount)
        target_free(target);
}

void target_free(struct target *target)
{
    for (size_t i = 0; i < target->count; i++)
        free(target->directories[i]);
    free(target->directories);
    target->directories = NULL;
    target->count = 0;
}

/* Returns `buffer`, or the path as it was given if the disk is lost or slow to answer. */
static const char *resolve_disk(const char *given, char buffer[PATH_MAX])
{
    int error = target_resolve(given, TARGET_HURRIED_TIMEOUT_MS, buffer);
    return error ? given : buffer;
}

const char *target_disk_holding(const struct target *target, const char *path)
{
    char buffer[PATH_MAX];
    for (size_t i = 0; i < target->count; i++) {
        const char *disk = resolve_disk(target->directories[i], buffer);
        if (path_is_within(path, disk))
            return target->directories[i];
    }
    return NULL;
}

const char *target_disk_under(const struct target *target, const char *path)
{
    char buffer[PATH_MAX];
    for (size_t i = 0; i < target->count; i++) {
        const char *disk = resolve_disk(target->directories[i], buffer);
        if (path_is_within(disk, path))
            return target->directories[i];
    }
    return NULL;
}
