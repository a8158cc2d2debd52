/* retiring_test.c: histories in which an old disk must not be retired, because it has what the
 * others lack. */
#include <errno.h>
#include <limits.h>

#include "fs/upkeep/cleaner.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/cases/gate_fixture.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"

enum {
    PAST_THE_LIMIT_MS = 1800000 /* longer than any call waits for a disk */
};

/* ---- Commands that must not write ---- */

TEST(replace_that_is_run_again_writes_nothing_under_its_unmounted_drive)
{
    make_pool(3, 1);
    half_replace(OLD, 3);
    world->machine->bays[3].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(replace_disk(OLD, 3), -ENODEV);
    assert_int_equal(replace_disk(3, 3), -ENODEV);
}

TEST(add_writes_nothing_under_the_unmounted_drive_of_a_disk_that_has_left)
{
    make_pool(4, 1);
    world->machine->bays[OLD].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(remove_disk(OLD), 0);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(OLD), &last_problem), -ENODEV);
}

TEST(unattended_repair_does_not_write_without_a_majority)
{
    struct scrub_options unattended = {.repair = true, .unattended = true};
    struct scrub_report report;
    make_pool(2, 1);
    world_insert(world, OLD);
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(upkeep_scrub(world->upkeep, &unattended, &report, &last_problem), 0);
    assert_false(world_status(world)->writable);
    assert_int_equal(repair_pool(world).rebuilt_disks, 1);
}

/* ---- Retiring a disk that has what the others have lost ---- */

TEST(replace_does_not_give_up_an_absent_disk_that_it_has_not_named)
{
    make_pool_that_needs_the_unmounted_new_disk();
    world_insert(world, 4);
    world_open(world, POOL_WRITE);
    assert_int_equal(replace_disk(OLD, 4), -EIO);
    assert_non_null(world_disk(world, 3));

    world->machine->bays[3].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    world_verify(world);
}

TEST(repair_does_not_take_the_old_disk_in_its_bay_for_a_blank_drive)
{
    const unsigned shelf = 3;
    struct scrub_options repair = {.repair = true};
    struct scrub_report report;
    make_pool(3, 1);
    world_insert(world, shelf);
    world->listed &= ~BAY(shelf);
    swap_drives(OLD, shelf);
    world_open(world, POOL_WRITE);
    world->machine->host.open = cancel_at_second_segment;
    assert_int_equal(upkeep_scrub(world->upkeep, &repair, &report, &last_problem), -ECANCELED);
    world->machine->host.open = original_host.open;
    workload_store(world, FILE_BYTES);
    world_stop(world);

    swap_drives(OLD, shelf);
    world->machine->bays[1].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(OLD), &last_problem), -EIO);
    assert_true(repair_pool(world).damage_remains);

    /* The new disk is plugged in where the dead one was. */
    swap_drives(1, shelf);
    world->machine->bays[1].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    world_verify(world);
}

/* Leaves the new disk in bay 3 with holes that only the old disk can fill, whose bay it returns. */
static unsigned half_replace_with_holes(void)
{
    make_pool(3, 1);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    unsigned old = truth->segments[0].bays[0];
    bay_set others = world->listed & ~BAY(old);
    damage_first_stripe(world->machine, &truth->segments[0], others, 3, &world->rng);
    oracle_free(truth);
    world->machine->bays[old].presence = BAY_UNMOUNTED;
    half_replace(old, 3);
    world->machine->bays[old].presence = BAY_MOUNTED;
    return old;
}

typedef int open_call(void *context, int directory, const char *name, int flags);

/* Runs the replace until it ends, and requires that nothing more is lost without the old disk. */
static void assert_holes_are_filled(open_call *open)
{
    unsigned old = half_replace_with_holes();
    world_open(world, POOL_READ);
    unsigned unreadable = count_unreadable_pieces(first_file);
    world_stop(world);

    world_open(world, POOL_WRITE);
    if (open)
        world->machine->host.open = open;
    int result = replace_disk(old, 3);
    world->machine->host.open = original_host.open;
    machine_await_drives(world->machine);
    if (result == -ETIMEDOUT)
        result = replace_disk(old, 3);
    assert_int_equal(result, 0);
    world_stop(world);
    world->machine->bays[old].presence = BAY_GONE;
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(first_file), unreadable);
}

TEST(replace_copies_the_sectors_that_only_the_old_disk_has_before_it_retires)
{
    assert_holes_are_filled(NULL);
}

static int fail_every_other_opening_on_the_old_disk(void *context, int directory, const char *name,
                                                    int flags)
{
    static bool failed_last_time;
    const struct root *root = &world->pool->members->root;
    unsigned bay = world->machine->files[directory].bay;
    if (has_bit(root_leaving(root), bay) && strstr(name, "/1-")) {
        failed_last_time = !failed_last_time;
        if (failed_last_time)
            return -EIO;
    }
    return original_host.open(context, directory, name, flags);
}

