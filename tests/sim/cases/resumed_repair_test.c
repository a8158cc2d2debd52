/* resumed_repair_test.c: what a repair may pass over, when it resumes or is given an age. */
#include <errno.h>
#include <fcntl.h>

#include "fs/meta/query.h"
#include "fs/pool/operation.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

static struct world *world;
static struct host original_host;

/* Makes segments 1 and 2, and leaves the pool closed. */
static void begin(void)
{
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    for (unsigned i = 0; i < 2; i++) {
        world_start(world);
        workload_store(world, 20000);
        world_stop(world);
    }
}

static void spoil_first_segment(void *context, const char *path, struct node *file)
{
    (void)context;
    if (is_shard(path) && strstr(path, "/1-"))
        node_spoil(file, 0, NULL, true);
}

static void spoil(void)
{
    drive_visit_files(&world->machine->bays[0].drive, spoil_first_segment, NULL);
}

static int cancel_at_second_segment(void *context, int directory, const char *name, int flags)
{
    if (flags & O_DIRECT && strstr(name, "/2-"))
        (void)upkeep_cancel(world->upkeep);
    return original_host.open(context, directory, name, flags);
}

static int repair(uint64_t older_than_s, struct scrub_report *report)
{
    struct scrub_options options = {.repair = true, .older_than_s = older_than_s};
    return upkeep_scrub(world->upkeep, &options, report, &last_problem);
}

static void cancel_a_repair(void)
{
    struct scrub_report report;
    original_host = world->machine->host;
    world->machine->host.open = cancel_at_second_segment;
    assert_int_equal(repair(0, &report), -ECANCELED);
    world->machine->host.open = original_host.open;
}

static void assert_repair_is_whole(uint64_t older_than_s)
{
    struct scrub_report report;
    world_open(world, POOL_WRITE, false);
    assert_int_equal(repair(older_than_s, &report), 0);
    assert_false(report.damage_remains);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    assert_int_equal(scrub(world, false).bad_sectors, 0);
    world_free(world);
    write_once_reset();
}

static void assert_absent_shard_is_not_passed_over(bool resumes)
{
    begin();
    spoil();
    world_open(world, POOL_WRITE, false);
    assert_true(scrub(world, false).damage_remains);
    world_stop(world);
    world->machine->bays[0].presence = BAY_GONE;
    world_open(world, POOL_WRITE, false);
    if (resumes)
        cancel_a_repair();
    else
        scrub(world, false);
    world_stop(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    assert_repair_is_whole(resumes ? 0 : 86400);
}

TEST(shard_that_was_away_is_not_taken_for_recently_verified)
{
    assert_absent_shard_is_not_passed_over(false);
}

TEST(shard_that_was_away_is_read_when_the_repair_resumes)
{
    assert_absent_shard_is_not_passed_over(true);
}

TEST(resumed_repair_says_that_it_passed_over_data)
{
    begin();
    world_open(world, POOL_WRITE, false);
    cancel_a_repair();
    world_stop(world);
    spoil();
    world_open(world, POOL_READ, false); /* as a check of an unmounted pool does */
    assert_true(scrub(world, false).damage_remains);
    world_stop(world);
    world_open(world, POOL_WRITE, false);
    world->machine->events = 0;
    assert_int_equal(scrub(world, true).repaired_sectors, 0);
    assert_true(world->machine->events >> EVENT_WARNING & 1);
    assert_int_equal(scrub(world, true).repaired_sectors, 1);
    world_free(world);
    write_once_reset();
}

TEST(disk_stays_suspect_if_a_segment_could_not_be_looked_up)
{
    begin();
    world_open(world, POOL_WRITE, false);
    struct pool *pool = world->pool;
    pool_enter(pool);
    pool->members->root.members[0].suspect = true;
    int result = EXECUTE(pool->meta, "UPDATE segments SET parity = 99 WHERE id = ?1", 1);
    assert_int_equal(pool_leave(pool, result), 0);
    world_stop(world);
    world_open(world, POOL_WRITE, false);
    assert_true(scrub(world, true).metadata_faults > 0);
    assert_true(world->pool->members->root.members[0].suspect);
    world_free(world);
    write_once_reset();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(shard_that_was_away_is_not_taken_for_recently_verified),
        cmocka_unit_test(shard_that_was_away_is_read_when_the_repair_resumes),
        cmocka_unit_test(resumed_repair_says_that_it_passed_over_data),
        cmocka_unit_test(disk_stays_suspect_if_a_segment_could_not_be_looked_up),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
