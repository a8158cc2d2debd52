/* late_disks.c: drives that answer late, and sectors that are slow to fail. The pool must never
 * take slowness for loss. */
#include <errno.h>
#include <inttypes.h>

#include "fs/base/bytes.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

/* The pool's deadlines, with its default options. */
enum {
    LATE_MS = 2000,     /* A read turns to the parity. */
    TIMEOUT_MS = 30000, /* A commit leaves out a disk that it can do without. */
    LIMIT_MS = 600000,  /* A call that needs the disk fails. */
};

enum {
    BURST_SECTORS = 16
};

static struct stall random_stall(struct rng *rng, int64_t longest_ms)
{
    static const int64_t lengths_ms[] = {LATE_MS / 2,    2 * LATE_MS,    TIMEOUT_MS + 500,
                                         2 * TIMEOUT_MS, 7 * TIMEOUT_MS, 2 * LIMIT_MS};
    int64_t ms = RNG_PICK(rng, lengths_ms);
    struct stall stall = {.ms = min_signed(ms, longest_ms)};
    unsigned skip_bound = rng_one_in(rng, 3) ? 200 : 30;
    stall.skip = rng_below(rng, skip_bound);
    stall.holds_only_one = rng_one_in(rng, 3);
    return stall;
}

static void stall_drives(struct world *world, bay_set bays, int64_t longest_ms)
{
    EACH_BAY (bay, bays)
        world->machine->bays[bay].stall = random_stall(&world->rng, longest_ms);
}

static uint64_t errors_counted(struct world *world)
{
    const struct pool_status *status = world_status(world);
    uint64_t errors = 0;
    for (unsigned i = 0; i < status->disk_count; i++) {
        const struct disk_status *disk = &status->disks[i];
        errors += disk->read_errors + disk->write_errors + disk->checksum_errors;
    }
    return errors;
}

/* `earlier_errors` were counted before the stalls, for sectors that a power cut had torn. */
static void require_no_loss_recorded(struct world *world, uint64_t earlier_errors)
{
    const struct pool_status *status = world_status(world);
    require(status->state != POOL_DAMAGED && !status->segments_with_loss,
            "lateness alone makes the pool call data lost");
    require(errors_counted(world) <= earlier_errors, "lateness is counted as an error of a disk");
}

static void require_writable(struct world *world)
{
    const struct pool_status *status = world_status(world);
    require(status->writable, "lateness makes the pool read-only: %s", status->read_only_reason);
}

/* Time passes between operations, so that answers come while the pool is doing something else. */
static int step_and_maybe_sleep(struct world *world)
{
    int error = workload_step(world);
    if (rng_one_in(&world->rng, 3))
        machine_sleep(world->machine, rng_below(&world->rng, TIMEOUT_MS));
    crash_images_check(world);
    return error;
}

/* The scrub may time out, but it must not take lateness for damage. */
static void scrub_among_late_drives(struct world *world, struct scrub_options options)
{
    struct scrub_report report;
    int error = upkeep_scrub(world->upkeep, &options, &report, &last_problem);
    trace(1, "scrub, repair %d: %d %s", options.repair, error, last_problem.text);
    require(!error || error == -ETIMEDOUT, "a scrub fails: %s", last_problem.text);
    require(!report.lost_sectors && !report.damaged_files && !report.metadata_faults,
            "a scrub calls something lost that is only late");
    crash_images_check(world);
}

static void check_or_repair_among_late_drives(struct world *world)
{
    struct scrub_options options = {.repair = rng_one_in(&world->rng, 2)};
    scrub_among_late_drives(world, options);
}

static void catch_up_and_repair(struct world *world)
{
    machine_await_drives(world->machine);
    crash_images_check(world);
    require_full_repair(world);
    world_verify(world);
    world_sync(world);
    require_survives_loss(world);
}

/* A disk that is still busy with a write of the last opening must not be written by the next. */
static void reopen_at_once(struct world *world)
{
    world_sync(world);
    int error = world_try_close(world);
    require(!error, "closing fails, though the other disks have a quorum");
    crash_images_check(world);
    for (;;) {
        error = world_try_open_degraded(world);
        if (!error)
            break;
        /* The only excuse is a late disk that the last opening still has locked. */
        require(machine_open_files(world->machine) > 0, "the pool does not open: %s",
                last_problem.text);
        machine_sleep(world->machine, TIMEOUT_MS);
    }
    struct model *found = world_verify(world);
    world_keep_only(world, found);
}

/* If the pool calls itself healthy, a late write that arrives now must leave it so. */
static void let_late_writes_land(struct world *world)
{
    world_sync(world);
    bool is_healthy = world_status(world)->state == POOL_HEALTHY;
    machine_await_drives(world->machine);
    struct scrub_report report = check_pool(world);
    require(!is_healthy || !report.bad_sectors, "a late write damages a pool that was healthy");
    require_no_loss_recorded(world, 0);
    catch_up_and_repair(world);
}

