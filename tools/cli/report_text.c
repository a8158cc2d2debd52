/* report_text.c: a pool's status at a glance: health, what it survives, its disks, what to run. */
#include <inttypes.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "fs/control/text.h"
#include "tools/cli/meter.h"
#include "tools/cli/report.h"

enum {
    SCRUB_OVERDUE_S = 45 * 24 * 60 * 60,
    NEARLY_FULL_SHARE = 20 /* less than a twentieth is free */
};

struct page {
    const json_t *status, *disks;
    char *const *pool;
    int pool_count;
    bool colour;
};

static bool field_is(const json_t *object, const char *key, const char *word)
{
    return strcmp(json_get_string(object, key), word) == 0;
}

/* Returns the terminal's escape sequence for green, bold yellow or bold red. */
static const char *colour_of_state(const json_t *object)
{
    if (field_is(object, "state", "healthy") || field_is(object, "state", "ok"))
        return "\033[32m";
    if (field_is(object, "state", "degraded") || field_is(object, "state", "stale"))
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

static const json_t *find_disk(const struct page *page, const char *key, const char *word)
{
    for (size_t i = 0; i < json_array_size(page->disks); i++)
        if (field_is(json_array_get(page->disks, i), key, word))
            return json_array_get(page->disks, i);
    return NULL;
}

/* A disk that is late is called that, whatever state it is in because of it. */
static const char *trouble_of(const json_t *disk)
{
    return json_get_bool(disk, "late") ? "late" : json_get_string(disk, "state");
}

static const json_t *find_trouble(const struct page *page, const char *trouble)
{
    for (size_t i = 0; i < json_array_size(page->disks); i++)
        if (strcmp(trouble_of(json_array_get(page->disks, i)), trouble) == 0)
            return json_array_get(page->disks, i);
    return NULL;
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
            count += strcmp(trouble_of(json_array_get(page->disks, i)), troubles[kind][0]) == 0;
        if (count > 0) {
            printf("%s%s %s", separator, meter_count(count, "disk").text, troubles[kind][1]);
            separator = ", ";
        }
    }
    if (field_is(page->status, "state", "damaged"))
        printf("%ssome data cannot be read", separator);
    else if (*separator == ':' && field_is(page->status, "state", "degraded"))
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

static int64_t scrub_age_s(const json_t *status)
{
    int64_t age_s = time(NULL) - (int64_t)json_get_number(status, "last_scrub");
    return age_s > 0 ? age_s : 0;
}

static void print_summary(const json_t *status)
{
    printf("Space:     %s free of %s\n", meter_size(json_get_number(status, "free_bytes")).text,
           meter_size(json_get_number(status, "size_bytes")).text);
    printf("Shape:     parity %" PRIu64 ", code %s", json_get_number(status, "parity"),
           json_get_string(status, "code"));
    if (json_get_number(status, "width"))
        printf(", width %" PRIu64, json_get_number(status, "width"));
    if (json_get_number(status, "rows"))
        printf(", rows %" PRIu64, json_get_number(status, "rows"));
    putchar('\n');
    print_field("Mounted:   ", status, "mount_point", "\n");
    if (json_get_number(status, "last_scrub"))
        printf("Scrubbed:  %s ago\n", meter_duration((uint64_t)scrub_age_s(status)).text);
    else
        puts("Scrubbed:  never");
    const json_t *running = json_object_get(status, "running");
    if (json_is_object(running))
        printf("Running:   %s\n", meter_describe(running).text);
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
        else if (json_get_bool(disk, "leaving") || json_get_bool(disk, "full"))
            fputs(json_get_bool(disk, "leaving") ? " (leaving)" : " (full)", stdout);
        putchar('\n');
    }
}

