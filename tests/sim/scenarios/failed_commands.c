/* failed_commands.c: a damaged pool goes from one troubled command to the next, with no repair
 * between them to put things right. */
#include <inttypes.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

enum {
    ROUNDS = 10
};

enum interruption {
    UNINTERRUPTED,
    CANCELLED,
    KILLED,
    POWER_CUT
};

struct mishap {
    struct world *world;
    enum interruption interruption;
    unsigned changes_left;
    struct machine *left_behind;
};

static void interrupt_when_due(void *context)
{
    struct mishap *mishap = context;
    struct world *world = mishap->world;
    if (mishap->changes_left == 0 || --mishap->changes_left)
        return;
    trace(1, "interruption %d", mishap->interruption);
    if (mishap->interruption == CANCELLED) {
        (void)upkeep_cancel(world->upkeep);
    } else if (mishap->interruption != UNINTERRUPTED) {
        enum outage outage =
            mishap->interruption == KILLED ? OUTAGE_PROCESS : random_power_cut(&world->rng);
        mishap->left_behind = machine_after(world->machine, outage, rng_next(&world->rng));
        totals.kills += mishap->interruption == KILLED;
        totals.power_cuts += mishap->interruption == POWER_CUT;
        trace_mute(true);
    }
}

static void take_away(struct world *world, bay_set away)
{
    EACH_BAY (bay, world->listed) {
        world->machine->bays[bay].presence = away & BAY(bay) ? BAY_GONE : BAY_MOUNTED;
        world->machine->bays[bay].fault = (struct fault){0};
    }
}

static bay_set members_of(struct world *world)
{
    bay_set members = 0;
    EACH_BAY (bay, world->listed)
        members |= world_disk(world, bay) ? BAY(bay) : 0;
    return members;
}

/* The pool may well refuse it. */
static void choose_any_job(struct world *world)
{
    struct rng *rng = &world->rng;
    bay_set members = members_of(world), free_bays = (BAY(BAYS) - 1) & ~world->listed;
    struct job *job = &world->job;
    *job = (struct job){.kind = (enum job_kind)rng_between(rng, JOB_ADD, JOB_COMPACT),
                        .old_bay = bay_choose_one(rng, members),
                        .shape = random_shape(rng, bay_count(members))};
    job->old_disk_id = world_disk(world, job->old_bay)->id;
    if (job->kind != JOB_ADD && job->kind != JOB_REPLACE)
        return;
    if (!free_bays) {
        job->kind = JOB_REMOVE;
        return;
    }
    job->new_bay = bay_choose_one(rng, free_bays);
    world_insert(world, job->new_bay);
}

static void run_any_command(struct world *world)
{
    struct rng *rng = &world->rng;
    struct scrub_report report;
    if (rng_one_in(rng, 3)) {
        struct scrub_options options = {.repair = rng_one_in(rng, 2)};
        trace(1, options.repair ? "repair" : "check");
        int error = upkeep_scrub(world->upkeep, &options, &report, &last_problem);
        trace(1, "  gives %d %s", error, last_problem.text);
    } else if (job_run(world, &report) == 0) {
        world->job.kind = JOB_NONE;
    }
}

/* Returns the world that goes on, closed. */
static struct world *play_round(struct world *world, unsigned disks)
{
    struct rng *rng = &world->rng;
    bay_set away = rng_one_in(rng, 3)
                       ? bay_choose(rng, world->listed, rng_below(rng, 1 + (disks - 1) / 2))
                       : 0;
    trace(1, "round with bays %#x away", away);
    take_away(world, away);
    if (world_try_open(world, rng_one_in(rng, 2) ? POOL_WRITE : POOL_WRITE_LATER, false))
        return world;
    if (world->job.kind == JOB_NONE || rng_one_in(rng, 3))
        choose_any_job(world);
    /* A rebuild goes on without a majority, and may split a pool that has lost one. */
    bay_set members = members_of(world), struck = bay_choose(rng, world->listed, rng_below(rng, 4));
    bay_set working = members & ~away;
    EACH_BAY (bay, working)
        working &= world_disk(world, bay)->state == DISK_MISSING ? ~BAY(bay) : ~0U;
    if (2 * bay_count(working & ~struck) <= bay_count(members))
        struck = 0;
    EACH_BAY (bay, struck)
        world->machine->bays[bay].fault = random_error(rng);

