/* damage.c: picks the sectors and files that are hardest to do without, and damages them.
 *
 * Files that protect each other form a group: the shards of a segment, the copies of the roots, the
 * copies of the pages, or the labels of one disk. Their paths agree up to the first dot. */
#include "tests/sim/damage.h"

#include <errno.h>
#include <libgen.h>
#include <stdlib.h>

#include "fs/members/root.h"
#include "fs/store/sector.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

enum {
    FILE_KINDS = 4
};

struct target {
    char path[128];
    size_t group_length; /* of the part of the path that names its group */
    unsigned bay;
    enum file_kind kind;
    struct node *file;
};

/* The files that may be damaged, sorted so that each group is together. */
struct targets {
    struct target *list;
    size_t count;
    unsigned kinds;
    unsigned bay; /* that is being searched */
};

static size_t whole_sectors(const struct node *file)
{
    return (size_t)(file->size / SECTOR_BYTES);
}

static bool read_sector(const struct node *file, size_t sector, uint8_t bytes[SECTOR_BYTES])
{
    uint64_t offset = (uint64_t)sector * SECTOR_BYTES;
    return node_read(file, bytes, SECTOR_BYTES, offset, FROM_CACHE) == SECTOR_BYTES;
}

/* ---- Finding the files ---- */

static enum file_kind kind_of(const char *path)
{
    if (is_shard(path))
        return FILES_SHARDS;
    if (has_prefix(path, "roots"))
        return FILES_ROOTS;
    if (has_prefix(path, "pages"))
        return FILES_PAGES;
    return FILES_LABELS;
}

static void add_target(void *context, const char *path, struct node *file)
{
    struct targets *targets = context;
    enum file_kind kind = kind_of(path);
    if (whole_sectors(file) == 0 || !(kind & targets->kinds))
        return;
    targets->list = sim_resize(targets->list, (targets->count + 1) * sizeof *targets->list);
    struct target *target = &targets->list[targets->count++];
    *target = (struct target){
        .group_length = strcspn(path, "."), .bay = targets->bay, .kind = kind, .file = file};
    stpcpy(target->path, path);
}

static int compare_groups(const struct target *a, const struct target *b)
{
    int order = strncmp(a->path, b->path, a->group_length + 1);
    if (order == 0 && a->kind == FILES_LABELS)
        return (int)a->bay - (int)b->bay;
    return order;
}

static bool in_same_group(const struct target *a, const struct target *b)
{
    return compare_groups(a, b) == 0;
}

static int compare_targets(const void *left, const void *right)
{
    const struct target *a = left;
    const struct target *b = right;
    int order = compare_groups(a, b);
    if (order == 0)
        order = (int)a->bay - (int)b->bay;
    if (order == 0)
        order = strcmp(a->path, b->path);
    return order;
}

/* The caller frees the list. */
static struct targets find_targets(struct machine *machine, bay_set bays, unsigned kinds)
{
    struct targets targets = {.kinds = kinds};
    EACH_BAY (bay, bays) {
        targets.bay = bay;
        if (machine->bays[bay].presence == BAY_MOUNTED)
            drive_visit_files(&machine->bays[bay].drive, add_target, &targets);
    }
    if (targets.count)
        qsort(targets.list, targets.count, sizeof *targets.list, compare_targets);
    return targets;
}

/* ---- Single sectors ---- */

static void flip_a_bit(struct node *file, size_t sector, struct rng *rng)
{
    uint8_t bytes[SECTOR_BYTES];
    if (!read_sector(file, sector, bytes))
        return;
    /* A flip past the coded bytes would leave the sector still of use to a decoder. */
    size_t byte = rng_below(rng, CODED_BYTES);
    unsigned bit_number = rng_below(rng, 8);
    bytes[byte] ^= (uint8_t)(1U << bit_number);
    node_corrupt(file, sector, bytes);
}

static void copy_another_sector(struct node *file, size_t sector, struct rng *rng)
{
    uint8_t bytes[SECTOR_BYTES];
    size_t source = rng_below(rng, whole_sectors(file));
    if (source == sector)
        flip_a_bit(file, sector, rng);
    else if (read_sector(file, source, bytes))
        node_corrupt(file, sector, bytes);
}

