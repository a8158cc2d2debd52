/* crash_images.c: the first and third promises, checked at one instant of a run. */
#include "tests/sim/crash_images.h"

#include <errno.h>

#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"

enum outage random_power_cut(struct rng *rng)
{
    return (enum outage)rng_between(rng, OUTAGE_DROPS_ALL, OUTAGE_BY_SECTOR);
}

void crash_images_maybe_take(struct world *world)
{
    struct rng *rng = &world->rng;
    if (!rng_one_in(rng, world->crash_odds))
        return;
    bool recovers = rng_one_in(rng, world->recovery_odds);
    bool killed = recovers && rng_one_in(rng, 2);
    totals.kills += killed;
    totals.power_cuts += !killed;
    enum outage outage = killed ? OUTAGE_PROCESS : random_power_cut(rng);
    trace(2, "  cut %zu is taken, of kind %d", world->cut_count, outage);
    world->cuts = sim_resize(world->cuts, (world->cut_count + 1) * sizeof *world->cuts);
    world->cuts[world->cut_count++] =
        (struct cut){machine_after(world->machine, outage, rng_next(rng)), recovers};
}

static void lose_disk(struct world *world, unsigned index)
{
    struct bay *bay = &world->machine->bays[index];
    switch (rng_below(&world->rng, 4)) {
    case 0:
        bay->presence = BAY_GONE;
        break;
    case 1:
        bay->presence = BAY_UNMOUNTED;
        break;
    case 2:
        bay->fault = (struct fault){CALLS_ALL, rng_below(&world->rng, 30), UINT_MAX, EIO};
        break;
    default:
        machine_insert(world->machine, index, world->drive_bytes);
    }
}

/* Spends the allowance of sectors, and writes off as many disks as the parity allows. */
static void spend_allowance(struct world *world)
{
    world->counted_lost |= bay_choose(&world->rng, world->listed & ~world->counted_lost,
                                      world->parity - bay_count(world->counted_lost));
    trace(1, "losing bays %#x", world->counted_lost);
    if (!world->has_bad_sectors)
        damage_pairs(world->machine, world->listed & ~world->counted_lost,
                     rng_one_in(&world->rng, 4), &world->rng);
    world->has_bad_sectors = true;
}

static void require_readable(struct world *world)
{
    uint64_t changes = world->machine->changes;
    world_open(world, POOL_READ, false);
    world_verify(world);
    world_stop(world);
    require(world->machine->changes == changes, "a pool opened for reading changes a disk");
}

static void require_readable_after_loss(struct world *world)
{
    spend_allowance(world);
    EACH_BAY (bay, world->counted_lost)
        lose_disk(world, bay);
    if (rng_one_in(&world->rng, 8)) {
        world_open(world, POOL_WRITE, true);
        world_verify(world);
    } else {
        require_readable(world);
    }
}

void require_survives_loss(struct world *world)
{
    struct world *copy = world_after(world, random_power_cut(&world->rng));
    require_readable_after_loss(copy);
    world_free(copy);
}

static void recover(struct world *world)
{
    if (world->job.kind == JOB_NONE && rng_one_in(&world->rng, 2)) {
        trace(1, "recovery, onto blank disks");
        spend_allowance(world);
        EACH_BAY (bay, world->counted_lost)
            machine_insert(world->machine, bay, world->drive_bytes);
        world_open(world, POOL_WRITE_LATER, false);
        struct model *found = world_verify(world);
        require_full_repair(world);
        world_keep_only(world, found);
    } else {
        trace(1, "recovery");
        world_start(world);
        if (world->job.kind != JOB_NONE)
            job_finish(world);
        workload_run(world, 2);
        require_full_repair(world);
    }
    world_stop(world);
    require_survives_loss(world);
}

static void check_cut(struct world *world, struct cut cut)
{
    struct world *after = world_fork(world, cut.machine);
    require_readable(after);
    if (cut.recovers) {
        struct world *recovering = world_after(after, OUTAGE_PROCESS);
        uint64_t cuts_before = totals.power_cuts;
        recovering->crash_odds = world->crash_odds;
        recover(recovering);
        world_free(recovering);
        totals.cuts_in_recovery += totals.power_cuts - cuts_before;
    }
    require_readable_after_loss(after);
    world_free(after);
}

void crash_images_check(struct world *world)
{
    bool was_paused = heap_pause(true);
    for (size_t i = 0; i < world->cut_count; i++) {
        trace(1, "{ checking cut %zu of %zu", i, world->cut_count);
        check_cut(world, world->cuts[i]);
        trace(1, "}");
    }
    world->cut_count = 0;
    heap_pause(was_paused);
}
