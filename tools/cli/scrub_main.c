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
    cli_need_arguments(argc, 1, "a mount point, or the pool's directories");
    struct target target = {0};
    target_set_pool(&target, argv + optind, argc - optind);
    int error = client_call(&target, call);
    target_free(&target);
    return error;
}

static void print_verdict(const json_t *report, bool repair, bool cancelled)
{
    if (cancelled)
        puts(repair ? "Cancelled. The next repair goes on from here." : "Cancelled.");
    else if (!json_get_bool(report, "damage_remains"))
        puts(json_get_bool(report, "repaired") ? "All damage is repaired." : "No damage found.");
    else if (repair)
        puts("Damage remains. `sdfs status` says what to do next.");
    else
        puts("Damage found. Run `sdfs-scrub repair` to restore what can be restored.");
}

static int scrub(int argc, char **argv, enum command command)
{
    static const struct option options[] = {{"older-than", required_argument, NULL, 'o'},
                                            {"limit", required_argument, NULL, 'l'},
                                            {"json", no_argument, NULL, 'j'},
                                            CLI_OPTIONS_END};
    bool repair = command == COMMAND_REPAIR, as_json = false;
    struct call call = {.request.command = command, .on_item = damage_gather};
    for (int option; (option = cli_option(argc, argv, "", repair ? options : options + 1)) >= 0;) {
        if (option == 'o')
            call.request.older_than_s =
                cli_decimal("--older-than", optarg, SECONDS_A_DAY, DAYS_MAX);
        else if (option == 'l')
            call.request.limit_bytes_per_s = cli_size("--limit", optarg);
        else
            as_json = true;
    }

    json_t *files = call.context = cli_need_memory(json_array());
    int error = call_pool(argc, argv, &call), status;
    bool cancelled = error == -ECANCELED;
    if (error && !cancelled) {
        status = cli_fail("%s", call.problem.text);
    } else {
        json_t *report = call.result;
        cli_need_memory(json_object_set(report, "damaged_files", files) == 0 ? report : NULL);
        if (as_json) {
            cli_print_json(report);
        } else {
            damage_print_report(report);
            print_verdict(report, repair, cancelled);
        }
        status = (json_get_bool(report, "repaired") ? EXIT_REPAIRED : 0) +
                 (json_get_bool(report, "damage_remains") ? EXIT_DAMAGE_REMAINS : 0) +
                 (cancelled ? EXIT_CANCELLED : 0);
    }
    json_decref(files);
    json_decref(call.result);
    return status;
}

/* `done` is what to say of the job, or NULL to describe it. */
static int steer(int argc, char **argv, enum command command, const char *done)
{
    static const struct option options[] = {{"json", no_argument, NULL, 'j'}, CLI_OPTIONS_END};
    bool as_json = false;
    while (cli_option(argc, argv, "", done ? NULL : options) >= 0)
        as_json = true;

    struct call call = {.request.command = command};
    int error = call_pool(argc, argv, &call);
    if (error)
        cli_fail("%s", call.problem.text);
    else if (done)
        printf("%s: %s\n", json_get_string(call.result, "job"), done);
    else if (as_json)
        cli_print_json(call.result);
    else
        puts(json_is_object(call.result) ? meter_describe(call.result).text
                                         : "Nothing is running.");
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
    return steer(argc, argv, COMMAND_PROGRESS, NULL);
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
    {"repair", run_repair, "[--json] [--limit RATE] [--older-than DAYS] POOL",
     "Verify every sector, and rewrite what is bad, missing or stale",
     "Also rebuilds a lost disk onto a blank drive that is mounted in its place.\n"
     "An interrupted repair goes on where it stopped.\n\n" SCRUB_OPTIONS_HELP
     "  --older-than DAYS  pass over sound data that was verified more recently\n",
     "--limit 100M /mnt/pool"},
    {"progress", run_progress, "[--json] POOL", "Show how far the running job has come",
     "A job is a check or a repair, or one of the long commands of sdfs.\n\n"
     "  --json  print it as JSON, or null if nothing is running\n",
     "/mnt/pool"},
    {"pause", run_pause, "POOL", "Pause the running job",
     "Its command waits until it is resumed.\n", "/mnt/pool"},
    {"resume", run_resume, "POOL", "Resume a paused job", "It goes on where it was paused.\n",
     "/mnt/pool"},
    {"cancel", run_cancel, "POOL", "Stop the running job",
     "This is safe at any moment, and is what Ctrl-C in the job's own terminal does.\n",
     "/mnt/pool"},
    {0},
};

static const struct program PROGRAM = {
    "sdfs-scrub",
    "Checks and repairs an sdfs pool, mounted or not.",
    "POOL is a mount point, or the pool's directories.\n\n"
    "The exit status is the sum of: 1 damage repaired, 4 damage or a missing disk\n"
    "remains, 8 could not run, 16 wrong usage, 32 cancelled.\n\n"
    "Example:\n  sdfs-scrub repair /mnt/pool\n",
    SUBCOMMANDS,
    EXIT_COULD_NOT_RUN,
    EXIT_USAGE,
    "To start a scrub, put check or repair before the pool",
};

int main(int argc, char **argv)
{
    return cli_main(&PROGRAM, argc, argv);
}
