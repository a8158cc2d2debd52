/* retiring_test.c: histories in which a disk must not be retired, or a column dropped, because it
 * has what the others lack. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>

#include "fs/upkeep/cleaner.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/cases/gate_fixture.h"
#include "tests/sim/damage.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"

/* ---- Calling off a replacement whose old disk is absent ---- */

static int cancel_at_second_segment(void *context, int directory, const char *name, int flags)
{
    if (strstr(name, "/2-"))
        (void)upkeep_cancel(world->upkeep);
    return original_host.open(context, directory, name, flags);
}

/* Moves the column of segment 1 to the disk in `new_bay`, and leaves the pool closed. */
static void half_replace(unsigned old_bay, unsigned new_bay)
{
    struct scrub_report report;
    world_insert(world, new_bay);
    world_open(world, POOL_WRITE_LATER);
    world->machine->host.open = cancel_at_second_segment;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(old_bay), bay_path(new_bay), &report, &last_problem),
        -ECANCELED);
    world->machine->host.open = original_host.open;
    world_stop(world);
}

TEST(replacement_of_a_dead_disk_is_called_off_and_the_dead_disk_removed)
{
    make_pool(3, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 3);
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(remove_disk(3), 0);
    assert_int_equal(world_status(world)->disk_count, 3);
    world_verify(world);
    assert_int_equal(remove_disk(OLD), 0);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    assert_int_equal(true_data_margin(), 1);
}

TEST(replacement_on_a_pair_is_called_off_with_both_its_disks_dead)
{
    make_pool(2, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 2);
    world->machine->bays[2].presence = BAY_GONE;
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(remove_disk(2), 0);
    assert_int_equal(world_status(world)->disk_count, 2);
    world_verify(world);
}

TEST(new_disk_stays_if_another_disk_has_been_lost_since_it_took_a_column)
{
    make_pool(5, 2);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 5);
    world->machine->bays[1].presence = BAY_GONE;
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(remove_disk(5), -EIO);
    assert_true(world_disk(world, 5)->used_bytes > 0);
    assert_true(world_disk(world, 5)->leaving);

    /* Once that disk is back, the loss is only the one that was asked for. */
    world->machine->bays[1].presence = BAY_MOUNTED;
    assert_int_equal(remove_disk(5), 0);
    assert_int_equal(true_data_margin(), 1);
}

TEST(new_disk_keeps_a_column_that_damaged_data_needs)
{
    make_pool(3, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 3);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_first_stripe(world->machine, &truth->segments[0], BAY(1) | BAY(2), 3, &world->rng);
    oracle_free(truth);
    world_open(world, POOL_WRITE_LATER);
    uint64_t used_bytes = world_disk(world, OLD)->used_bytes;
    assert_int_equal(remove_disk(3), -EIO);
    assert_int_equal(world_disk(world, OLD)->used_bytes, used_bytes);
}

TEST(new_disk_that_is_only_unmounted_is_not_given_up_with_the_only_copy)
{
    make_pool(3, 1);
    half_replace(OLD, 3);
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[1].presence = BAY_GONE;
    world->machine->bays[3].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(remove_disk(3), -EIO);
    assert_true(repair_pool(world).damage_remains);

    world->machine->bays[3].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    world_verify(world);
    world->machine->bays[1].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    assert_null(world_disk(world, 3));
    assert_int_equal(true_data_margin(), 1);
}

TEST(replace_that_is_run_again_writes_nothing_under_its_unmounted_drive)
{
    struct scrub_report report;
    make_pool(3, 1);
    half_replace(OLD, 3);
    world->machine->bays[3].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(OLD), bay_path(3), &report, &last_problem), -ENODEV);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(3), bay_path(3), &report, &last_problem), -ENODEV);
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
    struct scrub_report report;
    make_pool(3, 1);
    half_replace(OLD, 3);
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[1].presence = BAY_GONE;
    world->machine->bays[3].presence = BAY_UNMOUNTED;
    world_insert(world, 4);
    world_open(world, POOL_WRITE);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(OLD), bay_path(4), &report, &last_problem), -EIO);

    world->machine->bays[3].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    world_verify(world);
}

