/* refill_test.c: after its data has been moved or its disks have changed, a pool still takes what
 * it says is free. The files here are too many for the model, so they are written directly. */
#include <errno.h>
#include <stdio.h>
#include <string.h>

#include "fs/tree/map.h"
#include "fs/tree/tree.h"
#include "tests/sim/jobs.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    MAX_FILES = 4096
};

struct layout {
    unsigned sizes_mib[BAYS]; /* a 0 ends the list */
    struct pool_shape shape;
    size_t file_bytes;
};

static struct world *world;
static uint64_t inodes[MAX_FILES]; /* by the number in the file's name; 0 once it is deleted */
static unsigned file_count;
static size_t file_bytes;

static void set_size(unsigned bay, unsigned size_mib)
{
    world->machine->bays[bay].drive.size_bytes = size_mib * MIB;
}

static void free_pool(void)
{
    if (world)
        world_free(world);
    world = NULL;
    write_once_reset();
}

/* It frees the pool that was there before. */
static void start_pool(const struct layout *layout)
{
    free_pool();
    unsigned disks = 0;
    while (layout->sizes_mib[disks] != 0)
        disks++;
    world = world_new(1, disks, &layout->shape);
    EACH_BAY (bay, world->listed)
        set_size(bay, layout->sizes_mib[bay]);
    world_start(world);
    file_count = 0;
    file_bytes = layout->file_bytes;
}

static uint64_t free_bytes(void)
{
    return world_status(world)->free_bytes;
}

static const char *name_of(unsigned number)
{
    static char name[16];
    snprintf(name, sizeof name, "%u", number);
    return name;
}

static const uint8_t *contents_of(unsigned number)
{
    static uint8_t bytes[TREE_IO_MAX];
    memset(bytes, (int)(number % 251), file_bytes);
    return bytes;
}

static void delete_file(unsigned number)
{
    assert_int_equal(tree_unlink(world->pool, TOP_DIRECTORY, name_of(number)), 0);
    tree_forget(world->pool, inodes[number]);
    inodes[number] = 0;
}

/* Returns false if the pool has no room for the file. */
static bool add_file(void)
{
    struct tree_new what = {.mode = S_IFREG};
    struct tree_entry entry;
    unsigned number = file_count;
    assert_true(number < MAX_FILES);
    int error = tree_make(world->pool, TOP_DIRECTORY, name_of(number), &what, &entry);
    if (error == 0) {
        inodes[number] = entry.stat.st_ino;
        error = tree_write(world->pool, inodes[number], 0, contents_of(number), file_bytes);
        if (error)
            delete_file(number);
    }
    if (error) {
        assert_int_equal(error, -ENOSPC);
        return false;
    }
    file_count++;
    return true;
}

/* Returns the bytes that the pool took. */
static uint64_t fill(void)
{
    uint64_t written = 0;
    while (add_file())
        written += file_bytes;
    assert_int_equal(pool_sync(world->pool), 0);
    return written;
}

static void delete_every_other_file(void)
{
    for (unsigned number = 0; number < file_count; number += 2)
        delete_file(number);
    assert_int_equal(pool_sync(world->pool), 0);
}

static void run_job(struct job job)
{
    world->job = job;
    assert_int_equal(job_try(world), 0);
    world->job.kind = JOB_NONE;
}

/* Returns the bay, which is the first that was empty. */
static unsigned insert_drive(unsigned size_mib)
{
    unsigned bay = bay_count(world->listed);
    world_insert(world, bay);
    set_size(bay, size_mib);
    return bay;
}

static void add_disk(unsigned size_mib)
{
    run_job((struct job){.kind = JOB_ADD, .new_bay = insert_drive(size_mib)});
}

static void clean_until_at_rest(void)
{
    for (unsigned rounds = 0; upkeep_clean_once(world->upkeep) == UPKEEP_FREED_SPACE; rounds++)
        assert_true(rounds < 1000);
    uint64_t changes = world->machine->changes;
    assert_int_equal(upkeep_clean_once(world->upkeep), UPKEEP_FREED_NOTHING);
    assert_int_equal(world->machine->changes, changes);
}

