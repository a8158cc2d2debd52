/* membership.c: disks that leave and return, quorum, and disks that are not the pool's. */
#include <errno.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

/* All the other drives come back. */
static void take_away(struct world *world, bay_set away)
{
    EACH_BAY (bay, world->listed) {
        enum presence absence = rng_one_in(&world->rng, 2) ? BAY_GONE : BAY_UNMOUNTED;
        world->machine->bays[bay].presence = away & BAY(bay) ? absence : BAY_MOUNTED;
    }
}

static void stop_or_crash(struct world *world)
{
    if (rng_one_in(&world->rng, 2))
        world_stop(world);
    else
        world_crash(world);
}

/* Gives a new world some files, closes it and returns it. */
static struct world *with_files(struct world *world)
{
    world_start(world);
    workload_run(world, 15);
    world_stop(world);
    return world;
}

/* Either half of such a pool has all the data, but neither has a majority. */
static struct world *new_world_of_two_halves(uint64_t seed, unsigned half)
{
    return with_files(world_new(seed, 2 * half, &(struct pool_shape){.parity = half}));
}

void newest_state_wins_over_stale_disks(uint64_t seed)
{
    struct world *world = with_files(world_new_any_shape(seed, 3 + (unsigned)(seed % 5)));
    struct rng *rng = &world->rng;
    unsigned minority = (bay_count(world->listed) - 1) / 2;
    world->crash_odds = 40;
    for (unsigned round = 0; round < 3; round++) {
        /* Each round takes away a minority of the disks that may be lost, so that different ones
         * fall behind. */
        world_count_most_disks_lost(world);
        unsigned count = rng_between(rng, 1, minority);
        bay_set away = bay_choose(rng, world->counted_lost, count);
        take_away(world, away);
        world->machine->events = 0;
        world_start(world);
        require(machine_saw_event(world->machine, EVENT_DISK_MISSING),
                "a missing disk is not reported");
        workload_run(world, 10);
        bool returns_while_open = rng_one_in(rng, 4);
        if (!returns_while_open)
            stop_or_crash(world);
        take_away(world, 0);
        if (!returns_while_open) {
            world_start(world);
            EACH_BAY (bay, away)
                require(world_disk(world, bay)->state == DISK_STALE,
                        "a disk that was away is not called stale");
        }
        if (returns_while_open || rng_one_in(rng, 2))
            require_full_repair(world);
        workload_run(world, 3);
        stop_or_crash(world);
    }
    world_free(world);
}

void minority_is_read_only(uint64_t seed)
{
    unsigned half = 1 + (unsigned)(seed % MAX_PARITY);
    struct world *world = new_world_of_two_halves(seed, half);
    bay_set one = bay_choose(&world->rng, world->listed, half);
    uint64_t changes = world->machine->changes;
    for (unsigned round = 0; round < 2; round++) {
        take_away(world, round == 0 ? world->listed & ~one : one);
        world_open(world, POOL_WRITE);
        const struct pool_status *status = world_status(world);
        require(!status->writable && status->read_only_reason[0],
                "half a pool opens for writing, or does not say why not");
        world_verify(world);
        uint64_t inode;
        int error = workload_create(world, "new", &inode);
        require(error == -EROFS, "half a pool takes a new file");
        struct scrub_options options = {.repair = true};
        struct scrub_report report;
        upkeep_scrub(world->upkeep, &options, &report, &last_problem);
        world_stop(world);
        require(world->machine->changes == changes, "half a pool changes a disk");
    }
    take_away(world, 0);
    world_start(world);
    require(world_status(world)->state == POOL_HEALTHY, "the halves together are not healthy");
    world_free(world);
}

static void write_without(struct world *world, bay_set away)
{
    take_away(world, away);
    world->counted_lost = away;
    unsigned openings = rng_between(&world->rng, 1, 3);
    for (unsigned i = 0; i < openings; i++) {
        world_start(world);
        workload_store(world, 5000);
        workload_run(world, rng_below(&world->rng, 12));
        world_sync(world);
        stop_or_crash(world);
    }
}