/* The drive seems sound, since it serves all else, but one old write is still on its way. */
static void repair_under_a_held_write(struct world *world)
{
    unsigned bay = bay_choose_one(&world->rng, world->listed);
    world->counted_lost = BAY(bay);
    world->machine->bays[bay].stall = (struct stall){
        .skip = rng_below(&world->rng, 12), .ms = 20 * LIMIT_MS, .holds_only_one = true};
    workload_store(world, 20000);
    world_sync(world);
    if (rng_one_in(&world->rng, 2))
        reopen_at_once(world);
    workload_store(world, 20000);
    scrub_among_late_drives(world, (struct scrub_options){.repair = true});
    for (unsigned commits = rng_below(&world->rng, 3); commits > 0; commits--) {
        workload_store(world, 20000);
        world_sync(world);
    }
}

void late_writes_do_no_harm(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world_start(world);
    workload_run(world, 15);
    world->counted_lost = world_choose_spare_disks(world);
    stall_drives(world, world->counted_lost, 2 * LIMIT_MS);

    world->crash_odds = 60;
    for (unsigned step = 0; step < 40; step++) {
        int error = step_and_maybe_sleep(world);
        require(!error, "a late disk costs an error that the others could spare: %s",
                strerror(-error));
        if (rng_one_in(&world->rng, 15))
            reopen_at_once(world);
        if (rng_one_in(&world->rng, 15))
            check_or_repair_among_late_drives(world);
    }
    require_writable(world);
    let_late_writes_land(world);

    repair_under_a_held_write(world);
    let_late_writes_land(world);
    world_free(world);
}

/* Stalls more drives than the parity covers. A stall that began before the scrub would always stop
 * it in the metadata, so a first scrub is measured, to begin them at any point of the second. */
static void scrub_into_a_long_stall(struct world *world)
{
    uint64_t calls = world->machine->calls;
    check_pool(world);
    unsigned calls_of_a_drive =
        (unsigned)(world->machine->calls - calls) / bay_count(world->listed);
    unsigned skip = rng_below(&world->rng, 2 * calls_of_a_drive + 1);
    uint64_t errors = errors_counted(world);
    bay_set too_many = bay_choose(&world->rng, world->listed, world->parity + 1);
    EACH_BAY (bay, too_many)
        world->machine->bays[bay].stall = (struct stall){.skip = skip, .ms = 4 * LIMIT_MS};
    check_or_repair_among_late_drives(world);
    require_no_loss_recorded(world, errors);
    machine_await_drives(world->machine);
}

void lateness_is_never_loss(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    struct rng *rng = &world->rng;
    world->machine->has_page_cache = rng_one_in(rng, 8);
    world_start(world);
    workload_run(world, 20);
    world_sync(world);
    scrub_into_a_long_stall(world);
    catch_up_and_repair(world);
    for (unsigned round = 0; round < 3; round++) {
        bool outlasts_limit = rng_one_in(rng, 2);
        bool while_opening = !outlasts_limit && rng_one_in(rng, 2);
        uint64_t errors = errors_counted(world);
        if (while_opening)
            world_stop(world);
        world->machine->events = 0;
        bay_set late = world_choose_any_disks(world);
        stall_drives(world, late, outlasts_limit ? 2 * LIMIT_MS : 7 * TIMEOUT_MS);
        if (while_opening)
            world_start(world);
        for (unsigned step = 0; step < 25; step++) {
            int error = step_and_maybe_sleep(world);
            require(!error || (error == -ETIMEDOUT && outlasts_limit),
                    "lateness costs an error: %s", strerror(-error));
        }
        require(!machine_saw_event(world->machine, EVENT_DAMAGE_FOUND),
                "lateness is reported as damage");
        if (rng_one_in(rng, 2))
            check_or_repair_among_late_drives(world);
        require_writable(world);
        require_no_loss_recorded(world, errors);
        if (rng_one_in(rng, 3)) {
            world_crash(world);
            world_open_degraded(world);
            struct model *found = world_verify(world);
            world_keep_only(world, found);
        }
        catch_up_and_repair(world);
    }
    world_free(world);
}

void commands_outlive_late_disks(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world_start(world);
    for (unsigned round = 0; round < 2; round++) {
        workload_run(world, 20);
        job_choose(world);
        bay_set late = world_choose_any_disks(world);
        stall_drives(world, late, 2 * LIMIT_MS);
        job_try(world);
        require_writable(world);
        require_no_loss_recorded(world, 0);
        machine_await_drives(world->machine);
        world_verify(world);
        repair_pool(world);
        job_finish(world);
        catch_up_and_repair(world);
    }
    world_free(world);
}

