/* map.c: `sdfs map`. A file may have millions of pieces, so each is printed as it arrives. */
#include <errno.h>
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/client.h"
#include "tools/cli/sdfs.h"

struct listing {
    bool as_json, metadata;
    bool started;        /* the heading has been printed */
    char path[PATH_MAX]; /* of the file that is mapped */
};

static void print_heading(struct listing *listing)
{
    listing->started = true;
    if (!listing->as_json && listing->metadata) {
        printf("%-5s  %-16s  %8s  %s\n", "KIND", "DISK", "SECTOR", "FILE");
    } else if (!listing->as_json) {
        printf("%12s  %9s  %-16s  %13s  %s\n", "OFFSET", "LENGTH", "DISK", "SECTORS", "SHARD");
    } else if (listing->metadata) {
        fputs("{\"copies\": [", stdout);
    } else {
        json_t *names = cli_need_memory(text_put(json_object(), "path", listing->path));
        putchar('{');
        json_dumpf(names, stdout, JSON_EMBED);
        fputs(", \"pieces\": [", stdout);
        json_decref(names);
    }
}

static void end_with_path(const json_t *object)
{
    char *path = text_get(object, "path");
    text_print(stdout, path ? path : "");
    putchar('\n');
    free(path);
}

static void print_piece(const json_t *piece)
{
    const json_t *shard =
        json_array_get(json_object_get(piece, "shards"), (size_t)json_get_number(piece, "column"));
    uint64_t first = json_get_number(piece, "first_row");
    char sectors[48];
    snprintf(sectors, sizeof sectors, "%" PRIu64 "-%" PRIu64, first,
             first + json_get_number(piece, "rows") - 1);
    printf("%12" PRIu64 "  %9" PRIu64 "  %-16s  %13s  ", json_get_number(piece, "offset"),
           json_get_number(piece, "length"), json_get_string(shard, "disk"), sectors);
    end_with_path(shard);
}

static bool print_item(void *context, json_t *item)
{
    struct listing *listing = context;
    bool first = !listing->started;
    if (first)
        print_heading(listing);
    if (listing->as_json) {
        fputs(first ? "\n  " : ",\n  ", stdout);
        json_dumpf(item, stdout, 0);
    } else if (listing->metadata) {
        printf("%-5s  %-16s  %8" PRIu64 "  ", json_get_string(item, "kind"),
               json_get_string(item, "disk"), json_get_number(item, "sector"));
        end_with_path(item);
    } else {
        print_piece(item);
    }
    return true;
}

/* Finds the mount that holds the file, and puts the file's inode in the request. */
static int find_file(const char *given, char path[PATH_MAX], struct target *target,
                     struct call *call)
{
    struct stat attributes;
    if (!realpath(given, path) || stat(path, &attributes) != 0)
        return problem_set(&call->problem, -ENOENT, "cannot map %s: %s", given, strerror(errno));
    target->is_mount = mounts_find(path, &target->mount) == 0 && target->mount.is_sdfs;
    if (!target->is_mount || !S_ISREG(attributes.st_mode))
        return problem_set(&call->problem, -EINVAL, "%s is not a regular file in a mounted pool",
                           given);
    call->request.inode = attributes.st_ino;
    return 0;
}

int subcommand_map(int argc, char **argv)
{
    static const struct option options[] = {
        {"json", no_argument, NULL, 'j'}, {"metadata", no_argument, NULL, 'm'}, CLI_OPTIONS_END};
    struct listing listing = {0};
    int option;
    while (cli_next_option(argc, argv, "", options, &option)) {
        if (option == 'j')
            listing.as_json = true;
        else
            listing.metadata = true;
    }

    struct target target = {0};
    struct call call = {.request.command = listing.metadata ? COMMAND_MAP_METADATA : COMMAND_MAP,
                        .on_item = print_item,
                        .context = &listing};
    int error = 0;
    if (listing.metadata) {
        cli_need_arguments(argc, 1, TARGET_POOL_ARGUMENTS);
        target_set_pool(&target, argv + optind, argc - optind);
    } else if (argc - optind != 1) {
        cli_usage_error("map needs one file");
    } else {
        error = find_file(argv[optind], listing.path, &target, &call);
    }
    if (!error)
        error = client_call(&target, &call);
    target_free(&target);
    json_decref(call.result);
    if (error)
        return cli_fail("%s", call.problem.text);
    if (!listing.started)
        print_heading(&listing);
    if (listing.as_json)
        puts("\n]}");
    return EXIT_SUCCESS;
}
