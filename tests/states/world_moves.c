/* world_moves.c: lists all that can happen next in a world. */
#include "tests/states/enumerations.h"
#include "tests/states/search.h"
#include "tests/states/world.h"

static bool is_idle(const struct world *world)
{
    return world->run.runner == RUN_BY_NOBODY;
}

/* ---- Moves that are not counted ---- */

static void follow_return(struct world world, unsigned disk)
{
    set_remove(&world.truth.away, bit(disk));
    set_remove(&world.truth.late, bit(disk));
    set_remove(&world.truth.failing, bit(disk));
    set_remove(&world.truth.worn, bit(disk));
    search_reach(&world, "a disk works again", bit(disk));
}

/* A release holds the commit lock across its two roots, so only a kill can come between them. */
static bool can_be_cancelled(const struct world *world)
{
    bool releases = world->run.step_kind == STEP_RETIRE || world->run.step_kind == STEP_ADMIT;
    return !releases && (world->belief.goal != 0 || world->run.repairs);
}

static void follow_steps(const void *state)
{
    const struct world *now = state;
    struct world next = *now;
    world_kill(&next);
    search_reach(&next, "kill", 0);

    next = *now;
    if (is_idle(now)) {
        if (start_healer(&next))
            search_reach(&next, "the healer starts", 0);
        /* The pool takes a disk back only between runs, so that is when it returns here. */
        for_each_bit (disk, (now->root.is.members & ~world_working(now)) | now->truth.worn)
            follow_return(*now, disk);
        return;
    }
    const char *step = advance_run(&next);
    search_reach(&next, step, 0);
    if (can_be_cancelled(now)) {
        next = *now;
        cancel_run(&next);
        search_reach(&next, "cancel", 0);
    }
}

/* ---- Faults ---- */

static void follow_outages(const struct world *now, unsigned disk)
{
    struct world dropped = *now;
    world_drop(&dropped, bit(disk));

    /* Together with a kill, this is also a reboot with the disk left off the list. */
    struct world next = dropped;
    set_add(&next.truth.away, bit(disk));
    search_reach(&next, "a disk goes away", bit(disk));

    next = dropped;
    set_add(&next.truth.late, bit(disk));
    search_reach(&next, "a disk is late", bit(disk));

    next = dropped;
    set_add(&next.truth.failing, bit(disk));
    search_reach(&next, "a disk fails its writes", bit(disk));
}

static void lose_columns(struct world *world, unsigned disk)
{
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++)
        set_remove(&world->truth.intact[segment], bit(disk));
}

static void follow_forgetting(struct world world, unsigned disk)
{
    world_drop(&world, bit(disk));
    lose_columns(&world, disk);
    world.true_copies[disk] = 0;
    set_add(&world.truth.forgot, bit(disk));
    search_reach(&world, "a disk is rolled back", bit(disk));

    set_remove(&world.truth.has_page, bit(disk));
    set_add(&world.truth.rootless, bit(disk));
    search_reach(&world, "a disk is wiped of all but its label", bit(disk));
}

static void follow_silent_damage(const struct world *now, unsigned disk)
{
    struct world next = *now;
    lose_columns(&next, disk);
    search_reach(&next, "columns go bad unseen", bit(disk));

    next = *now;
    set_remove(&next.truth.has_page, bit(disk));
    search_reach(&next, "a page goes bad unseen", bit(disk));

    next = *now;
    set_add(&next.truth.worn, bit(disk));
    search_reach(&next, "a disk takes no repairs", bit(disk));

    lose_columns(&next, disk);
    set_remove(&next.truth.has_page, bit(disk));
    search_reach(&next, "a disk goes bad unseen, and takes no repairs", bit(disk));
}

static void follow_seen_damage(struct world world, unsigned disk)
{
    lose_columns(&world, disk);
    for (unsigned segment = 0; segment < MODEL_SEGMENTS; segment++) {
        struct record *record = &world.belief.segments[segment];
        set_add(&record->damaged, record->disks & bit(disk));
    }
    search_reach(&world, "a read finds columns bad", bit(disk));
}

static void follow_faults(const struct world *now)
{
    for_each_bit (disk, world_working(now)) {
        follow_outages(now, disk);
        if (has_bit(now->belief.writing, disk))
            follow_seen_damage(*now, disk);
        /* No program can allow for what it cannot see between its proof and its act. A run that is
         * killed and resumed does meet these faults half way. */
        if (is_idle(now)) {
            follow_forgetting(*now, disk);
            follow_silent_damage(now, disk);
        }
    }
}

/* ---- Commands ---- */

static void follow_command(struct world world, bool (*start)(struct world *, unsigned),
                           unsigned disk, const char *name)
{
    if (start(&world, disk))
        search_reach(&world, name, bit(disk));
}

static void follow_repair(struct world world, uint64_t blank)
{
    if (start_repair(&world, blank))
        search_reach(&world, blank ? "repair, onto blank drives" : "repair", blank);
}

static void follow_write(struct world world)
{
    if (world.belief.segments[1].disks != 0 || !world_take_back(&world, MAJORITY_NEEDED))
        return;
    world_write_segment(&world, 1);
    search_reach(&world, "a user writes", 0);
}

static void follow_commands(const struct world *now)
{
    struct world next = *now;
    if (start_join(&next, NO_SLOT))
        search_reach(&next, "add a blank disk", 0);
    for_each_bit (disk, now->root.is.members) {
        follow_command(*now, start_add_again, disk, "add");
        follow_command(*now, start_remove, disk, "remove");
        follow_command(*now, start_join, disk, "replace by a blank disk");
    }
    follow_repair(*now, 0);
    follow_repair(*now, (uint64_t)(now->truth.away & ~now->root.is.leaving));
    follow_write(*now);
}

/* ---- The search ---- */

static void follow_events(const void *state)
{
    follow_faults(state);
    if (is_idle(state))
        follow_commands(state);
}

static void check(const void *state)
{
    struct world world = *(const struct world *)state;
    small_root_check(&world.root);
    if (is_idle(&world))
        check_recovery(&world);
    else if (world.run.has_taken[STEP_RETIRE] || world.run.has_taken[STEP_ADMIT])
        finish_run(&world); /* only these two steps repeat, so any endless run comes by here */
}

size_t enumerate_worlds(unsigned disks, unsigned parity, unsigned most_events)
{
    static const struct model model = {
        .state_bytes = sizeof(struct world),
        .key = world_key,
        .follow_steps = follow_steps,
        .follow_events = follow_events,
        .check = check,
        .print = world_print,
    };
    struct world start = world_new(disks, parity);
    return search_run(&model, &start, most_events);
}