static bool names_one_of(const char *text, bay_set bays)
{
    EACH_BAY (bay, bays)
        if (strstr(text, bay_path(bay)))
            return true;
    return false;
}

void halves_written_apart_are_refused(uint64_t seed)
{
    unsigned half = 1 + (unsigned)(seed % MAX_PARITY);
    struct world *world = new_world_of_two_halves(seed, half);
    bay_set kept = bay_choose(&world->rng, world->listed, half);
    bay_set other = world->listed & ~kept;

    /* Each half is written in a world of its own, and then the drives are brought together. */
    struct world *apart = world_after(world, OUTAGE_PROCESS);
    write_without(world, other);
    write_without(apart, kept);
    EACH_BAY (bay, other) {
        struct drive *drive = &world->machine->bays[bay].drive;
        drive_free(drive);
        *drive = drive_after(&apart->machine->bays[bay].drive, OUTAGE_PROCESS, &world->rng);
    }
    world_free(apart);

    take_away(world, 0);
    uint64_t changes = world->machine->changes;
    int error;
    if (rng_one_in(&world->rng, 2))
        error = world_try_open_degraded(world);
    else
        error = world_try_open(world, POOL_WRITE);
    require(error, "halves that were written apart open together");
    require(names_one_of(last_problem.text, kept) && names_one_of(last_problem.text, other),
            "the refusal does not name both halves: %s", last_problem.text);
    require(world->machine->changes == changes, "the refusal changes a disk");

    /* The way out is to empty one half and rebuild it from the other. */
    EACH_BAY (bay, other)
        machine_insert(world->machine, bay, world->drive_bytes);
    world_open(world, POOL_WRITE_LATER);
    require_full_repair(world);
    require_survives_loss(world);
    world_free(world);
}

/* In place of one disk, puts a bare mount point, another pool's disk or somebody's files. */
static void plant_foreign_disk(struct world *world, unsigned index)
{
    struct bay *bay = &world->machine->bays[index];
    switch (rng_below(&world->rng, 3)) {
    case 0:
        bay->presence = BAY_UNMOUNTED;
        return;
    case 1: {
        uint64_t seed = rng_next(&world->rng);
        struct world *other = with_files(world_new_random(seed));
        drive_free(&bay->drive);
        bay->drive = drive_after(&other->machine->bays[0].drive, OUTAGE_PROCESS, &world->rng);
        world_free(other);
        break;
    }
    default:
        machine_insert(world->machine, index, world->drive_bytes);
        int error = drive_make(&bay->drive, "holiday.jpg", NODE_FILE);
        require(!error, "cannot plant a file");
    }
    bay->untouchable = true;
}

/* The machine itself fails the test at the first change to the system disk or a foreign one. */
void foreign_disks_are_never_written(uint64_t seed)
{
    struct world *world = with_files(world_new_any_shape(seed, 3 + (unsigned)(seed % 4)));
    unsigned bay = bay_choose_one(&world->rng, world->listed);
    if (seed % 3 == 0) {
        world_start(world);
        world->machine->bays[bay].presence = BAY_UNMOUNTED;
        workload_run(world, 15);
        repair_pool(world);
        world_stop(world);
    } else {
        plant_foreign_disk(world, bay);
    }
    world->counted_lost = BAY(bay);
    /* Twice, as the first opening may have recorded what it saw. */
    for (unsigned round = 0; round < 2; round++) {
        int error = world_try_open(world, POOL_WRITE);
        if (error) {
            require(names_one_of(last_problem.text, BAY(bay)), "the foreign disk is not named: %s",
                    last_problem.text);
            break;
        }
        workload_run(world, 10);
        struct scrub_report report = repair_pool(world);
        require(report.missing_disks == 1 && !report.rebuilt_disks,
                "a foreign disk counts as a member");
        world_stop(world);
    }
    machine_insert(world->machine, bay, world->drive_bytes);
    world_start(world);
    require_full_repair(world);
    require_survives_loss(world);
    world_free(world);
}
