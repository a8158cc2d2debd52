/* gate_test.c: histories in which the gate must refuse, or in which giving something up too early
 * would cost the margin that the oracle finds. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>

#include "fs/tree/tree.h"
#include "fs/upkeep/cleaner.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    FILE_BYTES = 60000,
    OLD = 0
};

static struct world *world;
static struct host original_host;
static uint64_t first_file; /* whose data is segment 1 */

static int set_up(void **state __attribute__((unused)))
{
    world = NULL;
    return 0;
}

static int tear_down(void **state __attribute__((unused)))
{
    world_free(world);
    write_once_reset();
    return 0;
}

/* Makes segments 1 and 2, and leaves the pool closed. */
static void make_pool(unsigned disks, unsigned parity)
{
    world = world_new(1, disks, &(struct pool_shape){.parity = parity});
    for (unsigned i = 0; i < 2; i++) {
        world_open(world, POOL_WRITE);
        uint64_t inode = workload_store(world, FILE_BYTES);
        if (i == 0)
            first_file = inode;
        world_stop(world);
    }
    original_host = world->machine->host;
}

static int true_data_margin(void)
{
    bay_set present = 0;
    EACH_BAY (bay, world->listed)
        if (world->machine->bays[bay].presence == BAY_MOUNTED)
            present |= BAY(bay);
    struct truth *truth = oracle_examine(world->machine, present, VIEW_STORED);
    int margin = oracle_data_margin(truth, present, SPARE_SECTORS);
    oracle_free(truth);
    return margin;
}

static unsigned count_unreadable_pieces(uint64_t inode)
{
    char piece[1000];
    unsigned count = 0;
    for (size_t at = 0; at < FILE_BYTES; at += sizeof piece)
        if (tree_read(world->pool, inode, at, piece, sizeof piece) < 0)
            count++;
    return count;
}

static int remove_disk(unsigned bay)
{
    return upkeep_remove(world->upkeep, bay_path(bay), &last_problem);
}

/* ---- Relocation ---- */

static bool is_shard_on_old_disk(int handle)
{
    const struct open_file *file = &world->machine->files[handle];
    return file->bay == OLD && is_shard(file->path);
}

static ssize_t refuse_shards(void *context, int handle, const void *bytes, size_t length,
                             uint64_t offset)
{
    if (is_shard_on_old_disk(handle))
        return -ENOSPC;
    return original_host.write(context, handle, bytes, length, offset);
}

static int reshape_to_fewer_rows(void)
{
    return upkeep_reshape(world->upkeep, &(struct pool_shape){.parity = 1, .rows = 8},
                          &last_problem);
}

TEST(data_stays_where_it_is_if_its_copy_lacks_a_shard)
{
    make_pool(2, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.write = refuse_shards;
    assert_int_equal(reshape_to_fewer_rows(), -EPERM);
    assert_int_equal(true_data_margin(), 1);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
}

/* The drive drops what it had not stored, and from then on only stays silent about it. */
static int time_out_flush_of_shards(void *context, int handle)
{
    if (!is_shard_on_old_disk(handle))
        return original_host.flush(context, handle);
    node_drop_writes(world->machine->files[handle].node);
    return -ETIMEDOUT;
}

TEST(data_stays_where_it_is_if_its_copy_cannot_be_flushed)
{
    make_pool(2, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.flush = time_out_flush_of_shards;
    assert_int_equal(reshape_to_fewer_rows(), -EPERM);
    assert_int_equal(true_data_margin(), 1);
}

/* Other programs fill one disk, and then another once the data of segment 3 is being rescued. */
static ssize_t fill_two_disks(void *context, int handle, const void *bytes, size_t length,
                              uint64_t offset)
{
    const struct open_file *file = &world->machine->files[handle];
    if (is_shard(file->path) && file->bay == 1 && !strstr(file->path, "/3-"))
        return -ENOSPC;
    return refuse_shards(context, handle, bytes, length, offset);
}

TEST(rescue_of_a_failed_write_costs_earlier_data_no_parity)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    uint64_t synced = workload_store(world, FILE_BYTES);
    world_sync(world);
    world->machine->host.write = fill_two_disks;
    assert_int_equal(workload_write(world, first_file, 0, FILE_BYTES), 0);
    assert_int_equal(pool_sync(world->pool), -ENOSPC);
    world->machine->host.write = original_host.write;
    world_stop(world);

    world->machine->bays[2].presence = BAY_GONE;
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(synced), 0);
}

static int interrupt_at_pages(void *context, int directory, const char *name, int flags)
{
    if (has_prefix(name, "pages") && (flags & O_DIRECT))
        upkeep_end_command(world->upkeep, COMMAND_INTERRUPTED);
    return original_host.open(context, directory, name, flags);
}

/* Closes the pool, heals it without the disk in bay 1, and then brings that back. */
static void heal_without_a_disk(void)
{
    world->machine->host.open = original_host.open;
    world_stop(world);
    world->machine->bays[1].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    (void)heal_pool(world);
    world->machine->bays[1].presence = BAY_MOUNTED;
}

TEST(removal_waits_for_a_disk_that_is_late_to_mount)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.open = interrupt_at_pages;
    assert_int_equal(remove_disk(OLD), -ECANCELED);
    heal_without_a_disk();
    assert_int_equal(true_data_margin(), 1);
    (void)heal_pool(world);
    assert_null(world_disk(world, OLD));
    assert_int_equal(true_data_margin(), 1);
}

