/* bad_sectors.c: keeps the ranges in a plain list, which is enough as a sound disk has none. */
#include "fs/disk/bad_sectors.h"

#include "fs/base/bytes.h"

static bool overlaps(const struct bad_range *range, const char *name, uint64_t first, uint64_t end)
{
    return range->sectors.first < end && first < range->sectors.end &&
           strcmp(range->sectors.name, name) == 0;
}

struct bad_range bad_sectors_at(const struct bad_sectors *table, const char *name, uint64_t first,
                                uint64_t end)
{
    struct bad_range found = {.state = SECTORS_UNKNOWN};
    for (size_t i = 0; i < table->count; i++) {
        const struct bad_range *range = &table->ranges[i];
        if (!overlaps(range, name, first, end))
            continue;
        if (range->sectors.first > first) {
            /* The sectors that are asked about end where the next known range begins. */
            end = range->sectors.first;
        } else {
            found = *range;
            end = min64(end, range->sectors.end);
        }
    }
    found.sectors.first = first;
    found.sectors.end = end;
    return found;
}

static void remove_range(struct bad_sectors *table, size_t index)
{
    table->count--;
    memmove(&table->ranges[index], &table->ranges[index + 1],
            (table->count - index) * sizeof *table->ranges);
}

static void append(struct bad_sectors *table, const struct bad_range *range)
{
    if (table->count == BAD_RANGES)
        remove_range(table, 0);
    table->ranges[table->count] = *range;
    table->count++;
}

void bad_sectors_forget(struct bad_sectors *table, const char *name, uint64_t first, uint64_t end)
{
    /* It goes backwards, so that removing a range moves none that has yet to be visited. */
    for (size_t left = table->count; left > 0; left--) {
        size_t i = left - 1;
        struct bad_range *range = &table->ranges[i];
        if (!overlaps(range, name, first, end))
            continue;
        bool keeps_head = range->sectors.first < first;
        bool keeps_tail = range->sectors.end > end;
        if (keeps_head && keeps_tail) {
            struct bad_range tail = *range;
            tail.sectors.first = end;
            range->sectors.end = first;
            append(table, &tail);
            return; /* no other range can overlap a part of this one */
        }
        if (keeps_head)
            range->sectors.end = first;
        else if (keeps_tail)
            range->sectors.first = end;
        else
            remove_range(table, i);
    }
}

void bad_sectors_clear(struct bad_sectors *table)
{
    table->count = 0;
}

static bool can_join(const struct bad_range *last, const struct bad_range *range)
{
    if (last->state != SECTORS_BAD || range->state != SECTORS_BAD)
        return false;
    return last->sectors.end == range->sectors.first && last->failed_twice == range->failed_twice &&
           strcmp(last->sectors.name, range->sectors.name) == 0;
}

void bad_sectors_add(struct bad_sectors *table, const struct bad_range *range)
{
    const struct disk_range *sectors = &range->sectors;
    bad_sectors_forget(table, sectors->name, sectors->first, sectors->end);

    /* A burst that is tried a sector at a time would otherwise fill the table. */
    struct bad_range *last = table->count ? &table->ranges[table->count - 1] : NULL;
    if (last && can_join(last, range)) {
        last->sectors.end = sectors->end;
        last->retry_at_ms = range->retry_at_ms;
    } else {
        append(table, range);
    }
}

void bad_sectors_want_repair(struct bad_sectors *table, const char *name, uint64_t first,
                             uint64_t end)
{
    for (size_t i = 0; i < table->count; i++)
        if (overlaps(&table->ranges[i], name, first, end))
            table->ranges[i].wants_repair = true;
}

bool bad_sectors_take_wanted(struct bad_sectors *table, struct disk_range *out)
{
    for (size_t i = 0; i < table->count; i++) {
        if (table->ranges[i].wants_repair) {
            table->ranges[i].wants_repair = false;
            *out = table->ranges[i].sectors;
            return true;
        }
    }
    return false;
}
