/* late_disk_test.c: orders of events among late disks that are too rare for a seed to meet. */
#include <errno.h>

#include "fs/meta/blocks.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    TIMEOUT_MS = 30000,
    SLOW_SECTOR_MS = 35000,
    PAST_THE_LIMIT_MS = 1800000,
    TIMINGS = 50
};

static struct world *begin(unsigned disks, unsigned parity)
{
    struct world *world = world_new(1, disks, &(struct pool_shape){.parity = parity});
    world_start(world);
    return world;
}

static void end(struct world *world)
{
    world_free(world);
    write_once_reset();
}

TEST(disk_that_is_late_again_while_it_is_taken_back_is_not_lost)
{
    for (unsigned skip = 0; skip < TIMINGS; skip++) {
        struct world *world = begin(3, 1);
        struct location location = world_locate(world, workload_store(world, 2 * MIB));
        struct bay *late = &world->machine->bays[(location.bay + 1) % 3];
        world_stop(world);
        for (unsigned row = 0; row < 100; row++)
            node_spoil(location.shard, location.first_row + row, (uint8_t[SECTOR_BYTES]){0}, true);
        late->stall.ms = PAST_THE_LIMIT_MS;
        world_open(world, POOL_WRITE, false);
        machine_await_drives(world->machine);

        struct scrub_report report;
        late->stall = (struct stall){.skip = skip, .ms = 2 * PAST_THE_LIMIT_MS};
        (void)upkeep_scrub(world->upkeep, &(struct scrub_options){.repair = true}, &report,
                           &last_problem);
        assert_int_equal(report.lost_sectors, 0);
        assert_int_not_equal(world_status(world)->state, POOL_DAMAGED);
        end(world);
    }
}

TEST(late_disk_that_joined_after_the_mount_is_not_lost)
{
    struct world *world = begin(3, 1);
    struct scrub_options repair = {.repair = true};
    struct scrub_report report;
    struct bay *joined = &world->machine->bays[3];
    struct location location = world_locate(world, workload_store(world, 2 * MIB));
    world_insert(world, 3);
    assert_int_equal(upkeep_replace(world->upkeep, bay_path((location.bay + 1) % 3), bay_path(3),
                                    &report, &last_problem),
                     0);
    joined->presence = BAY_GONE;
    joined->fault = (struct fault){CALL_OPEN, 0, UINT_MAX, ENOENT};
    (void)upkeep_scrub(world->upkeep, &repair, &report, &last_problem);
    assert_int_equal(world_status(world)->state, POOL_DEGRADED);

    for (unsigned row = 0; row < 100; row++)
        node_spoil(location.shard, location.first_row + row, (uint8_t[SECTOR_BYTES]){0}, true);
    joined->presence = BAY_MOUNTED;
    joined->fault = (struct fault){0};
    joined->stall.ms = 2 * PAST_THE_LIMIT_MS;
    (void)upkeep_scrub(world->upkeep, &repair, &report, &last_problem);
    assert_int_equal(report.lost_sectors, 0);
    assert_int_not_equal(world_status(world)->state, POOL_DAMAGED);
    end(world);
}

TEST(mount_does_not_wait_long_for_a_needless_disk_that_wakes_and_hangs_again)
{
    struct world *world = begin(3, 1);
    workload_store(world, 20000);
    world_stop(world);
    int64_t began_ms = world->machine->now_ms;
    world->machine->bays[0].stall =
        (struct stall){.until_ms = began_ms + SLOW_SECTOR_MS, .skip = 5, .ms = PAST_THE_LIMIT_MS};
    world_open(world, POOL_WRITE, false);
    assert_in_range(world->machine->now_ms - began_ms, 5 * TIMEOUT_MS, 7 * TIMEOUT_MS);
    machine_await_drives(world->machine);
    end(world);
}