TEST(old_disk_is_asked_twice_for_the_sectors_that_only_it_has)
{
    assert_holes_are_filled(fail_every_other_opening_on_the_old_disk);
}

static int stall_the_new_disk_once(void *context, int directory, const char *name, int flags)
{
    static bool has_stalled;
    if (!has_stalled && world->machine->files[directory].bay == 3 && strstr(name, "/1-")) {
        world->machine->bays[3].stall =
            (struct stall){.ms = PAST_THE_LIMIT_MS, .holds_only_one = true};
        has_stalled = true;
    }
    return original_host.open(context, directory, name, flags);
}

TEST(old_disk_stays_while_the_new_one_is_too_late_to_take_those_sectors)
{
    assert_holes_are_filled(stall_the_new_disk_once);
}

static unsigned glitches_left;

static int glitch_on_old_disk(void *context, int directory, const char *name, int flags)
{
    bool is_struck = world->machine->files[directory].bay == OLD && is_shard(name);
    if (!is_struck || glitches_left == 0)
        return original_host.open(context, directory, name, flags);
    glitches_left--;
    return -EIO;
}

TEST(replace_loses_nothing_to_one_failed_read_of_the_old_disk)
{
    make_pool(5, 1);
    world->machine->bays[1].presence = BAY_GONE;
    world_insert(world, 5);
    world_open(world, POOL_WRITE);
    glitches_left = 1;
    world->machine->host.open = glitch_on_old_disk;
    assert_int_equal(replace_disk(OLD, 5), 0);
    assert_int_equal(glitches_left, 0);
    world_verify(world);
}

TEST(data_is_not_moved_off_columns_that_a_check_could_not_read)
{
    make_pool(2, 1);
    world_open(world, POOL_WRITE);
    assert_int_equal(workload_write(world, first_file, 0, FILE_BYTES / 2), 0);
    world_stop(world);
    world_open(world, POOL_WRITE);
    glitches_left = UINT_MAX;
    world->machine->host.open = glitch_on_old_disk;
    world->machine->bays[OLD].fault = permanent_fault(CALLS_THAT_CHANGE, EIO);
    (void)check_pool(world);

    /* This is what a writer without room does. */
    mutex_lock(&world->pool->locks.pool);
    (void)cleaner_reclaim(world->upkeep, ROOM_FOR_DATA, 1ULL << 40);
    mutex_unlock(&world->pool->locks.pool);
    assert_int_equal(true_data_margin(), 1);
}

TEST(old_disk_stays_while_the_new_one_cannot_read_what_only_those_two_have)
{
    const unsigned new_bay = 5;
    make_pool(5, 1);
    half_replace(OLD, new_bay);
    swap_drives(1, new_bay); /* so that the new disk is the one whose reads fail */
    world->machine->bays[new_bay].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_reads;
    (void)check_pool(world);
    assert_int_equal(replace_disk(OLD, 1), -EIO);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

/* ---- What a repair reports ---- */

static ssize_t lose_writes_of_shards(void *context, int handle, const void *bytes, size_t length,
                                     uint64_t offset)
{
    if (strstr(world->machine->files[handle].path, "/1-"))
        return (ssize_t)length;
    return original_host.write(context, handle, bytes, length, offset);
}

TEST(repair_reports_data_that_still_needs_the_old_disk)
{
    const unsigned new_bay = 5;
    make_pool(5, 1);
    half_replace(OLD, new_bay);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_rows(&truth->segments[0], new_bay, 0, truth->segments[0].first_run_rows);
    oracle_free(truth);
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_reads;
    world->machine->host.write = lose_writes_of_shards;
    assert_true(repair_pool(world).damage_remains);
    assert_non_null(world_disk(world, OLD));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(replace_that_is_run_again_writes_nothing_under_its_unmounted_drive),
        WITH_FIXTURE(add_writes_nothing_under_the_unmounted_drive_of_a_disk_that_has_left),
        WITH_FIXTURE(unattended_repair_does_not_write_without_a_majority),
        WITH_FIXTURE(replace_does_not_give_up_an_absent_disk_that_it_has_not_named),
        WITH_FIXTURE(repair_does_not_take_the_old_disk_in_its_bay_for_a_blank_drive),
        WITH_FIXTURE(replace_copies_the_sectors_that_only_the_old_disk_has_before_it_retires),
        WITH_FIXTURE(old_disk_is_asked_twice_for_the_sectors_that_only_it_has),
        WITH_FIXTURE(old_disk_stays_while_the_new_one_is_too_late_to_take_those_sectors),
        WITH_FIXTURE(replace_loses_nothing_to_one_failed_read_of_the_old_disk),
        WITH_FIXTURE(data_is_not_moved_off_columns_that_a_check_could_not_read),
        WITH_FIXTURE(old_disk_stays_while_the_new_one_cannot_read_what_only_those_two_have),
        WITH_FIXTURE(repair_reports_data_that_still_needs_the_old_disk),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
