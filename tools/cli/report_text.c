/* report_text.c: a pool's status at a glance: health, what it survives, and its disks. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "fs/control/text.h"
#include "tools/cli/meter.h"
#include "tools/cli/report.h"
#include "tools/cli/report_advice.h"

struct page {
    const json_t *status, *disks;
    bool colour;
};

/* Returns the terminal's escape sequence for green, bold yellow or bold red. */
static const char *colour_of_state(const json_t *object)
{
    if (report_field_is(object, "state", "healthy") || report_field_is(object, "state", "ok"))
        return "\033[32m";
    if (report_field_is(object, "state", "degraded") || report_field_is(object, "state", "stale"))
        return "\033[1;33m";
    return "\033[1;31m";
}

static void print_state(const struct page *page, const json_t *object, int width)
{
    if (page->colour)
        fputs(colour_of_state(object), stdout);
    printf("%-*s", width, json_get_string(object, "state"));
    if (page->colour)
        fputs("\033[0m", stdout);
}

/* Prints nothing for an empty or absent value. */
static void print_field(const char *before, const json_t *object, const char *key,
                        const char *after)
{
    char *text = text_get(object, key);
    if (text && *text) {
        fputs(before, stdout);
        text_print(stdout, text);
        fputs(after, stdout);
    }
    free(text);
}

static void print_health(const struct page *page)
{
    static const char *const troubles[][2] = {{"missing", "missing"},
                                              {"failing", "failing"},
                                              {"late", "late"},
                                              {"stale", "behind the others"}};
    fputs("Health:    ", stdout);
    print_state(page, page->status, 0);
    const char *separator = ": ";
    for (size_t kind = 0; kind < sizeof troubles / sizeof *troubles; kind++) {
        uint64_t count = 0;
        for (size_t i = 0; i < json_array_size(page->disks); i++)
            count +=
                strcmp(report_trouble_of(json_array_get(page->disks, i)), troubles[kind][0]) == 0;
        if (count > 0) {
            printf("%s%s %s", separator, meter_count(count, "disk").text, troubles[kind][1]);
            separator = ", ";
        }
    }
    if (report_too_many_are_out(page->status))
        printf("%ssome data cannot be read without them", separator);
    else if (report_field_is(page->status, "state", "damaged"))
        printf("%ssome data cannot be read", separator);
    else if (*separator == ':' && report_field_is(page->status, "state", "degraded"))
        fputs(": some data lacks its full protection", stdout);
    putchar('\n');
    print_field("Read-only: ", page->status, "read_only_reason", "\n");

    uint64_t spare = json_get_number(page->status, "can_lose_disks");
    if (spare > 0)
        printf("Survives:  the loss of any %s, and 2 more sectors in each stripe\n",
               meter_count(spare, "disk").text);
    else
        puts("Survives:  no further loss of a disk");
}

/* The line of a running job already shows the same progress. */
static void print_healing(const json_t *healing, bool has_running_job)
{
    if (!json_is_object(healing))
        return;
    print_field("Healing:   ", healing, "work", "");
    uint64_t total_bytes = json_get_number(healing, "total_bytes");
    if (total_bytes > 0 && !has_running_job)
        printf(", %s of %s", meter_size(json_get_number(healing, "done_bytes")).text,
               meter_size(total_bytes).text);
    putchar('\n');
}

static void print_summary(const json_t *status)
{
    printf("Space:     %s free of %s\n", meter_size(json_get_number(status, "free_bytes")).text,
           meter_size(json_get_number(status, "size_bytes")).text);
    if (json_get_bool(status, "crowded_out"))
        puts("Full:      other data has filled too many of the disks for new files to be stored");
    printf("Shape:     parity %" PRIu64 ", code %s", json_get_number(status, "parity"),
           json_get_string(status, "code"));
    if (json_get_number(status, "width"))
        printf(", width %" PRIu64, json_get_number(status, "width"));
    if (json_get_number(status, "rows"))
        printf(", rows %" PRIu64, json_get_number(status, "rows"));
    putchar('\n');
    print_field("Mounted:   ", status, "mount_point", "\n");
    if (json_get_number(status, "last_scrub"))
        printf("Scrubbed:  %s ago\n", meter_duration((uint64_t)report_scrub_age_s(status)).text);
    else
        puts("Scrubbed:  never");
    const json_t *running = json_object_get(status, "running");
    if (json_is_object(running))
        printf("Running:   %s\n", meter_describe(running).text);
    print_healing(json_object_get(status, "healing"), json_is_object(running));
}

static void print_disks(const struct page *page)
{
    printf("\n%-16s  %-7s  %9s  %9s  %-12s  %s\n", "DISK", "STATE", "SIZE", "USED", "ERRORS R/W/C",
           "PATH");
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        char errors[64];
        snprintf(errors, sizeof errors, "%" PRIu64 "/%" PRIu64 "/%" PRIu64,
                 json_get_number(disk, "read_errors"), json_get_number(disk, "write_errors"),
                 json_get_number(disk, "checksum_errors"));
        uint64_t size = json_get_number(disk, "size_bytes");
        printf("%-16s  ", json_get_string(disk, "id"));
        print_state(page, disk, 7);
        printf("  %9s  %9s  %-12s", size ? meter_size(size).text : "-",
               meter_size(json_get_number(disk, "used_bytes")).text, errors);
        print_field("  ", disk, "path", "");
        if (*json_get_string(disk, "note"))
            print_field(" (", disk, "note", ")");
        else if (json_get_bool(disk, "leaving"))
            fputs(" (leaving)", stdout);
        else if (json_get_bool(disk, "filled_from_outside"))
            fputs(" (full of other data)", stdout);
        else if (json_get_bool(disk, "full"))
            fputs(" (full)", stdout);
        putchar('\n');
    }
}

void report_text(const json_t *status, char *const *pool, int pool_count, bool colour)
{
    struct page page = {status, json_object_get(status, "disks"), colour};
    print_health(&page);
    print_summary(status);
    print_disks(&page);
    report_advice(status, pool, pool_count);
}