void pause_of_all_drives_costs_no_disk(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    struct machine *machine = world->machine;
    world_start(world);
    for (unsigned round = 0; round < 3; round++) {
        workload_run(world, 10);
        workload_store(world, 20000);
        /* They wake one after another, as drives that spin up do. */
        int64_t until_ms = machine->now_ms + rng_between(&world->rng, LATE_MS, 2 * LIMIT_MS);
        EACH_BAY (bay, world->listed)
            machine->bays[bay].stall.until_ms = until_ms + rng_below(&world->rng, TIMEOUT_MS / 2);
        world_sync(world);
        require(machine->now_ms >= until_ms, "a sync returns while every drive is silent");
        machine_await_drives(machine);
        require(world_status(world)->state == POOL_HEALTHY, "a pause costs the pool a disk");
        require_no_loss_recorded(world, 0);
    }
    require_survives_loss(world);
    world_free(world);
}

void reader_waits_only_when_it_must(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    struct machine *machine = world->machine;
    world_start(world);
    workload_run(world, 20);
    workload_store(world, 2 * MIB);
    world_stop(world);
    world_open(world, POOL_READ);

    /* Each late disk costs one short wait, however many reads there are. */
    bay_set late = bay_choose(&world->rng, world->listed, world->parity);
    int64_t began_ms = machine->now_ms;
    EACH_BAY (bay, late)
        machine->bays[bay].stall.until_ms = began_ms + 3 * LIMIT_MS;
    world_verify(world);
    require(machine->now_ms - began_ms <= (int64_t)world->parity * (LATE_MS + 500),
            "readers wait %" PRId64 " ms for what parity can give", machine->now_ms - began_ms);

    /* With one more late drive than the parity covers, a read must wait, but only for the first of
     * them to answer. */
    int64_t until_ms = machine->now_ms + LIMIT_MS / 2;
    unsigned one_more = bay_choose_one(&world->rng, world->listed & ~late);
    machine->bays[one_more].stall.until_ms = until_ms;
    world_verify(world);
    require(machine->now_ms <= until_ms + 2 * LATE_MS,
            "readers wait for more disks than they need");
    require_no_loss_recorded(world, 0);
    world_free(world);
}

/* ---- Sectors that are slow to fail ---- */

enum finder {
    FOUND_BY_READER,
    FOUND_BY_REPAIR,
    FOUND_BY_CHECK_AND_REPAIR,
    FINDERS
};

static void meet_bad_sectors(struct world *world, enum finder finder)
{
    if (finder == FOUND_BY_READER) {
        world_verify(world);
        /* A second reader must not make the drive fail again. */
        world_verify(world);
        pool_repair_unreadable(world->pool);
        crash_images_check(world);
        return;
    }
    if (finder == FOUND_BY_CHECK_AND_REPAIR) {
        struct scrub_report checked = check_pool(world);
        require(checked.bad_sectors, "a check misses an unreadable sector");
    }
    struct scrub_report repaired = repair_pool(world);
    require(!repaired.lost_sectors, "a repair loses data within the promise");
}

/* Makes so many sectors in a row unreadable, and requires the pool to rewrite them all without
 * making the drive fail more than `most_failures` reads. */
static void require_cheap_rewrite(uint64_t seed, unsigned sectors, unsigned most_failures)
{
    static const int64_t failure_ms[] = {0, 7000, 35000, 180000};
    struct world *world = world_new_random(seed);
    struct rng *rng = &world->rng;
    world_start(world);
    uint64_t inode = workload_store(world, 5 * MIB);
    struct location location = world_locate(world, inode);
    world_stop(world);

    /* The burst may run on past the piece, into parity or the next run. */
    size_t first = location.first_row + rng_below(rng, location.rows);
    size_t end = (size_t)min64(first + sectors, location.shard->size / SECTOR_BYTES);
    for (size_t row = first; row < end; row++)
        node_make_unreadable(location.shard, row);
    struct bay *victim = &world->machine->bays[location.bay];
    victim->failure_ms = RNG_PICK(rng, failure_ms);
    if (sectors == 1 && rng_one_in(rng, 2))
        world->counted_lost = bay_choose(rng, world->listed & ~BAY(location.bay), world->parity);
    EACH_BAY (bay, world->counted_lost)
        world->machine->bays[bay].presence = BAY_GONE;
    world_open_degraded(world);

    /* A power cut during the rewrite must not break the promise. */
    world->has_bad_sectors = true;
    world->crash_odds = sectors == 1 ? 40 : 0;
    enum finder finder = (enum finder)rng_below(rng, FINDERS);
    meet_bad_sectors(world, finder);
    world->crash_odds = 0;
    uint8_t bytes[SECTOR_BYTES];
    for (size_t row = first; row < end; row++) {
        ssize_t got =
            node_read(location.shard, bytes, sizeof bytes, row * SECTOR_BYTES, FROM_MEDIUM);
        require(got > 0, "row %zu is never rewritten", row);
    }
    require(victim->failed_reads <= most_failures, "%u bad sectors make the drive fail %u reads",
            sectors, victim->failed_reads);
    require_writable(world);
    world_verify(world);
    world_free(world);
}

void bad_sector_costs_three_failures(uint64_t seed)
{
    require_cheap_rewrite(seed, 1, 3);
}

void burst_costs_six_failures(uint64_t seed)
{
    require_cheap_rewrite(seed, BURST_SECTORS, 6);
}
