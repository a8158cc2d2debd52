/* umount_helper.c: umount.fuse.sdfs, which umount(8) runs in place of the system call. */
#include <errno.h>
#include <fcntl.h>
#include <sched.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tools/cli/cli.h"
#include "tools/cli/sdfs.h"
#include "tools/cli/unmount.h"

/* The kernel allows this only while the process has one thread. */
static int enter_mount_namespace(const char *path)
{
    int file = open(path, O_RDONLY | O_CLOEXEC);
    if (file < 0)
        return -errno;
    int error = setns(file, CLONE_NEWNS) == 0 ? 0 : -errno;
    close(file);
    return error;
}

static int report(const char *point, enum unmount_outcome outcome, const struct problem *problem,
                  bool verbose)
{
    if (outcome == UNMOUNT_FAILED)
        return cli_fail("%s", problem->text);
    if (outcome == UNMOUNT_MADE_READ_ONLY)
        cli_warn("%s is busy, so it was made read-only. All is saved", point);
    else if (verbose && outcome == UNMOUNT_IN_USE)
        cli_note("%s is unmounted and all is saved; the pool is still in use", point);
    else if (verbose)
        cli_note("%s is unmounted", point);
    return EXIT_SUCCESS;
}

int subcommand_umount_helper(int argc, char **argv)
{
    bool forced = false, lazy = false, read_only = false, verbose = false;
    const char *namespace_path = NULL;
    int option;
    /* -c, -n and -t are accepted, and change nothing. */
    while (cli_next_option(argc, argv, "cflnrvt:N:", CLI_COMMON_OPTIONS, &option)) {
        forced |= option == 'f';
        lazy |= option == 'l';
        read_only |= option == 'r';
        verbose |= option == 'v';
        if (option == 'N')
            namespace_path = optarg;
    }
    if (argc - optind != 1)
        cli_usage_error("one mount point is needed");

    int error = namespace_path ? enter_mount_namespace(namespace_path) : 0;
    if (error)
        return cli_fail("cannot enter the mount namespace %s: %s", namespace_path,
                        strerror(-error));

    enum unmount_mode mode = UNMOUNT_PLAIN;
    if (forced)
        mode = UNMOUNT_FORCED;
    else if (lazy)
        mode = UNMOUNT_LAZY;
    else if (read_only)
        mode = UNMOUNT_OR_READ_ONLY;
    struct problem problem;
    enum unmount_outcome outcome = unmount_pool(argv[optind], mode, &problem);
    return report(argv[optind], outcome, &problem, verbose);
}
