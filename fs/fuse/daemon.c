/* daemon.c: the life of a mount, from the fork to the last commit. */
#include "fs/fuse/daemon.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/control/control.h"
#include "fs/control/events.h"
#include "fs/control/held.h"
#include "fs/control/hook.h"
#include "fs/control/log.h"
#include "fs/fuse/loop.h"
#include "fs/fuse/mounts.h"
#include "fs/fuse/operations.h"
#include "fs/fuse/utab.h"
#include "fs/fuse/waits.h"

enum {
    READY_FD = 3, /* in the background: the pipe on which the parent waits */
    READAHEAD_KIB = 4096,
    LAST_WORDS_MS = 2000, /* how long a stuck log or hook may delay the exit */
};

struct daemon {
    const struct daemon_options *options;
    struct host host;
    struct pool *pool; /* the control closes it, once there is one */
    char pool_id[2 * POOL_ID_BYTES + 1];
    bool writable;
    struct fuse_session *session;
    struct mount_info mount;
    struct control *control;
    struct hook hook;
    FILE *log;
    pthread_t threads[2];
    size_t thread_count;
    bool terminal_shown; /* whoever ran the command has seen the events, or is gone */
    struct problem problem;
};

/* One for the process, and static: a thread that is stuck on a disk outlives everything else. */
static struct daemon self;

static int start_thread(const char *name, void *(*body)(void *), void *argument)
{
    int error = thread_start(&self.threads[self.thread_count], name, body, argument);
    if (error)
        return problem_set(&self.problem, error, "cannot start a thread: %s", strerror(-error));
    self.thread_count++;
    return 0;
}

/* Until there is a mount to clear away, these simply end the process, whatever it is waiting for.
 * From then on only the FUSE loop takes them. */
static void block_stop_signals(void)
{
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGHUP);
    sigaddset(&signals, SIGINT);
    sigaddset(&signals, SIGTERM);
    pthread_sigmask(SIG_BLOCK, &signals, NULL);
}

static void report_fuse_message(enum fuse_log_level level, const char *format, va_list arguments)
    __attribute__((format(printf, 2, 0)));

static void report_fuse_message(enum fuse_log_level level, const char *format, va_list arguments)
{
    char text[1024];
    vsnprintf(text, sizeof text, format, arguments);
    text[strcspn(text, "\n")] = '\0';
    events_report(NULL, level <= FUSE_LOG_WARNING ? EVENT_WARNING : EVENT_NOTICE, NULL, text);
}

static int start_log(void)
{
    const char *path = self.options->log_path;
    self.log = path ? fopen(path, "ae") : self.options->foreground ? stderr : NULL;
    if (path && !self.log)
        return problem_set(&self.problem, -EIO, "cannot open the log %s: %s", path,
                           strerror(errno));
    self.terminal_shown = self.log == stderr;
    fuse_set_log_func(report_fuse_message);
    return start_thread("sdfs-log", log_thread, self.log);
}

static void show_events_so_far(void)
{
    struct event_record event;
    for (uint64_t cursor = 0; !self.terminal_shown && events_next(&cursor, 0, &event) == 0;)
        log_print(stderr, events_is_warning(event.kind) ? "warning: " : "", event.text);
    self.terminal_shown = true;
}

static struct fuse_session *new_session(void)
{
    /* The kernel takes no longer a source; nothing relies on all of it being there. */
    char source[PATH_MAX - 64], *list = NULL;
    snprintf(source, sizeof source, "fsname=%s", self.options->source);
    const char *given = self.options->fuse_options;
    struct fuse_session *session = NULL;
    if (fuse_opt_add_opt(&list, "subtype=sdfs,default_permissions") == 0 &&
        fuse_opt_add_opt_escaped(&list, source) == 0 &&
        (!given || fuse_opt_add_opt(&list, given) == 0) &&
        (self.writable || fuse_opt_add_opt(&list, "ro") == 0)) {
        char *words[] = {"sdfs", "-o", list, NULL};
        struct fuse_args arguments = FUSE_ARGS_INIT(3, words);
        struct fuse_lowlevel_ops table;
        operations_init(&table);
        session = fuse_session_new(&arguments, &table, sizeof table, self.pool);
        fuse_opt_free_args(&arguments);
    }
    free(list);
    return session;
}

