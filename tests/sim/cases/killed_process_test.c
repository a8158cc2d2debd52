/* killed_process_test.c: a killed process leaves unflushed writes in the page cache. The next one
 * reads them as if they were durable, and must flush them before it relies on them.
 *
 * Most tests here kill some work at every point at which it has unflushed writes, do the work again
 * on each copy, and then cut the power. */
#include <stdio.h>

#include "fs/disk/disk.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    MOST_KILLS = 256,
    FILE_BYTES = 20000,
    DISKS = 3,
    SPARE = DISKS /* the first bay that the pool does not use */
};

/* Copies of a world, killed before each change to a drive while certain files were unflushed. */
struct kills {
    struct world *world;
    const char *prefix; /* of those files' paths */
    bool any_unflushed;
    struct world *copies[MOST_KILLS];
    size_t count;
};

static void visit_files(struct world *world, drive_visitor *visit, void *context)
{
    EACH_BAY (bay, world->listed)
        drive_visit_files(&world->machine->bays[bay].drive, visit, context);
}

static void note_unflushed(void *context, const char *path, struct node *file)
{
    struct kills *kills = context;
    if (!has_prefix(path, kills->prefix))
        return;
    for (size_t i = 0; i < file->sector_count; i++)
        if (file->sectors[i].dirty)
            kills->any_unflushed = true;
}

static void kill_a_copy(void *context)
{
    struct kills *kills = context;
    kills->any_unflushed = false;
    visit_files(kills->world, note_unflushed, kills);
    assert_true(kills->count < MOST_KILLS);
    if (kills->any_unflushed)
        kills->copies[kills->count++] = world_after(kills->world, OUTAGE_PROCESS);
}

/* Does `work`, and fills `kills` with the copies that were killed on the way. Frees the world. */
static void kill_during(void (*work)(struct world *world), struct world *world, const char *prefix,
                        struct kills *kills)
{
    *kills = (struct kills){.world = world, .prefix = prefix};
    world->machine->before_change = kill_a_copy;
    world->machine->before_change_context = kills;
    work(world);
    world_free(world);
    assert_true(kills->count > 0);
}

/* This is the worst that a power cut may do. */
static void tear_unflushed(void *context, const char *path, struct node *file)
{
    (void)context;
    (void)path;
    for (size_t i = 0; i < file->sector_count; i++)
        if (file->sectors[i].dirty)
            node_make_unreadable(file, i);
}

/* Frees the world, and returns it as it comes back, with every unflushed sector unreadable. */
static struct world *cut_power(struct world *world)
{
    visit_files(world, tear_unflushed, NULL);
    struct world *after = world_after(world, OUTAGE_DROPS_ALL);
    world_free(world);
    return after;
}

/* Frees the world. */
static void assert_whole_after_power_cut(struct world *world)
{
    world_stop(world);
    world = cut_power(world);
    world_open(world, POOL_READ);
    assert_int_equal(check_pool(world).bad_sectors, 0);
    world_free(world);
}

static void open_for_writing(struct world *world)
{
    world_open(world, POOL_WRITE);
}

static void repair(struct world *world)
{
    assert_false(repair_pool(world).damage_remains);
}

