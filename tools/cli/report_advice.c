/* report_advice.c: chooses the commands that lead from a pool's state back to health. */
#include "tools/cli/report_advice.h"

#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "fs/control/text.h"

enum {
    SCRUB_OVERDUE_S = 45 * 24 * 60 * 60,
    NEARLY_FULL_SHARE = 20 /* less than a twentieth is free */
};

struct page {
    const json_t *status, *disks;
    char *const *pool;
    int pool_count;
};

/* ---- Reading the status ---- */

bool report_field_is(const json_t *object, const char *key, const char *word)
{
    return strcmp(json_get_string(object, key), word) == 0;
}

const char *report_trouble_of(const json_t *disk)
{
    return json_get_bool(disk, "late") ? "late" : json_get_string(disk, "state");
}

int64_t report_scrub_age_s(const json_t *status)
{
    int64_t age_s = time(NULL) - (int64_t)json_get_number(status, "last_scrub");
    return age_s > 0 ? age_s : 0;
}

const json_t *report_find_disk(const json_t *disks, const char *key, const char *word)
{
    for (size_t i = 0; i < json_array_size(disks); i++)
        if (report_field_is(json_array_get(disks, i), key, word))
            return json_array_get(disks, i);
    return NULL;
}

static const json_t *find_disk(const struct page *page, const char *key, const char *word)
{
    return report_find_disk(page->disks, key, word);
}

/* The advice for an unfinished job covers the disks that take part in it. */
static bool is_part_of_a_job(const struct page *page, const json_t *disk)
{
    return json_get_bool(disk, "leaving") ||
           find_disk(page, "successor", json_get_string(disk, "id"));
}

static const json_t *find_trouble(const struct page *page, const char *trouble)
{
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        if (strcmp(report_trouble_of(disk), trouble) == 0 && !is_part_of_a_job(page, disk))
            return disk;
    }
    return NULL;
}

static bool is_out(const json_t *disk)
{
    return report_field_is(disk, "state", "missing") || report_field_is(disk, "state", "failing");
}

/* A disk that is joining does not count, as the pool has not come to rely on it. */
bool report_too_many_are_out(const json_t *status)
{
    const json_t *disks = json_object_get(status, "disks");
    uint64_t count = 0;
    for (size_t i = 0; i < json_array_size(disks); i++) {
        const json_t *disk = json_array_get(disks, i);
        if (is_out(disk) && !json_get_bool(disk, "joining"))
            count++;
    }
    return report_field_is(status, "state", "damaged") && count > json_get_number(status, "parity");
}

/* ---- Printing commands ---- */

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

static void print_path_argument(const json_t *object, const char *key)
{
    char *path = text_get(object, key);
    if (path && *path)
        print_argument(path);
    free(path);
}

static void end_with_pool(const struct page *page)
{
    for (int i = 0; i < page->pool_count; i++)
        print_argument(page->pool[i]);
    putchar('\n');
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
    end_with_pool(page);
}

/* Does the same for a command whose directory is that of a member. */
static void advise_with_member(const struct page *page, const char *why, const char *command,
                               const json_t *disk, const json_t *member)
{
    char *path = text_get(member, "path");
    advise(page, why, command, disk, path);
    free(path);
}

/* ---- A mount that cannot be written ---- */

static void print_unmount_command(const struct page *page)
{
    fputs("  sdfs unmount", stdout);
    print_path_argument(page->status, "mount_point");
    putchar('\n');
}

static void print_mount_command(const struct page *page)
{
    fputs("  sdfs mount", stdout);
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        const json_t *heir = find_disk(page, "id", json_get_string(disk, "successor"));
        bool shares_path = heir && report_field_is(heir, "path", json_get_string(disk, "path"));
        if (!shares_path)
            print_path_argument(disk, "path");
    }
    print_path_argument(page->status, "mount_point");
    puts("\nGive the mount the options that you usually give it.");
}

/* Neither a pool that has stopped nor a mount that began read-only can turn writable. */
static bool advise_mounting_again(const struct page *page)
{
    const json_t *status = page->status;
    bool is_mounted = *json_get_string(status, "mount_point") != '\0';
    if (!is_mounted || *json_get_string(status, "read_only_reason") == '\0')
        return false;
    if (find_disk(page, "state", "missing") || find_disk(page, "state", "failing"))
        puts("\nWriting needs a new mount. Next, bring back the disks that are out, and run:");
    else
        puts("\nWriting needs a new mount. Next, run:");
    print_unmount_command(page);
    print_mount_command(page);
    return true;
}

