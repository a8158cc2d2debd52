/* margin_ending.c: what follows the random steps of a history. */
#include <errno.h>

#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/margin.h"
#include "tests/sim/workload.h"

/* ---- The way back to health ---- */

static void bring_all_back(struct world *world)
{
    harm_end_faults(world, ALL_BAYS);
    EACH_BAY (bay, ALL_BAYS) {
        if (!world->machine->bays[bay].drive.top)
            continue;
        world->machine->bays[bay].presence = BAY_MOUNTED;
        world->listed |= BAY(bay);
    }
}

/* A repair rebuilds a member only onto an empty drive, and asks the user to empty one that has lost
 * its labels or has gone back to being a former member. */
static void empty_all_but_the_members(struct world *world)
{
    /* This settles which root is the newest, and so who the members are. */
    world_crash(world);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    EACH_BAY (bay, world->listed & ~truth->members)
        machine_insert(world->machine, bay, world->drive_bytes);
    oracle_free(truth);
}

/* Returns the bays at whose paths status shows a member in one of those states. */
static bay_set bays_in_state(const struct pool_status *status, unsigned states)
{
    bay_set bays = 0;
    for (unsigned i = 0; i < status->disk_count; i++)
        if (states & (1U << status->disks[i].state))
            bays |= BAY(bay_at(status->disks[i].path));
    return bays;
}

/* Returns a missing member whose emptied drive has been added as another disk, or else NULL. No
 * repair can rebuild such a member, so it needs a drive of its own. */
static const struct disk_status *displaced_member(const struct pool_status *status)
{
    bay_set taken = bays_in_state(status, ~(1U << DISK_MISSING));
    for (unsigned i = 0; i < status->disk_count; i++) {
        const struct disk_status *disk = &status->disks[i];
        if (disk->state == DISK_MISSING && !disk->leaving && (taken & BAY(bay_at(disk->path))))
            return disk;
    }
    return NULL;
}

static unsigned bay_of_disk(const struct pool_status *status, uint64_t id)
{
    for (unsigned i = 0; i < status->disk_count; i++)
        if (status->disks[i].id == id)
            return bay_at(status->disks[i].path);
    fail("status names a successor that is not a member");
}

/* Returns the command that finishes one of the jobs that status shows, or JOB_NONE. */
static struct job unfinished_job(const struct pool_status *status)
{
    for (unsigned i = 0; i < status->disk_count; i++) {
        const struct disk_status *disk = &status->disks[i];
        struct job job = {
            .kind = JOB_REMOVE, .old_bay = bay_at(disk->path), .old_disk_id = disk->id};
        if (disk->successor_id != 0) {
            job.kind = JOB_REPLACE;
            job.new_bay = bay_of_disk(status, disk->successor_id);
        }
        if (disk->leaving)
            return job;
    }
    if (status->can_lose_disks < status->shape.parity)
        return (struct job){.kind = JOB_RESHAPE, .shape = status->shape};
    return (struct job){.kind = JOB_NONE};
}

static void action_finish_a_job(struct trial *trial)
{
    struct world *world = trial->world;
    const struct pool_status *status = world_status(world);
    const struct disk_status *displaced = displaced_member(status);
    if (displaced) {
        unsigned bay = bay_choose_one(&world->rng, ALL_BAYS & ~bays_in_state(status, UINT_MAX));
        /* The pool may have a listed drive open, so only an empty bay gets a new one. */
        if (!world->machine->bays[bay].drive.top)
            world_insert(world, bay);
        world->job =
            (struct job){.kind = JOB_REPLACE, .old_disk_id = displaced->id, .new_bay = bay};
    } else {
        world->job = unfinished_job(status);
    }
    if (world->job.kind == JOB_NONE)
        return;
    int error = job_try(world);
    require(!error, "no way back: job %d does not finish: %s", world->job.kind, last_problem.text);
}

static void action_require_health(struct trial *trial)
{
    struct world *world = trial->world;
    const struct pool_status *status = world_status(world);
    struct truth *truth = oracle_examine(world->machine, bays_present(world), VIEW_STORED);
    int margin = oracle_margin(truth, ALL_BAYS, SPARE_SECTORS);
    require(status->writable && status->state == POOL_HEALTHY && margin >= (int)truth->parity,
            "no way back: the pool ends %s in state %d, with a margin of %d at parity %u",
            status->writable ? "writable" : "read-only", status->state, margin, truth->parity);
    oracle_free(truth);
}

void ending_require_way_back(struct trial *trial)
{
    trial_stop_pool(trial);
    trace(1, "every disk comes back");
    bring_all_back(trial->world);
    trial->troubled = 0;
    judge_files(trial);
    empty_all_but_the_members(trial->world);
    /* A repair that finishes an interrupted one does not read everything. */
    if (trial->repair_is_unfinished)
        trial_play_calm_step(trial, action_repair, AS_COMMAND);
    trial_play_calm_step(trial, action_repair, AS_COMMAND);
    for (unsigned jobs = 0; !trial->is_split; jobs++) {
        require(jobs < BAYS, "no way back: jobs succeed, and yet stay unfinished");
        trial_play_calm_step(trial, action_finish_a_job, AS_COMMAND);
        if (trial->world->job.kind == JOB_NONE)
            break;
    }
    trial_play_calm_step(trial, action_require_health, AS_MOUNT);
    if (trial->world->pool)
        world_stop(trial->world);
}

/* ---- A rebuild on the stale side ---- */

static void mount_only(struct world *world, bay_set bays)
{
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].presence = bays & BAY(bay) ? BAY_MOUNTED : BAY_GONE;
}

/* Harm never leaves only stale disks, as nothing could then be judged. This does so once, on a
 * healthy pool: a file is synced without a minority, and that minority then replaces all the other
 * disks. When those come back, the file must be there or the opening must be refused. */
void ending_replace_from_stale_minority(struct trial *trial)
{
    struct world *world = trial->world;
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    unsigned fewest = truth->member_count - truth->parity;
    if (2 * fewest > truth->member_count) {
        oracle_free(truth);
        return;
    }
    bay_set stale = bay_choose(&world->rng, truth->members, fewest);
    trace(1, "bays %#x miss a sync, and then replace the others", stale);
    world->listed = truth->members;
    mount_only(world, ~stale);
    world_open_degraded(world);
    workload_store(world, 20000);
    world_stop(world);

    mount_only(world, stale);
    EACH_BAY (bay, truth->members & ~stale) {
        world->job =
            (struct job){.kind = JOB_REPLACE, .old_bay = bay, .old_disk_id = truth->disk_ids[bay]};
        world->job.new_bay = bay_choose_one(&world->rng, ALL_BAYS & ~world->listed);
        world_insert(world, world->job.new_bay);
        world_open(world, POOL_WRITE_LATER);
        job_try(world);
        world_try_close(world);
    }
    oracle_free(truth);

    mount_only(world, ALL_BAYS);
    int error = world_try_open(world, POOL_READ);
    require(error == -ENOTUNIQ || (!error && compare_reads_whole(world->pool, world_model(world))),
            "hidden: a replace without a majority drops a synced file, and the opening gives %d",
            error);
}
