/* recovery.c: plays out what follows once faults stop, from any state in which the pool is idle.
 *
 * Faults can stop in two ways: every disk works again, or those that are out stay out for good.
 * Nothing is asked of a pool that has lost its metadata, or more voters than parity covers. */
#include "fs/base/bytes.h"
#include "tests/states/search.h"
#include "tests/states/world.h"

enum {
    MOST_ROUNDS_OF_ADVICE = 3 * MODEL_DISKS,
    /* These keep the keys of the two checks apart from those of the states. */
    KEY_OF_RECOVERY = 1,
    KEY_OF_HEALTH = 2
};

static bool has_metadata(const struct world *world)
{
    bool has_last_commit = false;
    for_each_bit (disk, world_working(world))
        has_last_commit |= world->true_copies[disk] > 0;
    return has_last_commit && (world->truth.has_page & world_working(world)) != 0;
}

static bool has_lost_data(const struct world *world)
{
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++)
        if (is_truly_lost(world, segment))
            return true;
    return false;
}

static uint64_t unsettled(const struct world *world)
{
    return world->root.is.leaving | world->root.is.joining | small_root_shared_seats(&world->root);
}

static uint64_t members_out(const struct world *world)
{
    return world->root.is.members & ~world_working(world);
}

/* Runs a command to its end, unless it was refused. */
static void play(struct world *world, bool has_started)
{
    if (has_started)
        finish_run(world);
}

/* ---- The healer alone ---- */

/* A release can call for more copies of the metadata, which takes a second run. */
static void let_heal(struct world *world)
{
    play(world, start_healer(world));
    play(world, start_healer(world));
}

static void check_healer(const struct world *start)
{
    struct world world = *start;
    let_heal(&world);
    if (world.belief.writing != world.root.is.members)
        search_fail(&world, "the pool does not open with all of its disks");
    if ((unsettled(start) & start->truth.cancelled & ~unsettled(&world)) != 0)
        search_fail(&world, "an intent that was cancelled has been finished unasked");
    if (has_lost_data(&world))
        return;

    if ((unsettled(&world) & ~(uint64_t)world.truth.cancelled) != 0 || world.stored.wants_repair)
        search_fail(&world, "the healer does not reach an intent that is pursued");
    if ((world.root.is.pursued & ~unsettled(&world)) != 0)
        search_fail(&world, "an intent that has been reached is still pursued");
    struct evidence evidence = world_evidence(&world);
    bool is_unsound = evidence.lacking || evidence.has_lost_data || evidence.has_lost_metadata;
    for_each_bit (disk, world.root.is.members)
        is_unsound |= world.true_copies[disk] < world.root.copies;
    if (is_unsound || world.root.is.suspect || world.root.is.damaged)
        search_fail(&world, "the healer leaves damage that the pool knows of");
}

/* ---- The commands that status advises, as in tools/cli/report_advice.c ---- */

static void follow_advice_on_job(struct world *world, unsigned disk)
{
    unsigned heir = world->root.heir[disk];
    if (heir == disk || !has_bit(world->root.is.joining, heir))
        play(world, start_remove(world, disk));
    else if (has_bit(members_out(world), heir))
        play(world, start_join(world, disk));
    else
        play(world, start_add_again(world, heir));
}

static void follow_advice_on_lost_disk(struct world *world, unsigned disk)
{
    if (has_bit(world->root.is.joining, disk) && world->belief.writing != 0)
        play(world, start_remove(world, disk));
    else
        play(world, start_join(world, disk));
}

static void follow_advice(struct world *world)
{
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++)
        if (is_truly_lost(world, segment))
            world_delete_segment(world, segment);
    /* A removal may be refused until the replacements have finished, so they come first. Status
     * goes by the order of the slots, and so can advise a removal that is refused. */
    uint64_t replaced = world->root.is.leaving & small_root_shared_seats(&world->root);
    if (replaced != 0)
        follow_advice_on_job(world, lowest_bit(replaced));
    else if (world->root.is.leaving != 0)
        follow_advice_on_job(world, lowest_bit(world->root.is.leaving));
    else if ((world->root.is.joining & world_working(world)) != 0)
        play(world,
             start_add_again(world, lowest_bit(world->root.is.joining & world_working(world))));
    if (members_out(world) != 0)
        follow_advice_on_lost_disk(world, lowest_bit(members_out(world)));
    if (members_out(world) == 0 && world->root.is.leaving == 0)
        play(world, start_repair(world, 0));
}

