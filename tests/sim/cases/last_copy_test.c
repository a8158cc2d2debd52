/* last_copy_test.c: a command never deletes a copy of a metadata page unless it has been able to
 * read that page elsewhere. */
#include <errno.h>
#include <fcntl.h>

#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

/* The page under test is found by this name, which it holds. */
static const char file_name[] = "needle";

static struct world *world;
static struct host original_host;
static const char *refused_name; /* the file of pages that fails to open */
static bay_set refusing;         /* the bays on which it does */
static bay_set refused;          /* those on which the pool has tried */

/* Only a resync or a scrub opens the pages with O_DIRECT. */
static int refuse_pages(void *context, int directory, const char *name, int flags)
{
    bay_set bay = BAY(world->machine->files[directory].bay);
    if ((flags & O_DIRECT) && (refusing & bay) && strcmp(name, refused_name) == 0) {
        refused |= bay;
        return -EIO;
    }
    return original_host.open(context, directory, name, flags);
}

static void damage_page_with_the_name(unsigned bay)
{
    static const uint8_t zeros[SECTOR_BYTES];
    struct node *file = drive_find(&world->machine->bays[bay].drive, "pages.0");
    uint8_t bytes[SECTOR_BYTES];
    for (size_t i = 0; i < file->size / SECTOR_BYTES; i++) {
        ssize_t got = node_read(file, bytes, sizeof bytes, i * SECTOR_BYTES, FROM_CACHE);
        if (got > 0 && memmem(bytes, sizeof bytes, file_name, strlen(file_name)))
            node_corrupt(file, i, zeros);
    }
}

/* Does all the damage that the pool promises to survive: the first `parity` disks are stale, and
 * the next two have a bad copy of the page. The good copies are in the file `name` on the
 * `holders`, and that file fails to open until stop_refusing is called. */
static void set_up(unsigned disks, unsigned parity, const char *name, bay_set holders)
{
    uint64_t inode;
    world = world_new(1, disks, &(struct pool_shape){.parity = parity});
    world->cache_bytes = 0;
    for (unsigned bay = 0; bay < parity; bay++)
        world->machine->bays[bay].presence = BAY_GONE;
    world_open_degraded(world);
    assert_int_equal(workload_create(world, file_name, &inode), 0);
    world_stop(world);
    for (unsigned bay = 0; bay < parity; bay++)
        world->machine->bays[bay].presence = BAY_MOUNTED;
    world_start(world);
    damage_page_with_the_name(parity);
    damage_page_with_the_name(parity + 1);

    refused_name = name;
    refusing = holders;
    refused = 0;
    original_host = world->machine->host;
    world->machine->host.open = refuse_pages;
}

static void stop_refusing(void)
{
    assert_int_equal(refused, refusing);
    world->machine->host.open = original_host.open;
}

static void assert_repair_finds_the_page(void)
{
    stop_refusing();
    assert_int_equal(world_status(world)->state, POOL_DAMAGED);
    world_stop(world);
    world_open(world, POOL_WRITE);
    assert_false(repair_pool(world).damage_remains);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    world_verify(world);
    world_free(world);
    write_once_reset();
}

TEST(remove_keeps_a_disk_that_may_have_the_last_copy)
{
    set_up(4, 1, "pages.0", BAY(3));
    assert_int_equal(upkeep_remove(world->upkeep, bay_path(3), &last_problem), -EIO);
    assert_repair_finds_the_page();
}

TEST(remove_does_not_retire_an_absent_disk_that_may_have_the_last_copy)
{
    uint64_t inode;
    world = world_new(1, 5, &(struct pool_shape){.parity = 1});
    world_open(world, POOL_WRITE);
    assert_int_equal(workload_create(world, file_name, &inode), 0);
    world_stop(world);
    for (unsigned bay = 1; bay < 5; bay++)
        damage_page_with_the_name(bay);
    world->machine->bays[0].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(upkeep_remove(world->upkeep, bay_path(0), &last_problem), -EIO);

    world->machine->bays[0].presence = BAY_MOUNTED;
    assert_int_equal(heal_pool(world), 0);
    assert_null(world_disk(world, 0));
    world_verify(world);
    world_free(world);
    write_once_reset();
}

TEST(less_parity_deletes_no_file_that_may_have_the_last_copy)
{
    set_up(4, 2, "pages.1", BAY(2) | BAY(3));
    assert_int_equal(
        upkeep_reshape(world->upkeep, &(struct pool_shape){.parity = 1}, &last_problem), -EIO);
    assert_repair_finds_the_page();
}

TEST(new_disk_deletes_no_file_that_may_have_the_last_copy)
{
    set_up(3, 1, "pages.1", BAY(1) | BAY(2));
    world_insert(world, 3);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(3), &last_problem), 0);
    assert_repair_finds_the_page();
}

static void assert_nothing_is_lost(void)
{
    world_stop(world);
    world_open(world, POOL_WRITE);
    require_full_repair(world);
    world_verify(world);
    world_free(world);
    write_once_reset();
}

