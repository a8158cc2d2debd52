/* damage.c: from lost sectors to the paths and ranges of files. */
#include "fs/upkeep/damage.h"

#include <errno.h>
#include <stdlib.h>

#include "fs/meta/entries.h"

enum {
    MOST_RANGES = 1 << 20,
    QUERY_BATCH = 128,
    LONGEST_PATH = 1 << 16
};

static int compare_ranges(const void *a, const void *b)
{
    const struct lost_range *x = a, *y = b;
    return x->inode != y->inode ? compare64(x->inode, y->inode)
                                : compare64(x->range.offset, y->range.offset);
}

static bool join(struct lost_range *last, const struct lost_range *next)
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
    if (damage->count && join(&damage->ranges[damage->count - 1], &range))
        return 0;
    if (damage->count == MOST_RANGES) {
        damage->truncated = true;
        return 0;
    }
    if (damage->count == damage->capacity) {
        size_t capacity = damage->capacity ? 2 * damage->capacity : 64;
        struct lost_range *ranges = realloc(damage->ranges, capacity * sizeof *ranges);
        if (!ranges)
            return -ENOMEM;
        damage->ranges = ranges;
        damage->capacity = capacity;
    }
    damage->ranges[damage->count++] = range;
    return 0;
}

static int add_extent(struct damage *damage, const struct extent *extent, const bool *lost,
                      size_t sectors)
{
    uint64_t end = extent->position + extent->length;
    int affected = 0;
    for (uint64_t sector = extent->position / PAYLOAD_BYTES; sector * PAYLOAD_BYTES < end;
         sector++) {
        if (sector < sectors && !lost[sector])
            continue;
        uint64_t from = max64(extent->position, sector * PAYLOAD_BYTES);
        struct damaged_range range = {extent->start + (from - extent->position),
                                      min64(end, (sector + 1) * PAYLOAD_BYTES) - from};
        if (add_range(damage, (struct lost_range){extent->inode, range}))
            return -ENOMEM;
        affected = 1;
    }
    return affected;
}

int damage_add_segment(struct damage *damage, struct pool *pool, uint64_t segment, const bool *lost,
                       size_t sectors)
{
    struct extent extents[QUERY_BATCH], cursor = {.segment = segment};
    int affected = 0;
    for (;;) {
        int count = extents_in_segment(pool->meta, &cursor, INT64_MAX, extents, QUERY_BATCH);
        for (int i = 0; i < count; i++) {
            int result = add_extent(damage, &extents[i], lost, sectors);
            if (result < 0)
                return result;
            affected |= result;
            cursor = extents[i];
        }
        if (count < QUERY_BATCH)
            return count < 0 ? count : affected;
    }
}

static int take_entry(void *context, const struct entry *entry)
{
    *(struct entry *)context = *entry;
    return 1;
}

/* Replaces `entry` with the inode's next name, or gives -ENOENT. */
static int next_name(struct pool *pool, uint64_t inode, struct entry *entry)
{
    struct entry found = {0};
    int result = entries_of_inode(pool->meta, inode, entry, take_entry, &found);
    *entry = found;
    return result || found.inode ? result : -ENOENT;
}

/* Builds the path backwards from the end of `buffer`. One too deep to fit begins with "...". */
static int build_path(struct pool *pool, struct entry entry, char *buffer, const char **path)
{
    char *start = buffer + LONGEST_PATH;
    *--start = '\0';
    for (;;) {
        size_t length = strlen(entry.name);
        uint64_t parent = entry.parent;
        *path = start -= length + 1;
        start[0] = '/';
        memcpy(start + 1, entry.name, length);
        if (parent == TOP_DIRECTORY)
            return 0;
        entry = (struct entry){0};
        int result = next_name(pool, parent, &entry);
        if (result == -ENOMEM)
            return result;
        if (result || start - buffer < NAME_MAX + 8) {
            *path = memset(start - 3, '.', 3);
            return 0;
        }
    }
}

static int report_file(struct pool *pool, const struct lost_range *lost, size_t count, char *buffer,
                       const struct scrub_options *options, struct scrub_report *report)
{
    struct damaged_range *ranges = malloc(count * sizeof *ranges);
    struct entry entry = {0};
    int result = ranges ? 0 : -ENOMEM;
    for (size_t i = 0; i < count && ranges; i++)
        ranges[i] = lost[i].range;
    while (result == 0 && (result = next_name(pool, lost->inode, &entry)) == 0) {
        const char *path;
        if ((result = build_path(pool, entry, buffer, &path)))
            break;
        report->damaged_files++;
        mutex_unlock(&pool->locks.pool);
        if (options->damaged_file)
            options->damaged_file(options->context, path, ranges, count);
        mutex_lock(&pool->locks.pool);
    }
    free(ranges);
    report->damaged_files_truncated |= result == -EIO;
    return result == -ENOMEM ? result : 0;
}

int damage_report(struct damage *damage, struct pool *pool, const struct scrub_options *options,
                  struct scrub_report *report)
{
    struct lost_range *ranges = damage->ranges;
    size_t count = 0;
    if (damage->count == 0)
        return 0;
    qsort(ranges, damage->count, sizeof *ranges, compare_ranges);
    for (size_t i = 0; i < damage->count; i++)
        if (count == 0 || !join(&ranges[count - 1], &ranges[i]))
            ranges[count++] = ranges[i];
    report->damaged_files_truncated = damage->truncated;

    char *buffer = malloc(LONGEST_PATH);
    int result = buffer ? 0 : -ENOMEM;
    for (size_t first = 0, own; first < count && result == 0; first += own) {
        for (own = 1; first + own < count && ranges[first + own].inode == ranges[first].inode;)
            own++;
        result = report_file(pool, ranges + first, own, buffer, options, report);
    }
    free(buffer);
    return result;
}

void damage_free(struct damage *damage)
{
    free(damage->ranges);
}