static bool is_healthy(const struct world *world)
{
    if (unsettled(world) != 0 || world->belief.writing != world->root.is.members)
        return false;
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++)
        if (world->stored.needed[segment] && true_data_margin(world, segment) < world->root.parity)
            return false;
    return true_metadata_margin(world) >= world->root.parity;
}

static void check_healthy_pool(struct world *world)
{
    let_heal(world);
    struct root root;
    small_root_expand(&world->root, &root);
    struct evidence evidence = world_evidence(world);
    if (margin_of_pool(&root, evidence.trusted, MAX_PARITY) != world->root.parity)
        search_fail(world, "status does not show the full margin of a healthy pool");
    if (root_copies(&root) > root_copies_needed(&root) || evidence.has_spare_files)
        search_fail(world, "a healthy pool keeps spare copies of the metadata");
}

static void check_advice(const struct world *start)
{
    struct world world = *start;
    for (unsigned round = 0; !is_healthy(&world); round++) {
        if (round == MOST_ROUNDS_OF_ADVICE)
            search_fail(&world, "the advice of status does not lead back to a healthy pool");
        follow_advice(&world);
    }
    if (search_is_new(key_mix(world_key(&world), KEY_OF_HEALTH)))
        check_healthy_pool(&world);
}

/* ---- Calling off ---- */

static void require_kept(const struct world *world, unsigned disk, const char *violation)
{
    bool stays = has_bit(small_root_voters(&world->root) & ~(uint64_t)world->root.is.leaving, disk);
    if (!stays || small_root_seat(&world->root, disk) != bit(disk))
        search_fail(world, violation);
}

static void check_adding_again(const struct world *start)
{
    for_each_bit (disk, start->root.is.leaving) {
        struct world world = *start;
        play(&world, start_add_again(&world, disk));
        /* An heir whose seat had no vote may first have to be healed. */
        let_heal(&world);
        require_kept(&world, disk, "adding the old disk does not call off its leaving");
    }
}

/* This must work even if the old disk is out, provided that it is the only one. */
static void check_removing_new_disk(const struct world *start)
{
    for_each_bit (disk, start->root.is.leaving & small_root_voters(&start->root)) {
        unsigned heir = start->root.heir[disk];
        if (heir == disk || (members_out(start) & ~bit(disk)) != 0)
            continue;
        struct world world = *start;
        play(&world, start_remove(&world, heir));
        require_kept(&world, disk, "removing the new disk does not call off a replacement");
    }
}

/* ---- The two ways in which faults stop ---- */

static bool is_worth_checking(const struct world *world)
{
    return has_metadata(world) && search_is_new(key_mix(world_key(world), KEY_OF_RECOVERY));
}

static void check_with_disks_back(struct world world)
{
    world.truth.away = 0;
    world.truth.late = 0;
    world.truth.failing = 0;
    world.truth.worn = 0;
    if (!is_worth_checking(&world))
        return;
    check_healer(&world);
    check_advice(&world);
    check_adding_again(&world);
    check_removing_new_disk(&world);
}

static void check_with_disks_gone(struct world world)
{
    uint64_t gone = members_out(&world) | world.truth.worn;
    if (gone == 0 || count_bits(gone & small_root_voters(&world.root)) > world.root.parity)
        return;
    world.truth.away = (disk_set)gone;
    world.truth.late = 0;
    world.truth.failing = 0;
    world.truth.worn = 0;
    world_drop(&world, gone);
    if (!is_worth_checking(&world))
        return;
    check_advice(&world);
    if (!has_lost_data(&world))
        check_removing_new_disk(&world);
}

void check_recovery(const struct world *world)
{
    check_with_disks_back(*world);
    check_with_disks_gone(*world);
}
