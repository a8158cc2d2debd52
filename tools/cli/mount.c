/* mount.c: `sdfs mount`, which checks its arguments and then becomes the daemon. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/stat.h>
#include <unistd.h>

#include "fs/base/error.h"
#include "fs/fuse/daemon.h"
#include "fs/fuse/utab.h"
#include "tools/cli/advice.h"
#include "tools/cli/cli.h"
#include "tools/cli/connect.h"
#include "tools/cli/mount_options.h"
#include "tools/cli/sdfs.h"

struct mount_command {
    struct target target;
    struct mount_options options;
    bool foreground;
    char *source;         /* what the mount table is to show */
    char point[PATH_MAX]; /* resolved */
};

static void print_with_colons_escaped(FILE *stream, const char *path)
{
    for (const char *letter = path; *letter; letter++) {
        if (*letter == ':')
            fputc('\\', stream);
        fputc(*letter, stream);
    }
}

/* Returns a string to free. `mount -a` knows a line of fstab by its source, so a lone argument
 * stays as it is. */
static char *describe_source(const struct target *target, char *const *arguments, int count)
{
    if (count == 1)
        return cli_need_memory(strdup(arguments[0]));
    char *source = NULL;
    size_t size;
    FILE *stream = cli_need_memory(open_memstream(&source, &size));
    for (size_t i = 0; i < target->count; i++) {
        if (i > 0)
            fputc(':', stream);
        print_with_colons_escaped(stream, target->directories[i]);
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
    cli_warn("clearing the dead mount on %s: its daemon did not end cleanly", point);
    int error = mounts_unmount(&mount, MNT_DETACH, problem);
    utab_prune(point);
    return error;
}

static bool is_directory(const char *path)
{
    struct stat attributes;
    if (stat(path, &attributes) != 0)
        return false;
    return S_ISDIR(attributes.st_mode);
}

/* Sets the command's `point` from the path that was `given`. */
static int check_mount_point(struct mount_command *command, const char *given,
                             struct problem *problem)
{
    const char *point = command->point;
    int error = target_resolve(given, TARGET_TIMEOUT_MS, command->point);
    if (error)
        return problem_set(problem, error,
                           "cannot use the mount point %s: %s. The last argument must be a "
                           "directory that exists",
                           given, strerror(-error));
    const char *disk = target_disk_holding(&command->target, point);
    if (disk)
        return problem_set(problem, -EINVAL,
                           "the mount point %s is inside the disk %s; choose one outside the disks",
                           point, disk);
    disk = target_disk_under(&command->target, point);
    if (disk)
        return problem_set(problem, -EINVAL,
                           "a mount on %s would hide the disk %s; choose another mount point",
                           point, disk);
    TRY(clear_dead_mount(point, problem));
    if (!is_directory(point))
        return problem_set(problem, -ENOTDIR, "the mount point %s is not a directory", point);
    return 0;
}

static int check_hook(const struct mount_options *options, struct problem *problem)
{
    if (options->on_event && access(options->on_event, X_OK) != 0)
        return problem_set(problem, -EINVAL, "cannot run the on_event program %s: %s",
                           options->on_event, strerror(errno));
    return 0;
}

static int prepare(struct mount_command *command, const char *given_point, struct problem *problem)
{
    TRY(check_fuse_device(problem));
    TRY(check_hook(&command->options, problem));
    return check_mount_point(command, given_point, problem);
}

/* It runs in the daemon's process. Reading a label starts threads, so that check belongs here too,
 * after the fork. */
static int open_pool(void *context, const struct host *host, struct pool **out,
                     struct problem *problem)
{
    const struct mount_command *command = context;
    if (connect_is_disk(command->point))
        return problem_set(problem, -EINVAL,
                           "%s is a disk of a pool. Did you forget the mount point? It comes last",
                           command->point);
    return connect_to_unused_pool(&command->target, host, &command->options.pool,
                                  "Use it there, or unmount it first", out, problem);
}

/* Returns an exit status. */
static int start_daemon(struct mount_command *command)
{
    const struct daemon_options options = {.source = command->source,
                                           .mount_point = command->point,
                                           .fuse_options = command->options.fuse_options,
                                           .on_event = command->options.on_event,
                                           .log_path = command->options.log_path,
                                           .foreground = command->foreground,
                                           .advice_for = advice_for,
                                           .open_pool = open_pool,
                                           .context = command};
    return daemon_main(&options);
}

int subcommand_mount(int argc, char **argv)
{
    static const struct option options[] = {{"foreground", no_argument, NULL, 'f'},
                                            {"options", required_argument, NULL, 'o'},
                                            CLI_OPTIONS_END};
    struct mount_command command = {.options = mount_options_default()};
    int option;
    while (cli_next_option(argc, argv, "fo:", options, &option)) {
        if (option == 'f')
            command.foreground = true;
        else
            mount_options_parse(&command.options, optarg);
    }
    cli_need_arguments(argc, 2, "the pool's directories, and then a mount point");
    char *const *disks = argv + optind;
    int disk_count = argc - optind - 1;
    target_add_directories(&command.target, disks, disk_count);
    command.source = describe_source(&command.target, disks, disk_count);

    struct problem problem;
    int status;
    if (prepare(&command, argv[argc - 1], &problem) != 0)
        status = cli_fail("%s", problem.text);
    else
        status = start_daemon(&command);
    free(command.source);
    mount_options_free(&command.options);
    target_free(&command.target);
    return status;
}
