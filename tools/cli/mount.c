/* mount.c: `sdfs mount`. */
#include <errno.h>
#include <fcntl.h>
#include <fnmatch.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/fuse/daemon.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/utab.h"
#include "tools/cli/cli.h"
#include "tools/cli/connect.h"
#include "tools/cli/sdfs.h"

enum {
    SECONDS_MAX = 3600
};

struct mount_command {
    struct target target;
    struct pool_options pool;
    char *fuse_options, *on_event, *log_path;
    char point[PATH_MAX];
};

/* All three are patterns for fnmatch. */
static const char *const OWN_OPTIONS[] = {"ro",           "rw",       "degraded",
                                          "cache_size=*", "commit=*", "disk_timeout=*",
                                          "on_event=*",   "log=*",    NULL};
static const char *const KERNEL_OPTIONS[] = {
    "allow_other", "allow_root", "suid",  "nosuid", "dev",     "nodev",      "exec",
    "noexec",      "sync",       "async", "atime",  "noatime", "*context=*", NULL};
/* These are for mount(8) and systemd, or mean nothing where reading never sets an access time. */
static const char *const IDLE_OPTIONS[] = {"defaults",
                                           "auto",
                                           "noauto",
                                           "nofail",
                                           "_netdev",
                                           "user",
                                           "user=*",
                                           "users",
                                           "nouser",
                                           "owner",
                                           "group",
                                           "[xX]-*",
                                           "comment=*",
                                           "relatime",
                                           "norelatime",
                                           "diratime",
                                           "nodiratime",
                                           "strictatime",
                                           "nostrictatime",
                                           "lazytime",
                                           "nolazytime",
                                           "default_permissions",
                                           NULL};

static bool is_among(const char *option, const char *const *patterns)
{
    while (*patterns && fnmatch(*patterns, option, 0) != 0)
        patterns++;
    return *patterns != NULL;
}

static noreturn void refuse_option(const char *option)
{
    const char *const *const lists[] = {OWN_OPTIONS, KERNEL_OPTIONS, IDLE_OPTIONS};
    char typed[64], known[64];
    snprintf(typed, sizeof typed, "%.*s", (int)strcspn(option, "="), option);
    if (strcmp(typed, "remount") == 0)
        cli_usage_error("a pool cannot be remounted; unmount it and mount it again");
    for (size_t i = 0; i < sizeof lists / sizeof *lists; i++) {
        for (const char *const *pattern = lists[i]; *pattern; pattern++) {
            snprintf(known, sizeof known, "%.*s", (int)strcspn(*pattern, "="), *pattern);
            if (cli_resembles(typed, known))
                cli_usage_error("unknown mount option '%s'; did you mean '%s%s'?", option, known,
                                strchr(*pattern, '=') ? "=..." : "");
        }
    }
    cli_usage_error("unknown mount option '%s'", option);
}

static unsigned milliseconds(const char *name, const char *value)
{
    unsigned ms = (unsigned)cli_decimal(name, value, 1000, SECONDS_MAX);
    if (ms == 0)
        cli_usage_error("%s takes a number of seconds above 0", name);
    return ms;
}

static void set_path(char **setting, const char *path)
{
    free(*setting);
    *setting = target_absolute(path);
}

static void take_own_option(struct mount_command *command, char *value)
{
    const char *name = strsep(&value, "=");
    if (!value && strcmp(name, "degraded") == 0)
        command->pool.degraded = true;
    else if (!value)
        command->pool.access = strcmp(name, "ro") == 0 ? POOL_READ : POOL_WRITE;
    else if (strcmp(name, "cache_size") == 0)
        command->pool.cache_bytes = cli_size(name, value);
    else if (strcmp(name, "commit") == 0)
        command->pool.commit_ms = milliseconds(name, value);
    else if (strcmp(name, "disk_timeout") == 0)
        command->pool.disk_timeout_ms = milliseconds(name, value);
    else
        set_path(strcmp(name, "log") == 0 ? &command->log_path : &command->on_event, value);
}

/* A comma stays in an option after a backslash, or between double quotes as in fstab. */
static void take_options(struct mount_command *command, const char *list)
{
    char *option = cli_need_memory(malloc(strlen(list) + 1));
    while (*list) {
        size_t length = 0;
        for (bool quoted = false; *list && (quoted || *list != ','); list++) {
            quoted ^= *list == '"';
            list += list[0] == '\\' && list[1] == ',';
            option[length++] = *list;
        }
        option[length] = '\0';
        list += *list == ',';

        if (is_among(option, OWN_OPTIONS))
            take_own_option(command, option);
        else if (is_among(option, KERNEL_OPTIONS))
            cli_need_memory(fuse_opt_add_opt_escaped(&command->fuse_options, option) ? NULL
                                                                                     : option);
        else if (length > 0 && !is_among(option, IDLE_OPTIONS))
            refuse_option(option);
    }
    free(option);
}

