/* resumed_repair_test.c: a repair skips segments when it resumes, or when it is told to read only
 * what was not verified lately. It must not skip known damage, or claim more than it has read. */
#include <errno.h>
#include <fcntl.h>

#include "fs/meta/query.h"
#include "fs/pool/operation.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    DAY_S = 86400
};

static struct world *world;
static struct host original_host;

/* Makes segments 1 and 2, and leaves the pool closed. */
static void set_up(void)
{
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    for (unsigned i = 0; i < 2; i++) {
        world_start(world);
        workload_store(world, 20000);
        world_stop(world);
    }
}

static void damage_if_in_first_segment(void *context, const char *path, struct node *file)
{
    (void)context;
    if (is_shard(path) && strstr(path, "/1-"))
        node_make_unreadable(file, 0);
}

static void damage_first_segment(void)
{
    drive_visit_files(&world->machine->bays[0].drive, damage_if_in_first_segment, NULL);
}

static int cancel_at_second_segment(void *context, int directory, const char *name, int flags)
{
    if ((flags & O_DIRECT) && strstr(name, "/2-"))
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
    world_open(world, POOL_WRITE);
    assert_int_equal(repair(older_than_s, &report), 0);
    assert_false(report.damage_remains);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    assert_int_equal(check_pool(world).bad_sectors, 0);
    world_free(world);
    write_once_reset();
}

enum reason_to_skip {
    VERIFIED_LATELY,
    RESUMES
};

/* A scrub passes over segment 1 while the disk with its bad shard is away. */
static void assert_absent_shard_is_not_passed_over(enum reason_to_skip reason)
{
    set_up();
    damage_first_segment();
    world_open(world, POOL_WRITE);
    assert_true(check_pool(world).damage_remains);
    world_stop(world);
    world->machine->bays[0].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    if (reason == RESUMES)
        cancel_a_repair();
    else
        check_pool(world);
    world_stop(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    assert_repair_is_whole(reason == RESUMES ? 0 : DAY_S);
}

TEST(shard_that_was_away_is_not_taken_for_recently_verified)
{
    assert_absent_shard_is_not_passed_over(VERIFIED_LATELY);
}

TEST(shard_that_was_away_is_read_when_the_repair_resumes)
{
    assert_absent_shard_is_not_passed_over(RESUMES);
}

TEST(resumed_repair_says_that_it_passed_over_data)
{
    set_up();
    world_open(world, POOL_WRITE);
    cancel_a_repair();
    world_stop(world);
    damage_first_segment();
    /* A check of an unmounted pool opens it read-only, and so cannot record what it finds. */
    world_open(world, POOL_READ);
    assert_true(check_pool(world).damage_remains);
    world_stop(world);
    world_open(world, POOL_WRITE);
    world->machine->events = 0;
    assert_int_equal(repair_pool(world).repaired_sectors, 0);
    assert_true(machine_saw_event(world->machine, EVENT_WARNING));
    assert_int_equal(repair_pool(world).repaired_sectors, 1);
    world_free(world);
    write_once_reset();
}

TEST(disk_stays_suspect_if_a_segment_could_not_be_looked_up)
{
    set_up();
    world_open(world, POOL_WRITE);
    struct pool *pool = world->pool;
    pool_enter(pool);
    pool->members->root.members[0].suspect = true;
    int result = EXECUTE(pool->meta, "UPDATE segments SET parity = 99 WHERE id = ?1", 1);
    assert_int_equal(pool_leave(pool, result), 0);
    world_stop(world);
    world_open(world, POOL_WRITE);
    assert_true(repair_pool(world).metadata_faults > 0);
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
