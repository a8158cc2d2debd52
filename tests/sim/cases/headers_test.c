/* headers_test.c: what the pool does when labels and roots cannot be read. */
#include <errno.h>
#include <limits.h>

#include "fs/pool/verify.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/cases/gate_fixture.h"
#include "tests/sim/cases/glitch.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"

enum {
    ROOTS_ON_A_DISK = 6, /* of a pair */
    TRIES_AT_A_ROOT = 3, /* one, and then the two of a read that insists */
    SPIN_UP_MS = 8000,
    PAST_THE_TIMEOUT_MS = 40000,
    SLOW_FAILURE_MS = 100000
};

/* ---- Roots ---- */

/* Leaves a pair closed, with a file that only the disk in bay 0 has, and returns that file. */
static uint64_t write_to_half_of_a_pair(void)
{
    make_pool(2, 1);
    world_open(world, POOL_WRITE);
    world->machine->bays[1].fault = permanent_fault(CALLS_ALL, EIO);
    uint64_t file = workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[1].fault = (struct fault){0};
    return file;
}

TEST(disk_whose_roots_cannot_be_read_is_not_rolled_back)
{
    uint64_t file = write_to_half_of_a_pair();
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = UINT_MAX});
    world_open(world, POOL_WRITE);
    assert_false(world_status(world)->writable);
    world_stop(world);

    glitch.failures = 0;
    world_open(world, POOL_WRITE);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

TEST(check_that_reads_newer_roots_gives_their_disk_no_vote)
{
    uint64_t file = write_to_half_of_a_pair();
    set_glitch(
        (struct glitch){.bay = 0, .name = "roots.", .failures = TRIES_AT_A_ROOT * ROOTS_ON_A_DISK});
    world_open(world, POOL_WRITE);
    (void)check_pool(world);
    struct scrub_report report;
    (void)upkeep_scrub(world->upkeep, &(struct scrub_options){.repair = true}, &report,
                       &last_problem);
    assert_false(world_status(world)->writable);
    world_stop(world);
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

static void require_file_in_bay_0(uint64_t file)
{
    world_stop(world);
    glitch.failures = 0;
    world->listed = BAY(0);
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

/* The pool then goes on from the older commit of bay 1. */
static uint64_t replace_while_the_newest_roots_cannot_be_read(unsigned old_bay)
{
    uint64_t file = write_to_half_of_a_pair();
    world_insert(world, 2);
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = UINT_MAX});
    world_open(world, POOL_WRITE_LATER);
    /* The disk in bay 1 cannot retire while the other is out. */
    assert_int_equal(replace_disk(old_bay, 2), old_bay == 0 ? 0 : -EIO);
    return file;
}

TEST(disk_whose_roots_cannot_be_read_is_replaced_without_being_written)
{
    require_file_in_bay_0(replace_while_the_newest_roots_cannot_be_read(0));
}

TEST(bypassed_disk_is_not_written_while_its_roots_cannot_be_read)
{
    uint64_t file = replace_while_the_newest_roots_cannot_be_read(1);
    (void)heal_pool(world);
    world_stop(world);
    world_open(world, POOL_WRITE);
    (void)repair_pool(world);
    assert_int_equal(world_disk(world, 0)->state, DISK_FAILING);
    require_file_in_bay_0(file);
}

TEST(bypassed_disk_is_refused_once_its_roots_show_other_commits)
{
    uint64_t file = write_to_half_of_a_pair();
    world_insert(world, 2);
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = UINT_MAX});
    world_open(world, POOL_WRITE);
    world->machine->host.open = cancel_at_second_segment; /* and the roots can be read again */
    assert_int_equal(replace_disk(0, 2), -ECANCELED);
    (void)heal_pool(world);
    require_file_in_bay_0(file);
}

TEST(disk_that_was_absent_for_a_replace_is_not_written_if_it_returns_with_unreadable_roots)
{
    uint64_t file = write_to_half_of_a_pair();
    world->machine->bays[0].presence = BAY_GONE;
    half_replace(0, 2);
    world_open_degraded(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = UINT_MAX});
    (void)heal_pool(world);
    require_file_in_bay_0(file);
}

TEST(bypassed_disk_is_not_erased_when_it_is_removed)
{
    uint64_t file = write_to_half_of_a_pair();
    world_insert(world, 2);
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = UINT_MAX});
    world_open_degraded(world);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(2), &last_problem), 0);
    assert_int_equal(remove_disk(0), 0);
    require_file_in_bay_0(file);
}

static void make_newest_roots_unreadable(void)
{
    static const char *const names[] = {"roots.0", "roots.1", "roots.2"};
    world_open(world, POOL_READ);
    unsigned place = world->pool->members->slots[0].copies[0].newest_place;
    world_stop(world);
    for (unsigned copy = 0; copy < MAX_COPIES; copy++)
        node_make_unreadable(drive_find(&world->machine->bays[0].drive, names[copy]), place);
}

