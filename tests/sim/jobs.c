/* jobs.c: the upkeep commands, each with the state it must end in. */
#include "tests/sim/jobs.h"

#include <inttypes.h>
#include <stdio.h>

#include "fs/tree/map.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"

struct scrub_report scrub(struct world *world, bool repair)
{
    struct scrub_options options = {.repair = repair};
    struct scrub_report report;
    trace(1, repair ? "repair" : "check");
    int error = upkeep_scrub(world->upkeep, &options, &report, &last_problem);
    require(!error, "a scrub fails: %s", last_problem.text);
    trace(1, "  %" PRIu64 " bad, %" PRIu64 " repaired, %" PRIu64 " lost, %u missing, %u rebuilt",
          report.bad_sectors, report.repaired_sectors, report.lost_sectors, report.missing_disks,
          report.rebuilt_disks);
    crash_images_check(world);
    return report;
}

void require_full_repair(struct world *world)
{
    struct scrub_report report = scrub(world, true);
    require(!report.damage_remains && !report.lost_sectors && !report.damaged_files &&
                !report.metadata_faults,
            "a repair within the promise leaves damage");
    world->counted_lost = 0;
    world->has_bad_sectors = false;

    report = scrub(world, false);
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
    struct job job = {
        .kind = (enum job_kind)rng_between(rng, JOB_ADD, JOB_COMPACT),
        .new_bay = bay_choose_one(rng, (BAY(BAYS) - 1) & ~world->listed),
        .old_bay = bay_choose_one(rng, world->listed),
        .shape = random_shape(rng, disks),
    };
    job.old_disk_id = world_disk(world, job.old_bay)->id;
    if (job.kind == JOB_REMOVE && (disks <= world->parity + 1 || disks <= world->shape.width))
        job.kind = JOB_ADD;
    if (job.kind == JOB_ADD || job.kind == JOB_REPLACE)
        world_insert(world, job.new_bay);
    if (job.kind == JOB_RESHAPE && job.shape.parity < world->parity)
        world->parity = job.shape.parity;
    world->job = job;
}

int job_run(struct world *world, struct scrub_report *report)
{
    const struct job *job = &world->job;
    uint64_t reclaimed_bytes;
    char disk[17];
    snprintf(disk, sizeof disk, "%016" PRIx64, job->old_disk_id);
    trace(1, "job %d: old bay %u, new bay %u, parity %u, width %u, rows %u", job->kind,
          job->old_bay, job->new_bay, job->shape.parity, job->shape.width, job->shape.rows);

    int error;
    last_problem.text[0] = '\0';
    if (job->kind == JOB_ADD)
        error = upkeep_add(world->upkeep, bay_path(job->new_bay), &last_problem);
    else if (job->kind == JOB_REMOVE)
        error = upkeep_remove(world->upkeep, disk, &last_problem);
    else if (job->kind == JOB_REPLACE)
        error = upkeep_replace(world->upkeep, disk, bay_path(job->new_bay), report, &last_problem);
    else if (job->kind == JOB_RESHAPE)
        error = upkeep_reshape(world->upkeep, &job->shape, &last_problem);
    else
        error = upkeep_compact(world->upkeep, &reclaimed_bytes, &last_problem);
    trace(1, "  gives %d %s", error, last_problem.text);
    require(!error || last_problem.text[0], "a job fails and gives no reason");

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

static bool disks_are_as_asked(struct world *world)
{
    const struct job *job = &world->job;
    const struct pool_status *status = world_status(world);
    for (unsigned i = 0; job->kind != JOB_ADD && i < status->disk_count; i++)
        if (status->disks[i].id == job->old_disk_id)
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
        const struct model *model = world_model(world);
        for (unsigned i = 0; !world->counted_lost && i < model->file_count; i++)
            require(!S_ISREG(model->files[i].mode) ||
                        !map_file(world->pool, model->files[i].inode, require_shape, &job.shape),
                    "cannot map a file");
        crash_images_check(world);
        world->parity = job.shape.parity;
    }
    world->job.kind = JOB_NONE;
    require_survives_loss(world);
}