TEST(power_cut_in_the_opening_after_a_kill_leaves_a_root)
{
    struct kills in_commit, in_opening;
    struct world *world = world_new(1, 2, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_sync(world);
    workload_store(world, FILE_BYTES);
    kill_during(world_sync, world, "roots", &in_commit);

    for (size_t i = 0; i < in_commit.count; i++) {
        kill_during(open_for_writing, in_commit.copies[i], "roots", &in_opening);
        for (size_t j = 0; j < in_opening.count; j++) {
            world = cut_power(in_opening.copies[j]);
            assert_int_equal(world_try_open(world, POOL_READ), 0);
            world_verify(world);
            world_free(world);
        }
    }
    write_once_reset();
}

TEST(shard_from_a_killed_repair_is_durable_once_the_next_has_finished)
{
    struct kills in_repair;
    /* With so much parity, a segment has a column even on a disk that is away. */
    struct world *world = world_new(2, 3, &(struct pool_shape){.parity = 2});
    world->machine->bays[0].presence = BAY_GONE;
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    world_start(world);
    kill_during(repair, world, "data/", &in_repair);

    for (size_t i = 0; i < in_repair.count; i++) {
        world = in_repair.copies[i];
        world_start(world);
        repair(world);
        assert_whole_after_power_cut(world);
    }
    write_once_reset();
}

static void add_spare(struct world *world)
{
    assert_int_equal(upkeep_add(world->upkeep, bay_path(SPARE), &last_problem), 0);
}

TEST(pages_from_a_killed_add_are_durable_once_the_next_has_finished)
{
    struct kills in_add;
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_sync(world);
    world_insert(world, SPARE);
    kill_during(add_spare, world, "pages", &in_add);

    for (size_t i = 0; i < in_add.count; i++) {
        world_open(in_add.copies[i], POOL_WRITE_LATER);
        add_spare(in_add.copies[i]);
        assert_whole_after_power_cut(in_add.copies[i]);
    }
    write_once_reset();
}

/* Returns a world whose first disk has been put back from a copy that lacks the only file. The pool
 * must mark that disk suspect. */
static struct world *new_world_with_old_disk(void)
{
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    struct drive *drive = &world->machine->bays[0].drive;
    struct drive old = drive_after(drive, OUTAGE_DROPS_ALL, &world->rng);
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    drive_free(drive);
    *drive = old;
    return world;
}

TEST(shard_from_a_killed_repair_of_a_suspect_disk_is_durable_after_the_next)
{
    struct kills in_repair;
    struct world *world = new_world_with_old_disk();
    /* world_start would read the file, and so record that its shard is missing. */
    open_for_writing(world);
    kill_during(repair, world, "data/", &in_repair);

    for (size_t i = 0; i < in_repair.count; i++) {
        open_for_writing(in_repair.copies[i]);
        repair(in_repair.copies[i]);
        assert_whole_after_power_cut(in_repair.copies[i]);
    }
    write_once_reset();
}

static void note_shard(void *context, const char *path, struct node *file)
{
    (void)file;
    if (is_shard(path))
        snprintf(context, DISK_NAME_BYTES, "%s", path);
}

TEST(deleted_shard_from_a_killed_repair_is_durable_after_the_next)
{
    struct kills in_repair;
    char shard[DISK_NAME_BYTES];
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    struct drive *drive = &world->machine->bays[0].drive;
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    drive_visit_files(drive, note_shard, shard);
    assert_int_equal(drive_remove(drive, shard), 0);
    *strrchr(shard, '/') = '\0';
    node_flush(drive_find(drive, shard));
    open_for_writing(world);
    kill_during(repair, world, "data/", &in_repair);

    for (size_t i = 0; i < in_repair.count; i++) {
        open_for_writing(in_repair.copies[i]);
        repair(in_repair.copies[i]);
        assert_whole_after_power_cut(in_repair.copies[i]);
    }
    write_once_reset();
}

enum disk_return {
    RETURNS_WHILE_CLOSED,
    RETURNS_WHILE_OPEN
};

static void assert_suspicion_outlasts_a_killed_opening(enum disk_return when)
{
    struct kills in_opening;
    kill_during(open_for_writing, new_world_with_old_disk(), "roots", &in_opening);

    for (size_t i = 0; i < in_opening.count; i++) {
        struct world *world = in_opening.copies[i];
        world->machine->bays[0].presence = BAY_GONE;
        open_for_writing(world);
        world->machine->bays[0].presence = BAY_MOUNTED;
        if (when == RETURNS_WHILE_CLOSED) {
            world_stop(world);
            open_for_writing(world);
        }
        world_insert(world, SPARE);
        /* This brings the old disk's metadata up to date, but not its shards. */
        add_spare(world);
        assert_int_equal(world_status(world)->state, POOL_DEGRADED);
        world_free(world);
    }
    write_once_reset();
}

TEST(suspicion_outlasts_a_killed_opening)
{
    assert_suspicion_outlasts_a_killed_opening(RETURNS_WHILE_CLOSED);
}

TEST(suspicion_outlasts_a_killed_opening_for_a_disk_that_is_taken_back)
{
    assert_suspicion_outlasts_a_killed_opening(RETURNS_WHILE_OPEN);
}

static void replace_first_disk(struct world *world)
{
    struct scrub_report report;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(0), bay_path(SPARE), &report, &last_problem), 0);
}

static void damage_first_sectors(void *prefix, const char *path, struct node *file)
{
    if (has_prefix(path, prefix))
        node_make_unreadable(file, 0);
}

/* The second disk has a bad sector, which the replace repairs on its way. If the old disk was gone
 * when the file was written, it has no column to move. */
static void assert_repair_outlasts_a_killed_replace(enum presence old_disk)
{
    struct kills in_replace;
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world->machine->bays[0].presence = old_disk;
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    drive_visit_files(&world->machine->bays[1].drive, damage_first_sectors, "data/");
    open_for_writing(world);
    if (old_disk == BAY_GONE)
        assert_true(check_pool(world).damage_remains);
    world_insert(world, SPARE);
    kill_during(replace_first_disk, world, "data/", &in_replace);

    for (size_t i = 0; i < in_replace.count; i++) {
        open_for_writing(in_replace.copies[i]);
        replace_first_disk(in_replace.copies[i]);
        assert_whole_after_power_cut(in_replace.copies[i]);
    }
    write_once_reset();
}