/* Answers the kernel's first request here, so that what must follow it needs no second thread. */
static int answer_init(void)
{
    struct fuse_buf buffer = {0};
    int length = fuse_session_receive_buf(self.session, &buffer);
    if (length > 0)
        fuse_session_process_buf(self.session, &buffer);
    free(buffer.mem);
    return length > 0 && !fuse_session_exited(self.session) ? 0 : -EIO;
}

/* Only root can; others keep the kernel's 128 KiB. */
static void widen_readahead(void)
{
    char path[96];
    snprintf(path, sizeof path, "/sys/class/bdi/%s/read_ahead_kb", self.mount.device);
    FILE *setting = fopen(path, "we");
    if (setting) {
        fprintf(setting, "%d\n", READAHEAD_KIB);
        fclose(setting);
    }
}

static void arrange_umount_helper(void)
{
    int error = utab_add(self.mount.point);
    if (error)
        host_report(&self.host, EVENT_NOTICE, NULL,
                    "cannot add %s to /run/mount/utab: %s. A plain `umount` may not wait for the "
                    "last commit; use `sdfs unmount`",
                    self.mount.point, strerror(-error));
}

static int mount_pool(void)
{
    const char *point = self.options->mount_point;
    block_stop_signals();
    self.session = new_session();
    if (!self.session || fuse_set_signal_handlers(self.session) != 0 ||
        fuse_session_mount(self.session, point) != 0 || answer_init() != 0)
        return problem_set(&self.problem, -EIO, "FUSE could not mount the pool on %s", point);
    if (!mounts_pool_at(point, &self.mount))
        return problem_set(&self.problem, -ENOENT,
                           "the new mount on %s is not in /proc/self/mountinfo; is /proc mounted?",
                           point);
    widen_readahead();
    arrange_umount_helper();

    struct control_mount mount = {point, self.mount.device, fuse_session_fd(self.session)};
    int error = control_new(self.pool, &mount, &self.control);
    if (error)
        self.pool = NULL; /* it has been closed */
    else
        error = control_listen(self.control, self.pool_id);
    if (error)
        problem_describe(&self.problem, "cannot serve the tools: %s", strerror(-error));
    return error;
}

static int leave_terminal(void)
{
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    bool left = null >= 0 && dup2(null, STDIN_FILENO) >= 0 && dup2(null, STDOUT_FILENO) >= 0 &&
                dup2(null, STDERR_FILENO) >= 0;
    if (null >= 0)
        close(null);
    /* If the parent was interrupted, its user expects no mount. */
    if (!left || write(READY_FD, "", 1) != 1)
        return problem_set(&self.problem, -EIO, "the mount was given up: %s", strerror(errno));
    close(READY_FD);
    return 0;
}

static int start(void)
{
    const struct daemon_options *options = self.options;
    int error = start_log();
    if (!error)
        error = options->open_pool(options->context, &self.host, &self.pool, &self.problem);
    if (error)
        return error;
    if (chdir("/") != 0 || control_describe(self.pool, self.pool_id, &self.writable) != 0)
        return problem_set(&self.problem, -EIO, "cannot start: %s", strerror(errno));
    error = mount_pool();
    if (error)
        return error;

    show_events_so_far();
    if (!options->foreground)
        error = leave_terminal();
    self.hook = (struct hook){options->on_event, options->mount_point, self.pool_id};
    return !error && options->on_event ? start_thread("sdfs-hook", hook_thread, &self.hook) : error;
}

static void stop_waiting_for_disks(void)
{
    waits_stop();
    pool_prepare_to_close(self.pool);
}

