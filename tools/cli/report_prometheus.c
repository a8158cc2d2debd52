/* report_prometheus.c: a pool's status in Prometheus's text format. */
#include <inttypes.h>
#include <string.h>

#include "fs/control/text.h"
#include "tools/cli/report.h"

/* A name that ends in _total is a counter. With `states`, there is a sample for each, 1 or 0. */
struct metric {
    const char *name, *key, *help;
    const char *const *states;
};

static const struct metric POOL_METRICS[] = {
    {"pool_state", "state", "1 for the state that the pool is in.",
     (const char *const[]){"healthy", "degraded", "damaged", NULL}},
    {"pool_parity_disks", "parity", "Parity of newly written data.", NULL},
    {"pool_can_lose_disks", "can_lose_disks", "Disks that the weakest data can lose.", NULL},
    {"pool_writable", "writable", "1 if the pool is open and takes writes.", NULL},
    {"pool_size_bytes", "size_bytes", "Usable size.", NULL},
    {"pool_free_bytes", "free_bytes", "What can still be written.", NULL},
    {"pool_files", "file_count", "Files, directories and links.", NULL},
    {"pool_segments_to_repair", "segments_to_repair", "Segments that lack full protection.", NULL},
    {"pool_segments_with_loss", "segments_with_loss", "Segments that cannot be read.", NULL},
    {"pool_last_scrub_timestamp_seconds", "last_scrub", "When a scrub last finished, or 0.", NULL},
    {"pool_job_running", "running", "1 while a scrub or another long command runs.", NULL},
    {"pool_healing", "healing", "1 while the pool is healing itself.", NULL},
    {"pool_user_written_bytes_total", "user_bytes_written", "Written since the mount.", NULL},
    {"pool_cleaner_written_bytes_total", "cleaner_bytes_written", "Moved since the mount.", NULL},
    {0},
};

static const struct metric DISK_METRICS[] = {
    {"disk_state", "state", "1 for the state that the disk is in.",
     (const char *const[]){"ok", "missing", "stale", "failing", NULL}},
    {"disk_size_bytes", "size_bytes", "Size of the disk's filesystem.", NULL},
    {"disk_used_bytes", "used_bytes", "What the pool keeps on the disk.", NULL},
    {"disk_full", "full", "1 if the disk takes no new data.", NULL},
    {"disk_late", "late", "1 while the disk is not answering.", NULL},
    {"disk_late_calls_total", "late_calls", "Calls that were late, since the mount.", NULL},
    {"disk_read_errors_total", "read_errors", "Reads that failed.", NULL},
    {"disk_write_errors_total", "write_errors", "Writes that failed.", NULL},
    {"disk_checksum_errors_total", "checksum_errors", "Sectors that were read back wrong.", NULL},
    {0},
};

static void print_heading(const struct metric *metric)
{
    printf("# HELP sdfs_%s %s\n# TYPE sdfs_%s %s\n", metric->name, metric->help, metric->name,
           strstr(metric->name, "_total") ? "counter" : "gauge");
}

/* Leaves the braces open. `disk` is NULL for a metric of the whole pool. */
static void print_labels(const struct metric *metric, const json_t *pool, const json_t *disk)
{
    printf("sdfs_%s{pool=\"%s\"", metric->name, json_get_string(pool, "id"));
    if (!disk)
        return;
    printf(",disk=\"%s\",path=\"", json_get_string(disk, "id"));
    for (const char *letter = json_get_string(disk, "path"); *letter; letter++) {
        if (strchr("\\\"\n", *letter))
            putchar('\\');
        putchar(*letter == '\n' ? 'n' : *letter);
    }
    putchar('"');
}

static void print_samples(const struct metric *metric, const json_t *pool, const json_t *disk)
{
    const json_t *object = disk ? disk : pool;
    if (!metric->states) {
        const json_t *value = json_object_get(object, metric->key);
        bool is_set = json_is_true(value) || json_is_object(value);
        print_labels(metric, pool, disk);
        printf("} %" PRIu64 "\n", is_set ? 1 : json_get_number(object, metric->key));
        return;
    }
    for (const char *const *state = metric->states; *state; state++) {
        print_labels(metric, pool, disk);
        printf(",state=\"%s\"} %d\n", *state,
               strcmp(*state, json_get_string(object, metric->key)) == 0);
    }
}

void report_prometheus(const json_t *status)
{
    const json_t *disks = json_object_get(status, "disks");
    for (const struct metric *metric = POOL_METRICS; metric->name; metric++) {
        print_heading(metric);
        print_samples(metric, status, NULL);
    }
    for (const struct metric *metric = DISK_METRICS; metric->name; metric++) {
        print_heading(metric);
        for (size_t i = 0; i < json_array_size(disks); i++)
            print_samples(metric, status, json_array_get(disks, i));
    }
}