TEST(reshape_waits_for_a_disk_that_is_late_to_mount)
{
    make_pool(4, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.open = interrupt_at_pages;
    assert_int_equal(
        upkeep_reshape(world->upkeep, &(struct pool_shape){.parity = 2}, &last_problem),
        -ECANCELED);
    heal_without_a_disk();
    assert_int_equal(world_status(world)->cleaner_bytes_written, 0);
    (void)heal_pool(world);
    assert_int_equal(true_data_margin(), 2);
}

/* The disk that is to take half of the copy fails only once the removal has been accepted. */
static int fail_at_pages(void *context, int directory, const char *name, int flags)
{
    if (has_prefix(name, "pages") && (flags & O_DIRECT))
        world->machine->bays[1].fault = permanent_fault(CALLS_THAT_CHANGE, EIO);
    return original_host.open(context, directory, name, flags);
}

TEST(removal_moves_nothing_onto_one_disk_when_the_other_fails)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.open = fail_at_pages;
    assert_int_not_equal(remove_disk(OLD), 0);
    assert_int_equal(true_data_margin(), 1);
}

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

TEST(new_disk_stays_while_its_old_shard_is_needed_and_the_repair_fails)
{
    const unsigned replaced = 1;
    make_pool(3, 1);
    half_replace(replaced, 3);
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world->machine->host.open = cancel_at_third_segment;
    assert_int_equal(remove_disk(3), -ECANCELED);
    world->machine->host.open = original_host.open;
    world_stop(world);

    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_first_stripe(world->machine, &truth->segments[0], BAY(OLD), 3, &world->rng);
    oracle_free(truth);
    world->machine->bays[replaced].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    world->machine->host.write = refuse_shards;
    (void)check_pool(world);
    assert_int_equal(remove_disk(3), -EIO);
    world_verify(world);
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

/* ---- Disks with no room for more copies of the metadata ---- */

static ssize_t refuse_second_copy(void *context, int handle, const void *bytes, size_t length,
                                  uint64_t offset)
{
    const struct open_file *file = &world->machine->files[handle];
    if (file->bay == 1 && strcmp(file->path, "pages.1") == 0)
        return -ENOSPC;
    return original_host.write(context, handle, bytes, length, offset);
}

TEST(removal_that_finds_no_room_for_more_copies_is_called_off)
{
    make_pool(4, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.write = refuse_second_copy;
    assert_int_equal(remove_disk(OLD), -EIO);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(OLD), &last_problem), 0);
    require_full_repair(world);
}

TEST(removal_is_refused_if_a_disk_has_no_room_for_more_copies)
{
    make_pool(4, 1);
    struct drive *drive = &world->machine->bays[1].drive;
    drive->size_bytes = drive->used_bytes + 100 * KIB;
    world_open(world, POOL_WRITE_LATER);
    uint64_t changes = world->machine->changes;
    assert_int_equal(remove_disk(OLD), -ENOSPC);
    assert_int_equal(world->machine->changes, changes);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(data_stays_where_it_is_if_its_copy_lacks_a_shard),
        WITH_FIXTURE(data_stays_where_it_is_if_its_copy_cannot_be_flushed),
        WITH_FIXTURE(rescue_of_a_failed_write_costs_earlier_data_no_parity),
        WITH_FIXTURE(removal_waits_for_a_disk_that_is_late_to_mount),
        WITH_FIXTURE(reshape_waits_for_a_disk_that_is_late_to_mount),
        WITH_FIXTURE(removal_moves_nothing_onto_one_disk_when_the_other_fails),
        WITH_FIXTURE(replacement_of_a_dead_disk_is_called_off_and_the_dead_disk_removed),
        WITH_FIXTURE(replacement_on_a_pair_is_called_off_with_both_its_disks_dead),
        WITH_FIXTURE(new_disk_stays_if_another_disk_has_been_lost_since_it_took_a_column),
        WITH_FIXTURE(new_disk_keeps_a_column_that_damaged_data_needs),
        WITH_FIXTURE(new_disk_that_is_only_unmounted_is_not_given_up_with_the_only_copy),
        WITH_FIXTURE(unattended_repair_does_not_write_without_a_majority),
        WITH_FIXTURE(replace_does_not_give_up_an_absent_disk_that_it_has_not_named),
        WITH_FIXTURE(repair_does_not_take_the_old_disk_in_its_bay_for_a_blank_drive),
        WITH_FIXTURE(replace_copies_the_sectors_that_only_the_old_disk_has_before_it_retires),
        WITH_FIXTURE(replace_loses_nothing_to_one_failed_read_of_the_old_disk),
        WITH_FIXTURE(data_is_not_moved_off_columns_that_a_check_could_not_read),
        WITH_FIXTURE(new_disk_stays_while_its_old_shard_is_needed_and_the_repair_fails),
        WITH_FIXTURE(moving_a_column_back_does_not_write_over_the_only_copy),
        WITH_FIXTURE(removal_that_finds_no_room_for_more_copies_is_called_off),
        WITH_FIXTURE(removal_is_refused_if_a_disk_has_no_room_for_more_copies),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