TEST(older_root_does_not_clear_a_bypassed_disk)
{
    make_pool(2, 1);
    make_newest_roots_unreadable();
    world->machine->bays[0].presence = BAY_GONE;
    world_open_degraded(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    assert_int_equal(world_disk(world, 0)->state, DISK_FAILING);
    require_full_repair(world);
}

/* Bay 0 has been written alone, and now returns to the others, which are a majority. */
static uint64_t bring_back_split_disk(void)
{
    make_pool(3, 2);
    bay_set all = world->listed;
    world->listed = BAY(0);
    world_open_degraded(world);
    uint64_t file = workload_store(world, FILE_BYTES);
    world_stop(world);
    world->listed = all;
    world->machine->bays[0].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    world->machine->bays[0].presence = BAY_MOUNTED;
    return file;
}

TEST(disk_that_was_refused_as_split_is_not_written_once_its_roots_cannot_be_read)
{
    uint64_t file = bring_back_split_disk();
    (void)heal_pool(world);
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = UINT_MAX});
    (void)heal_pool(world);
    require_file_in_bay_0(file);
}

TEST(roots_of_a_disk_that_was_slow_to_spin_up_are_tried_again)
{
    uint64_t file = bring_back_split_disk();
    world->machine->bays[0].stall = (struct stall){.ms = SPIN_UP_MS};
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = ROOTS_ON_A_DISK});
    (void)heal_pool(world);
    require_file_in_bay_0(file);
}

/* As on a real drive, the failure takes time. */
static ssize_t fail_each_root_once(void *context, int handle, void *bytes, size_t length,
                                   uint64_t offset, bool only_cached)
{
    static uint64_t have_failed;
    const struct open_file *file = &world->machine->files[handle];
    const char *name = strstr(file->path, "roots.");
    if (file->bay != 0 || !name)
        return original_host.read(context, handle, bytes, length, offset, only_cached);
    unsigned root = 2 * (unsigned)(name[strlen("roots.")] - '0') + (offset > 0);
    if (has_bit(have_failed, root))
        return original_host.read(context, handle, bytes, length, offset, only_cached);
    have_failed |= bit(root);
    world->machine->now_ms += 1;
    return -EIO;
}

TEST(second_try_at_a_sector_reaches_the_drive)
{
    uint64_t file = bring_back_split_disk();
    world->machine->host.read = fail_each_root_once;
    (void)heal_pool(world);
    require_file_in_bay_0(file);
}

TEST(pool_with_a_dead_disk_and_both_roots_of_another_bad_is_rebuilt)
{
    make_pool(4, 1);
    world->machine->bays[0].presence = BAY_GONE;
    for (size_t place = 0; place < 2; place++)
        node_make_unreadable(drive_find(&world->machine->bays[1].drive, "roots.0"), place);
    world_insert(world, 4);
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(replace_disk(0, 4), 0);
    require_full_repair(world);
}

TEST(check_that_cannot_read_the_newest_root_does_not_aim_the_next_at_it)
{
    open_pair();
    const struct member_copy *file = &world->pool->members->slots[1].copies[0];
    unsigned newest_place = file->newest_place;
    node_make_unreadable(drive_find(&world->machine->bays[1].drive, "roots.0"), newest_place);
    struct sector_counts counts = {0};
    mutex_lock(&world->pool->locks.pool);
    int result = pool_verify_headers(world->pool, 1, VERIFY_ONLY, &counts);
    mutex_unlock(&world->pool->locks.pool);
    assert_int_equal(result, 0);
    assert_int_equal(counts.bad, 1);
    assert_int_equal(file->newest_place, newest_place);
}

static ssize_t refuse_roots(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                            bool only_cached)
{
    const struct open_file *file = &world->machine->files[handle];
    if (file->bay != OLD && strstr(file->path, "roots."))
        return -EIO;
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

TEST(disk_is_not_removed_while_the_others_cannot_read_the_roots_that_they_have_taken)
{
    make_pool(5, 1);
    world_open(world, POOL_WRITE);
    world->machine->host.read = refuse_roots;
    assert_int_equal(remove_disk(OLD), -EIO);
    assert_non_null(world_disk(world, OLD));
}

TEST(roots_that_cannot_be_read_are_rewritten_one_at_a_time)
{
    open_pair();
    assert_int_equal(risk_of_repairing("roots.", UINT_MAX).sectors, 1);
}

TEST(root_that_fails_to_be_read_is_tried_again)
{
    uint64_t file = write_to_half_of_a_pair();
    set_glitch((struct glitch){.bay = 0, .name = "roots.", .failures = ROOTS_ON_A_DISK});
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(file), 0);
}

