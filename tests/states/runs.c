/* runs.c: records an intent and sets a goal, as commands.c, scrub.c and healer.c in fs/upkeep do.
 */
#include "tests/states/search.h"
#include "tests/states/world.h"

bool start_healer(struct world *world)
{
    if (!world_take_back(world, MAJORITY_NEEDED))
        return false;
    world->belief.goal = world->root.is.pursued;
    world->run =
        (struct run){.runner = RUN_BY_HEALER, .heals = true, .repairs = world->stored.wants_repair};
    return true;
}

static void start_command(struct world *world, uint64_t members, bool heals)
{
    world->belief.goal = (disk_set)members;
    world->run = (struct run){.runner = RUN_BY_COMMAND, .heals = heals};
    set_remove(&world->truth.cancelled, members);
    world_commit(world);
}

static bool shares_seat(const struct world *world, unsigned disk)
{
    return has_bit(small_root_shared_seats(&world->root), disk);
}

static void aim_at_seat(struct world *world, unsigned disk)
{
    start_command(world, small_root_seat(&world->root, disk), shares_seat(world, disk));
}

static bool change_intent(struct world *world, int (*change)(struct root *, unsigned),
                          unsigned disk)
{
    if (!world_take_back(world, shares_seat(world, disk) ? MAJORITY_WAIVED : MAJORITY_NEEDED))
        return false;
    if (small_root_change(&world->root, change, disk) != 0)
        return false;
    aim_at_seat(world, disk);
    return true;
}

bool start_add_again(struct world *world, unsigned disk)
{
    /* The command finds the member by reading its label. */
    return has_bit(world_readable(world), disk) && change_intent(world, intent_add, disk);
}

/* Returns the new member, or NO_SLOT if the model has no disk to spare. */
static unsigned join_blank_disk(struct world *world, unsigned replaced)
{
    unsigned disk = lowest_bit(~(uint64_t)world->root.is.members);
    if (disk == MODEL_DISKS)
        return NO_SLOT;
    small_root_join(&world->root, disk, replaced);
    set_add(&world->belief.writing, bit(disk));
    return disk;
}

bool start_join(struct world *world, unsigned replaced)
{
    if (!world_take_back(world, replaced == NO_SLOT ? MAJORITY_NEEDED : MAJORITY_WAIVED))
        return false;
    unsigned disk = join_blank_disk(world, replaced);
    if (disk == NO_SLOT)
        return false;
    aim_at_seat(world, disk);
    return true;
}

static bool leaves_enough_working_disks(const struct world *world, unsigned disk)
{
    const struct small_root *root = &world->root;
    if (has_bit(root->is.joining & ~world_evidence(world).holding, disk))
        return true;
    uint64_t staying = world_working(world) & small_root_voters(root) & ~(uint64_t)root->is.leaving;
    return count_bits(staying & ~bit(disk)) > root->parity;
}

bool start_remove(struct world *world, unsigned disk)
{
    if (!shares_seat(world, disk) && !leaves_enough_working_disks(world, disk))
        return false;
    if (!change_intent(world, intent_remove, disk))
        return false;
    if (!has_bit(world->root.is.leaving, disk))
        search_fail(world, "remove succeeds, but the disk is to stay");
    unsigned heir = world->root.heir[disk];
    uint64_t voters = small_root_seat(&world->root, disk) & small_root_voters(&world->root);
    if (heir != disk && (voters & ~bit(heir)) == 0 && !has_bit(world->belief.writing, heir))
        world->belief.absent_heirs = (disk_set)bit(heir);
    return true;
}

bool start_repair(struct world *world, uint64_t blank)
{
    struct small_root *root = &world->root;
    bool rebuilds = blank != 0 || small_root_shared_seats(root) != 0;
    if (!world_take_back(world, rebuilds ? MAJORITY_WAIVED : MAJORITY_NEEDED))
        return false;
    for_each_bit (disk, blank)
        join_blank_disk(world, disk);

    uint64_t goal =
        small_root_shared_seats(root) | (uint64_t)(root->is.joining & ~root->is.leaving);
    set_add(&root->is.pursued, goal);
    world->stored.wants_repair = true;
    start_command(world, goal, true);
    world->run.repairs = true;
    return true;
}

void cancel_run(struct world *world)
{
    struct root root;
    small_root_expand(&world->root, &root);
    intent_set_pursued(&root, world->belief.goal, false);
    world->root = small_root_of(&root);
    set_add(&world->truth.cancelled, world->belief.goal);
    if (world->run.repairs)
        world->stored.wants_repair = false;
    world_commit(world);
    world_end_run(world);
}