/* A rebuild is the one job that may go on without a majority. */
static void advise_rebuilding_without_majority(const struct page *page)
{
    static const char why[] = "If the drive is gone for good, first rebuild it on another:";
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        if (!report_field_is(disk, "state", "missing") || json_get_bool(disk, "joining"))
            continue;
        const json_t *heir = find_disk(page, "id", json_get_string(disk, "successor"));
        if (heir && !is_out(heir))
            advise_with_member(page, why, "sdfs replace", disk, heir);
        else
            advise(page, why, "sdfs replace", disk, "NEW_DIRECTORY");
        return;
    }
}

/* ---- Unfinished jobs ---- */

static void advise_addition(const struct page *page, const json_t *disk)
{
    advise_with_member(page, "\nNext, finish adding the new disk:", "sdfs add", NULL, disk);
    advise(page, "Or give up adding it:", "sdfs remove", disk, NULL);
}

static bool has_disks_to_remove_one(const struct page *page)
{
    uint64_t staying = 0;
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        if (!is_out(disk) && !json_get_bool(disk, "leaving") && !json_get_bool(disk, "joining"))
            staying++;
    }
    return staying > json_get_number(page->status, "parity");
}

static void advise_removal(const struct page *page, const json_t *disk)
{
    /* A disk that never got to join can always go. */
    if (json_get_bool(disk, "joining") || has_disks_to_remove_one(page)) {
        advise(page, "\nNext, finish removing the disk that is leaving:", "sdfs remove", disk,
               NULL);
        if (!is_out(disk))
            advise_with_member(page, "Or call it off, and keep the disk:", "sdfs add", NULL, disk);
    } else if (is_out(disk)) {
        advise(page,
               "\nToo few disks work to do without the one that is leaving. Next, rebuild it:",
               "sdfs replace", disk, "NEW_DIRECTORY");
    } else {
        advise_with_member(page, "\nToo few disks work to finish the removal. Next, call it off:",
                           "sdfs add", NULL, disk);
    }
}

static void advise_replacement(const struct page *page, const json_t *old, const json_t *heir)
{
    const char *why = "\nNext, finish the replacement:";
    if (is_out(heir))
        why = "\nA replacement is waiting for its new drive. Next, once that works, run:";
    advise_with_member(page, why, "sdfs replace", old, heir);
    if (is_out(heir))
        advise(page, "Or use an empty directory on another drive:", "sdfs replace", old,
               "NEW_DIRECTORY");
    advise(page, "Or call it off, and give up the new disk:", "sdfs remove", heir, NULL);
}

static void advise_calling_off(const struct page *page, const json_t *given_up, const json_t *heir)
{
    if (is_out(heir) && !is_out(given_up)) {
        advise_with_member(page,
                           "\nThe old disk is out. Next, keep the new one after all:", "sdfs add",
                           NULL, given_up);
        advise(page, "Or finish calling off the replacement:", "sdfs remove", given_up, NULL);
        return;
    }
    advise(page, "\nNext, finish calling off the replacement:", "sdfs remove", given_up, NULL);
    if (!is_out(given_up))
        advise_with_member(page, "Or go on with the replacement after all:", "sdfs replace", heir,
                           given_up);
}

static bool advise_unfinished_replacement(const struct page *page)
{
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        const json_t *heir = find_disk(page, "id", json_get_string(disk, "successor"));
        if (!heir)
            continue;
        if (json_get_bool(heir, "joining"))
            advise_replacement(page, disk, heir);
        else
            advise_calling_off(page, disk, heir);
        return true;
    }
    return false;
}

static bool advise_unfinished(const struct page *page)
{
    /* A removal may be refused for want of disks until the replacements have finished. */
    if (advise_unfinished_replacement(page))
        return true;
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        if (json_get_bool(disk, "leaving")) {
            advise_removal(page, disk);
            return true;
        }
        if (json_get_bool(disk, "joining") && !is_out(disk)) {
            advise_addition(page, disk);
            return true;
        }
    }
    return false;
}

/* ---- Disks that are out ---- */

/* The pool goes on reading from such a filesystem, which therefore cannot be unmounted under it. */
static void advise_read_only_filesystem(const struct page *page)
{
    puts("\nThe failing drive's filesystem is read-only, as is usual after an error. Next, run:");
    print_unmount_command(page);
    puts("Then check the drive and its cable, unmount it and mount it again, and run:");
    print_mount_command(page);
}

static void advise_lost_disk(const struct page *page, const json_t *disk)
{
    const char *why = "\nNext, check the failing drive and its cable. If it works again, run:";
    if (report_field_is(disk, "state", "missing"))
        why = "\nNext, mount the missing drive, or a blank one in its place, and run:";
    if (json_get_bool(disk, "read_only") && *json_get_string(page->status, "mount_point"))
        advise_read_only_filesystem(page);
    else
        advise(page, why, "sdfs-scrub repair", NULL, NULL);
    if (json_get_bool(disk, "joining"))
        advise(page, "Or give up adding it:", "sdfs remove", disk, NULL);
    else
        advise(page, "Or rebuild it in an empty directory on another drive:", "sdfs replace", disk,
               "NEW_DIRECTORY");
}