TEST(check_deletes_no_file_that_has_the_last_copy)
{
    set_up(3, 1, "pages.1", BAY(1) | BAY(2));
    world_insert(world, 3);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(3), &last_problem), 0);
    stop_refusing();
    assert_true(check_pool(world).damage_remains);
    assert_nothing_is_lost();
}

/* Damages the first copy of the page on all four disks. That is within the promise of two disks and
 * two sectors, but the pool knows of no disk that is behind. */
static void set_up_bad_first_copies(void)
{
    uint64_t inode;
    world = world_new(1, 4, &(struct pool_shape){.parity = 2});
    world->cache_bytes = 0;
    world_start(world);
    assert_int_equal(workload_create(world, file_name, &inode), 0);
    world_stop(world);
    world_open(world, POOL_WRITE);
    EACH_BAY (bay, world->listed)
        damage_page_with_the_name(bay);
}

TEST(less_parity_reads_the_copies_that_it_keeps)
{
    set_up_bad_first_copies();
    assert_int_equal(
        upkeep_reshape(world->upkeep, &(struct pool_shape){.parity = 1}, &last_problem), 0);
    world->parity = 1;
    assert_nothing_is_lost();
}

TEST(remove_copies_a_page_that_a_check_found_only_on_that_disk)
{
    set_up(4, 1, "pages.0", BAY(3));
    world_insert(world, 4);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(4), &last_problem), 0);
    stop_refusing();
    assert_int_equal(check_pool(world).lost_sectors, 0);
    assert_int_equal(upkeep_remove(world->upkeep, bay_path(3), &last_problem), 0);
    assert_nothing_is_lost();
}

static int refuse_then_cancel(void *context, int directory, const char *name, int flags)
{
    if ((flags & O_DIRECT) && is_shard(name))
        (void)upkeep_cancel(world->upkeep);
    return refuse_pages(context, directory, name, flags);
}

TEST(replace_goes_back_to_a_page_that_it_could_not_read)
{
    struct scrub_report report;
    set_up(4, 1, "pages.0", BAY(3));
    assert_int_equal(workload_write(world, TOP_DIRECTORY + 1, 0, 20000), 0);
    world_insert(world, 4);
    world->machine->host.open = refuse_then_cancel;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(3), bay_path(4), &report, &last_problem),
        -ECANCELED);
    assert_true(report.lost_sectors > 0);
    stop_refusing();
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(3), bay_path(4), &report, &last_problem), 0);
    assert_int_equal(report.lost_sectors, 0);
    world->listed &= ~BAY(3);
    assert_nothing_is_lost();
}

TEST(disk_that_may_have_the_last_copy_is_not_erased_to_join_again)
{
    struct scrub_report report;
    set_up(4, 1, "pages.0", BAY(3));
    world_insert(world, 4);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(3), bay_path(4), &report, &last_problem), 0);
    int result = upkeep_add(world->upkeep, bay_path(3), &last_problem);
    assert_repair_finds_the_page();
    assert_int_equal(result, -ENOTEMPTY);
}

static ssize_t no_room_for_the_name(void *context, int handle, const void *bytes, size_t length,
                                    uint64_t offset)
{
    if (memmem(bytes, length, file_name, strlen(file_name)))
        return -ENOSPC;
    return original_host.write(context, handle, bytes, length, offset);
}

TEST(less_parity_is_refused_while_a_page_cannot_be_repaired)
{
    struct pool_shape shape = {.parity = 1};
    set_up_bad_first_copies();
    original_host = world->machine->host;
    world->machine->host.write = no_room_for_the_name;
    int result = upkeep_reshape(world->upkeep, &shape, &last_problem);
    world->machine->host.write = original_host.write;
    assert_int_equal(check_pool(world).lost_sectors, 0);
    assert_int_equal(result, -EIO);
    assert_int_equal(upkeep_reshape(world->upkeep, &shape, &last_problem), 0);
    world->parity = 1;
    assert_nothing_is_lost();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(remove_keeps_a_disk_that_may_have_the_last_copy),
        cmocka_unit_test(remove_does_not_retire_an_absent_disk_that_may_have_the_last_copy),
        cmocka_unit_test(less_parity_deletes_no_file_that_may_have_the_last_copy),
        cmocka_unit_test(new_disk_deletes_no_file_that_may_have_the_last_copy),
        cmocka_unit_test(check_deletes_no_file_that_has_the_last_copy),
        cmocka_unit_test(less_parity_reads_the_copies_that_it_keeps),
        cmocka_unit_test(remove_copies_a_page_that_a_check_found_only_on_that_disk),
        cmocka_unit_test(replace_goes_back_to_a_page_that_it_could_not_read),
        cmocka_unit_test(disk_that_may_have_the_last_copy_is_not_erased_to_join_again),
        cmocka_unit_test(less_parity_is_refused_while_a_page_cannot_be_repaired),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
