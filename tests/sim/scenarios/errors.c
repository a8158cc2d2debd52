/* errors.c: disks that return errors or silently lose writes, and allocations that fail. */
#include <errno.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

static struct fault random_error_or_silent_fault(struct rng *rng)
{
    struct fault fault = random_error(rng);
    if (rng_one_in(rng, 4)) {
        fault.calls = CALL_WRITE;
        fault.error = rng_one_in(rng, 2) ? FAULT_LOSES_WRITE : FAULT_MISPLACES_WRITE;
    }
    return fault;
}

static void clear_faults(struct world *world)
{
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].fault = (struct fault){0};
}

static bool some_drive_is_full(const struct world *world)
{
    EACH_BAY (bay, world->counted_lost)
        if (world->machine->bays[bay].fault.error == ENOSPC)
            return true;
    return false;
}

void failing_disks_cost_no_error(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    struct rng *rng = &world->rng;
    world_start(world);
    workload_run(world, 15);
    world->counted_lost = world_choose_spare_disks(world);
    EACH_BAY (bay, world->counted_lost)
        world->machine->bays[bay].fault = random_error_or_silent_fault(rng);

    world->crash_odds = 25;
    for (unsigned step = 0; step < 40; step++) {
        int error = workload_step(world);
        /* Full disks may leave too few to give a write its parity. */
        bool is_excused = error == -ENOSPC && some_drive_is_full(world);
        require(!error || is_excused, "a failing disk costs an error: %s; %s", strerror(-error),
                world_status(world)->read_only_reason);
    }
    world_sync(world);
    world_verify(world);
    clear_faults(world);
    if (rng_one_in(rng, 2)) {
        world_crash(world);
        world_start(world);
    }
    require_full_repair(world);
    require_survives_loss(world);
    world_free(world);
}

/* After an error that the pool could not hide, either the operation left no trace, or the pool has
 * stopped writing for good. */
static void require_honest_failure(struct world *world)
{
    const struct pool_status *status = world_status(world);
    if (status->writable) {
        const char *difference = compare_metadata(world->pool, world_model(world), MAY_GIVE_EIO);
        require(!difference, "a failed operation leaves a trace: %s", difference);
        compare_contents(world->pool, world_model(world), MAY_GIVE_EIO);
    } else {
        require(status->read_only_reason[0], "the pool turns read-only and does not say why");
    }
    /* If this succeeds, everything before it must be there after the next power cut. */
    world_try_sync(world);
}

/* It adds no bad sectors, because more disks than the parity may already have missed writes. */
static void restart_and_repair(struct world *world)
{
    if (rng_one_in(&world->rng, 2))
        world_try_stop(world);
    world_crash(world);
    world_start(world);
    if (world->job.kind != JOB_NONE) {
        repair_pool(world);
        job_finish(world);
    }
    require_full_repair(world);
}

static void make_some_drives_fail(struct world *world)
{
    bay_set failing = world_choose_any_disks(world);
    EACH_BAY (bay, failing)
        world->machine->bays[bay].fault = random_error(&world->rng);
}

static void work_through_errors(struct world *world)
{
    unsigned errors = 0;
    for (unsigned step = 0; step < 25 && errors < 3; step++) {
        int error = workload_step(world);
        if (error) {
            errors++;
            require_honest_failure(world);
        }
    }
}

void synced_data_survives_any_errors(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    for (unsigned round = 0; round < 3; round++) {
        bool while_opening = rng_one_in(&world->rng, 4);
        if (!world->pool)
            world_start(world);
        if (while_opening)
            world_stop(world);
        make_some_drives_fail(world);
        if (while_opening) {
            int error = world_try_open(world, POOL_WRITE);
            if (error) {
                clear_faults(world);
                continue;
            }
        }
        work_through_errors(world);
        clear_faults(world);
        restart_and_repair(world);
    }
    require_survives_loss(world);
    world_free(world);
}

/* Makes one coming allocation fail, or all from that one on. Early ones are the most likely. */
static void run_short_of_memory(struct world *world, unsigned most_successes)
{
    struct rng *rng = &world->rng;
    unsigned failures = rng_one_in(rng, 3) ? FAILS_FOREVER : 1;
    unsigned bound = 1 + rng_below(rng, most_successes);
    unsigned successes = rng_below(rng, bound);
    heap_fail(successes, failures);
}

void failed_allocations_lose_nothing(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    for (unsigned round = 0; round < 6; round++) {
        run_short_of_memory(world, 6000);
        int error = world_try_open(world, POOL_WRITE);
        bool ran_short = heap_stop_failing();
        require(!error || ran_short, "the pool does not open: %s", last_problem.text);
        if (!error)
            world_try_stop(world);
        world_start(world);
        workload_run(world, 5);

        run_short_of_memory(world, 150);
        error = 0;
        for (unsigned step = 0; step < 12 && !error; step++)
            error = workload_step(world);
        if (!error) {
            struct scrub_options options = {.repair = true};
            struct scrub_report report;
            upkeep_scrub(world->upkeep, &options, &report, &last_problem);
        }
        ran_short = heap_stop_failing();
        if (ran_short)
            require_honest_failure(world);
        restart_and_repair(world);
        world_stop(world);
    }
    require_survives_loss(world);
    world_free(world);
}

void commands_finish_after_errors(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world_start(world);
    for (unsigned round = 0; round < 2; round++) {
        workload_run(world, 20);
        job_choose(world);
        if (rng_one_in(&world->rng, 3))
            run_short_of_memory(world, 1000);
        else
            make_some_drives_fail(world);
        job_try(world);
        heap_stop_failing();
        require_honest_failure(world);
        clear_faults(world);
        restart_and_repair(world);
    }
    world_free(world);
}
