/* dead_segment_test.c: a segment dies while a job is at work on it.
 *
 * A job sleeps with no lock held, so the host's sleep stands in for the other threads. */
#include <fcntl.h>

#include "fs/pool/operation.h"
#include "fs/pool/relocate.h"
#include "fs/store/read_request.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    DISKS = 3,
    SEGMENT = 1,
    COMMITS_TO_SETTLE = 20
};

static struct world *world;
static struct host *host, original_host;
static void (*in_next_sleep)(void);
static struct segment *held;
static uint64_t idle_changes;
static unsigned idle_shards;

static void sleep_or_interrupt(void *context, int64_t ms)
{
    void (*interruption)(void) = in_next_sleep;
    in_next_sleep = NULL;
    if (interruption)
        interruption();
    original_host.sleep_ms(context, ms);
}

/* One file, in one segment that takes more than one reading. */
static int begin(void **state)
{
    uint64_t inode = 0;
    (void)state;
    world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world_start(world);
    assert_int_equal(workload_create(world, "file", &inode), 0);
    assert_int_equal(workload_write(world, inode, 0, READ_REQUEST_MAX_BYTES), 0);
    assert_int_equal(workload_write(world, inode, READ_REQUEST_MAX_BYTES, 200 * KIB), 0);
    world_stop(world);
    world_open(world, POOL_WRITE, false); /* world_start would leave the file read ahead */
    host = &world->machine->host;
    original_host = *host;
    host->sleep_ms = sleep_or_interrupt;
    return 0;
}

static int end(void **state)
{
    (void)state;
    world_free(world);
    write_once_reset();
    return 0;
}

static void count_shard(void *count, const char *path, struct node *file)
{
    (void)file;
    *(unsigned *)count += is_shard(path);
}

static unsigned count_shards(void)
{
    unsigned count = 0;
    EACH_BAY (bay, world->listed)
        drive_visit_files(&world->machine->bays[bay].drive, count_shard, &count);
    return count;
}

/* The pin keeps the record, as it is between the deletion of the shards and its own. */
static int hold_while_removing(void *context, int directory, const char *name)
{
    if (!held) {
        pool_enter(world->pool);
        assert_int_equal(pool_leave(world->pool, segment_get(world->pool->store, SEGMENT, &held)),
                         0);
    }
    return original_host.remove(context, directory, name);
}

static void delete_all_but_the_record(void)
{
    world->pool->activity.waiting_callers--;
    host->remove = hold_while_removing;
    assert_int_equal(workload_unlink(world, TOP_DIRECTORY, "file"), 0);
    world_sync(world);
    assert_int_equal(count_shards(), 0);
}

TEST(relocation_passes_over_a_segment_that_is_being_deleted)
{
    struct pool *pool = world->pool;
    in_next_sleep = delete_all_but_the_record;
    pool->activity.waiting_callers++; /* so that it sleeps after its first reading */
    pool_enter(pool);
    int result = pool_leave(
        pool, relocate(pool, &(uint64_t){SEGMENT}, 1, (struct stream_rules){0}, pool_yield));
    assert_non_null(held);
    segment_put(held);

    assert_int_equal(result, 0);
    assert_false(world->machine->events & 1U << EVENT_DAMAGE_FOUND);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
}

static void delete_and_idle(void)
{
    assert_int_equal(workload_unlink(world, TOP_DIRECTORY, "file"), 0);
    for (unsigned i = 0; i < COMMITS_TO_SETTLE; i++)
        world_sync(world);
    uint64_t changes = world->machine->changes;
    world_sync(world);
    idle_changes = world->machine->changes - changes;
    idle_shards = count_shards();
}

static int idle_once_in_a_segment(void *context, int directory, const char *name, int flags)
{
    if (flags & O_DIRECT && is_shard(name)) {
        in_next_sleep = delete_and_idle;
        host->open = original_host.open;
    }
    return original_host.open(context, directory, name, flags);
}

TEST(pool_comes_to_rest_while_a_waiting_scrub_holds_a_dead_segment)
{
    /* It waits for its rate at the same place as for the end of a pause. */
    struct scrub_options slowly = {.limit_bytes_per_s = MIB};
    struct scrub_report report;
    host->open = idle_once_in_a_segment;
    assert_int_equal(upkeep_scrub(world->upkeep, &slowly, &report, &last_problem), 0);
    assert_int_equal(idle_shards, DISKS);
    assert_int_equal(idle_changes, 0);
    assert_int_equal(count_shards(), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(relocation_passes_over_a_segment_that_is_being_deleted,
                                        begin, end),
        cmocka_unit_test_setup_teardown(
            pool_comes_to_rest_while_a_waiting_scrub_holds_a_dead_segment, begin, end),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