TEST(replace_waits_for_a_bystander_that_meets_a_slow_sector)
{
    for (unsigned skip = 0; skip < TIMINGS; skip++) {
        struct world *world = begin(5, 2);
        struct scrub_report report;
        workload_store(world, 20000);
        world_stop(world);
        world->machine->bays[0].presence = BAY_GONE;
        world_start(world);
        world_insert(world, 5);
        world->machine->bays[1].stall = (struct stall){.skip = skip, .ms = SLOW_SECTOR_MS};
        assert_int_equal(
            upkeep_replace(world->upkeep, bay_path(0), bay_path(5), &report, &last_problem), 0);
        machine_await_drives(world->machine);
        assert_int_equal(world_status(world)->can_lose_disks, 2);
        end(world);
    }
}

/* Only a sanitizer sees this one go wrong. */
TEST(call_that_fails_after_the_pool_has_closed_touches_none_of_it)
{
    for (unsigned skip = 0; skip < TIMINGS; skip++) {
        struct world *world = begin(3, 1);
        struct bay *late = &world->machine->bays[0];
        workload_store(world, 20000);
        late->stall = (struct stall){.skip = skip, .ms = PAST_THE_LIMIT_MS};
        upkeep_free(world->upkeep);
        assert_int_equal(pool_close(world->pool), 0);
        world->upkeep = NULL;
        world->pool = NULL;
        late->fault = (struct fault){CALL_WRITE | CALL_FLUSH, 0, UINT_MAX, EIO};
        machine_await_drives(world->machine);
        assert_int_equal(machine_open_files(world->machine), 0);
        end(world);
    }
}

TEST(status_does_not_call_a_pool_damaged_whose_pages_are_late)
{
    for (unsigned skip = 0; skip < 4 * TIMINGS; skip++) {
        struct world *world = begin(2, 1);
        workload_store(world, 20000);
        world_stop(world);
        world->machine->bays[0].presence = BAY_GONE;
        world->machine->bays[1].stall = (struct stall){.skip = skip, .ms = 4 * PAST_THE_LIMIT_MS};
        if (world_try_open(world, POOL_READ, false) == 0)
            assert_int_equal(world_status(world)->state, POOL_DEGRADED);
        end(world);
    }
}

static uint64_t store_attribute(struct world *world, const char *name)
{
    static const uint8_t value[60000];
    uint64_t inode;
    assert_int_equal(workload_create(world, name, &inode), 0);
    assert_int_equal(tree_setxattr(world->pool, inode, "user.large", value, sizeof value, 0), 0);
    return inode;
}

TEST(repairing_ends_even_if_a_node_is_unreadable_everywhere)
{
    struct world *world = begin(3, 1);
    uint64_t inodes[90], node = 1 + LOWER_SPAN;
    for (size_t i = 0; i < COUNT_OF(inodes); i++)
        inodes[i] = store_attribute(world, (char[]){(char)('a' + i / 26), (char)('a' + i % 26), 0});
    world_stop(world);
    EACH_BAY (bay, world->listed) {
        for (unsigned side = 0; side < 2; side++) {
            struct drive *drive = &world->machine->bays[bay].drive;
            node_spoil(drive_find(drive, "pages.0"), block_sector(node, side), NULL, true);
            node_spoil(drive_find(drive, "pages.1"), block_sector(node, side), NULL, true);
        }
    }
    world_open(world, POOL_WRITE, false);
    static char value[TREE_XATTR_VALUE_MAX];
    assert_int_equal(tree_getxattr(world->pool, inodes[50], "user.large", value, sizeof value),
                     -EIO);
    pool_repair_unreadable(world->pool);
    uint64_t calls = world->machine->calls;
    pool_repair_unreadable(world->pool);
    assert_int_equal(world->machine->calls, calls);
    end(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(disk_that_is_late_again_while_it_is_taken_back_is_not_lost),
        cmocka_unit_test(late_disk_that_joined_after_the_mount_is_not_lost),
        cmocka_unit_test(mount_does_not_wait_long_for_a_needless_disk_that_wakes_and_hangs_again),
        cmocka_unit_test(replace_waits_for_a_bystander_that_meets_a_slow_sector),
        cmocka_unit_test(call_that_fails_after_the_pool_has_closed_touches_none_of_it),
        cmocka_unit_test(status_does_not_call_a_pool_damaged_whose_pages_are_late),
        cmocka_unit_test(repairing_ends_even_if_a_node_is_unreadable_everywhere),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