static int require_parity(void *context, const struct map_piece *piece)
{
    const unsigned *parity = context;
    assert_int_equal(piece->parity, *parity);
    return 0;
}

static void assert_files_are_intact(void)
{
    static uint8_t bytes[TREE_IO_MAX];
    const struct pool_status *status = world_status(world);
    unsigned parity = status->shape.parity;
    assert_int_equal(status->can_lose_disks, parity);
    for (unsigned number = 0; number < file_count; number++) {
        if (inodes[number] == 0)
            continue;
        assert_int_equal(tree_read(world->pool, inodes[number], 0, bytes, file_bytes), file_bytes);
        assert_true(memcmp(bytes, contents_of(number), file_bytes) == 0);
        assert_int_equal(map_file(world->pool, inodes[number], require_parity, &parity), 0);
    }
}

/* Returns what a new pool of this pool's disks and shape would hold. */
static uint64_t room_of_new_pool(void)
{
    const struct pool_status *status = world_status(world);
    struct machine *machine = machine_new(1);
    const char *paths[BAYS];
    for (unsigned bay = 0; bay < status->disk_count; bay++) {
        machine_insert(machine, bay, status->disks[bay].size_bytes);
        paths[bay] = bay_path(bay);
    }
    struct pool_summary summary;
    const bool dry_run = true;
    int error = pool_create(&machine->host, paths, status->disk_count, &status->shape, dry_run,
                            &summary, &last_problem);
    assert_int_equal(error, 0);
    machine_free(machine);
    return summary.usable_bytes;
}

/* Requires the pool to take what it says is free, and 90% of what its disks could still hold. */
static void assert_refills(void)
{
    uint64_t promised = free_bytes();
    uint64_t live = world_status(world)->size_bytes - promised;
    uint64_t possible = room_of_new_pool() - live;
    uint64_t written = fill();
    assert_in_range(written, promised / 100 * 95, promised / 100 * 105);
    assert_in_range(written, possible / 100 * 90, UINT64_MAX);
    clean_until_at_rest();
    assert_files_are_intact();
}

static void start_half_full(const struct layout *layout)
{
    start_pool(layout);
    fill();
    delete_every_other_file();
}

/* ---- Deleting ---- */

TEST(mixed_disks_give_back_what_was_deleted)
{
    static const struct layout layouts[] = {
        {{32, 32, 32, 128, 128}, {.parity = 1}, 256 * KIB},
        {{24, 32, 32, 64, 64}, {.parity = 2}, 256 * KIB},
        {{32, 32, 64, 64}, {.parity = 1, .width = 3}, 256 * KIB},
    };
    for (size_t i = 0; i < sizeof layouts / sizeof *layouts; i++) {
        start_half_full(&layouts[i]);
        assert_refills();
    }
}

/* A round of cleaning leaves less than a write's room on each of three disks. */
TEST(room_that_one_write_cannot_use_does_not_end_the_cleaning)
{
    start_half_full(&(struct layout){{192, 256, 64, 384}, {.parity = 1, .width = 2}, MIB});
    assert_refills();
}

/* The last files lie only on the two large disks, since the small one was full by then. */
TEST(cleaning_the_large_disks_leaves_the_reserve_of_the_small_one)
{
    start_pool(&(struct layout){{32, 64, 64}, {.parity = 1}, 64 * KIB});
    fill();
    for (unsigned number = file_count - 200; number < file_count; number += 2)
        delete_file(number);
    assert_int_equal(pool_sync(world->pool), 0);
    const struct drive *small = &world->machine->bays[0].drive;
    uint64_t used_before = small->used_bytes;
    clean_until_at_rest();
    assert_in_range(world_status(world)->cleaner_bytes_written, MIB, UINT64_MAX);
    assert_in_range(small->used_bytes, 0, used_before + 64 * KIB);
}

/* ---- Jobs ---- */

static const struct layout MIXED = {
    {32, 32, 64, 64, 128, 128}, {.parity = 2, .width = 4}, 256 * KIB};

TEST(free_space_is_right_after_remove)
{
    start_half_full(&MIXED);
    run_job((struct job){.kind = JOB_REMOVE, .old_disk_id = world_disk(world, 5)->id});
    assert_refills();
}

