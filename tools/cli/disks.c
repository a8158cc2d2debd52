/* disks.c: the subcommands that choose a pool's disks and shape. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>

#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/client.h"
#include "tools/cli/damage.h"
#include "tools/cli/meter.h"
#include "tools/cli/report_advice.h"
#include "tools/cli/sdfs.h"

enum {
    DRY_RUN = 'n',
    DISK_ID_DIGITS = 16
};

static const struct option CREATE_OPTIONS[] = {{"dry-run", no_argument, NULL, DRY_RUN},
                                               {"parity", required_argument, NULL, SHAPE_PARITY},
                                               {"width", required_argument, NULL, SHAPE_WIDTH},
                                               {"rows", required_argument, NULL, SHAPE_ROWS},
                                               {"code", required_argument, NULL, SHAPE_CODE},
                                               CLI_OPTIONS_END};
/* These are all of the above but --dry-run. */
static const struct option *const SHAPE_OPTIONS = CREATE_OPTIONS + 1;

/* A shape has 0 for "auto". */
static unsigned count_or_auto(const char *option, unsigned smallest, unsigned largest)
{
    if (strcmp(optarg, "auto") == 0)
        return 0;
    return (unsigned)cli_number(option, optarg, smallest, largest);
}

static void take_shape_option(int option, struct pool_shape *shape)
{
    if (option == SHAPE_PARITY) {
        shape->parity = (unsigned)cli_number("--parity", optarg, 1, MAX_PARITY);
    } else if (option == SHAPE_WIDTH) {
        shape->width = count_or_auto("--width", 2, MAX_WIDTH);
    } else if (option == SHAPE_ROWS) {
        shape->rows = count_or_auto("--rows", 1, UINT16_MAX);
    } else {
        for (shape->code = 0; shape->code < CODE_KINDS; shape->code++)
            if (strcmp(optarg, CODE_NAMES[shape->code]) == 0)
                return;
        cli_usage_error("--code takes gf8 or ring, not '%s'", optarg);
    }
}

int subcommand_create(int argc, char **argv)
{
    struct pool_shape shape = {.parity = 1, .code = CODE_GF8};
    bool dry_run = false;
    int option;
    while (cli_next_option(argc, argv, "", CREATE_OPTIONS, &option)) {
        if (option == DRY_RUN)
            dry_run = true;
        else
            take_shape_option(option, &shape);
    }
    cli_need_arguments(argc, 1, "an empty directory on each disk");
    struct target target = {0};
    target_add_directories(&target, argv + optind, argc - optind);

    struct pool_summary summary;
    struct problem problem;
    size_t count = target.count;
    int error = pool_create(connect_host(PRINT_ALL_EVENTS), target_paths(&target), count, &shape,
                            dry_run, &summary, &problem);
    target_free(&target);
    if (error)
        return cli_fail("%s", problem.text);
    printf("%s a pool of %zu disks with %s usable (%s, parity %u, stripes of %u by %u).\n"
           "It survives the loss of any %s and 2 more sectors in each stripe.\n",
           dry_run ? "Would create" : "Created", count, meter_size(summary.usable_bytes).text,
           CODE_NAMES[shape.code], shape.parity, summary.width, summary.rows,
           meter_count(shape.parity, "disk").text);
    return EXIT_SUCCESS;
}

static void copy_path(char out[PATH_MAX], const char *path)
{
    char *absolute = target_absolute(path);
    int length = snprintf(out, PATH_MAX, "%s", absolute);
    free(absolute);
    if (length >= PATH_MAX)
        exit(cli_fail("a path may have %d bytes at most: %s", PATH_MAX - 1, path));
}

/* A disk is named by its id or by its directory. */
static void copy_disk(char out[PATH_MAX], const char *disk)
{
    if (strlen(disk) == DISK_ID_DIGITS && strspn(disk, "0123456789abcdefABCDEF") == DISK_ID_DIGITS)
        memcpy(out, disk, DISK_ID_DIGITS + 1);
    else
        copy_path(out, disk);
}

static void take_only_arguments(int argc, char **argv, int arguments, const char *what)
{
    cli_take_no_options(argc, argv);
    cli_need_arguments(argc, arguments, what);
}

/* The pool is what remains of the arguments. `report` prints the result and gives the status. */
static int run_job(int argc, char **argv, struct call *call, int (*report)(struct call *call))
{
    struct target target = {0};
    target_set_pool(&target, argv + optind, argc - optind);
    int error = client_call(&target, call);
    target_free(&target);

    int status = error ? cli_fail("%s", call->problem.text) : report(call);
    json_decref(call->result);
    return status;
}

static void print_path(const char *before, const char *path, const char *after)
{
    fputs(before, stdout);
    text_print(stdout, path);
    fputs(after, stdout);
}

static int report_pool(struct call *call)
{
    const json_t *status = call->result;
    printf("The pool has %s and %s free of %s, and can lose %s.\n",
           meter_count(json_array_size(json_object_get(status, "disks")), "disk").text,
           meter_size(json_get_number(status, "free_bytes")).text,
           meter_size(json_get_number(status, "size_bytes")).text,
           meter_count(json_get_number(status, "can_lose_disks"), "disk").text);
    if (!report_field_is(status, "state", "healthy"))
        printf("It is %s; `sdfs status` says what to do next.\n", json_get_string(status, "state"));
    return EXIT_SUCCESS;
}

