/* damage.c: turns lost sectors into the paths and byte ranges of the files that they held. */
#include "fs/upkeep/damage.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/base/error.h"
#include "fs/meta/entries.h"

enum {
    MAX_RANGES = 1 << 20,
    FIRST_CAPACITY = 64,
    QUERY_BATCH = 128,
    PATH_BUFFER_BYTES = 1 << 16,
    ELLIPSIS_BYTES = 3,
    NEXT_NAME_BYTES = NAME_MAX + 8 /* enough for one more name, its slash and an ellipsis */
};

static int compare_ranges(const void *a, const void *b)
{
    const struct lost_range *x = a, *y = b;
    if (x->inode != y->inode)
        return compare64(x->inode, y->inode);
    return compare64(x->range.offset, y->range.offset);
}

/* Extends `last` over `next`, or returns false if `next` does not begin within it or at its end. */
static bool try_join(struct lost_range *last, const struct lost_range *next)
{
    uint64_t end = last->range.offset + last->range.length;
    if (last->inode != next->inode || next->range.offset < last->range.offset ||
        next->range.offset > end)
        return false;
    last->range.length = max64(end, next->range.offset + next->range.length) - last->range.offset;
    return true;
}

static int add_range(struct damage *damage, struct lost_range range)
{
    if (damage->count && try_join(&damage->ranges[damage->count - 1], &range))
        return 0;
    if (damage->count == MAX_RANGES) {
        damage->truncated = true;
        return 0;
    }
    if (damage->count == damage->capacity) {
        size_t capacity = damage->capacity ? 2 * damage->capacity : FIRST_CAPACITY;
        struct lost_range *ranges = realloc(damage->ranges, capacity * sizeof *ranges);
        if (!ranges)
            return -ENOMEM;
        damage->ranges = ranges;
        damage->capacity = capacity;
    }
    damage->ranges[damage->count] = range;
    damage->count++;
    return 0;
}

/* Sets `*affects_files` if any of the extent is lost, and otherwise leaves it as it is. */
static int add_extent(struct damage *damage, const struct extent *extent, const bool *lost,
                      size_t sectors, bool *affects_files)
{
    uint64_t end = extent->position + extent->length;
    for (uint64_t sector = extent->position / PAYLOAD_BYTES; sector * PAYLOAD_BYTES < end;
         sector++) {
        if (sector < sectors && !lost[sector])
            continue;
        uint64_t from = max64(extent->position, sector * PAYLOAD_BYTES);
        uint64_t to = min64(end, (sector + 1) * PAYLOAD_BYTES);
        struct lost_range range = {
            .inode = extent->inode,
            .range = {.offset = extent->start + (from - extent->position), .length = to - from},
        };
        TRY(add_range(damage, range));
        *affects_files = true;
    }
    return 0;
}

int damage_add_segment(struct damage *damage, struct pool *pool, uint64_t segment, const bool *lost,
                       size_t sectors, bool *affects_files)
{
    struct extent extents[QUERY_BATCH];
    struct extent cursor = {.segment = segment};
    *affects_files = false;
    for (;;) {
        int count = extents_in_segment(pool->meta, &cursor, INT64_MAX, extents, QUERY_BATCH);
        if (count < 0)
            return count;
        for (int i = 0; i < count; i++)
            TRY(add_extent(damage, &extents[i], lost, sectors, affects_files));
        if (count < QUERY_BATCH)
            return 0;
        cursor = extents[count - 1];
    }
}

static int take_first_entry(void *context, const struct entry *entry)
{
    struct entry *out = context;
    *out = *entry;
    return VISIT_STOP;
}

/* Replaces `entry` with the inode's next name, or gives -ENOENT. A zeroed entry gives the first. */
static int next_name(struct pool *pool, uint64_t inode, struct entry *entry)
{
    struct entry found = {0};
    TRY(entries_of_inode(pool->meta, inode, entry, take_first_entry, &found));
    *entry = found;
    return found.inode ? 0 : -ENOENT;
}

