/* unreadable_test.c: a read that fails shows neither that the bytes are gone, nor that writing them
 * again has brought them back. */
#include <errno.h>
#include <fcntl.h>
#include <limits.h>

#include "fs/tree/tree.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/cases/gate_fixture.h"
#include "tests/sim/cases/glitch.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"

enum {
    CUTS_AT_EACH_CHANGE = 8
};

/* ---- Shards ---- */

static void require_data_after_cuts_without_the_old_disk(void *context)
{
    (void)context;
    for (unsigned i = 0; i < CUTS_AT_EACH_CHANGE; i++) {
        struct world *copy = world_after(world, OUTAGE_BY_SECTOR);
        copy->machine->bays[OLD].presence = BAY_GONE;
        world_open(copy, POOL_READ);
        world_verify(copy);
        world_free(copy);
    }
}

TEST(shard_that_once_failed_to_open_is_not_put_at_risk_all_at_once)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    set_glitch((struct glitch){.bay = 1, .name = "/1-", .failures = 1});
    world->machine->before_change = require_data_after_cuts_without_the_old_disk;
    assert_false(repair_pool(world).damage_remains);
    world->machine->before_change = NULL;
    assert_int_equal(glitch.failures, 0);
}

static ssize_t read_old_shard_only_once(void *context, int handle, void *bytes, size_t length,
                                        uint64_t offset, bool only_cached)
{
    static bool was_read;
    const struct open_file *file = &world->machine->files[handle];
    if (file->bay == OLD && strstr(file->path, "/1-")) {
        if (was_read)
            return -EIO;
        was_read = true;
    }
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

TEST(only_copy_is_not_written_over_when_it_cannot_be_compared)
{
    make_pool_that_needs_the_old_shard();
    world_open(world, POOL_WRITE_LATER);
    world->machine->host.read = read_old_shard_only_once;
    watch_risk((struct glitch){.bay = OLD, .name = "/1-"});
    assert_int_equal(remove_disk(3), -EIO);
    assert_int_equal(most_at_risk.sectors, 0);
    world_stop(world);
    world->machine->host.read = original_host.read;
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(remove_disk(3), 0);
}

TEST(column_does_not_go_back_to_a_disk_that_cannot_read_it)
{
    const unsigned new_bay = 5;
    make_pool(5, 1);
    world->machine->host.read = refuse_reads;
    world_open(world, POOL_WRITE);
    (void)repair_pool(world);
    world_stop(world);
    half_replace(1, new_bay);
    world->machine->bays[OLD].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    assert_int_equal(remove_disk(new_bay), -EIO);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

static ssize_t read_short_once(void *context, int handle, void *bytes, size_t length,
                               uint64_t offset, bool only_cached)
{
    static bool was_short;
    const struct open_file *file = &world->machine->files[handle];
    ssize_t got = original_host.read(context, handle, bytes, length, offset, only_cached);
    if (was_short || got <= 0 || file->bay != OLD || !strstr(file->path, "/1-"))
        return got;
    was_short = true;
    return SECTOR_BYTES / 8;
}

TEST(read_of_less_than_a_sector_is_not_taken_for_the_end_of_the_file)
{
    make_pool(3, 1);
    world_open(world, POOL_READ);
    world->machine->host.read = read_short_once;
    assert_int_equal(check_pool(world).bad_sectors, 0);
}

static bool has_failed_in_passing;

/* The first two rows of the old disk's shard begin a burst, and the fourth fails just once. */
static ssize_t read_with_burst(void *context, int handle, void *bytes, size_t length,
                               uint64_t offset, bool only_cached)
{
    const struct open_file *file = &world->machine->files[handle];
    bool is_aimed_at = file->bay == OLD && strstr(file->path, "/1-");
    if (is_aimed_at && offset < 2 * SECTOR_BYTES)
        return -EIO;
    if (is_aimed_at && offset == 3 * SECTOR_BYTES && !has_failed_in_passing) {
        has_failed_in_passing = true;
        return -EIO;
    }
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

TEST(sector_that_was_skipped_in_a_burst_is_tried_twice_before_it_is_given_up)
{
    struct scrub_report report;
    make_pool(5, 1);
    world->machine->bays[1].presence = BAY_GONE;
    world_insert(world, 5);
    world_open(world, POOL_WRITE_LATER);
    world->machine->host.read = read_with_burst;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(OLD), bay_path(5), &report, &last_problem), 0);
    assert_true(has_failed_in_passing);
    assert_int_equal(report.lost_sectors, 0);
}

TEST(shard_that_stays_unreadable_after_a_repair_is_not_counted)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_reads;
    struct scrub_report report = repair_pool(world);
    assert_true(report.damage_remains);
    assert_int_equal(report.repaired_sectors, 0);
    assert_int_equal(world_status(world)->can_lose_disks, 0);
}

TEST(check_takes_back_the_damage_that_it_inferred_from_failed_reads)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_reads;
    assert_true(check_pool(world).damage_remains);
    world->machine->host.read = original_host.read;
    world_stop(world); /* which forgets the sectors that could not be read */
    world_open(world, POOL_WRITE);
    assert_false(check_pool(world).damage_remains);
}

/* ---- Pages ---- */

TEST(files_of_pages_that_cannot_be_read_are_rewritten_one_at_a_time)
{
    open_pair();
    assert_int_equal(risk_of_repairing("pages.", UINT_MAX).files, 1);
}

