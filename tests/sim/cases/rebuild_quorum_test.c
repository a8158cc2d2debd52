/* rebuild_quorum_test.c: a rebuild may write without a majority of the disks. Once it has ended or
 * been refused, the pool needs a majority again. */
#include <errno.h>

#include "tests/sim/jobs.h"
#include "tests/unit/unit.h"

enum {
    DISKS = 4,
    SPARE = DISKS
};

TEST(minority_is_not_written_after_a_rebuild_that_never_began)
{
    struct scrub_report report;
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 2});
    struct machine *machine = world->machine;
    EACH_BAY (bay, world->listed & ~BAY(0))
        machine->bays[bay].presence = BAY_GONE;
    machine_insert(machine, SPARE, world->drive_bytes);
    world_open(world, POOL_WRITE);
    uint64_t changes = machine->changes;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(3), bay_path(SPARE), &report, &last_problem),
        -EROFS);

    /* Half of the disks are enough for the parity, but they are not a majority. */
    machine->bays[1].presence = BAY_MOUNTED;
    assert_int_equal(repair_pool(world).missing_disks, 2);
    assert_false(world_status(world)->writable);
    assert_int_equal(machine->changes, changes);

    machine->bays[2].presence = BAY_MOUNTED;
    repair_pool(world);
    assert_true(world_status(world)->writable);
    world_free(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(minority_is_not_written_after_a_rebuild_that_never_began),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
