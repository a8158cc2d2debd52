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
    VERDICT_FD = 3,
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

static void pass_on(int memory, FILE *stream)
{
    char bytes[BUFSIZ];
    ssize_t count;
    for (off_t offset = 0; (count = pread(memory, bytes, sizeof bytes, offset)) > 0;
         offset += count)
        fwrite(bytes, 1, (size_t)count, stream);
}

static int await_child(pid_t child, int verdict)
{
    uint8_t status;
    int how;
    if (read(verdict, &status, 1) != 1)
        return waitpid(child, &how, 0) == child && WIFEXITED(how)
                   ? WEXITSTATUS(how)
                   : cli_fail("the process that was reading the pool died");
    for (int64_t end_ms = clock_now_ms() + EXIT_TIMEOUT_MS;
         waitpid(child, NULL, WNOHANG) == 0 && clock_now_ms() < end_ms;)
        clock_sleep_ms(1);
    return status;
}

int subcommand_status(int argc, char **argv)
{
    static const struct option options[] = {{"json", no_argument, NULL, FORM_JSON},
                                            {"prometheus", no_argument, NULL, FORM_PROMETHEUS},
                                            CLI_OPTIONS_END};
    enum form form = FORM_TEXT;
    for (int option; (option = cli_option(argc, argv, "", options)) >= 0; form = (enum form)option)
        if (form != FORM_TEXT && form != (enum form)option)
            cli_usage_error("choose either --json or --prometheus");
    cli_need_arguments(argc, 1, "a mount point, or the pool's directories");
    const char *no_colour = getenv("NO_COLOR");
    bool colour = isatty(STDOUT_FILENO) && !(no_colour && *no_colour);

    int out = memfd_create("out", 0), errors = memfd_create("errors", 0), verdict[2];
    pid_t child = out >= 0 && errors >= 0 && pipe(verdict) == 0 ? fork() : -1;
    if (child < 0)
        return cli_fail("cannot start: %s", strerror(errno));
    if (child == 0) {
        if (dup2(out, STDIN_FILENO) < 0 || dup2(out, STDOUT_FILENO) < 0 ||
            dup2(errors, STDERR_FILENO) < 0 || dup2(verdict[1], VERDICT_FD) < 0)
            exit(cli_fail("cannot start: %s", strerror(errno)));
        closefrom(VERDICT_FD + 1);
        uint8_t status = (uint8_t)show_status(argv + optind, argc - optind, form, colour);
        exit(fflush(stdout) == 0 && write(VERDICT_FD, &status, 1) == 1 ? status : EXIT_FAILURE);
    }
    close(verdict[1]);
    int status = await_child(child, verdict[0]);
    pass_on(errors, stderr);
    pass_on(out, stdout);
    return status;
}