TEST(read_does_not_rewrite_the_copies_of_a_page_that_it_could_not_read)
{
    open_pair();
    world_stop(world);
    world->cache_bytes = 0;
    world_open(world, POOL_WRITE);
    world_sync(world);
    fail_all_reads(0, "pages.");
    watch_risk(glitch);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
    assert_in_range(most_at_risk.files, 0, 1);
}

TEST(only_copy_of_a_page_is_opened_again_before_it_is_given_up)
{
    make_pool(5, 1);
    for (unsigned bay = 1; bay < 5; bay++)
        world->machine->bays[bay].presence = BAY_GONE;
    set_glitch((struct glitch){.bay = 0, .name = "pages.", .failures = 1});
    assert_int_equal(world_try_open(world, POOL_READ), 0);
    assert_int_equal(glitch.failures, 0);
}

static uint64_t unreadable_offset;

/* One sector of the pages can be read only on the old disk, whatever is written to it. */
static ssize_t refuse_one_page(void *context, int handle, void *bytes, size_t length,
                               uint64_t offset, bool only_cached)
{
    const struct open_file *file = &world->machine->files[handle];
    bool covers_it = offset <= unreadable_offset && unreadable_offset < offset + length;
    if (file->bay != OLD && strstr(file->path, "pages.") && covers_it)
        return only_cached ? -EAGAIN : -EIO;
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

static void leave_one_page_on_the_old_disk(void)
{
    make_pool(5, 1);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    unreadable_offset = truth->pages[truth->page_count - 1].sector * SECTOR_BYTES;
    oracle_free(truth);
    world->machine->host.read = refuse_one_page;
    world_open(world, POOL_WRITE);
}

TEST(disk_is_not_removed_while_the_others_cannot_read_a_page_that_they_have_taken)
{
    leave_one_page_on_the_old_disk();
    assert_int_equal(remove_disk(OLD), -EIO);
    assert_non_null(world_disk(world, OLD));
}

static int fail_after_the_first_scrub_of_pages(void *context, int directory, const char *name,
                                               int flags)
{
    static unsigned openings;
    bool is_aimed_at = world->machine->files[directory].bay == OLD && (flags & O_DIRECT) &&
                       strcmp(name, "pages.0") == 0;
    openings += is_aimed_at;
    if (is_aimed_at && openings > 1)
        return -EIO;
    return original_host.open(context, directory, name, flags);
}

TEST(page_that_no_disk_gives_when_it_is_read_back_is_not_proved)
{
    leave_one_page_on_the_old_disk();
    world->machine->host.open = fail_after_the_first_scrub_of_pages;
    assert_int_equal(remove_disk(OLD), -EIO);
    assert_non_null(world_disk(world, OLD));
}

/* ---- Damage that a pool finds while it cannot be written ---- */

static void check_damaged_pool(enum pool_access access)
{
    make_pool(5, 2);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_rows(&truth->segments[0], 0, 0, truth->segments[0].first_run_rows);
    oracle_free(truth);
    world_open(world, access);
    assert_true(check_pool(world).damage_remains);
    assert_int_equal(world_status(world)->can_lose_disks, 1);
}

TEST(disk_that_fails_adds_to_the_damage_that_a_check_has_found)
{
    check_damaged_pool(POOL_READ);
    world->machine->bays[1].fault = permanent_fault(CALLS_ALL, EIO);
    assert_int_equal(world_status(world)->can_lose_disks, 0);
}

TEST(damage_is_healed_once_the_pool_can_be_written)
{
    check_damaged_pool(POOL_WRITE_LATER);
    world_insert(world, 5);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(5), &last_problem), 0);
    assert_int_equal(world_status(world)->can_lose_disks, 1);
    world_stop(world);
    world_open(world, POOL_WRITE);
    assert_int_equal(heal_pool(world), 0);
    assert_int_equal(true_data_margin(), 2);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(shard_that_once_failed_to_open_is_not_put_at_risk_all_at_once),
        WITH_FIXTURE(only_copy_is_not_written_over_when_it_cannot_be_compared),
        WITH_FIXTURE(column_does_not_go_back_to_a_disk_that_cannot_read_it),
        WITH_FIXTURE(read_of_less_than_a_sector_is_not_taken_for_the_end_of_the_file),
        WITH_FIXTURE(sector_that_was_skipped_in_a_burst_is_tried_twice_before_it_is_given_up),
        WITH_FIXTURE(shard_that_stays_unreadable_after_a_repair_is_not_counted),
        WITH_FIXTURE(check_takes_back_the_damage_that_it_inferred_from_failed_reads),
        WITH_FIXTURE(files_of_pages_that_cannot_be_read_are_rewritten_one_at_a_time),
        WITH_FIXTURE(read_does_not_rewrite_the_copies_of_a_page_that_it_could_not_read),
        WITH_FIXTURE(only_copy_of_a_page_is_opened_again_before_it_is_given_up),
        WITH_FIXTURE(disk_is_not_removed_while_the_others_cannot_read_a_page_that_they_have_taken),
        WITH_FIXTURE(page_that_no_disk_gives_when_it_is_read_back_is_not_proved),
        WITH_FIXTURE(disk_that_fails_adds_to_the_damage_that_a_check_has_found),
        WITH_FIXTURE(damage_is_healed_once_the_pool_can_be_written),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
