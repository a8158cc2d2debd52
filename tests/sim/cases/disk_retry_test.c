/* disk_retry_test.c: a disk fails a flush just before a command retries the failed disks. The
 * command must not forget what that flush lost. */
#include <errno.h>

#include "fs/pool/operation.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    DISKS = 3,
    FAILING = DISKS - 1,
    SPARE = DISKS
};

static struct world *world;
static struct host original_host;

/* The pool lock is free while a root is written, so this can do what a user on another thread
 * could: write a run, whose flush will then fail on one disk. */
static ssize_t write_a_run_beside_the_root(void *context, int file, const void *bytes,
                                           size_t length, uint64_t offset)
{
    if (has_prefix(world->machine->files[file].path, "roots")) {
        world->machine->host.write = original_host.write;
        workload_store(world, 20000);
        pool_enter(world->pool);
        store_close_streams(world->pool->store);
        assert_true(store_land_runs(world->pool->store));
        pool_leave(world->pool, 0);
        world->machine->bays[FAILING].fault =
            (struct fault){.calls = CALL_FLUSH, .failures = 1, .error = EIO};
    }
    return original_host.write(context, file, bytes, length, offset);
}

TEST(run_that_a_failed_flush_dropped_is_not_called_complete)
{
    world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world_start(world);
    world_insert(world, SPARE);
    original_host = world->machine->host;
    world->machine->host.write = write_a_run_beside_the_root;
    assert_int_equal(upkeep_add(world->upkeep, bay_path(SPARE), &last_problem), 0);
    assert_int_equal(world_disk(world, FAILING)->write_errors, 1);
    world_sync(world);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);

    world_crash(world);
    world_open(world, POOL_READ);
    assert_int_equal(check_pool(world).bad_sectors, 0);
    world_verify(world);
    world_free(world);
    write_once_reset();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(run_that_a_failed_flush_dropped_is_not_called_complete),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