/* ---- Labels ---- */

static void make_labels_unreadable(unsigned count)
{
    static const char *const names[] = {"label.0", "label.1", "label.2"};
    for (unsigned copy = 0; copy < count; copy++)
        node_make_unreadable(drive_find(&world->machine->bays[1].drive, names[copy]), 0);
}

TEST(disk_with_a_bad_label_lowers_the_margin)
{
    make_pool(5, 1);
    world_open(world, POOL_WRITE);
    make_labels_unreadable(1);
    (void)check_pool(world);
    assert_int_equal(world_status(world)->can_lose_disks, 0);
}

TEST(labels_that_cannot_be_read_are_rewritten_one_at_a_time)
{
    open_pair();
    make_labels_unreadable(3);
    assert_int_equal(risk_of_repairing("label.", 0).sectors, 1);
}

TEST(labels_are_repaired_even_if_none_can_be_read)
{
    make_pool(5, 1);
    world_open(world, POOL_WRITE);
    make_labels_unreadable(3);
    require_full_repair(world);
}

TEST(disk_that_cannot_read_its_labels_gets_no_vote)
{
    make_pool(3, 1);
    world_insert(world, 3);
    world_open(world, POOL_WRITE);
    fail_all_reads(3, "label.1");
    assert_int_equal(upkeep_add(world->upkeep, bay_path(3), &last_problem), -EIO);
    assert_int_equal(world_status(world)->can_lose_disks, 1);
}

