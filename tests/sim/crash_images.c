/* crash_images.c: checks, for one instant, that a power cut leaves a whole commit, and that this
 * commit survives the loss of `parity` disks and two more sectors. */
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
    struct crash_image image = {.test_recovery = rng_one_in(rng, world->recovery_odds)};

    /* A kill loses nothing by itself. It matters only if the power then fails during recovery. */
    enum outage outage;
    if (image.test_recovery && rng_one_in(rng, 2)) {
        outage = OUTAGE_PROCESS;
        totals.kills++;
    } else {
        outage = random_power_cut(rng);
        totals.power_cuts++;
    }
    trace(2, "  crash image %zu is taken, of kind %d", world->image_count, outage);
    image.machine = machine_after(world->machine, outage, rng_next(rng));
    world->images = sim_resize(world->images, (world->image_count + 1) * sizeof image);
    world->images[world->image_count++] = image;
}

/* The disk vanishes, fails to mount, dies after a few calls, or gives way to a blank one. */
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
        bay->fault = permanent_fault(CALLS_ALL, EIO);
        bay->fault.skip = rng_below(&world->rng, 30);
        break;
    default:
        machine_insert(world->machine, index, world->drive_bytes);
    }
}

/* Counts as many disks lost as the parity allows, and damages sectors on the others unless the
 * world already has bad ones. The caller decides what becomes of the lost disks. */
static void choose_worst_allowed_loss(struct world *world)
{
    world_count_most_disks_lost(world);
    trace(1, "losing bays %#x", world->counted_lost);
    if (world->has_bad_sectors)
        return;
    bay_set survivors = world->listed & ~world->counted_lost;
    if (rng_one_in(&world->rng, 4))
        damage_one_pair(world->machine, survivors, &world->rng);
    else
        damage_every_pair(world->machine, survivors, &world->rng);
    world->has_bad_sectors = true;
}

static void require_readable(struct world *world)
{
    uint64_t changes = world->machine->changes;
    world_open(world, POOL_READ);
    world_verify(world);
    world_stop(world);
    require(world->machine->changes == changes, "a pool opened for reading changes a disk");
}

static void require_readable_after_loss(struct world *world)
{
    choose_worst_allowed_loss(world);
    EACH_BAY (bay, world->counted_lost)
        lose_disk(world, bay);
    if (rng_one_in(&world->rng, 8)) {
        world_open_degraded(world);
        world_verify(world);
    } else {
        require_readable(world);
    }
}

void require_survives_loss(struct world *world)
{
    enum outage outage = random_power_cut(&world->rng);
    struct world *copy = world_after(world, outage);
    require_readable_after_loss(copy);
    world_free(copy);
}

static void recover_onto_blank_disks(struct world *world)
{
    trace(1, "recovery, onto blank disks");
    choose_worst_allowed_loss(world);
    EACH_BAY (bay, world->counted_lost)
        machine_insert(world->machine, bay, world->drive_bytes);
    world_open(world, POOL_WRITE_LATER);
    struct model *found = world_verify(world);
    require_full_repair(world);
    world_keep_only(world, found);
}

static void recover_and_carry_on(struct world *world)
{
    trace(1, "recovery");
    world_start(world);
    if (world->job.kind != JOB_NONE)
        job_finish(world);
    workload_run(world, 2);
    require_full_repair(world);
}

/* Brings a copy of `crashed` back to health, and takes crash images of that too. */
static void require_recovery(struct world *crashed, unsigned crash_odds)
{
    struct world *world = world_after(crashed, OUTAGE_PROCESS);
    uint64_t power_cuts_before = totals.power_cuts;
    world->crash_odds = crash_odds;
    if (world->job.kind == JOB_NONE && rng_one_in(&world->rng, 2))
        recover_onto_blank_disks(world);
    else
        recover_and_carry_on(world);
    world_stop(world);
    require_survives_loss(world);
    world_free(world);
    totals.power_cuts_in_recovery += totals.power_cuts - power_cuts_before;
}

static void check_image(struct world *world, struct crash_image image)
{
    struct world *crashed = world_fork(world, image.machine);
    require_readable(crashed);
    if (image.test_recovery)
        require_recovery(crashed, world->crash_odds);
    require_readable_after_loss(crashed);
    world_free(crashed);
}

void crash_images_check(struct world *world)
{
    /* Failed allocations are meant for the world that goes on, not for its copies. */
    heap_suspend_failures();
    for (size_t i = 0; i < world->image_count; i++) {
        trace(1, "{ checking crash image %zu of %zu", i, world->image_count);
        check_image(world, world->images[i]);
        trace(1, "}");
    }
    world->image_count = 0;
    heap_resume_failures();
}
