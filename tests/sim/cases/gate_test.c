/* gate_test.c: histories in which the gate must refuse, or in which giving something up too early
 * would cost the margin that the oracle finds. */
#include <errno.h>
#include <fcntl.h>

#include "tests/sim/cases/gate_fixture.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"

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
        WITH_FIXTURE(removal_that_finds_no_room_for_more_copies_is_called_off),
        WITH_FIXTURE(removal_is_refused_if_a_disk_has_no_room_for_more_copies),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