TEST(disk_that_has_lost_its_labels_still_gives_its_data)
{
    make_pool(5, 1);
    make_labels_unreadable(3);
    world->machine->bays[2].presence = BAY_GONE;
    world_open(world, POOL_READ);
    assert_int_equal(world_disk(world, 1)->state, DISK_MISSING);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

TEST(disk_without_labels_gives_its_data_if_it_is_mounted_after_the_pool)
{
    make_pool(5, 1);
    make_labels_unreadable(3);
    world->machine->bays[1].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    world->machine->bays[1].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    world->machine->bays[2].fault = permanent_fault(CALLS_ALL, EIO);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

static int refuse_listing(void *context, int directory, const char *name, host_name_visitor *visit,
                          void *visitor_context)
{
    if (world->machine->files[directory].bay == 1)
        return -EIO;
    return original_host.list(context, directory, name, visit, visitor_context);
}

TEST(disk_without_labels_gives_its_data_even_if_it_cannot_be_listed)
{
    make_pool(5, 1);
    make_labels_unreadable(3);
    world->machine->bays[2].presence = BAY_GONE;
    world->machine->host.list = refuse_listing;
    world_open(world, POOL_READ);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

static ssize_t fail_slowly(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                           bool only_cached)
{
    struct machine *machine = world->machine;
    ssize_t result = original_host.read(context, handle, bytes, length, offset, only_cached);
    if (result == -EIO)
        machine->bays[machine->files[handle].bay].stall.until_ms =
            machine->now_ms + SLOW_FAILURE_MS;
    return result;
}

/* The mount goes on without bay 1, as it cannot know that a shard is missing elsewhere. */
static void open_with_slow_labels(enum pool_access access)
{
    make_pool(5, 1);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_delete_shards(world->machine, truth, 2);
    oracle_free(truth);
    make_labels_unreadable(2);
    world->machine->host.read = fail_slowly;
    world_open(world, access);
    assert_int_equal(world_disk(world, 1)->state, DISK_MISSING);
}

TEST(disk_whose_labels_are_slow_to_fail_still_gives_its_data)
{
    open_with_slow_labels(POOL_READ);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

TEST(disk_whose_labels_are_slow_to_fail_is_taken_back)
{
    open_with_slow_labels(POOL_WRITE);
    for (unsigned look = 0; look < 3; look++)
        (void)heal_pool(world);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
}

TEST(disk_whose_root_is_slow_to_fail_is_taken_back)
{
    make_pool(5, 1);
    world->machine->bays[1].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    world->machine->bays[1].presence = BAY_MOUNTED;
    node_make_unreadable(drive_find(&world->machine->bays[1].drive, "roots.0"), 0);
    world->machine->host.read = fail_slowly;
    for (unsigned look = 0; look < 4; look++)
        (void)heal_pool(world);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
}

TEST(replaced_disk_that_is_mounted_after_the_pool_still_gives_its_data)
{
    make_pool(5, 1);
    world_insert(world, 5);
    world_open(world, POOL_WRITE);
    assert_int_equal(replace_disk(OLD, 5), 0);
    world_stop(world);
    world->machine->bays[OLD].presence = BAY_UNMOUNTED;
    world->machine->bays[5].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    world->machine->bays[OLD].presence = BAY_MOUNTED;
    (void)heal_pool(world);
    (void)repair_pool(world);
    world->machine->bays[2].fault = permanent_fault(CALLS_ALL, EIO);
    assert_int_equal(count_unreadable_pieces(first_file), 0);
}

TEST(late_drive_is_not_judged_by_the_directory_that_it_is_mounted_on)
{
    make_pool(5, 1);
    world_insert(world, 5);
    struct bay *bays = world->machine->bays;
    assert_int_equal(drive_make(&bays[SYSTEM_BAY].drive, "not mounted", NODE_FILE), 0);
    bays[1].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    bays[1].presence = BAY_MOUNTED;
    bays[1].stall = (struct stall){.ms = PAST_THE_TIMEOUT_MS, .holds_only_one = true};
    bays[OLD].fault = permanent_fault(CALL_READ, EIO);
    assert_int_equal(replace_disk(OLD, 5), -ETIMEDOUT);
    machine_await_drives(world->machine);
}

TEST(dead_disk_is_not_called_late_because_a_former_member_once_was)
{
    make_pool(5, 1);
    world_insert(world, 5);
    world_open(world, POOL_WRITE);
    assert_int_equal(replace_disk(OLD, 5), 0);
    world_stop(world);
    world->machine->bays[1].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    world->machine->bays[OLD].stall = (struct stall){.ms = PAST_THE_TIMEOUT_MS};
    for (unsigned look = 0; look < 2; look++)
        (void)heal_pool(world);
    assert_false(world_disk(world, 1)->late);
}

TEST(disk_whose_labels_can_be_read_again_is_taken_back)
{
    make_pool(5, 1);
    fail_all_reads(1, "label.");
    world_open(world, POOL_WRITE);
    world->machine->host.read = original_host.read;
    assert_int_equal(heal_pool(world), 0);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(disk_whose_roots_cannot_be_read_is_not_rolled_back),
        WITH_FIXTURE(check_that_reads_newer_roots_gives_their_disk_no_vote),
        WITH_FIXTURE(disk_whose_roots_cannot_be_read_is_replaced_without_being_written),
        WITH_FIXTURE(bypassed_disk_is_not_written_while_its_roots_cannot_be_read),
        WITH_FIXTURE(bypassed_disk_is_refused_once_its_roots_show_other_commits),
        WITH_FIXTURE(
            disk_that_was_absent_for_a_replace_is_not_written_if_it_returns_with_unreadable_roots),
        WITH_FIXTURE(bypassed_disk_is_not_erased_when_it_is_removed),
        WITH_FIXTURE(older_root_does_not_clear_a_bypassed_disk),
        WITH_FIXTURE(disk_that_was_refused_as_split_is_not_written_once_its_roots_cannot_be_read),
        WITH_FIXTURE(roots_of_a_disk_that_was_slow_to_spin_up_are_tried_again),
        WITH_FIXTURE(second_try_at_a_sector_reaches_the_drive),
        WITH_FIXTURE(pool_with_a_dead_disk_and_both_roots_of_another_bad_is_rebuilt),
        WITH_FIXTURE(check_that_cannot_read_the_newest_root_does_not_aim_the_next_at_it),
        WITH_FIXTURE(
            disk_is_not_removed_while_the_others_cannot_read_the_roots_that_they_have_taken),
        WITH_FIXTURE(roots_that_cannot_be_read_are_rewritten_one_at_a_time),
        WITH_FIXTURE(root_that_fails_to_be_read_is_tried_again),
        WITH_FIXTURE(disk_with_a_bad_label_lowers_the_margin),
        WITH_FIXTURE(labels_that_cannot_be_read_are_rewritten_one_at_a_time),
        WITH_FIXTURE(labels_are_repaired_even_if_none_can_be_read),
        WITH_FIXTURE(disk_that_cannot_read_its_labels_gets_no_vote),
        WITH_FIXTURE(disk_that_has_lost_its_labels_still_gives_its_data),
        WITH_FIXTURE(disk_without_labels_gives_its_data_if_it_is_mounted_after_the_pool),
        WITH_FIXTURE(disk_without_labels_gives_its_data_even_if_it_cannot_be_listed),
        WITH_FIXTURE(disk_whose_labels_are_slow_to_fail_still_gives_its_data),
        WITH_FIXTURE(disk_whose_labels_are_slow_to_fail_is_taken_back),
        WITH_FIXTURE(disk_whose_root_is_slow_to_fail_is_taken_back),
        WITH_FIXTURE(replaced_disk_that_is_mounted_after_the_pool_still_gives_its_data),
        WITH_FIXTURE(late_drive_is_not_judged_by_the_directory_that_it_is_mounted_on),
        WITH_FIXTURE(dead_disk_is_not_called_late_because_a_former_member_once_was),
        WITH_FIXTURE(disk_whose_labels_can_be_read_again_is_taken_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
