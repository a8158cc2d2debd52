/* damage.c: picks the sectors and files whose loss hurts most. */
#include "tests/sim/damage.h"

#include <errno.h>
#include <libgen.h>
#include <stdlib.h>

#include "fs/store/sector.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

struct target {
    char path[128];
    size_t family_length; /* files whose paths agree this far protect each other */
    unsigned bay;
    enum file_kind kind;
    struct node *file;
};

struct targets {
    struct target *list;
    size_t count;
    unsigned bay, kinds;
};

static size_t whole_sectors(const struct node *file)
{
    return (size_t)(file->size / SECTOR_BYTES);
}

static void collect(void *context, const char *path, struct node *file)
{
    struct targets *targets = context;
    enum file_kind kind = is_shard(path)   ? FILES_SHARDS
                          : path[0] == 'r' ? FILES_ROOTS
                          : path[0] == 'p' ? FILES_PAGES
                                           : FILES_LABELS;
    if (!whole_sectors(file) || !(kind & targets->kinds))
        return;
    targets->list = sim_resize(targets->list, (targets->count + 1) * sizeof *targets->list);
    struct target *target = &targets->list[targets->count++];
    *target = (struct target){
        .family_length = strcspn(path, "."), .bay = targets->bay, .kind = kind, .file = file};
    stpcpy(target->path, path);
}

static int by_family(const void *left, const void *right)
{
    const struct target *a = left, *b = right;
    int order = strncmp(a->path, b->path, a->family_length + 1);
    return order || a->kind != FILES_LABELS ? order : (int)a->bay - (int)b->bay;
}

static int by_family_then_place(const void *left, const void *right)
{
    const struct target *a = left, *b = right;
    int order = by_family(a, b);
    if (!order)
        order = (int)a->bay - (int)b->bay;
    return order ? order : strcmp(a->path, b->path);
}

static struct targets find_targets(struct machine *machine, bay_set bays, unsigned kinds)
{
    struct targets targets = {.kinds = kinds};
    EACH_BAY (bay, bays) {
        targets.bay = bay;
        if (machine->bays[bay].presence == BAY_MOUNTED)
            drive_visit_files(&machine->bays[bay].drive, collect, &targets);
    }
    if (targets.count)
        qsort(targets.list, targets.count, sizeof *targets.list, by_family_then_place);
    return targets;
}

void damage_sector(struct node *file, size_t sector, struct rng *rng)
{
    uint8_t bytes[SECTOR_BYTES] = {0};
    size_t source = sector;
    switch (rng_below(rng, 6)) {
    case 0:
        node_spoil(file, sector, NULL, true);
        return;
    case 1:
        break;
    case 2:
        rng_fill(rng, bytes, sizeof bytes);
        break;
    case 3:
        source = rng_below(rng, whole_sectors(file));
        /* fall through */
    default:
        if (node_read(file, bytes, sizeof bytes, (uint64_t)source * SECTOR_BYTES, false) < 0)
            return;
        if (source == sector) {
            /* A flip past the coded bytes would leave the sector of use to a decoder. */
            size_t at = rng_below(rng, CODED_BYTES);
            bytes[at] ^= (uint8_t)(1U << rng_below(rng, 8));
        }
    }
    node_spoil(file, sector, bytes, true);
}

static void strike(const struct target *target, size_t sector, struct rng *rng)
{
    if (sector >= whole_sectors(target->file))
        return;
    trace(2, "damage: sector %zu of %s/%s", sector, bay_path(target->bay), target->path);
    damage_sector(target->file, sector, rng);
}

static void strike_two_files(const struct target *family, size_t count, size_t first_sector,
                             size_t second_sector, struct rng *rng)
{
    size_t first = rng_below(rng, count);
    size_t second = (first + 1 + rng_below(rng, count - 1)) % count;
    strike(&family[first], first_sector, rng);
    strike(&family[second], second_sector, rng);
}

/* A root's slot differs from file to file, so its copies are known by their bytes. */
static void strike_one_root(const struct target *family, size_t count, struct rng *rng)
{
    uint8_t chosen[SECTOR_BYTES] = {0}, other[SECTOR_BYTES];
    size_t first = rng_below(rng, count), slot = rng_below(rng, 2);
    node_read(family[first].file, chosen, SECTOR_BYTES, slot * SECTOR_BYTES, false);
    strike(&family[first], slot, rng);
    for (size_t place = 2; place < 2 * count; place++) {
        const struct target *target = &family[(first + place / 2) % count];
        if (node_read(target->file, other, SECTOR_BYTES, place % 2 * SECTOR_BYTES, false) ==
                SECTOR_BYTES &&
            !memcmp(chosen, other, SECTOR_BYTES)) {
            strike(target, place % 2, rng);
            return;
        }
    }
}

