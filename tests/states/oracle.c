/* oracle.c: judges what was given up by what the disks really hold. It calls nothing of the
 * product's, and finds the margin of the metadata by trying every set of losses. */
#include "tests/states/search.h"
#include "tests/states/world.h"

static uint64_t alive(const struct world *world)
{
    return (uint64_t)(world->root.is.members & ~world->truth.away & ~world->truth.failing);
}

int true_data_margin(const struct world *world, unsigned segment)
{
    uint64_t good = world->truth.intact[segment] & alive(world);
    return (int)count_bits(good) - world->stored.needed[segment];
}

bool is_truly_lost(const struct world *world, unsigned segment)
{
    uint64_t good = world->truth.intact[segment] & world_readable(world);
    return count_bits(good) < world->stored.needed[segment];
}

static int copies_on(const struct world *world, uint64_t disks)
{
    int copies = 0;
    for_each_bit (disk, disks)
        copies += world->true_copies[disk];
    return copies;
}

int true_metadata_margin(const struct world *world)
{
    uint64_t good = world->truth.has_page & alive(world);
    if (copies_on(world, good) < MAX_COPIES)
        return copies_on(world, good) - MAX_COPIES;
    unsigned fewest_fatal = MODEL_DISKS;
    for (uint64_t lost = good; lost != 0; lost = (lost - 1) & good)
        if (copies_on(world, good & ~lost) < MAX_COPIES && count_bits(lost) < fewest_fatal)
            fewest_fatal = count_bits(lost);
    return (int)fewest_fatal - 1;
}

/* ---- The rule ---- */

static bool breaks_rule(int before, int after, int target)
{
    int required = before < target ? before : target;
    return after < required;
}

/* Calling a replacement off in favour of an absent disk asks for one disk less of protection. */
static int target_without(const struct world *world, unsigned disk)
{
    return world->root.parity - has_bit(world->belief.absent_heirs, world->root.heir[disk]);
}

static void require_wanted(const struct world *before, const struct world *after, uint64_t disks)
{
    if (before->truth.cancelled & disks)
        search_fail(after, "an intent that was cancelled has advanced by itself");
}

void judge_move(const struct world *before, const struct world *after, unsigned segment,
                uint64_t from)
{
    require_wanted(before, after, from);
    int target = target_without(before, lowest_bit(from));
    if (breaks_rule(true_data_margin(before, segment), true_data_margin(after, segment), target))
        search_fail(after, "moving data has lowered its margin");
}

void judge_fewer_copies(const struct world *before, const struct world *after)
{
    if (breaks_rule(true_metadata_margin(before), true_metadata_margin(after), before->root.parity))
        search_fail(after, "keeping fewer copies has lowered the margin of the metadata");
}

void judge_erasing(const struct world *before, unsigned disk)
{
    if ((before->truth.has_page & world_readable(before)) == bit(disk))
        search_fail(before, "the last copy of a page is erased");
}

/* ---- Members ---- */

static void require_metadata_on(const struct world *world, unsigned disk)
{
    bool has_page = has_bit(world->truth.has_page & world_working(world), disk);
    if (!has_page || world->true_copies[disk] == 0)
        search_fail(world, "a disk is relied on that does not hold the metadata");
}

/* A column that was written, flushed and committed stays proved, so only known damage counts. */
static void require_columns_on(const struct world *world, unsigned disk)
{
    if (has_bit(world->root.is.suspect, disk))
        search_fail(world, "a disk is retired although its heir has lost flushed writes");
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++) {
        const struct record *record = &world->belief.segments[segment];
        uint64_t known_bad = (uint64_t)((record->disks & ~record->complete) | record->damaged);
        bool lacks_column = has_bit(known_bad & ~(uint64_t)world->truth.intact[segment], disk);
        if (lacks_column && !world->stored.has_loss[segment])
            search_fail(world, "a disk is retired although its heir lacks a column");
    }
}

static void judge_retiring(const struct world *before, const struct world *after, unsigned disk)
{
    unsigned heir = before->root.heir[disk];
    bool passes_vote = has_bit(small_root_voters(&before->root), disk);
    uint64_t to_be_empty = bit(disk);
    if (passes_vote)
        to_be_empty |= small_root_seat(&before->root, disk) & ~bit(heir);

    bool knows_of_loss = before->stored.has_lost_metadata;
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++) {
        if (before->belief.segments[segment].disks & to_be_empty)
            search_fail(after, "a disk is retired before the columns have moved");
        knows_of_loss |= before->stored.has_loss[segment];
    }
    int target = target_without(before, disk);
    if (breaks_rule(true_metadata_margin(before), true_metadata_margin(after), target))
        search_fail(after, "retiring a disk has lowered the margin of the metadata");
    if (heir == disk)
        return;

    if (knows_of_loss && before->run.runner == RUN_BY_HEALER)
        search_fail(after, "the pool has accepted a loss by itself");
    if (!has_bit(before->belief.absent_heirs, heir)) {
        require_metadata_on(after, heir);
        require_columns_on(after, heir);
    }
}

void judge_release(const struct world *before, const struct world *after, unsigned disk)
{
    require_wanted(before, after, bit(disk));
    if (has_bit(after->root.is.members, disk))
        require_metadata_on(after, disk);
    else
        judge_retiring(before, after, disk);

    uint64_t voters = small_root_voters(&after->root);
    uint64_t absent = voters & ~world_working(after);
    unsigned counted = count_bits(voters & ~(absent & after->belief.excused));
    if (2 * count_bits(voters & ~absent) < counted || count_bits(absent) > after->root.parity)
        search_fail(after, "a release has cost the pool its quorum");
}
