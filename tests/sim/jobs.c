/* jobs.c: runs each upkeep command, and checks the state that it must end in. */
#include "tests/sim/jobs.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/tree/map.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"

static struct scrub_report scrub_to_the_end(struct world *world, struct scrub_options options)
{
    struct scrub_report report;
    trace(1, options.repair ? "repair" : "check");
    int error = upkeep_scrub(world->upkeep, &options, &report, &last_problem);
    require(!error, "a scrub fails: %s", last_problem.text);
    trace(1, "  %" PRIu64 " bad, %" PRIu64 " repaired, %" PRIu64 " lost, %u missing, %u rebuilt",
          report.bad_sectors, report.repaired_sectors, report.lost_sectors, report.missing_disks,
          report.rebuilt_disks);
    crash_images_check(world);
    return report;
}

struct scrub_report check_pool(struct world *world)
{
    return scrub_to_the_end(world, (struct scrub_options){.repair = false});
}

struct scrub_report repair_pool(struct world *world)
{
    return scrub_to_the_end(world, (struct scrub_options){.repair = true});
}

void require_full_repair(struct world *world)
{
    struct scrub_report report = repair_pool(world);
    require(!report.damage_remains && !report.lost_sectors && !report.damaged_files &&
                !report.metadata_faults,
            "a repair within the promise leaves damage");
    world->counted_lost = 0;
    world->has_bad_sectors = false;

    report = check_pool(world);
    require(!report.bad_sectors && !report.damage_remains && !report.missing_disks,
            "a check finds damage after a repair");
    const struct pool_status *status = world_status(world);
    require(status->state == POOL_HEALTHY && status->can_lose_disks >= world->parity,
            "after a repair the pool is in state %d, and can lose %u disks", status->state,
            status->can_lose_disks);
}

void job_choose(struct world *world)
{
    struct rng *rng = &world->rng;
    unsigned disks = bay_count(world->listed);
    struct job job = {0};
    job.kind = (enum job_kind)rng_between(rng, JOB_ADD, JOB_COMPACT);
    job.new_bay = bay_choose_one(rng, ALL_BAYS & ~world->listed);
    job.old_bay = bay_choose_one(rng, world->listed);
    job.shape = random_shape(rng, disks);
    job.old_disk_id = world_disk(world, job.old_bay)->id;

    bool can_spare_a_disk = disks > world->parity + 1 && disks > world->shape.width;
    if (job.kind == JOB_REMOVE && !can_spare_a_disk)
        job.kind = JOB_ADD;
    if (job.kind == JOB_ADD || job.kind == JOB_REPLACE)
        world_insert(world, job.new_bay);
    /* Until a reshape has finished, the pool promises only the lower of the two parities. */
    if (job.kind == JOB_RESHAPE && job.shape.parity < world->parity)
        world->parity = job.shape.parity;
    world->job = job;
}

static int call_upkeep(struct upkeep *upkeep, const struct job *job, struct scrub_report *report)
{
    uint64_t reclaimed_bytes;
    char old_disk[17];
    snprintf(old_disk, sizeof old_disk, "%016" PRIx64, job->old_disk_id);
    switch (job->kind) {
    case JOB_ADD:
        return upkeep_add(upkeep, bay_path(job->new_bay), &last_problem);
    case JOB_REMOVE:
        return upkeep_remove(upkeep, old_disk, &last_problem);
    case JOB_REPLACE:
        return upkeep_replace(upkeep, old_disk, bay_path(job->new_bay), report, &last_problem);
    case JOB_RESHAPE:
        return upkeep_reshape(upkeep, &job->shape, &last_problem);
    default:
        return upkeep_compact(upkeep, &reclaimed_bytes, &last_problem);
    }
}

int job_run(struct world *world, struct scrub_report *report)
{
    const struct job *job = &world->job;
    trace(1, "job %d: old bay %u, new bay %u, parity %u, width %u, rows %u", job->kind,
          job->old_bay, job->new_bay, job->shape.parity, job->shape.width, job->shape.rows);
    last_problem.text[0] = '\0';
    int error = call_upkeep(world->upkeep, job, report);
    trace(1, "  gives %d %s", error, last_problem.text);
    require(!error || last_problem.text[0], "a job fails and gives no reason");

    /* Checking the images opens other pools, which overwrites the problem. */
    struct problem problem = last_problem;
    crash_images_check(world);
    last_problem = problem;
    return error;
}

int job_try(struct world *world)
{
    struct scrub_report report = {0};
    int error = job_run(world, &report);
    require(error || !report.lost_sectors, "a replacement loses data");
    return error;
}

static bool has_member(const struct pool_status *status, uint64_t disk_id)
{
    for (unsigned i = 0; i < status->disk_count; i++)
        if (status->disks[i].id == disk_id)
            return true;
    return false;
}

/* The job must be an add, a remove or a replace. */
static bool disks_are_as_asked(struct world *world)
{
    const struct job *job = &world->job;
    const struct pool_status *status = world_status(world);
    if (job->kind != JOB_ADD && has_member(status, job->old_disk_id))
        return false;
    const struct disk_status *added = world_disk(world, job->new_bay);
    return job->kind == JOB_REMOVE || (added && added->state != DISK_MISSING);
}

static int require_shape(void *context, const struct map_piece *piece)
{
    const struct pool_shape *shape = context;
    require(piece->parity == shape->parity && piece->code == shape->code &&
                (!shape->width || piece->width == shape->width),
            "segment %" PRIu64 " keeps its old shape", piece->segment);
    return 0;
}

static void require_every_file_has_shape(struct world *world, struct pool_shape shape)
{
    const struct model *model = world_model(world);
    for (unsigned i = 0; i < model->file_count; i++) {
        if (!S_ISREG(model->files[i].mode))
            continue;
        int error = map_file(world->pool, model->files[i].inode, require_shape, &shape);
        require(!error, "cannot map a file");
    }
}

void job_finish(struct world *world)
{
    struct job job = world->job;
    bool changes_disks = job.kind != JOB_RESHAPE && job.kind != JOB_COMPACT;
    /* A command whose work was all done before the interruption may say so by refusing. */
    bool was_done = changes_disks && disks_are_as_asked(world);
    int error = job_try(world);
    require(!error || was_done, "job %d does not finish: %s", job.kind, last_problem.text);
    require(!changes_disks || disks_are_as_asked(world), "job %d leaves the wrong disks", job.kind);

    if (job.kind == JOB_REMOVE || job.kind == JOB_REPLACE) {
        world->listed &= ~BAY(job.old_bay);
        world->counted_lost &= ~BAY(job.old_bay);
        world->machine->bays[job.old_bay].presence = BAY_GONE;
    } else if (job.kind == JOB_RESHAPE) {
        world->shape = job.shape;
        if (!world->counted_lost)
            require_every_file_has_shape(world, job.shape);
        /* Images from during the reshape are held only to the lower parity. */
        crash_images_check(world);
        world->parity = job.shape.parity;
    }
    world->job.kind = JOB_NONE;
    require_survives_loss(world);
}

int heal_pool(struct world *world)
{
    const int64_t ten_minutes_ms = 10 * 60 * 1000;
    machine_sleep(world->machine, ten_minutes_ms);
    return upkeep_heal(world->upkeep);
}