/* Prints a space and the word, so that a shell reads it back as it is. */
static void print_argument(const char *word)
{
    static const char safe[] =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_-+.,:/@%";
    fputs(*word == '-' ? " ./" : " ", stdout);
    if (word[strspn(word, safe)] == '\0') {
        fputs(word, stdout);
    } else if (text_is_plain(word) && !strchr(word, '\'')) {
        printf("'%s'", word);
    } else {
        fputs("$'", stdout);
        for (; *word; word++) {
            if (strchr(safe, *word) || *word == ' ')
                putchar(*word);
            else
                printf("\\x%02x", (uint8_t)*word);
        }
        putchar('\'');
    }
}

/* Prints a command to run on the pool. `disk` and `directory` are its arguments, if it has them. */
static void advise(const struct page *page, const char *why, const char *command,
                   const json_t *disk, const char *directory)
{
    printf("%s\n  %s", why, command);
    if (disk)
        print_argument(json_get_string(disk, "id"));
    if (directory)
        print_argument(directory);
    for (int i = 0; i < page->pool_count; i++)
        print_argument(page->pool[i]);
    putchar('\n');
}

static bool advise_unfinished(const struct page *page)
{
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        if (!json_get_bool(disk, "leaving"))
            continue;
        char *successor =
            text_get(find_disk(page, "id", json_get_string(disk, "successor")), "path");
        advise(page,
               "\nNext, finish what was interrupted:", successor ? "sdfs replace" : "sdfs remove",
               disk, successor);
        free(successor);
        return true;
    }
    return false;
}

static void print_advice(const struct page *page)
{
    const json_t *status = page->status;
    const json_t *missing = find_trouble(page, "missing");
    const json_t *failing = find_trouble(page, "failing");
    const json_t *late = find_trouble(page, "late");
    if (json_is_object(json_object_get(status, "running")) || advise_unfinished(page))
        return;
    if (missing || failing) {
        advise(page,
               missing ? "\nNext, mount the missing drive, or a blank one in its place, and run:"
                       : "\nNext, check the failing drive and its cable. If it works again, run:",
               "sdfs-scrub repair", NULL, NULL);
        advise(page, "Or rebuild it in an empty directory on another drive:", "sdfs replace",
               missing ? missing : failing, "NEW_DIRECTORY");
    } else if (late && !field_is(late, "state", "ok")) {
        advise(page,
               "\nA late drive may be struggling with a bad sector, which can take minutes.\n"
               "Next, once it answers, run:",
               "sdfs-scrub repair", NULL, NULL);
        advise(page, "If it never does, rebuild it in an empty directory on another drive:",
               "sdfs replace", late, "NEW_DIRECTORY");
    } else if (field_is(status, "state", "damaged")) {
        advise(page,
               "\nNext, repair what can be repaired and list the files to restore from a backup:",
               "sdfs-scrub repair", NULL, NULL);
    } else if (json_get_number(status, "can_lose_disks") < json_get_number(status, "parity") &&
               !json_get_number(status, "segments_to_repair") &&
               !find_disk(page, "state", "stale")) {
        advise(page, "\nNext, bring the older data up to the pool's parity:", "sdfs reshape", NULL,
               NULL);
    } else if (!field_is(status, "state", "healthy")) {
        advise(page, "\nNext, restore the pool's full protection:", "sdfs-scrub repair", NULL,
               NULL);
    } else if (json_get_number(status, "free_bytes") <
               json_get_number(status, "size_bytes") / NEARLY_FULL_SHARE) {
        advise(page, "\nThe pool is nearly full. Next, delete files or add a disk:", "sdfs add",
               NULL, "NEW_DIRECTORY");
    } else if (!late && scrub_age_s(status) > SCRUB_OVERDUE_S) {
        advise(page,
               "\nNothing is wrong. About once a month, verify the data:", "sdfs-scrub repair",
               NULL, NULL);
    }
}

void report_text(const json_t *status, char *const *pool, int pool_count, bool colour)
{
    struct page page = {status, json_object_get(status, "disks"), pool, pool_count, colour};
    print_health(&page);
    print_summary(status);
    print_disks(&page);
    print_advice(&page);
}
