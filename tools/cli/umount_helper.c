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
    int namespace = open(path, O_RDONLY | O_CLOEXEC);
    if (namespace < 0)
        return -errno;
    int error = setns(namespace, CLONE_NEWNS) == 0 ? 0 : -errno;
    close(namespace);
    return error;
}

static int report(const char *point, enum unmount_outcome outcome, const struct problem *problem,
                  bool verbose)
{
    if (outcome == UNMOUNT_FAILED)
        return cli_fail("%s", problem->text);
    if (outcome == UNMOUNT_MADE_READ_ONLY)
        cli_note(true, "%s is busy, so it was made read-only. All is saved", point);
    else if (verbose && outcome == UNMOUNT_IN_USE)
        cli_note(false, "%s is unmounted and all is saved; the pool is still in use", point);
    else if (verbose)
        cli_note(false, "%s is unmounted", point);
    return EXIT_SUCCESS;
}

int subcommand_umount_helper(int argc, char **argv)
{
    bool forced = false, lazy = false, read_only = false, verbose = false;
    const char *namespace = NULL;
    for (;;) {
        /* -c, -n and -t are accepted, and change nothing. */
        int option = cli_option(argc, argv, "cflnrvt:N:", NULL);
        if (option < 0)
            break;
        forced |= option == 'f';
        lazy |= option == 'l';
        read_only |= option == 'r';
        verbose |= option == 'v';
        if (option == 'N')
        namespace = optarg;
    }
    if (argc - optind != 1)
        cli_usage_error("one mount point is needed");

    int error = namespace ? enter_mount_namespace(namespace) : 0;
    if (error)
        return cli_fail("cannot enter the mount namespace %s: %s", namespace, strerror(-error));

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
