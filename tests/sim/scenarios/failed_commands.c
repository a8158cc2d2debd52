/* failed_commands.c: a damaged pool goes through a series of commands that fail or are interrupted,
 * with no repair in between. It must lose nothing, and must not call itself healthy while it knows
 * of damage. */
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

/* How and when the command of one round is interrupted. */
struct plan {
    struct world *world;
    enum interruption interruption;
    unsigned changes_left;    /* to a drive, until the interruption; 0 once it has happened */
    struct machine *survivor; /* what a kill or a power cut has left, if there was one */
};

/* The old machine runs on until the command returns, but nothing that it does matters any more. */
static void crash(struct plan *plan, enum outage outage)
{
    uint64_t seed = rng_next(&plan->world->rng);
    plan->survivor = machine_after(plan->world->machine, outage, seed);
    trace_mute();
}

static void interrupt_when_due(void *context)
{
    struct plan *plan = context;
    if (plan->changes_left == 0)
        return;
    plan->changes_left--;
    if (plan->changes_left > 0)
        return;
    trace(1, "interruption %d", plan->interruption);
    switch (plan->interruption) {
    case UNINTERRUPTED:
        break;
    case CANCELLED:
        (void)upkeep_cancel(plan->world->upkeep);
        break;
    case KILLED:
        totals.kills++;
        crash(plan, OUTAGE_PROCESS);
        break;
    case POWER_CUT:
        totals.power_cuts++;
        crash(plan, random_power_cut(&plan->world->rng));
        break;
    }
}

/* All the other drives come back, and all faults end. */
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
        if (world_disk(world, bay))
            members |= BAY(bay);
    return members;
}

/* Unlike job_choose, this may choose a job that the pool refuses. */
static void choose_any_job(struct world *world)
{
    struct rng *rng = &world->rng;
    bay_set members = members_of(world);
    bay_set free_bays = ALL_BAYS & ~world->listed;
    struct job *job = &world->job;
    *job = (struct job){0};
    job->kind = (enum job_kind)rng_between(rng, JOB_ADD, JOB_COMPACT);
    job->old_bay = bay_choose_one(rng, members);
    job->shape = random_shape(rng, bay_count(members));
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
    } else {
        int error = job_run(world, &report);
        if (!error)
            world->job.kind = JOB_NONE;
    }
}

/* Usually returns none, and at most a minority of the `disks` members. */
static bay_set choose_absent_disks(struct world *world, unsigned disks)
{
    struct rng *rng = &world->rng;
    if (!rng_one_in(rng, 3))
        return 0;
    unsigned minority = (disks - 1) / 2;
    unsigned count = rng_between(rng, 0, minority);
    return bay_choose(rng, world->listed, count);
}

/* Leaves a majority working, because a rebuild goes on without one and could split the pool. */
static void make_some_drives_fail(struct world *world, bay_set away)
{
    struct rng *rng = &world->rng;
    bay_set members = members_of(world);
    unsigned count = rng_below(rng, 4);
    bay_set failing = bay_choose(rng, world->listed, count);
    bay_set working = 0;
    EACH_BAY (bay, members & ~away)
        if (world_disk(world, bay)->state != DISK_MISSING)
            working |= BAY(bay);
    if (2 * bay_count(working & ~failing) <= bay_count(members))
        return;
    EACH_BAY (bay, failing)
        world->machine->bays[bay].fault = random_error(rng);
}

/* Early interruptions are the most likely, since many commands are short. */
static struct plan plan_interruption(struct world *world, unsigned disks)
{
    struct rng *rng = &world->rng;
    struct plan plan = {.world = world};
    plan.interruption = (enum interruption)rng_between(rng, UNINTERRUPTED, POWER_CUT);
    unsigned latest = rng_between(rng, 1, 80 * disks);
    plan.changes_left = rng_between(rng, 1, latest);
    return plan;
}

/* Runs one command, and leaves the pool closed. Returns the world to go on with, which is a new
 * one after a crash. */
static struct world *play_round(struct world *world, unsigned disks)
{
    struct rng *rng = &world->rng;
    bay_set away = choose_absent_disks(world, disks);
    trace(1, "round with bays %#x away", away);
    take_away(world, away);
    enum pool_access access = rng_one_in(rng, 2) ? POOL_WRITE : POOL_WRITE_LATER;
    int error = world_try_open(world, access);
    if (error)
        return world;
    /* An unfinished job is usually tried again, and sometimes abandoned for another. */
    if (world->job.kind == JOB_NONE || rng_one_in(rng, 3))
        choose_any_job(world);
    make_some_drives_fail(world, away);