static void swap_drives(unsigned a, unsigned b)
{
    struct bay *bays = world->machine->bays;
    struct drive drive = bays[a].drive;
    bays[a].drive = bays[b].drive;
    bays[b].drive = drive;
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

TEST(replace_copies_the_sectors_that_only_the_old_disk_has_before_it_retires)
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
    world_open(world, POOL_WRITE);
    unsigned unreadable = count_unreadable_pieces(first_file);
    struct scrub_report report;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(old), bay_path(3), &report, &last_problem), 0);
    world_stop(world);
    world->machine->bays[old].presence = BAY_GONE;
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(first_file), unreadable);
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
    struct scrub_report report;
    make_pool(5, 1);
    world->machine->bays[1].presence = BAY_GONE;
    world_insert(world, 5);
    world_open(world, POOL_WRITE);
    glitches_left = 1;
    world->machine->host.open = glitch_on_old_disk;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(OLD), bay_path(5), &report, &last_problem), 0);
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

static int cancel_at_third_segment(void *context, int directory, const char *name, int flags)
{
    if (strstr(name, "/3-"))
        (void)upkeep_cancel(world->upkeep);
    return original_host.open(context, directory, name, flags);
}

static ssize_t refuse_every_shard(void *context, int handle, const void *bytes, size_t length,
                                  uint64_t offset)
{
    if (is_shard(world->machine->files[handle].path))
        return -ENOSPC;
    return original_host.write(context, handle, bytes, length, offset);
}

/* The old disk is gone, and the new one is in bay 3. */
static void assert_call_off_is_refused_if_repairs_fail(void)
{
    world_open(world, POOL_WRITE);
    world->machine->host.write = refuse_every_shard;
    (void)check_pool(world);
    assert_int_equal(remove_disk(3), -EIO);
    world_verify(world);
}

TEST(new_disk_stays_while_its_old_shard_is_needed_and_the_repair_fails)
{
    make_pool(3, 1);
    half_replace(OLD, 3);
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world_open(world, POOL_WRITE);
    world->machine->host.open = cancel_at_third_segment;
    assert_int_equal(remove_disk(3), -ECANCELED);
    world->machine->host.open = original_host.open;
    world_stop(world);

    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_first_stripe(world->machine, &truth->segments[0], BAY(1), 3, &world->rng);
    oracle_free(truth);
    world->machine->bays[OLD].presence = BAY_GONE;
    assert_call_off_is_refused_if_repairs_fail();
}

static void damage_rows(const struct true_segment *segment, unsigned bay, unsigned first,
                        unsigned count)
{
    for (unsigned column = 0; column < segment->width; column++) {
        if (segment->bays[column] != bay)
            continue;
        struct node *shard = oracle_find_shard(&world->machine->bays[bay].drive, segment, column);
        for (unsigned row = first; row < first + count; row++)
            damage_sector(shard, row, &world->rng);
    }
}

TEST(new_disk_keeps_a_column_that_is_mostly_bad_but_still_needed)
{
    make_pool(3, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 3);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    unsigned rows = truth->segments[0].first_run_rows;
    unsigned most = rows / 2 + 1;
    damage_rows(&truth->segments[0], 3, 0, most);
    damage_rows(&truth->segments[0], 1, rows - most, most);
    oracle_free(truth);
    assert_call_off_is_refused_if_repairs_fail();
}

