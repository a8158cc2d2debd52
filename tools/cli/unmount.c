/* unmount.c: unmounts a pool, and waits until all is durable and its disks are free.
 *
 * The kernel does not wait for a FUSE daemon at unmount. So the daemon is first asked to report on
 * its last commit, then the mount is removed, and then the report is awaited. */
#include "tools/cli/unmount.h"

#include <errno.h>
#include <poll.h>
#include <string.h>
#include <sys/mount.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/fuse/utab.h"
#include "tools/cli/cli.h"
#include "tools/cli/client.h"
#include "tools/cli/sdfs.h"

enum {
    FORCED_TIMEOUT_MS = 1000,
    EXIT_TIMEOUT_MS = 1000,
};

struct unmounting {
    enum unmount_mode mode;
    struct mount_info mount;
    struct call call;
    int socket;
    enum unmount_outcome outcome;
    const char *doubt; /* why it is not known that all was saved, or NULL */
    bool made_read_only;

    /* A forced unmount has two threads, and a second unmount would hit what the pool covered. */
    struct mutex lock;
    bool removed;
};

static int remove_mount(struct unmounting *unmounting, int flags, struct problem *problem)
{
    if (unmounting->mode == UNMOUNT_LAZY)
        flags |= MNT_DETACH;
    /* MNT_FORCE alone would leave a busy mount in place, but dead. */
    if (unmounting->mode == UNMOUNT_FORCED)
        flags |= MNT_FORCE | MNT_DETACH;
    mutex_lock(&unmounting->lock);
    int error = unmounting->removed ? 0 : mounts_unmount(&unmounting->mount, flags, problem);
    unmounting->removed = !error;
    mutex_unlock(&unmounting->lock);
    return error;
}

static bool is_removed(struct unmounting *unmounting)
{
    mutex_lock(&unmounting->lock);
    bool removed = unmounting->removed;
    mutex_unlock(&unmounting->lock);
    return removed;
}

/* Runs once the daemon has promised to report. */
static bool on_promise(void *context, json_t *item)
{
    (void)item;
    struct unmounting *unmounting = context;
    struct problem *problem = &unmounting->call.problem;
    int error = remove_mount(unmounting, 0, problem);
    if (error == -EBUSY && unmounting->mode == UNMOUNT_OR_READ_ONLY) {
        error = mounts_make_read_only(&unmounting->mount, problem);
        unmounting->made_read_only = !error;
    }
    if (!error && shutdown(unmounting->socket, SHUT_WR) != 0)
        error = problem_set(problem, -EIO, "lost the pool's daemon: %s", strerror(errno));
    return !error;
}

/* The daemon closes the disks before it reports, but its log file may lie on one of them too. */
static void await_exit(int process)
{
    struct pollfd ended = {process, POLLIN, 0};
    while (poll(&ended, 1, EXIT_TIMEOUT_MS) < 0 && errno == EINTR)
        continue;
}

static enum unmount_outcome unmount_with_daemon(struct unmounting *unmounting,
                                                const struct server *server)
{
    struct call *call = &unmounting->call;
    *call = (struct call){
        .request.command = COMMAND_UNMOUNT, .on_item = on_promise, .context = unmounting};
    unmounting->socket = connect_send(server, &call->request);
    if (unmounting->socket < 0) {
        problem_describe(&call->problem, "the daemon of %s has just ended; try again",
                         unmounting->mount.point);
        return UNMOUNT_FAILED;
    }
    /* This fails before Linux 5.3, and for a daemon in another PID namespace. */
    int process = (int)syscall(SYS_pidfd_open, server->peer.pid, 0);
    int error = client_listen(unmounting->socket, call);
    if (process >= 0) {
        if (!error)
            await_exit(process);
        close(process);
    }

    /* The daemon reports -EBUSY when it has saved everything and still serves the pool. */
    if (error == -EBUSY && unmounting->made_read_only)
        return UNMOUNT_MADE_READ_ONLY;
    if (error == -EBUSY)
        return UNMOUNT_IN_USE;
    return error ? UNMOUNT_FAILED : UNMOUNT_DONE;
}

