/* calling_off_test.c: histories in which a replacement is called off, and the new disk must stay
 * for as long as it has what the others lack. */
#include <errno.h>
#include <limits.h>

#include "fs/pool/pool_private.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/cases/gate_fixture.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"

static bool holds_columns(const struct world *in, unsigned slot)
{
    return meta_disk_counters(in->pool->meta, slot)[USED_BYTES] > 0;
}

/* ---- The old disk, or another, is absent ---- */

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
    assert_true(holds_columns(world, 5));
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
    assert_int_equal(remove_disk(3), -EIO);
    assert_true(holds_columns(world, 3));
}

TEST(new_disk_that_is_only_unmounted_is_not_given_up_with_the_only_copy)
{
    make_pool_that_needs_the_unmounted_new_disk();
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

/* ---- Repairs fail ---- */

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
    assert_true(holds_columns(world, 3));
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

/* ---- The call-off is interrupted ---- */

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
    bool is_empty = !holds_columns(copy, slot);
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

/* The disks in bays 5 and 6 are replacing a dead disk and a working one. */
static uint64_t store_file_on_two_newcomers(void)
{
    make_pool(5, 1);
    world->machine->bays[OLD].presence = BAY_GONE;
    half_replace(OLD, 5);
    half_replace(1, 6);
    world_open(world, POOL_WRITE);
    uint64_t file = workload_store(world, FILE_BYTES);
    world_stop(world);
    return file;
}

TEST(call_off_that_is_run_again_keeps_the_disk_that_stands_in_for_two)
{
    uint64_t file = store_file_on_two_newcomers();
    cut_the_power_in_a_call_off();

    world->machine->bays[6].presence = BAY_GONE;
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(remove_disk(5), -EIO);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

static bool has_reached_third_segment;

static int note_third_segment(void *context, int directory, const char *name, int flags)
{
    has_reached_third_segment |= strstr(name, "/3-") != NULL;
    return original_host.open(context, directory, name, flags);
}

static ssize_t lose_bay_6_at_the_next_commit(void *context, int handle, const void *bytes,
                                             size_t length, uint64_t offset)
{
    if (has_reached_third_segment && !is_shard(world->machine->files[handle].path))
        world->machine->bays[6].fault = permanent_fault(UINT_MAX, EIO);
    return original_host.write(context, handle, bytes, length, offset);
}

TEST(new_disk_stays_if_another_dies_after_the_columns_have_gone_back)
{
    uint64_t file = store_file_on_two_newcomers();
    world_open(world, POOL_WRITE);
    has_reached_third_segment = false;
    world->machine->host.open = note_third_segment;
    world->machine->host.write = lose_bay_6_at_the_next_commit;
    assert_int_equal(remove_disk(5), -EIO);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

/* ---- Only the old disk's old shard can give the data ---- */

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
    make_pool_that_needs_the_old_shard();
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
        WITH_FIXTURE(new_disk_stays_while_its_old_shard_is_needed_and_the_repair_fails),
        WITH_FIXTURE(new_disk_keeps_a_column_that_is_mostly_bad_but_still_needed),
        WITH_FIXTURE(column_that_cannot_be_read_is_not_proved_by_a_write),
        WITH_FIXTURE(call_off_that_is_run_again_verifies_the_columns_that_went_back),
        WITH_FIXTURE(call_off_that_is_run_again_keeps_the_disk_that_stands_in_for_two),
        WITH_FIXTURE(new_disk_stays_if_another_dies_after_the_columns_have_gone_back),
        WITH_FIXTURE(moving_a_column_back_does_not_write_over_the_only_copy),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
