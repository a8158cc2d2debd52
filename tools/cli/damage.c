/* damage.c: lists the files that have ranges beyond recovery. */
#include "tools/cli/damage.h"

#include <stdlib.h>

#include "fs/base/format.h"
#include "fs/control/text.h"
#include "tools/cli/cli.h"
#include "tools/cli/meter.h"

enum {
    RANGES_SHOWN = 8
};

bool damage_gather(void *array, json_t *file)
{
    if (json_array_append(array, file) != 0)
        cli_out_of_memory();
    return true;
}

void damage_print_file(const json_t *file)
{
    char *path = cli_need_memory(text_get(file, "path"));
    fputs("damaged: ", stdout);
    text_print(stdout, path);
    free(path);

    const json_t *ranges = json_object_get(file, "ranges");
    size_t count = json_array_size(ranges);
    for (size_t i = 0; i < count && i < RANGES_SHOWN; i++) {
        const json_t *range = json_array_get(ranges, i);
        json_int_t offset = json_integer_value(json_array_get(range, 0));
        json_int_t length = json_integer_value(json_array_get(range, 1));
        printf("%s%lld at %lld", i == 0 ? "\tbytes lost: " : ", ", length, offset);
    }
    if (count > RANGES_SHOWN)
        printf(" and %s", meter_count(count - RANGES_SHOWN, "more range").text);
    putchar('\n');
}

static void print_if_any(const json_t *report, const char *key, const char *noun, const char *fate)
{
    if (json_get_number(report, key) > 0)
        printf("%s %s.\n", meter_count(json_get_number(report, key), noun).text, fate);
}

void damage_print_report(const json_t *report)
{
    const json_t *files = json_object_get(report, "damaged_files");
    for (size_t i = 0; i < json_array_size(files); i++)
        damage_print_file(json_array_get(files, i));
    if (json_get_bool(report, "damaged_files_truncated"))
        puts("More files are damaged than can be listed at once.");

    uint64_t checked = json_get_number(report, "sectors_checked");
    printf("Checked %s (%s): %llu bad, %llu repaired, %llu lost.\n",
           meter_count(checked, "sector").text, meter_size(checked * SECTOR_BYTES).text,
           (unsigned long long)json_get_number(report, "bad_sectors"),
           (unsigned long long)json_get_number(report, "repaired_sectors"),
           (unsigned long long)json_get_number(report, "lost_sectors"));
    print_if_any(report, "rebuilt_disks", "disk", "rebuilt");
    print_if_any(report, "missing_disks", "disk", "missing");
    print_if_any(report, "metadata_faults", "contradiction", "in the metadata");
    if (json_array_size(files) > 0)
        printf("%s damaged. If a disk is missing, bring it back first; otherwise restore them "
               "from a backup.\n",
               meter_count(json_array_size(files), "file").text);
}
