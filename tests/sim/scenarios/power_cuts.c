/* power_cuts.c: power cuts during writing, recovery, the cleaner and the commands. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

enum {
    FILL_FILE_BYTES = 1 << 20,
    FILL_PIECE_BYTES = 128 << 10
};

void synced_data_survives_every_power_cut(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world_start(world);
    workload_run(world, rng_below(&world->rng, 30));
    world->crash_odds = 1;
    world->recovery_odds = 150;
    workload_run(world, 12);
    if (rng_one_in(&world->rng, 2))
        world_crash(world);
    else
        world_stop(world);
    world_start(world);
    workload_run(world, 6);
    world_stop(world);
    world_free(world);
}

void commands_finish_after_any_power_cut(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    for (unsigned round = 0; round < 2; round++) {
        world_start(world);
        workload_run(world, 20);
        world_stop(world);
        world_open(world, POOL_WRITE_LATER);
        job_choose(world);
        /* The disk that is to leave may already be dead. */
        bool retires = world->job.kind == JOB_REMOVE || world->job.kind == JOB_REPLACE;
        if (retires && rng_one_in(&world->rng, 2)) {
            world_stop(world);
            world->machine->bays[world->job.old_bay].presence = BAY_GONE;
            world->counted_lost = BAY(world->job.old_bay);
            world_open(world, POOL_WRITE_LATER);
        }
        world->crash_odds = 5;
        world->recovery_odds = 25;
        job_finish(world);
        world->crash_odds = 0;
        require_full_repair(world);
        world_stop(world);
    }
    world_free(world);
}

/* Writes new files until the pool refuses. Returns how many bytes it took. */
static uint64_t fill(struct world *world)
{
    uint64_t before = model_bytes(world_model(world));
    int error = 0;
    for (unsigned number = 0; !error; number++) {
        char name[16];
        uint64_t inode;
        snprintf(name, sizeof name, "f%u", number);
        if (model_name(world_model(world), TOP_DIRECTORY, name))
            continue;
        error = workload_create(world, name, &inode);
        for (size_t at = 0; !error && at < FILL_FILE_BYTES; at += FILL_PIECE_BYTES)
            error = workload_write(world, inode, at, FILL_PIECE_BYTES);
        /* Whatever a write accepted must fit. */
        world_sync(world);
    }
    require(error == -ENOSPC, "a full pool answers %s", strerror(-error));
    return model_bytes(world_model(world)) - before;
}

/* Returns how many bytes the deleted files held. */
static uint64_t delete_every_other_file(struct world *world)
{
    uint64_t before = model_bytes(world_model(world));
    for (unsigned number = 0; number < MODEL_FILES; number += 2) {
        char name[16];
        snprintf(name, sizeof name, "f%u", number);
        const struct model_name *found = model_name(world_model(world), TOP_DIRECTORY, name);
        if (!found)
            continue;
        uint64_t inode = found->inode;
        int error = workload_unlink(world, TOP_DIRECTORY, name);
        require(!error, "a full pool cannot delete");
        tree_forget(world->pool, inode);
    }
    world_sync(world);
    return before - model_bytes(world_model(world));
}

static void overwrite_at_random(struct world *world, uint64_t bytes)
{
    for (uint64_t done = 0; done < bytes; done += FILL_PIECE_BYTES) {
        struct model *model = world_model(world);
        const struct model_file *file = &model->files[rng_below(&world->rng, model->file_count)];
        if (file->content->size < FILL_FILE_BYTES)
            continue;
        uint64_t offset = rng_below(&world->rng, FILL_FILE_BYTES - FILL_PIECE_BYTES);
        int error = workload_write(world, file->inode, offset, FILL_PIECE_BYTES);
        require(!error, "an overwrite in a half-full pool fails: %s", strerror(-error));
        if (rng_one_in(&world->rng, 8))
            world_sync(world);
    }
}

void full_pool_cleans_and_loses_nothing(uint64_t seed)
{
    struct world *world = world_new_any_shape(seed, 3 + (unsigned)(seed % 2));
    world->drive_bytes = 24 * MIB;
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].drive.size_bytes = world->drive_bytes;
    world->crash_odds = 400;
    world_start(world);
    uint64_t capacity = fill(world);
    require(capacity > 4 * MIB, "the pool holds only %" PRIu64 " bytes", capacity);
    world_crash(world);
    world_start(world);
    require_full_repair(world);

    uint64_t deleted = delete_every_other_file(world);
    /* This is more than the pool holds, so it succeeds only if the cleaner frees the dead space. */
    overwrite_at_random(world, 2 * capacity);
    world->job.kind = JOB_COMPACT;
    job_finish(world);
    uint64_t refilled = fill(world);
    require(refilled >= deleted / 10 * 9, "%" PRIu64 " bytes were deleted, and %" PRIu64 " fit",
            deleted, refilled);
    require_full_repair(world);
    require_survives_loss(world);
    world_free(world);
}
