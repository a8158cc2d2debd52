/* capacity_test.c: what a pool says it can hold, on simulated drives of mixed sizes. */
#include <errno.h>

#include "fs/tree/tree.h"
#include "tests/sim/world.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

/* The relative sizes of six disks. A 0 ends such a list. */
static const unsigned mixed_sizes[] = {1, 1, 2, 2, 4, 4, 0};

/* Returns the usable space, in hundredths of a TiB, of a pool on disks of the given sizes. */
static uint64_t usable_space(const unsigned *sizes_tib, struct pool_shape shape)
{
    const uint64_t tib = 1024 * GIB;
    struct machine *machine = machine_new(1);
    struct pool_summary summary;
    const char *paths[BAYS];
    unsigned count = 0;
    for (; sizes_tib[count]; count++) {
        machine_insert(machine, count, sizes_tib[count] * tib);
        paths[count] = bay_path(count);
    }
    const bool dry_run = true;
    int error = pool_create(&machine->host, paths, count, &shape, dry_run, &summary, &last_problem);
    assert_int_equal(error, 0);
    assert_int_equal(machine->changes, 0);
    machine_free(machine);
    return summary.usable_bytes * 100 / tib;
}

TEST(capacity_is_near_the_best_that_any_placement_allows)
{
    assert_in_range(
        usable_space((unsigned[]){1, 1, 1, 1, 1, 1, 0}, (struct pool_shape){.parity = 1}), 475,
        494);
    assert_in_range(usable_space(mixed_sizes, (struct pool_shape){.parity = 1}), 950, 990);
    assert_in_range(usable_space(mixed_sizes, (struct pool_shape){.parity = 2}), 570, 595);
    assert_in_range(usable_space(mixed_sizes, (struct pool_shape){.parity = 1, .width = 2}), 660,
                    690);
    assert_in_range(usable_space((unsigned[]){1, 9, 0}, (struct pool_shape){.parity = 1}), 94, 99);
}

/* Fills the pool with writes of one size, and requires it to take what it said it would. */
static void assert_free_space_fits(struct world *world, size_t write_bytes)
{
    static const uint8_t bytes[TREE_IO_MAX];
    struct statvfs space;
    struct tree_entry file;
    world_start(world);
    struct tree_new what = {.mode = S_IFREG};
    assert_int_equal(tree_make(world->pool, TOP_DIRECTORY, "fill", &what, &file), 0);
    assert_int_equal(tree_statfs(world->pool, &space), 0);
    uint64_t promised = (uint64_t)space.f_bavail * space.f_frsize;

    uint64_t written = 0;
    int error = 0;
    while (!error) {
        error = tree_write(world->pool, file.stat.st_ino, written, bytes, write_bytes);
        if (!error)
            written += write_bytes;
    }
    assert_int_equal(error, -ENOSPC);
    assert_int_equal(pool_sync(world->pool), 0);
    assert_in_range(written, promised / 100 * 95, promised / 100 * 105);
    world_free(world);
    write_once_reset();
}

TEST(free_space_is_what_really_fits)
{
    struct world *world = world_new(1, 6, &(struct pool_shape){.parity = 1});
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].drive.size_bytes = mixed_sizes[bay] * 16 * MIB;
    assert_free_space_fits(world, 64 * KIB);
}

/* The small disk's size goes up in steps of less than a write, so that it fills at a different
 * point of a write each time. */
TEST(a_small_disk_that_fills_in_the_middle_of_a_write_does_not_fill_the_pool)
{
    for (uint64_t extra = 0; extra < 512 * KIB; extra += 64 * KIB) {
        struct world *world = world_new(1, 3, &(struct pool_shape){.parity = 1});
        EACH_BAY (bay, world->listed)
            world->machine->bays[bay].drive.size_bytes = bay == 0 ? 8 * MIB + extra : 48 * MIB;
        assert_free_space_fits(world, TREE_IO_MAX);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(capacity_is_near_the_best_that_any_placement_allows),
        cmocka_unit_test(free_space_is_what_really_fits),
        cmocka_unit_test(a_small_disk_that_fills_in_the_middle_of_a_write_does_not_fill_the_pool),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