    struct mishap mishap = {world, (enum interruption)rng_below(rng, POWER_CUT + 1),
                            .changes_left = 1 + rng_below(rng, 1 + rng_below(rng, 80 * disks))};
    world->machine->before_change = interrupt_when_due;
    world->machine->before_change_context = &mishap;
    /* A read repairs what it can. */
    if (rng_one_in(rng, 4))
        compare_contents(world->pool, world_model(world), MAY_GIVE_EIO);
    run_any_command(world);
    world->machine->before_change = NULL;
    if (!mishap.left_behind) {
        world_try_stop(world);
        return world;
    }
    trace_mute(false);
    struct world *next = world_fork(world, mishap.left_behind);
    world_free(world);
    return next;
}

/* What a world was last seen to be. */
struct sighting {
    bay_set members;
    unsigned parity;
    bool healthy;
};

/* Plays on a copy that has lost power, and has every disk back. Damage that no check has found may
 * lie in a pool that is called healthy. */
static struct sighting require_nothing_lost_or_hidden(struct world *world, bool damage_is_known)
{
    take_away(world, 0);
    struct world *copy = world_after(world, random_power_cut(&world->rng));
    totals.power_cuts++;
    world_open(copy, POOL_READ, false);
    world_verify(copy);
    struct sighting seen = {members_of(copy), world_status(copy)->shape.parity, false};
    copy->listed = seen.members;
    world_stop(copy);
    if (world_try_open(copy, POOL_WRITE, false) == 0 && world_status(copy)->state == POOL_HEALTHY) {
        struct scrub_report report = scrub(copy, false);
        seen.healthy = !report.bad_sectors && !report.damage_remains;
        require(seen.healthy || !damage_is_known,
                "a pool that is called healthy has %" PRIu64 " bad sectors", report.bad_sectors);
    }
    world_free(copy);
    return seen;
}

/* Spends all that the first promise allows a sound pool. Returns whether a check has found it. */
static bool do_damage(struct world *world, struct sighting seen)
{
    struct rng *rng = &world->rng;
    world_open(world, POOL_WRITE, false);
    workload_store(world, 40000);
    workload_run(world, 5);
    require(!scrub(world, true).damage_remains, "a repair leaves damage in a sound pool");
    world_stop(world);

    bay_set ruined = bay_choose(rng, seen.members, seen.parity);
    damage_at_random(world->machine, ruined, FILES_PAGES | FILES_SHARDS, 12, rng);
    if (rng_one_in(rng, 4))
        machine_insert(world->machine, bay_choose_one(rng, ruined), world->drive_bytes);
    if (rng_one_in(rng, 2))
        damage_pairs(world->machine, seen.members, false, rng);
    if (rng_one_in(rng, 3))
        return false;
    world_open(world, POOL_WRITE, false);
    bool recorded = world_status(world)->writable;
    scrub(world, false);
    world_stop(world);
    return recorded;
}

static void require_way_back(struct world *world)
{
    world_open(world, POOL_WRITE_LATER, false);
    scrub(world, true);
    /* A repair does not rebuild a disk that is being removed. */
    EACH_BAY (bay, world->listed) {
        const struct disk_status *disk = world_disk(world, bay);
        if (!disk || !disk->leaving)
            continue;
        world->job = (struct job){JOB_REMOVE, .old_bay = bay, .old_disk_id = disk->id};
        require(job_try(world) == 0, "a removal does not finish: %s", last_problem.text);
    }
    /* Nor does it finish a reshape. */
    world->job = (struct job){JOB_RESHAPE, .shape = world_status(world)->shape};
    if (world_status(world)->can_lose_disks < world->job.shape.parity)
        require(job_try(world) == 0, "a reshape does not finish: %s", last_problem.text);
    world->listed = members_of(world);
    world_crash(world);
    world_start(world);
    struct scrub_report report = scrub(world, false);
    require(!report.bad_sectors && !report.damage_remains &&
                world_status(world)->state == POOL_HEALTHY,
            "a repair with every disk at hand leaves damage");
}

void failed_commands_lose_and_hide_nothing(uint64_t seed)
{
    struct world *world = world_new(seed, 0, NULL);
    world_start(world);
    workload_run(world, 20);
    world_stop(world);
    struct sighting seen = {world->listed, world->parity, true};
    bool damage_is_known = true;
    for (unsigned round = 0; round < ROUNDS; round++) {
        if (seen.healthy)
            damage_is_known = do_damage(world, seen);
        world = play_round(world, bay_count(seen.members));
        seen = require_nothing_lost_or_hidden(world, damage_is_known);
    }

    require_way_back(world);
    world_free(world);
}