/* Nobody can confirm the last commit, so `doubt` says why. */
static enum unmount_outcome unmount_in_doubt(struct unmounting *unmounting, int flags,
                                             const char *doubt)
{
    if (remove_mount(unmounting, flags, &unmounting->call.problem) != 0)
        return UNMOUNT_FAILED;
    unmounting->doubt = doubt;
    return UNMOUNT_DONE;
}

static enum unmount_outcome unmount_and_wait(struct unmounting *unmounting)
{
    struct server server;
    int error = connect_to_daemon(&unmounting->mount, &server, &unmounting->call.problem);
    if (error == -ENOENT && mounts_is_dead(&unmounting->mount))
        return unmount_in_doubt(unmounting, MNT_DETACH,
                                "had died. The pool stands as at its last commit");
    const char *unreachable = "could not be asked whether everything is saved";
    if (error == -ENOENT)
        return unmount_in_doubt(unmounting, 0, unreachable);
    enum unmount_outcome outcome =
        error ? UNMOUNT_FAILED : unmount_with_daemon(unmounting, &server);
    bool insists = unmounting->mode == UNMOUNT_LAZY || unmounting->mode == UNMOUNT_FORCED;
    if (insists && !is_removed(unmounting))
        return unmount_in_doubt(unmounting, 0, unreachable);
    return outcome;
}

static void *unmount_thread(void *context)
{
    struct unmounting *unmounting = context;
    unmounting->outcome = unmount_and_wait(unmounting);
    return NULL;
}

/* Returns whether unmount_thread ended in time. If not, it still owns all that has no lock. */
static bool unmount_in_time(struct unmounting *unmounting)
{
    pthread_t thread;
    if (thread_start(&thread, "sdfs-unmount", unmount_thread, unmounting) != 0)
        return false;
    return thread_join_within(thread, FORCED_TIMEOUT_MS);
}

/* A path from the mount table is taken as it is, since looking at it may block. */
static int find_mount(const char *path, struct mount_info *out, struct problem *problem)
{
    if (mounts_pool_at(path, out))
        return 0;
    char point[PATH_MAX];
    int error = target_resolve(path, TARGET_TIMEOUT_MS, point);
    if (error)
        return problem_set(problem, error, "cannot unmount %s: %s", path, strerror(-error));
    if (!mounts_pool_at(point, out))
        return problem_set(problem, -EINVAL,
                           "no pool is mounted on %s; `findmnt -t fuse.sdfs` lists the mounts",
                           point);
    return 0;
}

enum unmount_outcome unmount_pool(const char *path, enum unmount_mode mode, struct problem *problem)
{
    /* It is static because the thread of a forced unmount may use it until the exit. */
    static struct unmounting unmounting = {.lock = MUTEX_INITIALIZER};
    unmounting.mode = mode;
    if (find_mount(path, &unmounting.mount, problem) != 0)
        return UNMOUNT_FAILED;

    bool finished = true;
    if (mode == UNMOUNT_FORCED)
        finished = unmount_in_time(&unmounting);
    else
        unmounting.outcome = unmount_and_wait(&unmounting);
    if (!finished && remove_mount(&unmounting, 0, problem) != 0)
        return UNMOUNT_FAILED;
    utab_prune(unmounting.mount.point);

    const char *doubt = finished ? unmounting.doubt : "has not said that everything is saved";
    if (doubt)
        cli_warn("%s is unmounted, but its daemon %s", unmounting.mount.point, doubt);
    if (!finished)
        return UNMOUNT_DONE;
    *problem = unmounting.call.problem;
    return unmounting.outcome;
}

int subcommand_unmount(int argc, char **argv)
{
    cli_take_no_options(argc, argv);
    if (argc - optind != 1)
        cli_usage_error("unmount needs one mount point");
    struct problem problem;
    if (unmount_pool(argv[optind], UNMOUNT_PLAIN, &problem) != UNMOUNT_DONE)
        return cli_fail("%s", problem.text);
    return EXIT_SUCCESS;
}
