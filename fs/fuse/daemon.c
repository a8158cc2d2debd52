/* daemon.c: the life of a mount, from the fork to the last commit.
 *
 * run_daemon takes three steps:
 * 1. start opens the log and the pool, mounts it, listens for tools and leaves the terminal.
 * 2. serve handles FUSE requests until an unmount or a signal.
 * 3. stop undoes as much as start has done, and closing the pool makes the last commit. */
#include "fs/fuse/daemon.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/base/bytes.h"
#include "fs/base/clock.h"
#include "fs/base/error.h"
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
    JOIN_TIMEOUT_MS = 2000,          /* how long a stuck log or hook may delay the exit */
    SOURCE_MAX_BYTES = PATH_MAX - 64 /* the kernel refuses a source that is much longer */
};

/* Only the main thread changes this. */
struct daemon {
    const struct daemon_options *options;
    struct host host;
    struct pool *pool; /* once there is a control server, that closes it */
    struct pool_description description;
    struct fuse_session *session;
    struct mount_info mount;
    struct control *control;
    struct hook hook;
    bool logs_to_terminal;
    bool owes_terminal_events; /* whoever ran the command is there, and has not seen the events */
    pthread_t threads[2];      /* for the log and the hook */
    size_t thread_count;
    struct problem problem;
};

/* It is static because a thread that is stuck on a disk may use the host until the process ends. */
static struct daemon self;

static int start_thread(const char *name, void *(*body)(void *), void *argument)
{
    int error = thread_start(&self.threads[self.thread_count], name, body, argument);
    if (error)
        return problem_set(&self.problem, error, "cannot start a thread: %s", strerror(-error));
    self.thread_count++;
    return 0;
}

/* Until there is a mount to clear away, these signals simply end the process, whatever it is
 * waiting for. After this call only the FUSE loop takes them. */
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
    FILE *file = NULL;
    if (path) {
        file = fopen(path, "ae");
        if (!file)
            return problem_set(&self.problem, -EIO, "cannot open the log %s: %s", path,
                               strerror(errno));
    }
    fuse_set_log_func(report_fuse_message);
    if (file)
        return start_thread("sdfs-log", log_to_stream_thread, file);
    if (!self.options->foreground)
        return start_thread("sdfs-log", log_to_syslog_thread, NULL);
    self.logs_to_terminal = true;
    self.owes_terminal_events = false;
    return start_thread("sdfs-log", log_to_stream_thread, stderr);
}

/* Whoever runs the command should see what went wrong while mounting, wherever the log goes. */
static void show_events_so_far(void)
{
    if (!self.owes_terminal_events)
        return;
    self.owes_terminal_events = false;
    uint64_t cursor = EVENTS_FIRST;
    struct event_record event;
    while (events_next(&cursor, EVENTS_NO_WAIT, &event) == 0)
        log_print_event(stderr, &event);
}

/* Adds to `*list`, which the caller frees even after a failure. Returns 0 or -1, as libfuse does.
 */
static int list_fuse_options(char **list)
{
    /* Nothing relies on the whole source being shown, so a long one is truncated. */
    char source[SOURCE_MAX_BYTES];
    snprintf(source, sizeof source, "fsname=%s", self.options->source);
    TRY(fuse_opt_add_opt(list, "subtype=sdfs,default_permissions"));
    TRY(fuse_opt_add_opt_escaped(list, source));
    if (self.options->fuse_options)
        TRY(fuse_opt_add_opt(list, self.options->fuse_options));
    if (!self.description.writable)
        TRY(fuse_opt_add_opt(list, "ro"));
    return 0;
}