/* A repair rebuilds a disk only in its own directory. */
static bool place_is_taken(const struct page *page, const json_t *missing)
{
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        bool is_present = !report_field_is(disk, "state", "missing");
        if (is_present && report_field_is(disk, "path", json_get_string(missing, "path")))
            return true;
    }
    return false;
}

static void advise_displaced_disk(const struct page *page, const json_t *disk)
{
    advise(page, "\nAnother disk has taken the missing one's place. Next, remove the missing one:",
           "sdfs remove", disk, NULL);
    advise(page, "Or rebuild it in an empty directory on another drive:", "sdfs replace", disk,
           "NEW_DIRECTORY");
}

static bool advise_disks(const struct page *page)
{
    const json_t *missing = find_trouble(page, "missing");
    const json_t *lost = missing ? missing : find_trouble(page, "failing");
    const json_t *late = find_trouble(page, "late");
    if (missing && place_is_taken(page, missing)) {
        advise_displaced_disk(page, missing);
        return true;
    }
    if (lost) {
        advise_lost_disk(page, lost);
    } else if (late && !report_field_is(late, "state", "ok")) {
        advise(page,
               "\nA late drive may be struggling with a bad sector, which can take minutes.\n"
               "Next, once it answers, run:",
               "sdfs-scrub repair", NULL, NULL);
        advise(page, "If it never does, rebuild it in an empty directory on another drive:",
               "sdfs replace", late, "NEW_DIRECTORY");
    } else {
        return false;
    }
    if (json_get_bool(page->status, "heals"))
        puts("If the same drive comes back, the pool takes it in by itself.");
    return true;
}

/* ---- The data ---- */

static bool only_lacks_parity(const struct page *page)
{
    const json_t *status = page->status;
    if (json_get_number(status, "segments_to_repair") > 0)
        return false;
    for (size_t i = 0; i < json_array_size(page->disks); i++) {
        const json_t *disk = json_array_get(page->disks, i);
        if (report_field_is(disk, "state", "stale") || json_get_bool(disk, "metadata_damaged"))
            return false;
    }
    return json_get_number(status, "can_lose_disks") < json_get_number(status, "parity");
}

static void advise_data(const struct page *page)
{
    const json_t *status = page->status;
    if (json_is_object(json_object_get(status, "healing"))) {
        puts("\nThe pool is healing itself, so there is nothing to run.");
    } else if (report_field_is(status, "state", "damaged")) {
        advise(page,
               "\nNext, repair what can be repaired and list the files to restore from a backup:",
               "sdfs-scrub repair", NULL, NULL);
    } else if (only_lacks_parity(page)) {
        advise(page, "\nNext, bring the older data up to the pool's parity:", "sdfs reshape", NULL,
               NULL);
    } else if (!report_field_is(status, "state", "healthy")) {
        advise(page, "\nNext, restore the pool's full protection:", "sdfs-scrub repair", NULL,
               NULL);
    } else if (json_get_bool(status, "crowded_out")) {
        puts("\nNext, delete some of the other data on the full disks, or move it elsewhere.");
    } else if (json_get_number(status, "free_bytes") <
               json_get_number(status, "size_bytes") / NEARLY_FULL_SHARE) {
        advise(page, "\nThe pool is nearly full. Next, delete files or add a disk:", "sdfs add",
               NULL, "NEW_DIRECTORY");
    } else if (!find_trouble(page, "late") && report_scrub_age_s(status) > SCRUB_OVERDUE_S) {
        advise(page,
               "\nNothing is wrong. About once a month, verify the data:", "sdfs-scrub repair",
               NULL, NULL);
    }
}

void report_advice(const json_t *status, char *const *pool, int pool_count)
{
    const struct page page = {
        .status = status,
        .disks = json_object_get(status, "disks"),
        .pool = pool,
        .pool_count = pool_count,
    };
    if (json_is_object(json_object_get(status, "running")))
        return;
    if (advise_mounting_again(&page)) {
        if (!report_too_many_are_out(status))
            advise_rebuilding_without_majority(&page);
        return;
    }
    if (report_too_many_are_out(status)) {
        puts("\nToo many disks are out to rebuild any of them. Next, bring them back: check their\n"
             "drives and cables, and mount them again. If they are gone for good, `sdfs extract`\n"
             "copies out what is left.");
        return;
    }
    bool has_unfinished_job = advise_unfinished(&page);
    bool has_disk_out = advise_disks(&page);
    if (!has_unfinished_job && !has_disk_out)
        advise_data(&page);
}