static void print_disk(const char *before, const json_t *disk, const char *after)
{
    char *path = text_get(disk, "path");
    print_path(before, path && *path ? path : json_get_string(disk, "id"), after);
    free(path);
}

/* Returns the entry of `disks` that has the same value for the key as `disk`, or NULL. */
static const json_t *find_same(const json_t *disks, const json_t *disk, const char *key)
{
    return report_find_disk(disks, key, json_get_string(disk, key));
}

/* A drive that was being rebuilt in place shares its path with the member that stays. */
static void print_departure(const json_t *disk, const json_t *remaining)
{
    if (find_same(remaining, disk, "path"))
        print_disk("Gave up the new disk at ", disk, ". Empty that directory to use it again.\n");
    else
        print_disk("Removed ", disk,
                   ". Leave it out from now on when you mount the pool, in fstab too.\n");
}

/* Says what an add or a remove has done to each disk. */
static int report_changes(struct call *call)
{
    const json_t *before = json_object_get(call->result, "disks_before");
    const json_t *after = json_object_get(call->result, "disks");
    for (size_t i = 0; i < json_array_size(after); i++) {
        const json_t *disk = json_array_get(after, i);
        const json_t *earlier = find_same(before, disk, "id");
        if (json_get_bool(disk, "leaving") || json_get_bool(disk, "joining"))
            continue;
        if (!earlier || json_get_bool(earlier, "joining"))
            print_disk("Added ", disk,
                       ". List it from now on when you mount the pool, in fstab too.\n");
        else if (*json_get_string(earlier, "successor"))
            print_disk("Called off the replacement of ", disk, ", which stays in the pool.\n");
        else if (json_get_bool(earlier, "leaving"))
            print_disk("Called off the removal of ", disk, ", which stays in the pool.\n");
    }
    for (size_t i = 0; i < json_array_size(before); i++) {
        const json_t *disk = json_array_get(before, i);
        if (!find_same(after, disk, "id"))
            print_departure(disk, after);
    }
    return report_pool(call);
}

int subcommand_add(int argc, char **argv)
{
    struct call call = {.request.command = COMMAND_ADD};
    take_only_arguments(argc, argv, 2, "an empty directory, and then the pool");
    copy_path(call.request.directory, argv[optind++]);
    return run_job(argc, argv, &call, report_changes);
}

int subcommand_remove(int argc, char **argv)
{
    struct call call = {.request.command = COMMAND_REMOVE};
    take_only_arguments(argc, argv, 2, "a disk, and then the pool");
    copy_disk(call.request.disk, argv[optind++]);
    return run_job(argc, argv, &call, report_changes);
}

static int report_replace(struct call *call)
{
    json_t *report = call->result;
    if (json_object_set(report, "damaged_files", call->context) != 0)
        cli_out_of_memory();
    bool files_lost = json_array_size(call->context) > 0;
    bool lost = files_lost || json_get_number(report, "lost_sectors") > 0;
    if (lost)
        damage_print_report(report);
    print_path("Replaced ", call->request.disk, " with ");
    print_path("", call->request.directory,
               ". List the new disk from now on when you mount the pool, in fstab too.\n");
    if (files_lost)
        return cli_fail("the disk is replaced, but the files listed have lost data");
    if (lost)
        return cli_fail("the disk is replaced, but some metadata is lost. If the old disk can "
                        "still be read, list it with the others and run `sdfs-scrub repair`");
    return EXIT_SUCCESS;
}

int subcommand_replace(int argc, char **argv)
{
    struct call call = {.request.command = COMMAND_REPLACE, .on_item = damage_gather};
    take_only_arguments(argc, argv, 3, "the old disk, an empty directory, and then the pool");
    copy_disk(call.request.disk, argv[optind++]);
    copy_path(call.request.directory, argv[optind++]);
    call.context = cli_need_memory(json_array());
    int status = run_job(argc, argv, &call, report_replace);
    json_decref(call.context);
    return status;
}

int subcommand_reshape(int argc, char **argv)
{
    struct call call = {.request.command = COMMAND_RESHAPE};
    int option;
    while (cli_next_option(argc, argv, "", SHAPE_OPTIONS, &option)) {
        take_shape_option(option, &call.request.shape);
        call.request.shape_fields |= (unsigned)option;
    }
    cli_need_arguments(argc, 1, TARGET_POOL_ARGUMENTS);
    return run_job(argc, argv, &call, report_pool);
}

static int report_compact(struct call *call)
{
    printf("Reclaimed %s.\n", meter_size(json_get_number(call->result, "reclaimed_bytes")).text);
    return EXIT_SUCCESS;
}

int subcommand_compact(int argc, char **argv)
{
    struct call call = {.request.command = COMMAND_COMPACT};
    take_only_arguments(argc, argv, 1, TARGET_POOL_ARGUMENTS);
    return run_job(argc, argv, &call, report_compact);
}
