/* margin_actions.c: the writes and commands of a step. They are aimed at disks that are in trouble
 * or in the middle of a change, because that is where one command can undo another's care. */
#include <errno.h>
#include <stdio.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/margin.h"
#include "tests/sim/workload.h"

enum {
    FILE_NAMES = 5,
    MOST_ATTEMPTS = 3,
    MOST_MEMBERS = 7 /* No disk is added to a pool that has this many. */
};

/* ---- Files ---- */

static int change_one_file(struct world *world)
{
    static const unsigned longest[] = {300, 9000, 60000, 60000, 250000};
    struct rng *rng = &world->rng;
    char name[8];
    snprintf(name, sizeof name, "f%u", rng_below(rng, FILE_NAMES));
    const struct model_name *known = model_name(world_model(world), TOP_DIRECTORY, name);
    if (known && rng_one_in(rng, 5))
        return workload_unlink(world, TOP_DIRECTORY, name);

    uint64_t inode = known ? known->inode : 0;
    int error = known ? 0 : workload_create(world, name, &inode);
    if (error)
        return error;
    uint64_t offset = rng_below(rng, model_file(world_model(world), inode)->content->size / 2);
    unsigned limit = RNG_PICK(rng, longest);
    size_t length = rng_between(rng, 1, limit);
    return workload_write(world, inode, offset, length);
}

void action_write(struct trial *trial)
{
    struct world *world = trial->world;
    if (!world_status(world)->writable)
        return;
    trial->step.stores_new_data = true;
    unsigned changes = rng_between(&world->rng, 1, 3);
    for (unsigned i = 0; i < changes; i++)
        if (change_one_file(world) != 0)
            return;
}

/* Reads repair some of the damage that they meet. */
static void action_read(struct trial *trial)
{
    struct world *world = trial->world;
    trace(1, "read everything");
    compare_contents(world->pool, world_model(world), MAY_GIVE_EIO);
    pool_repair_unreadable(world->pool);
}

static void action_clean(struct trial *trial)
{
    int result = upkeep_clean_once(trial->world->upkeep);
    trace(1, "clean: %d", result);
}

static void action_heal(struct trial *trial)
{
    int result = heal_pool(trial->world);
    trace(1, "heal: %d", result);
    /* It may have gone on with a repair, and been interrupted in turn. */
    trial->step.has_interrupted_a_job = trial->step.survivor != NULL;
}

/* ---- Scrubs ---- */

static int scrub(struct trial *trial, struct scrub_options options)
{
    struct scrub_report report;
    trace(1, options.repair ? "repair" : "check");
    last_problem.text[0] = '\0';
    int error = upkeep_scrub(trial->world->upkeep, &options, &report, &last_problem);
    trace(1, "  gives %d %s", error, last_problem.text);
    return error;
}

void action_check(struct trial *trial)
{
    int error = scrub(trial, (struct scrub_options){.repair = false});
    trial->step.has_read_everything = !error;
}

void action_repair(struct trial *trial)
{
    int error = scrub(trial, (struct scrub_options){.repair = true});
    bool finished = !error && !trial->step.survivor && world_status(trial->world)->writable;
    trial->step.has_read_everything = finished && !trial->repair_is_unfinished;
    trial->repair_is_unfinished = !finished;
}

/* ---- Commands that change the disks ---- */

static void note_any_call_off(struct trial *trial)
{
    const struct job *job = &trial->world->job;
    const struct pool_status *status = world_status(trial->world);
    for (unsigned i = 0; i < status->disk_count; i++) {
        const struct disk_status *old = &status->disks[i];
        bool removes_new = job->kind == JOB_REMOVE && job->old_disk_id == old->successor_id;
        bool adds_old = job->kind == JOB_ADD && job->new_bay == bay_at(old->path);
        if (old->successor_id == 0 || !(removes_new || adds_old))
            continue;
        require(trial->call_off_count < MOST_CALL_OFFS, "too many replacements are called off");
        trial->call_offs[trial->call_off_count++] =
            (struct call_off){.old_id = old->id, .new_id = old->successor_id};
    }
}

void action_run_job(struct trial *trial)
{
    struct world *world = trial->world;
    const struct job *job = &world->job;
    if (job->kind == JOB_NONE)
        return;
    /* A command that names a disk brings it to the pool's notice, even if the list lacked it. */
    bool names_a_path = job->kind == JOB_ADD || job->kind == JOB_REPLACE;
    if (names_a_path && !(world->listed & BAY(job->new_bay))) {
        world->listed |= BAY(job->new_bay);
        trial->troubled |= BAY(job->new_bay);
    }
    note_any_call_off(trial);
    struct scrub_report report;
    int error = job_run(world, &report);
    trial->step.has_interrupted_a_job = error == -ECANCELED || trial->step.survivor;
}

typedef bool disk_test(const struct disk_status *disk);