/* mount -a knows a line of fstab by its source, so a lone argument stays as it is. */
static char *describe_source(const struct target *target, char *const *arguments, int count)
{
    if (count == 1)
        return cli_need_memory(strdup(arguments[0]));
    char *source = NULL;
    size_t size;
    FILE *stream = cli_need_memory(open_memstream(&source, &size));
    for (size_t i = 0; i < target->count; i++) {
        fputs(i ? ":" : "", stream);
        for (const char *letter = target->directories[i]; *letter; letter++)
            fprintf(stream, "%s%c", *letter == ':' ? "\\" : "", *letter);
    }
    fclose(stream);
    return cli_need_memory(source);
}

static int check_fuse_device(struct problem *problem)
{
    int device = open("/dev/fuse", O_RDWR | O_CLOEXEC);
    if (device < 0)
        return problem_set(problem, -ENODEV,
                           "cannot open /dev/fuse: %s. Load the module (`modprobe fuse`), or pass "
                           "the device to this container. `sdfs extract` works without it",
                           strerror(errno));
    close(device);
    return 0;
}

static int clear_dead_mount(const char *point, struct problem *problem)
{
    struct mount_info mount;
    if (!mounts_pool_at(point, &mount))
        return 0;
    if (!mounts_is_dead(&mount))
        return problem_set(problem, -EBUSY,
                           "%s is in use: a pool is already mounted there. Unmount it first, or "
                           "choose another mount point",
                           point);
    cli_note(true, "clearing the dead mount on %s: its daemon did not end cleanly", point);
    int error = mounts_unmount(&mount, MNT_DETACH, problem);
    utab_prune(point);
    return error;
}

static int check_mount_point(struct mount_command *command, const char *given,
                             struct problem *problem)
{
    const char *point = command->point;
    int error = target_resolve(given, false, command->point);
    if (error)
        return problem_set(problem, error,
                           "cannot use the mount point %s: %s. The last argument must be a "
                           "directory that exists",
                           given, strerror(-error));
    const char *disk = target_overlap(&command->target, point, false);
    if (disk)
        return problem_set(problem, -EINVAL,
                           "the mount point %s is inside the disk %s; choose one outside the disks",
                           point, disk);
    disk = target_overlap(&command->target, point, true);
    if (disk)
        return problem_set(problem, -EINVAL,
                           "a mount on %s would hide the disk %s; choose another mount point",
                           point, disk);
    error = clear_dead_mount(point, problem);
    struct stat attributes;
    if (!error && (stat(point, &attributes) != 0 || !S_ISDIR(attributes.st_mode)))
        return problem_set(problem, -ENOTDIR, "the mount point %s is not a directory", point);
    return error;
}

static int check_hook(const struct mount_command *command, struct problem *problem)
{
    if (command->on_event && access(command->on_event, X_OK) != 0)
        return problem_set(problem, -EINVAL, "cannot run the on_event program %s: %s",
                           command->on_event, strerror(errno));
    return 0;
}

static int open_pool(void *context, const struct host *host, struct pool **out,
                     struct problem *problem)
{
    const struct mount_command *command = context;
    if (connect_is_disk(command->point))
        return problem_set(problem, -EINVAL,
                           "%s is a disk of a pool. Did you forget the mount point? It comes last",
                           command->point);
    return connect_to_unused_pool(&command->target, host, &command->pool,
                                  "Use it there, or unmount it first", out, problem);
}

int subcommand_mount(int argc, char **argv)
{
    static const struct option options[] = {{"foreground", no_argument, NULL, 'f'},
                                            {"options", required_argument, NULL, 'o'},
                                            CLI_OPTIONS_END};
    struct mount_command command = {.pool.access = POOL_WRITE};
    bool foreground = false;
    for (int option; (option = cli_option(argc, argv, "fo:", options)) >= 0;) {
        if (option == 'f')
            foreground = true;
        else
            take_options(&command, optarg);
    }
    cli_need_arguments(argc, 2, "the pool's directories, and then a mount point");
    target_add_directories(&command.target, argv + optind, argc - optind - 1);

    char *source = describe_source(&command.target, argv + optind, argc - optind - 1);
    struct problem problem;
    int status;
    if (check_fuse_device(&problem) || check_hook(&command, &problem) ||
        check_mount_point(&command, argv[argc - 1], &problem))
        status = cli_fail("%s", problem.text);
    else
        status = daemon_main(&(struct daemon_options){.source = source,
                                                      .mount_point = command.point,
                                                      .fuse_options = command.fuse_options,
                                                      .on_event = command.on_event,
                                                      .log_path = command.log_path,
                                                      .foreground = foreground,
                                                      .open_pool = open_pool,
                                                      .context = &command});
    free(source);
    free(command.fuse_options);
    free(command.on_event);
    free(command.log_path);
    target_free(&command.target);
    return status;
}