TEST(sector_that_a_killed_replace_repaired_is_durable_after_the_next)
{
    assert_repair_outlasts_a_killed_replace(BAY_MOUNTED);
}

TEST(sector_that_a_killed_replace_repaired_is_durable_though_no_column_moves)
{
    assert_repair_outlasts_a_killed_replace(BAY_GONE);
}

static void read_everything(struct world *world)
{
    world_verify(world);
    world_stop(world);
}

/* `attempt` is killed after it has rewritten a bad sector. Nothing on the disks records the damage
 * or the rewrite, so the next repair sees a good sector, and must still flush it. */
static void assert_repair_adopts_what_was_repaired(void (*attempt)(struct world *world),
                                                   char *prefix)
{
    struct kills in_repair;
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    open_for_writing(world);
    bay_set damaged = is_shard(prefix) ? BAY(0) | BAY(1) : BAY(0);
    EACH_BAY (bay, damaged)
        drive_visit_files(&world->machine->bays[bay].drive, damage_first_sectors, prefix);
    kill_during(attempt, world, prefix, &in_repair);

    for (size_t i = 0; i < in_repair.count; i++) {
        open_for_writing(in_repair.copies[i]);
        repair(in_repair.copies[i]);
        assert_whole_after_power_cut(in_repair.copies[i]);
    }
    write_once_reset();
}

TEST(sector_that_a_killed_read_repaired_is_durable_after_a_repair)
{
    assert_repair_adopts_what_was_repaired(read_everything, "data/");
}

TEST(label_that_a_killed_repair_repaired_is_durable_after_the_next)
{
    assert_repair_adopts_what_was_repaired(repair, "label.1");
}

TEST(sector_that_a_killed_read_repaired_is_durable_once_a_check_calls_it_sound)
{
    struct kills in_read;
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    drive_visit_files(&world->machine->bays[0].drive, damage_first_sectors, "data/");
    open_for_writing(world);
    assert_true(check_pool(world).damage_remains);
    kill_during(read_everything, world, "data/", &in_read);

    for (size_t i = 0; i < in_read.count; i++) {
        open_for_writing(in_read.copies[i]);
        check_pool(in_read.copies[i]);
        assert_int_equal(world_status(in_read.copies[i])->state, POOL_HEALTHY);
        assert_whole_after_power_cut(in_read.copies[i]);
    }
    write_once_reset();
}

TEST(power_cut_as_a_disk_joins_leaves_a_degraded_pool_its_majority)
{
    struct kills in_replace;
    struct world *world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    world->machine->bays[0].presence = BAY_GONE;
    open_for_writing(world);
    world_insert(world, SPARE);
    kill_during(replace_first_disk, world, "roots", &in_replace);

    for (size_t i = 0; i < in_replace.count; i++) {
        world = cut_power(in_replace.copies[i]);
        open_for_writing(world);
        assert_true(world_status(world)->writable);
        world_free(world);
    }
    write_once_reset();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(power_cut_in_the_opening_after_a_kill_leaves_a_root),
        cmocka_unit_test(shard_from_a_killed_repair_is_durable_once_the_next_has_finished),
        cmocka_unit_test(pages_from_a_killed_add_are_durable_once_the_next_has_finished),
        cmocka_unit_test(shard_from_a_killed_repair_of_a_suspect_disk_is_durable_after_the_next),
        cmocka_unit_test(suspicion_outlasts_a_killed_opening),
        cmocka_unit_test(suspicion_outlasts_a_killed_opening_for_a_disk_that_is_taken_back),
        cmocka_unit_test(deleted_shard_from_a_killed_repair_is_durable_after_the_next),
        cmocka_unit_test(sector_that_a_killed_replace_repaired_is_durable_after_the_next),
        cmocka_unit_test(sector_that_a_killed_replace_repaired_is_durable_though_no_column_moves),
        cmocka_unit_test(sector_that_a_killed_read_repaired_is_durable_after_a_repair),
        cmocka_unit_test(label_that_a_killed_repair_repaired_is_durable_after_the_next),
        cmocka_unit_test(sector_that_a_killed_read_repaired_is_durable_once_a_check_calls_it_sound),
        cmocka_unit_test(power_cut_as_a_disk_joins_leaves_a_degraded_pool_its_majority),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
