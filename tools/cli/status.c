/* status.c: `sdfs status`, which must answer whatever the disks do.
 *
 * A process cannot end while one of its threads waits in the kernel for a hung disk. So the work is
 * done by a child that prints into memory and holds none of the caller's descriptors, and that is
 * left behind if it cannot end. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/base/clock.h"
#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/client.h"
#include "tools/cli/report.h"
#include "tools/cli/sdfs.h"

enum form {
    FORM_TEXT,
    FORM_JSON,
    FORM_PROMETHEUS
};
enum {
    VERDICT_FD = 3, /* the child sends its exit status here, in case it cannot exit */
    EXIT_TIMEOUT_MS = 200
};

static int show_status(char *const *pool, int pool_count, enum form form, bool colour)
{
    struct target target = {.hurried = true};
    struct call call = {.request.command = COMMAND_STATUS};
    target_set_pool(&target, pool, pool_count);
    int error = client_call(&target, &call);
    target_free(&target);
    if (error)
        return cli_fail("%s", call.problem.text);

    json_t *status = call.result;
    if (call.mount_point[0])
        cli_need_memory(text_put(status, "mount_point", call.mount_point));
    if (form == FORM_JSON)
        cli_print_json(status);
    else if (form == FORM_PROMETHEUS)
        report_prometheus(status);
    else
        report_text(status, pool, pool_count, colour);
    bool healthy = strcmp(json_get_string(status, "state"), "healthy") == 0;
    json_decref(status);
    return healthy ? EXIT_SUCCESS : EXIT_FAILURE;
}

/* The files in memory that take the child's output, and the pipe for its exit status. */
struct child_files {
    int output, errors;
    int verdict[2];
};

static int open_child_files(struct child_files *files)
{
    files->output = memfd_create("out", 0);
    if (files->output < 0)
        return -errno;
    files->errors = memfd_create("errors", 0);
    if (files->errors < 0)
        return -errno;
    return pipe(files->verdict) == 0 ? 0 : -errno;
}

/* Whoever reads the caller's output would otherwise wait for a child that cannot end. */
static void keep_only_child_files(const struct child_files *files)
{
    if (dup2(files->output, STDIN_FILENO) < 0 || dup2(files->output, STDOUT_FILENO) < 0 ||
        dup2(files->errors, STDERR_FILENO) < 0 || dup2(files->verdict[1], VERDICT_FD) < 0)
        exit(cli_fail("cannot start: %s", strerror(errno)));
    closefrom(VERDICT_FD + 1);
}

static noreturn void exit_with_verdict(int status)
{
    uint8_t verdict = (uint8_t)status;
    if (fflush(stdout) != 0 || write(VERDICT_FD, &verdict, 1) != 1)
        exit(EXIT_FAILURE);
    exit(status);
}

static void copy_to_stream(int file, FILE *stream)
{
    char bytes[BUFSIZ];
    off_t offset = 0;
    for (;;) {
        ssize_t count = pread(file, bytes, sizeof bytes, offset);
        if (count <= 0)
            return;
        fwrite(bytes, 1, (size_t)count, stream);
        offset += count;
    }
}

/* Returns the child's exit status, without waiting long for the child itself to end. */
static int await_child(pid_t child, int verdict_pipe)
{
    uint8_t verdict;
    if (read(verdict_pipe, &verdict, 1) != 1) {
        int wait_status;
        if (waitpid(child, &wait_status, 0) == child && WIFEXITED(wait_status))
            return WEXITSTATUS(wait_status);
        return cli_fail("the process that was reading the pool died");
    }
    int64_t end_ms = clock_now_ms() + EXIT_TIMEOUT_MS;
    while (waitpid(child, NULL, WNOHANG) == 0 && clock_now_ms() < end_ms)
        clock_sleep_ms(1);
    return verdict;
}

int subcommand_status(int argc, char **argv)
{
    static const struct option options[] = {{"json", no_argument, NULL, FORM_JSON},
                                            {"prometheus", no_argument, NULL, FORM_PROMETHEUS},
                                            CLI_OPTIONS_END};
    enum form form = FORM_TEXT;
    int option;
    while (cli_next_option(argc, argv, "", options, &option)) {
        if (form != FORM_TEXT && form != (enum form)option)
            cli_usage_error("choose either --json or --prometheus");
        form = (enum form)option;
    }
    cli_need_arguments(argc, 1, TARGET_POOL_ARGUMENTS);
    const char *no_colour = getenv("NO_COLOR");
    bool colour = isatty(STDOUT_FILENO) && !(no_colour && *no_colour);

    struct child_files files = {0};
    int error = open_child_files(&files);
    if (error)
        return cli_fail("cannot start: %s", strerror(-error));
    pid_t child = fork();
    if (child < 0)
        return cli_fail("cannot start: %s", strerror(errno));
    if (child == 0) {
        keep_only_child_files(&files);
        exit_with_verdict(show_status(argv + optind, argc - optind, form, colour));
    }
    close(files.verdict[1]);
    int status = await_child(child, files.verdict[0]);
    copy_to_stream(files.errors, stderr);
    copy_to_stream(files.output, stdout);
    return status;
}
