/* scrub_main.c: sdfs-scrub, which checks and repairs a pool. */
#include <errno.h>

#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/client.h"
#include "tools/cli/damage.h"
#include "tools/cli/meter.h"

/* As for fsck(8). They are added together. */
enum {
    EXIT_REPAIRED = 1,
    EXIT_DAMAGE_REMAINS = 4,
    EXIT_COULD_NOT_RUN = 8,
    EXIT_USAGE = 16,
    EXIT_CANCELLED = 32,
};

enum {
    SECONDS_A_DAY = 24 * 60 * 60,
    DAYS_MAX = 36500
};

static int call_pool(int argc, char **argv, struct call *call)
{
    cli_need_arguments(argc, 1, TARGET_POOL_ARGUMENTS);
    struct target target = {0};
    target_set_pool(&target, argv + optind, argc - optind);
    int error = client_call(&target, call);
    target_free(&target);
    return error;
}

static void print_verdict(const struct call *call, bool cancelled)
{
    const json_t *report = call->result;
    bool repair = call->request.command == COMMAND_REPAIR;
    /* Only the pool knows whether its next mount will go on with a repair. */
    if (cancelled && repair)
        printf("Not finished: %s.\n", call->problem.text);
    else if (cancelled)
        puts("Cancelled.");
    else if (!json_get_bool(report, "damage_remains"))
        puts(json_get_bool(report, "repaired") ? "All damage is repaired." : "No damage found.");
    else if (repair)
        puts("Damage remains. `sdfs status` says what to do next.");
    else
        puts("Damage found. Run `sdfs-scrub repair` to restore what can be restored.");
}

static int exit_status_of(const json_t *report, bool cancelled)
{
    int status = cancelled ? EXIT_CANCELLED : 0;
    if (json_get_bool(report, "repaired"))
        status += EXIT_REPAIRED;
    if (json_get_bool(report, "damage_remains"))
        status += EXIT_DAMAGE_REMAINS;
    return status;
}

static int scrub(int argc, char **argv, enum command command)
{
    static const struct option options[] = {{"older-than", required_argument, NULL, 'o'},
                                            {"unattended", no_argument, NULL, 'u'},
                                            {"limit", required_argument, NULL, 'l'},
                                            {"json", no_argument, NULL, 'j'},
                                            CLI_OPTIONS_END};
    /* Only a repair takes the first two options. */
    const struct option *accepted = command == COMMAND_REPAIR ? options : options + 2;
    bool as_json = false;
    struct call call = {.request.command = command, .on_item = damage_gather};
    int option;
    while (cli_next_option(argc, argv, "", accepted, &option)) {
        if (option == 'o')
            call.request.older_than_s =
                cli_decimal("--older-than", optarg, SECONDS_A_DAY, DAYS_MAX);
        else if (option == 'u')
            call.request.unattended = true;
        else if (option == 'l')
            call.request.limit_bytes_per_s = cli_size("--limit", optarg);
        else
            as_json = true;
    }

    json_t *files = cli_need_memory(json_array());
    call.context = files;
    int error = call_pool(argc, argv, &call);
    bool cancelled = error == -ECANCELED;
    int status;
    if (error && !cancelled) {
        status = cli_fail("%s", call.problem.text);
    } else {
        json_t *report = call.result;
        if (json_object_set(report, "damaged_files", files) != 0)
            cli_out_of_memory();
        if (as_json) {
            cli_print_json(report);
        } else {
            damage_print_report(report);
            print_verdict(&call, cancelled);
        }
        status = exit_status_of(report, cancelled);
    }
    json_decref(files);
    json_decref(call.result);
    return status;
}

/* Pauses, resumes or cancels the running job. `new_state` is what to say of it afterwards. */
static int steer(int argc, char **argv, enum command command, const char *new_state)
{
    cli_take_no_options(argc, argv);
    struct call call = {.request.command = command};
    int error = call_pool(argc, argv, &call);
    if (error)
        cli_fail("%s", call.problem.text);
    else
        printf("%s: %s\n", json_get_string(call.result, "job"), new_state);
    json_decref(call.result);
    return error ? EXIT_COULD_NOT_RUN : 0;
}