static bool is_any(const struct disk_status *disk)
{
    return disk->id != 0;
}

static bool is_leaving(const struct disk_status *disk)
{
    return disk->leaving;
}

static bool is_unsettled(const struct disk_status *disk)
{
    return disk->leaving || disk->state != DISK_OK;
}

/* Returns NULL if no member passes the test. The result lasts until the next status. */
static const struct disk_status *choose_disk(struct world *world, disk_test *test)
{
    const struct pool_status *status = world_status(world);
    unsigned first = rng_below(&world->rng, status->disk_count);
    for (unsigned i = 0; i < status->disk_count; i++) {
        const struct disk_status *disk = &status->disks[(first + i) % status->disk_count];
        if (test(disk))
            return disk;
    }
    return NULL;
}

static struct job job_on_some_member(struct world *world, enum job_kind kind)
{
    const struct disk_status *disk = NULL;
    if (!rng_one_in(&world->rng, 3))
        disk = choose_disk(world, is_unsettled);
    if (!disk)
        disk = choose_disk(world, is_any);
    return (struct job){.kind = kind, .old_bay = bay_at(disk->path), .old_disk_id = disk->id};
}

static void run(struct trial *trial, struct job job)
{
    trial->world->job = job;
    action_run_job(trial);
}

/* The new drive is sometimes a bad one. Does nothing once every bay has had a drive. */
static void run_with_new_drive(struct trial *trial, struct job job)
{
    struct world *world = trial->world;
    job.new_bay = 0;
    while (job.new_bay < BAYS && world->machine->bays[job.new_bay].drive.top)
        job.new_bay++;
    if (job.new_bay == BAYS)
        return;
    world_insert(world, job.new_bay);
    if (rng_one_in(&world->rng, 6)) {
        world->machine->bays[job.new_bay].fault = random_error(&world->rng);
        trial->troubled |= BAY(job.new_bay);
    }
    run(trial, job);
}

static void action_add(struct trial *trial)
{
    if (world_status(trial->world)->disk_count < MOST_MEMBERS)
        run_with_new_drive(trial, (struct job){.kind = JOB_ADD});
}

static void action_remove(struct trial *trial)
{
    run(trial, job_on_some_member(trial->world, JOB_REMOVE));
}

/* The member may be either disk of a replacement that is under way. */
static void action_replace(struct trial *trial)
{
    run_with_new_drive(trial, job_on_some_member(trial->world, JOB_REPLACE));
}

/* Adding a disk that is leaving keeps it, and so does removing the disk that was to replace it. */
static void action_call_off(struct trial *trial)
{
    struct world *world = trial->world;
    const struct disk_status *old = choose_disk(world, is_leaving);
    if (!old || bay_at(old->path) == SYSTEM_BAY)
        return;
    if (old->successor_id != 0 && rng_one_in(&world->rng, 2))
        run(trial, (struct job){.kind = JOB_REMOVE, .old_disk_id = old->successor_id});
    else
        run(trial, (struct job){.kind = JOB_ADD, .new_bay = bay_at(old->path)});
}

static void action_reshape(struct trial *trial)
{
    struct world *world = trial->world;
    struct pool_shape shape = random_shape(&world->rng, world_status(world)->disk_count);
    run(trial, (struct job){.kind = JOB_RESHAPE, .shape = shape});
}

static void action_compact(struct trial *trial)
{
    run(trial, (struct job){.kind = JOB_COMPACT});
}

/* ---- Endings of an idle pool ---- */

void action_unmount(struct trial *trial)
{
    trace(1, "unmount");
    world_try_close(trial->world);
}

void action_crash(struct trial *trial)
{
    struct rng *rng = &trial->world->rng;
    trial_crash(trial, rng_one_in(rng, 2) ? OUTAGE_PROCESS : random_power_cut(rng));
}

static action *choose_action(struct world *world)
{
    /* One that is listed more often is more likely. */
    static action *const actions[] = {
        action_write,   action_write,   action_write,   action_write,   action_read,
        action_clean,   action_check,   action_check,   action_check,   action_repair,
        action_repair,  action_add,     action_add,     action_remove,  action_remove,
        action_remove,  action_replace, action_replace, action_replace, action_reshape,
        action_reshape, action_compact, action_run_job, action_run_job, action_heal,
        action_heal,    action_heal,    action_heal,    action_heal,
    };
    if (choose_disk(world, is_leaving) && rng_one_in(&world->rng, 4))
        return action_call_off;
    return RNG_PICK(&world->rng, actions);
}

/* A pool in trouble refuses most commands, so a step goes on until something has touched a drive.
 */
void action_any(struct trial *trial)
{
    struct world *world = trial->world;
    uint64_t changes = world->machine->changes;
    for (unsigned i = 0; i < MOST_ATTEMPTS && world->machine->changes == changes; i++) {
        trial->step.has_read_everything = false;
        choose_action(world)(trial);
    }
}