/* One shard of segment 1 cannot be read, even once it has been rewritten. */
static ssize_t refuse_reads(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                            bool only_cached)
{
    const struct open_file *file = &world->machine->files[handle];
    if (file->bay == 1 && strstr(file->path, "/1-"))
        return -EIO;
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

static void assert_call_off_hides_nothing_if_reads_fail(unsigned new_bay)
{
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_reads;
    assert_int_equal(count_unreadable_pieces(first_file), 0);
    assert_int_equal(remove_disk(new_bay), -EIO);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

TEST(column_that_cannot_be_read_is_not_proved_by_a_write)
{
    make_pool(5, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 5);
    assert_call_off_hides_nothing_if_reads_fail(5);
}

TEST(old_disk_stays_while_the_new_one_cannot_read_what_only_those_two_have)
{
    const unsigned new_bay = 5;
    struct scrub_report report;
    make_pool(5, 1);
    half_replace(OLD, new_bay);
    swap_drives(1, new_bay); /* so that the new disk is the one whose reads fail */
    world->machine->bays[new_bay].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_reads;
    (void)check_pool(world);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(OLD), bay_path(1), &report, &last_problem), -EIO);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

/* Keeps what the first power cut leaves in which the new disk has no column, and is still a member.
 */
static void keep_emptied_newcomer(void *context)
{
    struct world **kept = context;
    if (*kept)
        return;
    struct world *copy = world_after(world, OUTAGE_BY_SECTOR);
    world_open(copy, POOL_READ);
    const unsigned slot = 5;
    bool is_member = has_bit(root_members(&copy->pool->members->root), slot);
    bool is_empty = meta_disk_counters(copy->pool->meta, slot)[USED_BYTES] == 0;
    world_stop(copy);
    if (is_member && is_empty)
        *kept = copy;
    else
        world_free(copy);
}

/* Removes the new disk in bay 5, and goes on with what a power cut leaves just before it retires.
 */
static void cut_the_power_in_a_call_off(void)
{
    struct world *kept = NULL;
    world_open(world, POOL_WRITE);
    world->machine->before_change = keep_emptied_newcomer;
    world->machine->before_change_context = &kept;
    assert_int_equal(remove_disk(5), 0);
    world->machine->before_change = NULL;
    if (!kept) {
        fail_msg("no power cut found the new disk empty");
        return;
    }
    world_free(world);
    write_once_reset();
    world = kept;
    original_host = world->machine->host;
}

TEST(call_off_that_is_run_again_verifies_the_columns_that_went_back)
{
    make_pool(5, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 5);
    cut_the_power_in_a_call_off();
    assert_call_off_hides_nothing_if_reads_fail(5);
}

TEST(call_off_that_is_run_again_keeps_the_disk_that_stands_in_for_two)
{
    make_pool(5, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 5);
    half_replace(1, 6);
    world_open(world, POOL_WRITE);
    uint64_t file = workload_store(world, FILE_BYTES);
    world_stop(world);
    cut_the_power_in_a_call_off();

    world->machine->bays[6].presence = BAY_GONE;
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(remove_disk(5), -EIO);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

/* ---- Calling off a replacement when only the old disk's old shard can give the data ---- */

static void require_data_after_power_cut(void *context)
{
    (void)context;
    struct world *copy = world_after(world, OUTAGE_BY_SECTOR);
    world_open(copy, POOL_READ);
    world_verify(copy);
    world_free(copy);
}

TEST(moving_a_column_back_does_not_write_over_the_only_copy)
{
    make_pool(3, 1);
    half_replace(OLD, 3);
    world->machine->bays[3].presence = BAY_GONE;
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_delete_shards(world->machine, truth, 1);
    oracle_free(truth);

    world_open(world, POOL_WRITE_LATER);
    world->machine->before_change = require_data_after_power_cut;
    assert_int_equal(remove_disk(3), 0);
    world->machine->before_change = NULL;
    require_full_repair(world);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(replacement_of_a_dead_disk_is_called_off_and_the_dead_disk_removed),
        WITH_FIXTURE(replacement_on_a_pair_is_called_off_with_both_its_disks_dead),
        WITH_FIXTURE(new_disk_stays_if_another_disk_has_been_lost_since_it_took_a_column),
        WITH_FIXTURE(new_disk_keeps_a_column_that_damaged_data_needs),
        WITH_FIXTURE(new_disk_that_is_only_unmounted_is_not_given_up_with_the_only_copy),
        WITH_FIXTURE(replace_that_is_run_again_writes_nothing_under_its_unmounted_drive),
        WITH_FIXTURE(unattended_repair_does_not_write_without_a_majority),
        WITH_FIXTURE(replace_does_not_give_up_an_absent_disk_that_it_has_not_named),
        WITH_FIXTURE(repair_does_not_take_the_old_disk_in_its_bay_for_a_blank_drive),
        WITH_FIXTURE(replace_copies_the_sectors_that_only_the_old_disk_has_before_it_retires),
        WITH_FIXTURE(replace_loses_nothing_to_one_failed_read_of_the_old_disk),
        WITH_FIXTURE(data_is_not_moved_off_columns_that_a_check_could_not_read),
        WITH_FIXTURE(new_disk_stays_while_its_old_shard_is_needed_and_the_repair_fails),
        WITH_FIXTURE(new_disk_keeps_a_column_that_is_mostly_bad_but_still_needed),
        WITH_FIXTURE(column_that_cannot_be_read_is_not_proved_by_a_write),
        WITH_FIXTURE(old_disk_stays_while_the_new_one_cannot_read_what_only_those_two_have),
        WITH_FIXTURE(call_off_that_is_run_again_verifies_the_columns_that_went_back),
        WITH_FIXTURE(call_off_that_is_run_again_keeps_the_disk_that_stands_in_for_two),
        WITH_FIXTURE(moving_a_column_back_does_not_write_over_the_only_copy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
