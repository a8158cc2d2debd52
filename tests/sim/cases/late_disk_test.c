/* late_disk_test.c: orders of events among late disks that the seeded scenarios rarely meet. */
#include <errno.h>

#include "fs/meta/blocks.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    TIMEOUT_MS = 30000,          /* the pool's default disk_timeout */
    SLOW_SECTOR_MS = 35000,      /* a little longer than that */
    PAST_THE_LIMIT_MS = 1800000, /* longer than any call waits for a disk */
    TIMINGS = 50 /* how many successive moments a test tries for the start of a stall */
};

static struct world *set_up(unsigned disks, unsigned parity)
{
    struct world *world = world_new(1, disks, &(struct pool_shape){.parity = parity});
    world_start(world);
    return world;
}

static void tear_down(struct world *world)
{
    world_free(world);
    write_once_reset();
}

/* Afterwards the file can be read only with the help of every other disk. */
static void damage_many_rows(struct location location)
{
    static const uint8_t zeros[SECTOR_BYTES];
    for (unsigned row = 0; row < 100; row++)
        node_corrupt(location.shard, location.first_row + row, zeros);
}

TEST(disk_that_is_late_again_while_it_is_taken_back_is_not_lost)
{
    for (unsigned skip = 0; skip < TIMINGS; skip++) {
        struct world *world = set_up(3, 1);
        uint64_t inode = workload_store(world, 2 * MIB);
        struct location location = world_locate(world, inode);
        struct bay *late = &world->machine->bays[(location.bay + 1) % 3];
        world_stop(world);
        damage_many_rows(location);
        late->stall.ms = PAST_THE_LIMIT_MS;
        world_open(world, POOL_WRITE);
        machine_await_drives(world->machine);

        struct scrub_report report;
        late->stall = (struct stall){.skip = skip, .ms = 2 * PAST_THE_LIMIT_MS};
        (void)upkeep_scrub(world->upkeep, &(struct scrub_options){.repair = true}, &report,
                           &last_problem);
        assert_int_equal(report.lost_sectors, 0);
        assert_int_not_equal(world_status(world)->state, POOL_DAMAGED);
        tear_down(world);
    }
}

TEST(late_disk_that_joined_after_the_mount_is_not_lost)
{
    struct world *world = set_up(3, 1);
    struct scrub_options repair = {.repair = true};
    struct scrub_report report;
    struct bay *joined = &world->machine->bays[3];
    uint64_t inode = workload_store(world, 2 * MIB);
    struct location location = world_locate(world, inode);
    world_insert(world, 3);
    assert_int_equal(upkeep_replace(world->upkeep, bay_path((location.bay + 1) % 3), bay_path(3),
                                    &report, &last_problem),
                     0);
    joined->presence = BAY_GONE;
    joined->fault = permanent_fault(CALL_OPEN, ENOENT);
    (void)upkeep_scrub(world->upkeep, &repair, &report, &last_problem);
    assert_int_equal(world_status(world)->state, POOL_DEGRADED);

    damage_many_rows(location);
    joined->presence = BAY_MOUNTED;
    joined->fault = (struct fault){0};
    joined->stall.ms = 2 * PAST_THE_LIMIT_MS;
    (void)upkeep_scrub(world->upkeep, &repair, &report, &last_problem);
    assert_int_equal(report.lost_sectors, 0);
    assert_int_not_equal(world_status(world)->state, POOL_DAMAGED);
    tear_down(world);
}

TEST(mount_does_not_wait_long_for_a_needless_disk_that_wakes_and_hangs_again)
{
    struct world *world = set_up(3, 1);
    workload_store(world, 20000);
    world_stop(world);
    int64_t began_ms = world->machine->now_ms;
    world->machine->bays[0].stall =
        (struct stall){.until_ms = began_ms + SLOW_SECTOR_MS, .skip = 5, .ms = PAST_THE_LIMIT_MS};
    world_open(world, POOL_WRITE);
    assert_in_range(world->machine->now_ms - began_ms, 5 * TIMEOUT_MS, 7 * TIMEOUT_MS);
    machine_await_drives(world->machine);
    tear_down(world);
}

TEST(replace_waits_for_a_bystander_that_meets_a_slow_sector)
{
    for (unsigned skip = 0; skip < TIMINGS; skip++) {
        struct world *world = set_up(5, 2);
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
        tear_down(world);
    }
}

/* The failure would be a use after free, which only a sanitizer sees. */
TEST(call_that_fails_after_the_pool_has_closed_touches_none_of_it)
{
    for (unsigned skip = 0; skip < TIMINGS; skip++) {
        struct world *world = set_up(3, 1);
        struct bay *late = &world->machine->bays[0];
        workload_store(world, 20000);
        late->stall = (struct stall){.skip = skip, .ms = PAST_THE_LIMIT_MS};
        assert_int_equal(world_try_close(world), 0);
        late->fault = permanent_fault(CALL_WRITE | CALL_FLUSH, EIO);
        machine_await_drives(world->machine);
        assert_int_equal(machine_open_files(world->machine), 0);
        tear_down(world);
    }
}

TEST(status_does_not_call_a_pool_damaged_whose_pages_are_late)
{
    for (unsigned skip = 0; skip < 4 * TIMINGS; skip++) {
        struct world *world = set_up(2, 1);
        workload_store(world, 20000);
        world_stop(world);
        world->machine->bays[0].presence = BAY_GONE;
        world->machine->bays[1].stall = (struct stall){.skip = skip, .ms = 4 * PAST_THE_LIMIT_MS};
        int error = world_try_open(world, POOL_READ);
        if (!error)
            assert_int_equal(world_status(world)->state, POOL_DEGRADED);
        tear_down(world);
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
    struct world *world = set_up(3, 1);
    /* These fill enough pages to need the second lower node of the page tree. */
    uint64_t inodes[90];
    const uint64_t node = 1 + LOWER_SPAN;
    for (size_t i = 0; i < COUNT_OF(inodes); i++) {
        char name[] = {(char)('a' + i / 26), (char)('a' + i % 26), '\0'};
        inodes[i] = store_attribute(world, name);
    }
    world_stop(world);
    EACH_BAY (bay, world->listed) {
        for (unsigned place = 0; place < 2; place++) {
            struct drive *drive = &world->machine->bays[bay].drive;
            node_make_unreadable(drive_find(drive, "pages.0"), block_sector(node, place));
            node_make_unreadable(drive_find(drive, "pages.1"), block_sector(node, place));
        }
    }
    world_open(world, POOL_WRITE);
    static char value[TREE_XATTR_VALUE_MAX];
    assert_int_equal(tree_getxattr(world->pool, inodes[50], "user.large", value, sizeof value),
                     -EIO);
    pool_repair_unreadable(world->pool);
    uint64_t calls = world->machine->calls;
    pool_repair_unreadable(world->pool);
    assert_int_equal(world->machine->calls, calls);
    tear_down(world);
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
