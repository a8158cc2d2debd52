/* late_recovery_test.c: a pool that was opened read-only recovers from a crash only when a repair
 * makes it writable. Other threads may then be calling it, and what they make must not be taken for
 * something that the crash left behind. */
#include <errno.h>

#include "fs/base/thread.h"
#include "fs/members/root.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/unit/unit.h"

static struct world *world;
static struct host original_host;
static uint64_t file;
static unsigned attempts, refusals;

static void *write_as_a_user(void *unused)
{
    attempts++;
    if (workload_write(world, file, 0, 20000) == -EROFS)
        refusals++;
    return unused;
}

/* Recovery shortens the shards of the segment that was open, and releases the pool lock for that.
 */
static int write_while_shortening(void *context, int handle, uint64_t length)
{
    /* Spare files of pages are shortened too, to the length of their roots. */
    bool is_shard = length > ROOT_PLACES * SECTOR_BYTES;
    if (is_shard && attempts == 0) {
        pthread_t user;
        assert_int_equal(thread_start(&user, "user", write_as_a_user, NULL), 0);
        thread_join(user);
    }
    return original_host.shorten(context, handle, length);
}

static void set_presence_of_half(enum presence presence)
{
    world->machine->bays[2].presence = presence;
    world->machine->bays[3].presence = presence;
}

TEST(no_change_is_taken_until_recovery_has_ended)
{
    world = world_new(1, 4, &(struct pool_shape){.parity = 2});
    world_start(world);
    file = workload_store(world, 20000);
    world_sync(world);
    world_crash(world);

    set_presence_of_half(BAY_GONE);
    world_open(world, POOL_WRITE);
    assert_false(world_status(world)->writable);

    set_presence_of_half(BAY_MOUNTED);
    original_host = world->machine->host;
    world->machine->host.shorten = write_while_shortening;
    repair_pool(world);
    assert_int_equal(attempts, 1);
    assert_int_equal(refusals, 1);

    assert_int_equal(workload_write(world, file, 0, 20000), 0);
    world_sync(world);
    world_crash(world);
    world_start(world);
    world_free(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(no_change_is_taken_until_recovery_has_ended),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
