/* killed_process_test.c: what a killed process left in the page cache is flushed before it is
 * relied on. */
#include <stdio.h>

#include "fs/disk/disk.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    MOST_KILLS = 256,
    FILE_BYTES = 20000,
    SPARE = 3 /* the bay after those of a pool of three */
};

/* Copies of a world, killed before each change to a drive while certain files were unflushed. */
struct kills {
    struct world *world;
    const char *prefix; /* of those files' paths */
    bool is_due;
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
    if (strncmp(path, kills->prefix, strlen(kills->prefix)) == 0)
        for (size_t i = 0; i < file->sector_count; i++)
            kills->is_due |= file->sectors[i].dirty;
}

static void kill_a_copy(void *context)
{
    struct kills *kills = context;
    kills->is_due = false;
    visit_files(kills->world, note_unflushed, kills);
    assert_true(kills->count < MOST_KILLS);
    if (kills->is_due)
        kills->copies[kills->count++] = world_after(kills->world, OUTAGE_PROCESS);
}

/* Frees the world. */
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

/* The worst that a power cut may do. */
static void tear_unflushed(void *context, const char *path, struct node *file)
{
    (void)context;
    (void)path;
    for (size_t i = 0; i < file->sector_count; i++)
        if (file->sectors[i].dirty)
            node_spoil(file, i, NULL, true);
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
    world_open(world, POOL_READ, false);
    assert_int_equal(scrub(world, false).bad_sectors, 0);
    world_free(world);
}

static void open_for_writing(struct world *world)
{
    world_open(world, POOL_WRITE, false);
}

static void repair(struct world *world)
{
    assert_false(scrub(world, true).damage_remains);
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
            assert_int_equal(world_try_open(world, POOL_READ, false), 0);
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
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_sync(world);
    world_insert(world, SPARE);
    kill_during(add_spare, world, "pages", &in_add);

    for (size_t i = 0; i < in_add.count; i++) {
        world_open(in_add.copies[i], POOL_WRITE_LATER, false);
        add_spare(in_add.copies[i]);
        assert_whole_after_power_cut(in_add.copies[i]);
    }
    write_once_reset();
}

/* Its first disk has been put back from a copy that lacks the only file. */
static struct world *new_world_with_old_disk(void)
{
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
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
    open_for_writing(world); /* a read would mark the shard incomplete */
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
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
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

static void assert_suspicion_outlasts_a_killed_opening(bool returns_while_open)
{
    struct kills in_opening;
    kill_during(open_for_writing, new_world_with_old_disk(), "roots", &in_opening);

    for (size_t i = 0; i < in_opening.count; i++) {
        struct world *world = in_opening.copies[i];
        world->machine->bays[0].presence = BAY_GONE;
        open_for_writing(world);
        world->machine->bays[0].presence = BAY_MOUNTED;
        if (!returns_while_open) {
            world_stop(world);
            open_for_writing(world);
        }
        world_insert(world, SPARE);
        add_spare(world); /* which brings the old disk's metadata up to date, but not its shards */
        assert_int_equal(world_status(world)->state, POOL_DEGRADED);
        world_free(world);
    }
    write_once_reset();
}

TEST(suspicion_outlasts_a_killed_opening)
{
    assert_suspicion_outlasts_a_killed_opening(false);
}

TEST(suspicion_outlasts_a_killed_opening_for_a_disk_that_is_taken_back)
{
    assert_suspicion_outlasts_a_killed_opening(true);
}

static void replace_first_disk(struct world *world)
{
    struct scrub_report report;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(0), bay_path(SPARE), &report, &last_problem), 0);
}

static void spoil_files(void *prefix, const char *path, struct node *file)
{
    if (strncmp(path, prefix, strlen(prefix)) == 0)
        node_spoil(file, 0, NULL, true);
}

/* The second disk has a bad sector, which the replace repairs on its way. */
static void assert_repair_outlasts_a_killed_replace(bool old_disk_has_a_column)
{
    struct kills in_replace;
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
    world->machine->bays[0].presence = old_disk_has_a_column ? BAY_MOUNTED : BAY_GONE;
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[0].presence = BAY_MOUNTED;
    drive_visit_files(&world->machine->bays[1].drive, spoil_files, "data/");
    open_for_writing(world);
    if (!old_disk_has_a_column)
        assert_true(scrub(world, false).damage_remains);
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
    assert_repair_outlasts_a_killed_replace(true);
}

TEST(sector_that_a_killed_replace_repaired_is_durable_though_no_column_moves)
{
    assert_repair_outlasts_a_killed_replace(false);
}

static void read_everything(struct world *world)
{
    world_verify(world);
    world_stop(world);
}

/* Nothing on the disks records the damage, or that `attempt` had begun on it. */
static void assert_repair_adopts_what_was_repaired(void (*attempt)(struct world *world),
                                                   char *prefix)
{
    struct kills in_repair;
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    open_for_writing(world);
    EACH_BAY (bay, is_shard(prefix) ? BAY(0) | BAY(1) : BAY(0))
        drive_visit_files(&world->machine->bays[bay].drive, spoil_files, prefix);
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
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    drive_visit_files(&world->machine->bays[0].drive, spoil_files, "data/");
    open_for_writing(world);
    assert_true(scrub(world, false).damage_remains);
    kill_during(read_everything, world, "data/", &in_read);

    for (size_t i = 0; i < in_read.count; i++) {
        open_for_writing(in_read.copies[i]);
        scrub(in_read.copies[i], false);
        assert_int_equal(world_status(in_read.copies[i])->state, POOL_HEALTHY);
        assert_whole_after_power_cut(in_read.copies[i]);
    }
    write_once_reset();
}

TEST(power_cut_as_a_disk_joins_leaves_a_degraded_pool_its_majority)
{
    struct kills in_replace;
    struct world *world = world_new(1, SPARE, &(struct pool_shape){.parity = 1});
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