void damage_sector(struct node *file, size_t sector, struct rng *rng)
{
    uint8_t bytes[SECTOR_BYTES] = {0};
    switch (rng_below(rng, 6)) {
    case 0:
        node_make_unreadable(file, sector);
        break;
    case 1:
        node_corrupt(file, sector, bytes);
        break;
    case 2:
        rng_fill(rng, bytes, sizeof bytes);
        node_corrupt(file, sector, bytes);
        break;
    case 3:
        copy_another_sector(file, sector, rng);
        break;
    default:
        flip_a_bit(file, sector, rng);
    }
}

/* Does nothing if the file is too short to have that sector. */
static void damage_target(const struct target *target, size_t sector, struct rng *rng)
{
    if (sector >= whole_sectors(target->file))
        return;
    trace(2, "damage: sector %zu of %s/%s", sector, bay_path(target->bay), target->path);
    damage_sector(target->file, sector, rng);
}

/* ---- Pairs of sectors that protect each other ---- */

struct group {
    const struct target *files;
    size_t count;
};

enum pages_to_damage {
    ONE_PAGE,
    EVERY_PAGE
};

/* Returns the group that begins at index `first`. */
static struct group group_at(const struct targets *targets, size_t first)
{
    struct group group = {.files = &targets->list[first], .count = 1};
    while (first + group.count < targets->count &&
           in_same_group(&group.files[0], &group.files[group.count]))
        group.count++;
    return group;
}

static void damage_two_files(struct group group, size_t first_sector, size_t second_sector,
                             struct rng *rng)
{
    size_t first = rng_below(rng, group.count);
    size_t distance = 1 + rng_below(rng, group.count - 1);
    size_t second = (first + distance) % group.count;
    damage_target(&group.files[first], first_sector, rng);
    damage_target(&group.files[second], second_sector, rng);
}

/* A root's place may differ from file to file, so its copies are found by their bytes. */
static void damage_two_copies_of_a_root(struct group group, struct rng *rng)
{
    size_t first = rng_below(rng, group.count);
    size_t first_place = rng_below(rng, ROOT_PLACES);
    uint8_t root[SECTOR_BYTES] = {0};
    read_sector(group.files[first].file, first_place, root);
    damage_target(&group.files[first], first_place, rng);

    for (size_t distance = 1; distance < group.count; distance++) {
        const struct target *target = &group.files[(first + distance) % group.count];
        for (size_t place = 0; place < ROOT_PLACES; place++) {
            uint8_t other[SECTOR_BYTES];
            if (!read_sector(target->file, place, other))
                continue;
            if (memcmp(root, other, SECTOR_BYTES) == 0) {
                damage_target(target, place, rng);
                return;
            }
        }
    }
}

/* Labels are treated as files of one page. */
static void damage_group(struct group group, enum pages_to_damage pages, struct rng *rng)
{
    const struct node *file = group.files[rng_below(rng, group.count)].file;
    size_t sectors = whole_sectors(file);
    size_t sector = rng_below(rng, sectors);
    if (group.files[0].kind == FILES_SHARDS) {
        size_t other = sector;
        if (!rng_one_in(rng, 2))
            other = rng_below(rng, sectors);
        damage_two_files(group, sector, other, rng);
    } else if (group.files[0].kind == FILES_ROOTS) {
        damage_two_copies_of_a_root(group, rng);
    } else if (pages == ONE_PAGE) {
        /* The file is sparse, and the sectors in use are near its start. */
        while (sector > 0 && !file->sectors[sector].seen)
            sector /= 2;
        damage_two_files(group, sector, sector, rng);
    } else {
        for (sector = 0; sector < sectors; sector++)
            if (file->sectors[sector].seen)
                damage_two_files(group, sector, sector, rng);
    }
}

void damage_every_pair(struct machine *machine, bay_set bays, struct rng *rng)
{
    struct targets targets = find_targets(machine, bays, FILES_ALL);
    /* The number is not needed, but without this draw every known seed would play differently. */
    (void)rng_below(rng, targets.count);
    for (size_t first = 0; first < targets.count;) {
        struct group group = group_at(&targets, first);
        damage_group(group, EVERY_PAGE, rng);
        first += group.count;
    }
    sim_free(targets.list);
}

void damage_one_pair(struct machine *machine, bay_set bays, struct rng *rng)
{
    unsigned kind = 1U << rng_below(rng, FILE_KINDS);
    struct targets targets = find_targets(machine, bays, kind);
    size_t chosen = rng_below(rng, targets.count);
    for (size_t first = 0; first < targets.count;) {
        struct group group = group_at(&targets, first);
        if (first <= chosen && chosen < first + group.count)
            damage_group(group, ONE_PAGE, rng);
        first += group.count;
    }
    sim_free(targets.list);
}