static int run_check(int argc, char **argv)
{
    return scrub(argc, argv, COMMAND_CHECK);
}

static int run_repair(int argc, char **argv)
{
    return scrub(argc, argv, COMMAND_REPAIR);
}

static int run_progress(int argc, char **argv)
{
    static const struct option options[] = {{"json", no_argument, NULL, 'j'}, CLI_OPTIONS_END};
    bool as_json = false;
    int option;
    while (cli_next_option(argc, argv, "", options, &option))
        as_json = true;

    struct call call = {.request.command = COMMAND_PROGRESS};
    int error = call_pool(argc, argv, &call);
    if (error)
        cli_fail("%s", call.problem.text);
    else if (as_json)
        cli_print_json(call.result);
    else if (json_is_object(call.result))
        puts(meter_describe(call.result).text);
    else
        puts("Nothing is running.");
    json_decref(call.result);
    return error ? EXIT_COULD_NOT_RUN : 0;
}

static int run_pause(int argc, char **argv)
{
    return steer(argc, argv, COMMAND_PAUSE, "paused");
}

static int run_resume(int argc, char **argv)
{
    return steer(argc, argv, COMMAND_RESUME, "resumed");
}

static int run_cancel(int argc, char **argv)
{
    return steer(argc, argv, COMMAND_CANCEL, "cancelled");
}

#define SCRUB_OPTIONS_HELP                                                                         \
    "  --json             print the report as JSON\n"                                              \
    "  --limit RATE       read at most RATE bytes a second, such as 100M\n"

static const struct subcommand SUBCOMMANDS[] = {
    {"check", run_check, "[--json] [--limit RATE] POOL", "Verify every sector, and repair nothing",
     "Reads data, parity and each copy of the metadata from the disks, and lists the\n"
     "files that are beyond repair.\n\n" SCRUB_OPTIONS_HELP,
     "/mnt/pool"},
    {"repair", run_repair, "[--json] [--limit RATE] [--older-than DAYS] [--unattended] POOL",
     "Verify every sector, and rewrite what is bad, missing or stale",
     "Also rebuilds a lost disk onto a blank drive that is mounted in its place.\n"
     "An interrupted repair goes on where it stopped, at the next mount or when it is\n"
     "run again.\n\n" SCRUB_OPTIONS_HELP
     "  --older-than DAYS  pass over sound data that was verified more recently\n"
     "  --unattended       for a timer: leave cancelled jobs, and any risk, to the user\n",
     "--limit 100M /mnt/pool"},
    {"progress", run_progress, "[--json] POOL", "Show how far the running job has come",
     "A job is a check or a repair, or one of the long commands of sdfs. It may be one\n"
     "that the mount has resumed. `sdfs status` shows other healing.\n\n"
     "  --json  print it as JSON, or null if nothing is running\n",
     "/mnt/pool"},
    {"pause", run_pause, "POOL", "Pause the running job",
     "Its command waits until it is resumed.\n", "/mnt/pool"},
    {"resume", run_resume, "POOL", "Resume a paused job", "It goes on where it was paused.\n",
     "/mnt/pool"},
    {"cancel", run_cancel, "POOL", "Stop the running job",
     "This is safe at any moment, and is what Ctrl-C in the job's own terminal does.\n"
     "The job stays stopped, across mounts too, until its command is run again.\n",
     "/mnt/pool"},
    {0},
};

static const struct program PROGRAM = {
    .name = "sdfs-scrub",
    .summary = "Checks and repairs an sdfs pool, mounted or not.",
    .details = "POOL is a mount point, or the pool's directories.\n\n"
               "The exit status is the sum of: 1 damage repaired, 4 damage or a missing disk\n"
               "remains, 8 could not run, 16 wrong usage, 32 cancelled.\n\n"
               "Example:\n  sdfs-scrub repair /mnt/pool\n",
    .subcommands = SUBCOMMANDS,
    .failure_status = EXIT_COULD_NOT_RUN,
    .usage_status = EXIT_USAGE,
    .hint = "To start a scrub, put check or repair before the pool",
};

int main(int argc, char **argv)
{
    return cli_main(&PROGRAM, argc, argv);
}