/* Builds the entry's path backwards from the end of `buffer`, and points `*path` at it. A path that
 * is too deep to fit, or whose upper directories cannot be read, begins with "...". */
static int build_path(struct pool *pool, struct entry entry, char buffer[PATH_BUFFER_BYTES],
                      const char **path)
{
    char *start = buffer + PATH_BUFFER_BYTES - 1;
    *start = '\0';
    for (;;) {
        size_t length = strlen(entry.name);
        start -= length + 1;
        start[0] = '/';
        memcpy(start + 1, entry.name, length);
        uint64_t parent = entry.parent;
        if (parent == TOP_DIRECTORY)
            break;

        entry = (struct entry){0};
        int result = next_name(pool, parent, &entry);
        if (result == -ENOMEM)
            return result;
        if (result || start - buffer < NEXT_NAME_BYTES) {
            start -= ELLIPSIS_BYTES;
            memset(start, '.', ELLIPSIS_BYTES);
            break;
        }
    }
    *path = start;
    return 0;
}

struct reporter {
    struct pool *pool;
    const struct scrub_options *options;
    struct scrub_report *report;
    char *path_buffer;
};

/* Reports the same ranges under each name that the inode has. */
static int report_names(const struct reporter *reporter, uint64_t inode,
                        const struct damaged_range *ranges, size_t count)
{
    struct pool *pool = reporter->pool;
    const struct scrub_options *options = reporter->options;
    struct entry entry = {0};
    for (;;) {
        int result = next_name(pool, inode, &entry);
        if (result)
            return result == -ENOENT ? 0 : result;
        const char *path;
        TRY(build_path(pool, entry, reporter->path_buffer, &path));
        reporter->report->damaged_files++;
        mutex_unlock(&pool->locks.pool);
        if (options->damaged_file)
            options->damaged_file(options->context, path, ranges, count);
        mutex_lock(&pool->locks.pool);
    }
}

/* All of `lost` belongs to one file. Names that cannot be read do not stop the report. */
static int report_file(const struct reporter *reporter, const struct lost_range *lost, size_t count)
{
    struct damaged_range *ranges = malloc(count * sizeof *ranges);
    if (!ranges)
        return -ENOMEM;
    for (size_t i = 0; i < count; i++)
        ranges[i] = lost[i].range;
    int result = report_names(reporter, lost->inode, ranges, count);
    free(ranges);
    if (result == -EIO)
        reporter->report->damaged_files_truncated = true;
    return result == -ENOMEM ? result : 0;
}

/* Sorts by file and offset, and joins the ranges that touch. There must be at least one. */
static void sort_and_join(struct damage *damage)
{
    struct lost_range *ranges = damage->ranges;
    qsort(ranges, damage->count, sizeof *ranges, compare_ranges);
    size_t kept = 1;
    for (size_t i = 1; i < damage->count; i++) {
        if (try_join(&ranges[kept - 1], &ranges[i]))
            continue;
        ranges[kept] = ranges[i];
        kept++;
    }
    damage->count = kept;
}

/* The ranges must be sorted. */
static int report_files(const struct reporter *reporter, const struct damage *damage)
{
    const struct lost_range *ranges = damage->ranges;
    size_t first = 0;
    while (first < damage->count) {
        size_t end = first + 1;
        while (end < damage->count && ranges[end].inode == ranges[first].inode)
            end++;
        TRY(report_file(reporter, &ranges[first], end - first));
        first = end;
    }
    return 0;
}

int damage_report(struct damage *damage, struct pool *pool, const struct scrub_options *options,
                  struct scrub_report *report)
{
    if (damage->count == 0)
        return 0;
    sort_and_join(damage);
    report->damaged_files_truncated = damage->truncated;

    struct reporter reporter = {.pool = pool, .options = options, .report = report};
    reporter.path_buffer = malloc(PATH_BUFFER_BYTES);
    if (!reporter.path_buffer)
        return -ENOMEM;
    int result = report_files(&reporter, damage);
    free(reporter.path_buffer);
    return result;
}

void damage_free(struct damage *damage)
{
    free(damage->ranges);
}