/* ---- Whole files ---- */

/* Every number from DAMAGE_ONE_SECTOR up means that one, which makes it the most likely. */
enum damage_kind {
    DAMAGE_DELETE,
    DAMAGE_TRUNCATE,
    DAMAGE_SWAP_WITH_ANY,
    DAMAGE_SWAP_WITH_NEXT,
    DAMAGE_BURST,
    DAMAGE_ONE_SECTOR,
    DAMAGE_CHOICES = 8
};

struct sector_copy {
    bool readable;
    uint8_t bytes[SECTOR_BYTES];
};

static void put_sector(struct node *file, size_t sector, const struct sector_copy *copy)
{
    if (copy->readable)
        node_corrupt(file, sector, copy->bytes);
    else
        node_make_unreadable(file, sector);
}

/* Each file takes the other's bytes, up to the end of the shorter one. */
static void swap_contents(struct node *one, struct node *other)
{
    for (size_t i = 0; i < whole_sectors(one) && i < whole_sectors(other); i++) {
        struct sector_copy from_one;
        struct sector_copy from_other;
        from_one.readable = read_sector(one, i, from_one.bytes);
        from_other.readable = read_sector(other, i, from_other.bytes);
        put_sector(one, i, &from_other);
        put_sector(other, i, &from_one);
    }
}

static void swap_if_allowed(const struct targets *targets, size_t one, size_t other)
{
    const struct target *a = &targets->list[one];
    const struct target *b = &targets->list[other];
    if ((targets->kinds & SWAP_ONLY_ACROSS_SEGMENTS) && in_same_group(a, b))
        return;
    swap_contents(a->file, b->file);
}

static void delete_durably(struct drive *drive, const struct target *target)
{
    int error = drive_remove(drive, target->path);
    require(!error, "cannot delete %s", target->path);
    struct target copy = *target; /* dirname changes its argument */
    node_flush(drive_find(drive, dirname(copy.path)));
}

static void damage_one_file(struct machine *machine, const struct targets *targets, struct rng *rng)
{
    size_t index = rng_below(rng, targets->count);
    const struct target *target = &targets->list[index];
    struct drive *drive = &machine->bays[target->bay].drive;
    size_t sector = rng_below(rng, whole_sectors(target->file));
    unsigned kind = rng_below(rng, DAMAGE_CHOICES);
    trace(1, "damage: kind %u to %s/%s", kind, bay_path(target->bay), target->path);
    switch (kind) {
    case DAMAGE_DELETE:
        delete_durably(drive, target);
        break;
    case DAMAGE_TRUNCATE:
        drive_shorten(drive, target->file, rng_below(rng, target->file->size));
        node_flush(target->file);
        break;
    case DAMAGE_SWAP_WITH_ANY:
        swap_if_allowed(targets, index, rng_below(rng, targets->count));
        break;
    case DAMAGE_SWAP_WITH_NEXT:
        swap_if_allowed(targets, index, (index + 1) % targets->count);
        break;
    case DAMAGE_BURST: {
        unsigned length = rng_between(rng, 2, 32);
        for (unsigned i = 0; i < length; i++)
            damage_target(target, sector + i, rng);
        break;
    }
    default:
        damage_target(target, sector, rng);
    }
}

void damage_at_random(struct machine *machine, bay_set bays, unsigned kinds, unsigned count,
                      struct rng *rng)
{
    for (unsigned i = 0; i < count; i++) {
        /* The last round may have deleted or emptied a file. */
        struct targets targets = find_targets(machine, bays, kinds);
        if (targets.count)
            damage_one_file(machine, &targets, rng);
        sim_free(targets.list);
    }
}

struct fault random_error(struct rng *rng)
{
    /* An entry that is listed twice is twice as likely. */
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
    static const unsigned failures[] = {1, 1, 2, 5, FAILS_FOREVER, FAILS_FOREVER};
    struct fault fault = RNG_PICK(rng, kinds);
    fault.skip = rng_below(rng, fault.calls == CALLS_ALL ? 80 : 20);
    fault.failures = RNG_PICK(rng, failures);
    return fault;
}
