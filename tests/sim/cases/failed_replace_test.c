/* failed_replace_test.c: a replace stops after it has moved a column that it could not read. The
 * old disk has the only good copy of that column, so it must stay until a later replace has read
 * it. */
#include <errno.h>
#include <fcntl.h>

#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

/* The bays of the disk that is replaced, of another member, and of the new disk. */
enum {
    OLD = 0,
    OTHER = 1,
    NEW = 3
};

enum {
    DISKS = 3,
    FILE_BYTES = 20000
};

static struct world *world;
static struct host original_host;
static bay_set refusing;

/* Fails to open segment 1 on the `refusing` bays, and cancels the job when it reaches segment 2. A
 * shard's name begins with the number of its segment. */
static int refuse_then_cancel(void *context, int directory, const char *name, int flags)
{
    unsigned bay = world->machine->files[directory].bay;
    if (strstr(name, "/1-") && (refusing & BAY(bay)))
        return -EIO;
    if (strstr(name, "/2-"))
        (void)upkeep_cancel(world->upkeep);
    return original_host.open(context, directory, name, flags);
}

static int replace(struct scrub_report *report)
{
    return upkeep_replace(world->upkeep, bay_path(OLD), bay_path(NEW), report, &last_problem);
}

/* Makes segments 1 and 2, and leaves the pool closed. */
static int set_up(void **state)
{
    (void)state;
    world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    for (unsigned i = 0; i < 2; i++) {
        uint64_t inode = 0;
        world_start(world);
        assert_int_equal(workload_create(world, i ? "second" : "first", &inode), 0);
        assert_int_equal(workload_write(world, inode, 0, FILE_BYTES), 0);
        world_stop(world);
    }
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    world_free(world);
    write_once_reset();
    return 0;
}

static void damage_first_segment(void *context, const char *path, struct node *file)
{
    (void)context;
    if (!is_shard(path) || !strstr(path, "/1-"))
        return;
    for (size_t i = 0; i < file->sector_count; i++)
        node_make_unreadable(file, i);
}

/* Runs a replace that moves segment 1 while the `unreadable` bays cannot open it, and is then
 * cancelled. Afterwards the pool is open, and those bays work again. */
static void fail_a_replace(bay_set unreadable)
{
    struct scrub_report report;
    world_open(world, POOL_WRITE);
    world_insert(world, NEW);
    refusing = unreadable;
    original_host = world->machine->host;
    world->machine->host.open = refuse_then_cancel;
    assert_int_equal(replace(&report), -ECANCELED);
    assert_true(report.lost_sectors > 0);
    world->machine->host.open = original_host.open;
}

static void fail_a_replace_of_the_last_copy(void)
{
    drive_visit_files(&world->machine->bays[OTHER].drive, damage_first_segment, NULL);
    fail_a_replace(BAY(OLD));
}

static void assert_replace_finishes_whole(void)
{
    struct scrub_report report;
    assert_int_equal(replace(&report), 0);
    assert_int_equal(report.lost_sectors, 0);
    world_stop(world);
    world->listed &= ~BAY(OLD);
    world_open(world, POOL_READ);
    report = check_pool(world);
    assert_int_equal(report.lost_sectors, 0);
    assert_int_equal(report.bad_sectors, 0);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    world_verify(world);
}

TEST(replace_goes_back_to_a_column_that_a_check_found_on_the_old_disk)
{
    fail_a_replace_of_the_last_copy();
    assert_int_equal(check_pool(world).lost_sectors, 0);
    assert_replace_finishes_whole();
}

TEST(scrub_without_the_new_disk_does_not_forget_what_it_lacks)
{
    fail_a_replace(BAY(OLD) | BAY(OTHER));
    world_stop(world);
    world->machine->bays[NEW].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    check_pool(world);
    world_stop(world);
    world->machine->bays[NEW].presence = BAY_MOUNTED;
    world_open(world, POOL_WRITE);
    assert_replace_finishes_whole();
}

TEST(add_does_not_retire_the_old_disk)
{
    fail_a_replace_of_the_last_copy();
    assert_int_equal(workload_unlink(world, TOP_DIRECTORY, "second"), 0);
    world_sync(world);
    world_insert(world, NEW + 1);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(NEW + 1), &last_problem), 0);
    world_verify(world);
    assert_replace_finishes_whole();
}

TEST(remove_does_not_retire_the_old_disk)
{
    world_open(world, POOL_WRITE);
    world_insert(world, NEW + 1);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(NEW + 1), &last_problem), 0);
    world_stop(world);
    fail_a_replace_of_the_last_copy();
    assert_int_equal(workload_unlink(world, TOP_DIRECTORY, "second"), 0);
    world_sync(world);
    assert_int_equal(upkeep_remove(world->upkeep, bay_path(NEW + 1), &last_problem), 0);
    world_verify(world);
    assert_replace_finishes_whole();
}

static ssize_t no_room_for_first_segment(void *context, int handle, const void *bytes,
                                         size_t length, uint64_t offset)
{
    if (strstr(world->machine->files[handle].path, "/1-"))
        return -ENOSPC;
    return original_host.write(context, handle, bytes, length, offset);
}

TEST(old_disk_stays_if_what_only_it_holds_could_not_be_written)
{
    struct scrub_report report;
    fail_a_replace_of_the_last_copy();
    world->machine->host.write = no_room_for_first_segment;
    assert_int_equal(replace(&report), -EIO);
    assert_int_equal(repair_pool(world).rebuilt_disks, 0);
    world->machine->host.write = original_host.write;
    assert_replace_finishes_whole();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(replace_goes_back_to_a_column_that_a_check_found_on_the_old_disk),
        WITH_FIXTURE(scrub_without_the_new_disk_does_not_forget_what_it_lacks),
        WITH_FIXTURE(add_does_not_retire_the_old_disk),
        WITH_FIXTURE(remove_does_not_retire_the_old_disk),
        WITH_FIXTURE(old_disk_stays_if_what_only_it_holds_could_not_be_written),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