    struct plan plan = plan_interruption(world, disks);
    world->machine->before_change = interrupt_when_due;
    world->machine->before_change_context = &plan;
    /* Reads repair the damage that they meet, and so can be interrupted too. */
    if (rng_one_in(rng, 4))
        compare_contents(world->pool, world_model(world), MAY_GIVE_EIO);
    run_any_command(world);
    world->machine->before_change = NULL;
    if (!plan.survivor) {
        world_try_stop(world);
        return world;
    }
    trace_unmute();
    struct world *next = world_fork(world, plan.survivor);
    world_free(world);
    return next;
}

/* What the pool looked like after the last round. */
struct observation {
    bay_set members;
    unsigned parity;
    bool healthy;
};

/* Examines a copy that has lost power and has every disk back. A pool may call itself healthy in
 * spite of damage only if no check has yet found that damage. */
static struct observation require_nothing_lost_or_hidden(struct world *world, bool damage_is_known)
{
    take_away(world, 0);
    enum outage outage = random_power_cut(&world->rng);
    struct world *copy = world_after(world, outage);
    totals.power_cuts++;
    world_open(copy, POOL_READ);
    world_verify(copy);
    struct observation seen = {.members = members_of(copy),
                               .parity = world_status(copy)->shape.parity};
    copy->listed = seen.members;
    world_stop(copy);
    int error = world_try_open(copy, POOL_WRITE);
    if (!error && world_status(copy)->state == POOL_HEALTHY) {
        struct scrub_report report = check_pool(copy);
        seen.healthy = !report.bad_sectors && !report.damage_remains;
        require(seen.healthy || !damage_is_known,
                "a pool that is called healthy has %" PRIu64 " bad sectors", report.bad_sectors);
    }
    world_free(copy);
    return seen;
}

/* Does as much damage to a sound pool as it promises to survive. Returns whether a check has then
 * found the damage and recorded it. */
static bool damage_to_the_limit(struct world *world, struct observation seen)
{
    struct rng *rng = &world->rng;
    world_open(world, POOL_WRITE);
    workload_store(world, 40000);
    workload_run(world, 5);
    struct scrub_report report = repair_pool(world);
    require(!report.damage_remains, "a repair leaves damage in a sound pool");
    world_stop(world);

    bay_set damaged = bay_choose(rng, seen.members, seen.parity);
    damage_at_random(world->machine, damaged, FILES_PAGES | FILES_SHARDS, 12, rng);
    if (rng_one_in(rng, 4))
        machine_insert(world->machine, bay_choose_one(rng, damaged), world->drive_bytes);
    if (rng_one_in(rng, 2))
        damage_every_pair(world->machine, seen.members, rng);
    if (rng_one_in(rng, 3))
        return false;
    world_open(world, POOL_WRITE);
    bool recorded = world_status(world)->writable;
    check_pool(world);
    world_stop(world);
    return recorded;
}

static void require_return_to_health(struct world *world)
{
    world_open(world, POOL_WRITE_LATER);
    repair_pool(world);
    /* A repair does not rebuild a disk that is being removed. */
    EACH_BAY (bay, world->listed) {
        const struct disk_status *disk = world_disk(world, bay);
        if (!disk || !disk->leaving)
            continue;
        world->job = (struct job){.kind = JOB_REMOVE, .old_bay = bay, .old_disk_id = disk->id};
        int error = job_try(world);
        require(!error, "a removal does not finish: %s", last_problem.text);
    }
    /* Nor does it finish a reshape. */
    world->job = (struct job){.kind = JOB_RESHAPE, .shape = world_status(world)->shape};
    if (world_status(world)->can_lose_disks < world->job.shape.parity) {
        int error = job_try(world);
        require(!error, "a reshape does not finish: %s", last_problem.text);
    }
    world->listed = members_of(world);
    world_crash(world);
    world_start(world);
    struct scrub_report report = check_pool(world);
    require(!report.bad_sectors && !report.damage_remains &&
                world_status(world)->state == POOL_HEALTHY,
            "a repair with every disk at hand leaves damage");
}

void failed_commands_lose_and_hide_nothing(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world_start(world);
    workload_run(world, 20);
    world_stop(world);
    struct observation seen = {.members = world->listed, .parity = world->parity, .healthy = true};
    bool damage_is_known = true;
    for (unsigned round = 0; round < ROUNDS; round++) {
        if (seen.healthy)
            damage_is_known = damage_to_the_limit(world, seen);
        world = play_round(world, bay_count(seen.members));
        seen = require_nothing_lost_or_hidden(world, damage_is_known);
    }

    require_return_to_health(world);
    world_free(world);
}