static void strike_family(const struct target *family, size_t count, bool only_once,
                          struct rng *rng)
{
    const struct node *file = family[rng_below(rng, count)].file;
    size_t sectors = whole_sectors(file), sector = rng_below(rng, sectors);
    if (family->kind == FILES_SHARDS) {
        size_t other = rng_one_in(rng, 2) ? sector : rng_below(rng, sectors);
        strike_two_files(family, count, sector, other, rng);
    } else if (family->kind == FILES_ROOTS) {
        strike_one_root(family, count, rng);
    } else if (only_once) {
        while (sector && !file->sectors[sector].seen)
            sector /= 2;
        strike_two_files(family, count, sector, sector, rng);
    } else {
        for (sector = 0; sector < sectors; sector++)
            if (file->sectors[sector].seen)
                strike_two_files(family, count, sector, sector, rng);
    }
}

void damage_pairs(struct machine *machine, bay_set bays, bool only_once, struct rng *rng)
{
    struct targets targets =
        find_targets(machine, bays, only_once ? 1U << rng_below(rng, 4) : FILES_ALL);
    size_t chosen = rng_below(rng, targets.count);
    for (size_t first = 0, end = 0; first < targets.count; first = end) {
        while (end < targets.count && !by_family(&targets.list[first], &targets.list[end]))
            end++;
        if (!only_once || (first <= chosen && chosen < end))
            strike_family(&targets.list[first], end - first, only_once, rng);
    }
    sim_free(targets.list);
}

/* Each takes the other's bytes, as far as both reach. */
static void swap_contents(struct node *one, struct node *other)
{
    for (size_t i = 0; i < whole_sectors(one) && i < whole_sectors(other); i++) {
        uint8_t first[SECTOR_BYTES], second[SECTOR_BYTES];
        uint64_t offset = (uint64_t)i * SECTOR_BYTES;
        bool first_reads = node_read(one, first, SECTOR_BYTES, offset, false) > 0;
        bool second_reads = node_read(other, second, SECTOR_BYTES, offset, false) > 0;
        node_spoil(one, i, second_reads ? second : NULL, true);
        node_spoil(other, i, first_reads ? first : NULL, true);
    }
}

static void delete_for_good(struct drive *drive, const struct target *target)
{
    struct target copy = *target;
    require(drive_remove(drive, target->path) == 0, "cannot delete %s", target->path);
    node_flush(drive_find(drive, dirname(copy.path)));
}

static void deal_blow(struct machine *machine, const struct targets *targets, struct rng *rng)
{
    size_t index = rng_below(rng, targets->count);
    const struct target *target = &targets->list[index];
    struct drive *drive = &machine->bays[target->bay].drive;
    size_t sector = rng_below(rng, whole_sectors(target->file));
    unsigned blow = rng_below(rng, 8);
    const struct target *other =
        &targets->list[(blow == 2 ? rng_below(rng, targets->count) : index + 1) % targets->count];
    trace(1, "damage: blow %u to %s/%s", blow, bay_path(target->bay), target->path);
    switch (blow) {
    case 0:
        delete_for_good(drive, target);
        break;
    case 1:
        drive_shorten(drive, target->file, rng_below(rng, target->file->size));
        node_flush(target->file);
        break;
    case 2:
    case 3:
        if (!(targets->kinds & FILES_OF_OTHER_SEGMENTS) || by_family(target, other))
            swap_contents(target->file, other->file);
        break;
    case 4:
        for (unsigned left = rng_between(rng, 2, 32); left; left--)
            strike(target, sector++, rng);
        break;
    default:
        strike(target, sector, rng);
    }
}

void damage_at_random(struct machine *machine, bay_set bays, unsigned kinds, unsigned blows,
                      struct rng *rng)
{
    while (blows--) {
        struct targets targets = find_targets(machine, bays, kinds);
        if (targets.count)
            deal_blow(machine, &targets, rng);
        sim_free(targets.list);
    }
}

struct fault random_error(struct rng *rng)
{
    static const struct fault kinds[] = {
        {.calls = CALLS_ALL, .error = EIO},
        {.calls = CALLS_ALL, .error = EIO},
        {.calls = CALLS_ALL, .error = ETIMEDOUT},
        {.calls = CALL_READ, .error = EIO},
        {.calls = CALL_WRITE, .error = EIO},
        {.calls = CALL_FLUSH, .error = EIO},
        {.calls = CALL_FLUSH, .error = ENOSPC},
        {.calls = CALL_OPEN | CALL_MAKE | CALL_LIST | CALL_SPACE | CALL_REMOVE, .error = EIO},
        {.calls = CALL_WRITE | CALL_RESIZE | CALL_MAKE, .error = ENOSPC},
        {.calls = CALLS_THAT_CHANGE, .error = EROFS},
    };
    static const unsigned failures[] = {1, 1, 2, 5, UINT_MAX, UINT_MAX};
    struct fault fault = RNG_PICK(rng, kinds);
    fault.skip = rng_below(rng, fault.calls == CALLS_ALL ? 80 : 20);
    fault.failures = RNG_PICK(rng, failures);
    return fault;
}
