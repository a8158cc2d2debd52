/* dead_segment_test.c: the last file in a segment is deleted while a job is at work on it.
 *
 * A job holds no lock while it sleeps. So these tests step in at the host's sleep, and do there
 * what another thread could. */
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

/* Stores one file, in a segment that takes more than one read request. */
static int set_up(void **state)
{
    uint64_t inode = 0;
    (void)state;
    world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world_start(world);
    assert_int_equal(workload_create(world, "file", &inode), 0);
    assert_int_equal(workload_write(world, inode, 0, READ_REQUEST_MAX_BYTES), 0);
    assert_int_equal(workload_write(world, inode, READ_REQUEST_MAX_BYTES, 200 * KIB), 0);
    world_stop(world);
    /* world_start would read the file, and leave it in the read-ahead cache. */
    world_open(world, POOL_WRITE);
    host = &world->machine->host;
    original_host = *host;
    host->sleep_ms = sleep_or_interrupt;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    world_free(world);
    write_once_reset();
    return 0;
}

struct shard_count {
    const char *part_of_path;
    unsigned count;
};

static void count_shard(void *context, const char *path, struct node *file)
{
    (void)file;
    struct shard_count *shards = context;
    if (is_shard(path) && strstr(path, shards->part_of_path))
        shards->count++;
}

static unsigned count_shards_with(const char *part_of_path)
{
    struct shard_count shards = {.part_of_path = part_of_path};
    EACH_BAY (bay, world->listed)
        drive_visit_files(&world->machine->bays[bay].drive, count_shard, &shards);
    return shards.count;
}

static unsigned count_shards(void)
{
    return count_shards_with("/");
}

/* A segment's shards are deleted before its record. Pinning the segment as the first shard goes
 * keeps it in the state between those two steps. */
static int hold_while_removing(void *context, int directory, const char *name)
{
    if (!held) {
        pool_enter(world->pool);
        int result = segment_get(world->pool->store, SEGMENT, &held);
        assert_int_equal(pool_leave(world->pool, result), 0);
    }
    return original_host.remove(context, directory, name);
}

static void delete_all_but_the_record(void)
{
    world->pool->activity.waiting_callers--;
    host->remove = hold_while_removing;
    assert_int_equal(workload_unlink(world, TOP_DIRECTORY, "file"), 0);
    world_sync(world);
    /* A shard's name begins with the number of its segment. The copy so far has shards too. */
    assert_int_equal(count_shards_with("/1-"), 0);
}

TEST(relocation_passes_over_a_segment_that_is_being_deleted)
{
    struct pool *pool = world->pool;
    in_next_sleep = delete_all_but_the_record;
    pool->activity.waiting_callers++; /* so that it yields after its first read request */
    pool_enter(pool);
    uint64_t victim = SEGMENT;
    int result = relocate(pool, &victim, 1, &(struct relocation){.pause = pool_yield});
    result = pool_leave(pool, result);
    assert_non_null(held);
    segment_put(held);

    assert_int_equal(result, 0);
    assert_false(machine_saw_event(world->machine, EVENT_DAMAGE_FOUND));
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
}

/* Notes whether commits still change the drives once the pool has had time to settle. */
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
    if ((flags & O_DIRECT) && is_shard(name)) {
        in_next_sleep = delete_and_idle;
        host->open = original_host.open;
    }
    return original_host.open(context, directory, name, flags);
}

TEST(pool_comes_to_rest_while_a_waiting_scrub_holds_a_dead_segment)
{
    /* A rate limit makes the scrub sleep at the same point as a pause does. */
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
        WITH_FIXTURE(relocation_passes_over_a_segment_that_is_being_deleted),
        WITH_FIXTURE(pool_comes_to_rest_while_a_waiting_scrub_holds_a_dead_segment),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