static int serve(void)
{
    host_report(&self.host, EVENT_NOTICE, NULL, "pool %s is mounted %son %s", self.pool_id,
                self.writable ? "" : "read-only ", self.mount.point);
    sigset_t unblocked;
    sigemptyset(&unblocked);
    int result = loop_serve(self.session, &unblocked, stop_waiting_for_disks);
    if (result < 0)
        return problem_set(&self.problem, result, "FUSE failed on %s: %s", self.mount.point,
                           strerror(-result));
    return 0;
}

/* A mount can live on in a bind mount or a container after it has left its mount point. libfuse
 * would then unmount whatever is there now. */
static bool has_left_mount_point(void)
{
    struct mount_info now;
    bool connected = poll(&(struct pollfd){fuse_session_fd(self.session), 0, 0}, 1, 0) == 0;
    return self.mount.is_sdfs && connected &&
           (!mounts_pool_at(self.mount.point, &now) || strcmp(now.device, self.mount.device) != 0);
}

static int stop(void)
{
    if (self.control)
        control_quiesce(self.control);
    if (self.session) {
        if (!has_left_mount_point())
            fuse_session_unmount(self.session);
        fuse_remove_signal_handlers(self.session);
        fuse_session_destroy(self.session);
        utab_prune(self.options->mount_point);
    }
    int error = self.control ? control_close(self.control) : self.pool ? pool_close(self.pool) : 0;
    if (error)
        host_report(&self.host, EVENT_WARNING, NULL, "the last changes to %s were not saved: %s",
                    self.options->mount_point, strerror(-error));
    return error;
}

/* Returns whether they all ended in time. */
static bool join_threads(void)
{
    struct timespec deadline = clock_deadline(CLOCK_REALTIME, LAST_WORDS_MS);
    bool joined = true;
    for (size_t i = 0; i < self.thread_count; i++)
        if (pthread_timedjoin_np(self.threads[i], NULL, &deadline) != 0)
            joined = false;
    return joined;
}

static int live(const struct daemon_options *options)
{
    self.options = options;
    self.host = held_host();
    self.host.report = events_report;
    signal(SIGPIPE, SIG_IGN);

    int error = start();
    if (!error)
        error = serve();
    int stop_error = stop();
    show_events_so_far();
    if (!error)
        host_report(&self.host, EVENT_NOTICE, NULL, "%s is unmounted", options->mount_point);
    else if (self.log != stderr)
        events_report(NULL, EVENT_WARNING, NULL, self.problem.text);

    events_end();
    int status = error || stop_error ? EXIT_FAILURE : EXIT_SUCCESS;
    /* If nobody reads the log, exit() would wait for ever to flush it. */
    if (!join_threads())
        _exit(status);
    if (error)
        log_print(stderr, "", self.problem.text);
    return status;
}

static int fail_to_fork(void)
{
    log_print(stderr, "cannot start the daemon: ", strerror(errno));
    return EXIT_FAILURE;
}

/* The child keeps standard error until the mount works, so it speaks for itself. */
int daemon_main(const struct daemon_options *options)
{
    if (options->foreground)
        return live(options);

    int ready[2];
    pid_t child = pipe2(ready, O_CLOEXEC) == 0 ? fork() : -1;
    if (child < 0)
        return fail_to_fork();
    if (child == 0) {
        if (setsid() < 0 || (ready[1] != READY_FD && dup3(ready[1], READY_FD, O_CLOEXEC) < 0))
            exit(fail_to_fork());
        closefrom(READY_FD + 1); /* an inherited pipe would keep its reader waiting */
        exit(live(options));
    }

    close(ready[1]);
    char byte;
    ssize_t count = read(ready[0], &byte, 1);
    close(ready[0]);
    int status;
    if (count != 1 && waitpid(child, &status, 0) == child && WIFSIGNALED(status))
        log_print(stderr, "the daemon died while mounting: ", strsignal(WTERMSIG(status)));
    return count == 1 ? EXIT_SUCCESS : EXIT_FAILURE;
}