TEST(free_space_is_right_after_reshape_and_compact)
{
    start_half_full(&MIXED);
    run_job((struct job){.kind = JOB_RESHAPE, .shape = {.parity = 3, .width = 5}});
    run_job((struct job){.kind = JOB_COMPACT});
    assert_refills();
}

TEST(free_space_is_right_after_replace_with_a_larger_disk)
{
    start_half_full(&(struct layout){{32, 64, 96}, {.parity = 1}, 256 * KIB});
    uint64_t old_disk_id = world_disk(world, 0)->id;
    run_job((struct job){
        .kind = JOB_REPLACE, .new_bay = insert_drive(128), .old_disk_id = old_disk_id});
    assert_refills();
}

/* ---- Adding disks to a full pool ---- */

static const struct layout THREE_EQUAL = {{48, 48, 48}, {.parity = 1}, 512 * KIB};

TEST(disk_added_to_a_full_pool_can_be_filled)
{
    static const struct layout layouts[] = {
        {{48, 48}, {.parity = 1}, 512 * KIB},
        {{48, 48, 48}, {.parity = 1, .width = 3}, 512 * KIB},
        {{48, 48, 48, 48}, {.parity = 2, .width = 4}, 512 * KIB},
    };
    for (size_t i = 0; i < sizeof layouts / sizeof *layouts; i++) {
        start_pool(&layouts[i]);
        fill();
        add_disk(48);
        assert_int_equal(world_status(world)->cleaner_bytes_written, 0);
        assert_refills();
    }
}

/* Two disks can hold segments by themselves. If writers filled them so, nothing could move. */
TEST(writers_leave_room_to_spread_in)
{
    start_pool(&THREE_EQUAL);
    fill();
    add_disk(64);
    add_disk(64);
    assert_refills();
}

TEST(idle_pool_spreads_only_a_part_of_its_data_and_then_rests)
{
    start_pool(&THREE_EQUAL);
    uint64_t live = fill();
    add_disk(48);
    clean_until_at_rest();
    uint64_t moved = world_status(world)->cleaner_bytes_written;
    assert_in_range(moved, 1, live / 2);

    for (unsigned i = 0; i < 8; i++)
        assert_true(add_file());
    assert_int_equal(world_status(world)->cleaner_bytes_written, moved);
}

/* Other data takes the old disks' reserves, so that no segment can be copied. */
TEST(room_that_spreading_cannot_reach_stops_being_promised)
{
    start_pool(&THREE_EQUAL);
    uint64_t live = fill();
    add_disk(48);
    assert_in_range(free_bytes(), live / 3, live);
    EACH_BAY (bay, BAY(3) - 1) {
        struct drive *drive = &world->machine->bays[bay].drive;
        drive->size_bytes = drive->used_bytes + 512 * KIB;
    }
    assert_in_range(free_bytes(), live / 3, live);
    clean_until_at_rest();
    assert_in_range(free_bytes(), 0, live / 20);

    EACH_BAY (bay, BAY(3) - 1)
        set_size(bay, 48);
    assert_in_range(free_bytes(), live / 3, live);
    assert_refills();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(mixed_disks_give_back_what_was_deleted),
        cmocka_unit_test(room_that_one_write_cannot_use_does_not_end_the_cleaning),
        cmocka_unit_test(cleaning_the_large_disks_leaves_the_reserve_of_the_small_one),
        cmocka_unit_test(free_space_is_right_after_remove),
        cmocka_unit_test(free_space_is_right_after_reshape_and_compact),
        cmocka_unit_test(free_space_is_right_after_replace_with_a_larger_disk),
        cmocka_unit_test(disk_added_to_a_full_pool_can_be_filled),
        cmocka_unit_test(writers_leave_room_to_spread_in),
        cmocka_unit_test(idle_pool_spreads_only_a_part_of_its_data_and_then_rests),
        cmocka_unit_test(room_that_spreading_cannot_reach_stops_being_promised),
    };
    int failures = cmocka_run_group_tests(tests, NULL, NULL);
    free_pool();
    return failures;
}