/* Returns NULL on failure. */
static struct fuse_session *new_session(void)
{
    struct fuse_lowlevel_ops table;
    if (operations_init(&table) != 0)
        return NULL;
    struct fuse_session *session = NULL;
    char *list = NULL;
    if (list_fuse_options(&list) == 0) {
        char *words[] = {"sdfs", "-o", list, NULL};
        struct fuse_args arguments = FUSE_ARGS_INIT(3, words);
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

/* Returns 0 or another value. libfuse reports the reason for a failure as an event. */
static int start_session(void)
{
    self.session = new_session();
    if (!self.session)
        return -EIO;
    TRY(fuse_set_signal_handlers(self.session));
    TRY(fuse_session_mount(self.session, self.options->mount_point));
    return answer_init();
}

/* Only the superuser can do this. Other users keep the kernel's 128 KiB. */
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
    if (start_session() != 0)
        return problem_set(&self.problem, -EIO, "FUSE could not mount the pool on %s", point);
    if (!mounts_pool_at(point, &self.mount))
        return problem_set(&self.problem, -ENOENT,
                           "the new mount on %s is not in /proc/self/mountinfo; is /proc mounted?",
                           point);
    widen_readahead();
    arrange_umount_helper();
    return 0;
}

static int start_control(void)
{
    struct control_mount mount = {.point = self.options->mount_point,
                                  .device = self.mount.device,
                                  .is_read_only = !self.description.writable,
                                  .fuse_fd = fuse_session_fd(self.session)};
    int error = control_new_for_mount(self.pool, &mount, &self.control);
    if (error)
        self.pool = NULL; /* it has been closed */
    else
        error = control_listen(self.control, self.description.id);
    if (error)
        problem_describe(&self.problem, "cannot serve the tools: %s", strerror(-error));
    return error;
}

static int redirect_standard_descriptors(void)
{
    int null = open("/dev/null", O_RDWR | O_CLOEXEC);
    if (null < 0)
        return -errno;
    int error = 0;
    for (int fd = STDIN_FILENO; fd <= STDERR_FILENO && !error; fd++)
        if (dup2(null, fd) < 0)
            error = -errno;
    close(null);
    return error;
}

/* This fails if the parent was interrupted, whose user then expects no mount. */
static int tell_parent_ready(void)
{
    if (write(READY_FD, "", 1) != 1)
        return -errno;
    close(READY_FD);
    return 0;
}

static int leave_terminal(void)
{
    int error = redirect_standard_descriptors();
    if (!error)
        error = tell_parent_ready();
    if (error)
        return problem_set(&self.problem, -EIO, "the mount was given up: %s", strerror(-error));
    return 0;
}

static int start_hook(void)
{
    self.hook = (struct hook){.program = self.options->on_event,
                              .mount_point = self.options->mount_point,
                              .pool_id = self.description.id};
    return start_thread("sdfs-hook", hook_thread, &self.hook);
}

static int open_pool(void)
{
    TRY(self.options->open_pool(self.options->context, &self.host, &self.pool, &self.problem));
    /* The daemon must not keep the filesystem of its working directory busy. */
    int error = 0;
    if (chdir("/") != 0)
        error = -errno;
    if (!error)
        error = control_describe(self.pool, &self.description);
    if (error)
        return problem_set(&self.problem, -EIO, "cannot start: %s", strerror(-error));
    return 0;
}

static int start(void)
{
    TRY(start_log());
    TRY(open_pool());
    TRY(mount_pool());
    TRY(start_control());
    show_events_so_far();
    if (!self.options->foreground)
        TRY(leave_terminal());
    if (self.options->on_event)
        TRY(start_hook());
    return 0;
}

static void stop_waiting_for_disks(void)
{
    waits_stop();
    pool_prepare_to_close(self.pool);
}

static int serve(void)
{
    host_report(&self.host, EVENT_NOTICE, NULL, "pool %s is mounted %son %s", self.description.id,
                self.description.writable ? "" : "read-only ", self.mount.point);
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
    bool was_mounted = self.mount.is_sdfs;
    struct pollfd device = {.fd = fuse_session_fd(self.session)};
    bool is_connected = poll(&device, 1, 0) == 0;
    if (!was_mounted || !is_connected)
        return false;
    struct mount_info now;
    if (!mounts_pool_at(self.mount.point, &now))
        return true;
    return strcmp(now.device, self.mount.device) != 0;
}

static void end_session(void)
{
    if (!has_left_mount_point())
        fuse_session_unmount(self.session);
    fuse_remove_signal_handlers(self.session);
    fuse_session_destroy(self.session);
    utab_prune(self.options->mount_point);
}

static int close_pool(void)
{
    if (self.control)
        return control_close(self.control);
    if (self.pool)
        return pool_close(self.pool);
    return 0;
}

static int stop(void)
{
    if (self.control)
        control_quiesce(self.control);
    if (self.session)
        end_session();
    int error = close_pool();
    if (error)
        host_report(&self.host, EVENT_WARNING, NULL, "the last changes to %s were not saved: %s",
                    self.options->mount_point, strerror(-error));
    return error;
}

/* Returns false if any is still running when the time is up. */
static bool join_threads(void)
{
    int64_t deadline_ms = clock_now_ms() + JOIN_TIMEOUT_MS;
    for (size_t i = 0; i < self.thread_count; i++) {
        int64_t left_ms = deadline_ms - clock_now_ms();
        if (!thread_join_within(self.threads[i], max_signed(left_ms, 0)))
            return false;
    }
    return true;
}

/* Returns an exit status. */
static int run_daemon(const struct daemon_options *options)
{
    self.options = options;
    self.host = held_host();
    self.host.report = events_report;
    self.host.advice_for = options->advice_for;
    self.owes_terminal_events = true;
    signal(SIGPIPE, SIG_IGN);

    int error = start();
    if (!error)
        error = serve();
    int stop_error = stop();
    show_events_so_far();
    if (!error)
        host_report(&self.host, EVENT_NOTICE, NULL, "%s is unmounted", options->mount_point);
    else if (!self.logs_to_terminal) /* the terminal is told below */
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

/* Leaves the child with only the standard descriptors and READY_FD. Returns an exit status. */
static int run_child(const struct daemon_options *options, int ready_fd)
{
    if (setsid() < 0)
        return fail_to_fork();
    if (ready_fd != READY_FD) {
        if (dup3(ready_fd, READY_FD, O_CLOEXEC) < 0)
            return fail_to_fork();
    }
    closefrom(READY_FD + 1); /* an inherited pipe would keep its reader waiting */
    return run_daemon(options);
}

/* The child keeps standard error until the mount works, so it explains its own failures. Only its
 * death by a signal is left for the parent to report. Returns an exit status. */
static int await_child(pid_t child, int ready_fd)
{
    char byte;
    ssize_t count = read(ready_fd, &byte, 1);
    close(ready_fd);
    if (count == 1)
        return EXIT_SUCCESS;
    int status;
    pid_t ended = waitpid(child, &status, 0);
    if (ended == child && WIFSIGNALED(status))
        log_print(stderr, "the daemon died while mounting: ", strsignal(WTERMSIG(status)));
    return EXIT_FAILURE;
}

int daemon_main(const struct daemon_options *options)
{
    if (options->foreground)
        return run_daemon(options);

    int ready[2];
    if (pipe2(ready, O_CLOEXEC) != 0)
        return fail_to_fork();
    pid_t child = fork();
    if (child < 0)
        return fail_to_fork();
    if (child == 0) {
        int status = run_child(options, ready[1]);
        exit(status);
    }
    close(ready[1]);
    return await_child(child, ready[0]);
}
