/* stale_disk_test.c: a stale disk is being brought up to date when the only disk with the newer
 * pages fails. The stale disk must not be called current, and the other must not be given up. */
#include <errno.h>
#include <fcntl.h>

#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

/* The bays. */
enum {
    SOURCE,
    STALE,
    SPARE
};

static struct world *world;
static struct host original_host;
static struct fault coming_fault;

/* Only a resync or a scrub opens the pages with O_DIRECT. */
static int fail_at_resync(void *context, int directory, const char *name, int flags)
{
    if ((flags & O_DIRECT) && strcmp(name, "pages.0") == 0)
        world->machine->bays[SOURCE].fault = coming_fault;
    return original_host.open(context, directory, name, flags);
}

/* Leaves the pool open, with a file that only the source knows of. */
static int set_up(void **state)
{
    (void)state;
    world = world_new(1, 2, &(struct pool_shape){.parity = 1});
    world->cache_bytes = 0;
    world->machine->bays[STALE].presence = BAY_GONE;
    world_open_degraded(world);
    workload_store(world, 20000);
    world_stop(world);
    world->machine->bays[STALE].presence = BAY_MOUNTED;
    world_start(world);
    coming_fault = (struct fault){0};
    original_host = world->machine->host;
    world->machine->host.open = fail_at_resync;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    world_free(world);
    write_once_reset();
    return 0;
}

static void reopen_with_a_sound_source(void)
{
    (void)world_try_stop(world); /* the failure may have made it read-only */
    world->machine->host = original_host;
    world->machine->bays[SOURCE].fault = (struct fault){0};
    world_start(world);
}

static void assert_repair_is_left_unfinished(int error)
{
    struct scrub_options options = {.repair = true};
    struct scrub_report report;
    coming_fault = permanent_fault(CALL_READ, error);
    /* Whether it runs to its end depends on which pages are cached. */
    (void)upkeep_scrub(world->upkeep, &options, &report, &last_problem);
    /* Pages that are only late do not count as lost. */
    assert_int_equal(report.lost_sectors > 0, error == EIO);
    assert_int_equal(world_disk(world, STALE)->state, DISK_STALE);

    reopen_with_a_sound_source();
    require_full_repair(world);
    world_verify(world);
}

TEST(disk_stays_stale_if_its_only_source_hangs)
{
    assert_repair_is_left_unfinished(ETIMEDOUT);
}

TEST(disk_stays_stale_if_its_only_source_turns_unreadable)
{
    assert_repair_is_left_unfinished(EIO);
}

static void assert_failed_replace_loses_nothing(int error)
{
    struct scrub_report report;
    /* This puts the records in the cache, so that the replace gets as far as its last step. */
    check_pool(world);
    world_insert(world, SPARE);
    coming_fault = permanent_fault(CALL_READ, error);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(SOURCE), bay_path(SPARE), &report, &last_problem),
        -error);
    assert_non_null(world_disk(world, SOURCE));

    /* Reopening also reads every file. */
    reopen_with_a_sound_source();
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(SOURCE), bay_path(SPARE), &report, &last_problem),
        0);
    assert_null(world_disk(world, SOURCE));
    world_verify(world);
}

TEST(replace_keeps_a_hung_disk_that_has_the_only_copy)
{
    assert_failed_replace_loses_nothing(ETIMEDOUT);
}

TEST(replace_keeps_an_unreadable_disk_that_has_the_only_copy)
{
    assert_failed_replace_loses_nothing(EIO);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(disk_stays_stale_if_its_only_source_hangs),
        WITH_FIXTURE(disk_stays_stale_if_its_only_source_turns_unreadable),
        WITH_FIXTURE(replace_keeps_a_hung_disk_that_has_the_only_copy),
        WITH_FIXTURE(replace_keeps_an_unreadable_disk_that_has_the_only_copy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
