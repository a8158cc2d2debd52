/* margin_test.c: exact histories in which status might claim too much, or a change of disks might
 * lower the margin or leave no way back. The oracle is the judge. */
#include <errno.h>

#include "tests/sim/aimed_damage.h"
#include "tests/sim/damage.h"
#include "tests/sim/heap.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    FILE_BYTES = 700000, /* enough failed reads for a disk of three to count as unreadable */
    ROLLED_BACK_BAY = 1
};

static struct world *world;
static struct drive drive_when_new; /* of ROLLED_BACK_BAY */

static int set_up(void **state __attribute__((unused)))
{
    world = NULL;
    return 0;
}

static int tear_down(void **state __attribute__((unused)))
{
    if (world)
        world_free(world);
    drive_free(&drive_when_new);
    write_once_reset();
    return 0;
}

/* ---- Setting the scene ---- */

static void store_a_file(void)
{
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_stop(world);
}

/* Leaves the pool closed, with one file in it. */
static void make_pool(unsigned disks, unsigned parity)
{
    world = world_new(1, disks, &(struct pool_shape){.parity = parity});
    drive_when_new =
        drive_after(&world->machine->bays[ROLLED_BACK_BAY].drive, OUTAGE_DROPS_ALL, &world->rng);
    store_a_file();
}

static void roll_back_to_new(void)
{
    struct drive *drive = &world->machine->bays[ROLLED_BACK_BAY].drive;
    drive_free(drive);
    *drive = drive_after(&drive_when_new, OUTAGE_DROPS_ALL, &world->rng);
}

static struct truth *examine(void)
{
    bay_set present = 0;
    EACH_BAY (bay, world->listed)
        if (world->machine->bays[bay].presence == BAY_MOUNTED)
            present |= BAY(bay);
    return oracle_examine(world->machine, present, VIEW_CACHED);
}

static void damage_page_of_extents(bay_set bays, unsigned copy)
{
    struct truth *truth = examine();
    size_t sector = truth->page_of_extents->sector;
    EACH_BAY (bay, bays)
        damage_sector(oracle_find_pages(&world->machine->bays[bay].drive, copy), sector,
                      &world->rng);
    oracle_free(truth);
}

/* The pool must be closed. A new disk is inserted and listed. */
static void prepare_job(struct job job)
{
    world_open(world, POOL_READ);
    job.old_disk_id = world_disk(world, job.old_bay)->id;
    world_stop(world);
    if (job.kind == JOB_ADD || job.kind == JOB_REPLACE)
        world_insert(world, job.new_bay);
    world->job = job;
}

/* ---- Killing a command at a chosen stage ---- */

struct kills {
    struct world **worlds;
    size_t count;
};

static void keep_what_a_kill_leaves(void *context)
{
    struct kills *kills = context;
    kills->worlds = sim_resize(kills->worlds, (kills->count + 1) * sizeof(void *));
    kills->worlds[kills->count++] = world_after(world, OUTAGE_PROCESS);
}

/* Tells whether a killed command has got far enough. Its pool is open for reading. */
typedef bool stage_test(struct world *killed);

/* Goes on with the earliest kill of the job that leaves the pool at that stage, and closed. */
static void kill_job_at(struct job job, stage_test *is_reached)
{
    struct kills kills = {0};
    prepare_job(job);
    world_open(world, POOL_WRITE_LATER);
    world->machine->before_change = keep_what_a_kill_leaves;
    world->machine->before_change_context = &kills;
    int error = job_try(world);
    world_free(world);

    world = NULL;
    for (size_t i = 0; i < kills.count; i++) {
        struct world *killed = kills.worlds[i];
        if (!world) {
            world_open(killed, POOL_READ);
            if (is_reached(killed))
                world = killed;
            world_stop(killed);
        }
        if (killed != world)
            world_free(killed);
    }
    sim_free(kills.worlds);
    assert_int_equal(error, 0);
    assert_non_null(world);
}

/* The old disks must know of it by themselves, since the new one is about to be taken away. */
static bool new_disk_is_a_member(struct world *killed)
{
    const struct disk_status *disk = world_disk(killed, killed->job.new_bay);
    if (!disk)
        return false;
    struct truth *truth = oracle_examine(killed->machine, BAY(1), VIEW_STORED);
    bool is_known = truth->member_count == world_status(killed)->disk_count;
    oracle_free(truth);
    return is_known;
}

static bool parity_is_raised(struct world *killed)
{
    return world_status(killed)->shape.parity == killed->job.shape.parity;
}

/* The three disks that stay of four need two copies each. */
static bool staying_disks_have_more_copies(struct world *killed)
{
    const struct disk_status *disk = world_disk(killed, killed->job.old_bay);
    if (!disk || !disk->leaving)
        return false;
    bay_set staying = killed->listed & ~BAY(killed->job.old_bay);
    EACH_BAY (bay, staying)
        if (world_disk(killed, bay)->state != DISK_OK)
            return false;
    struct truth *truth = oracle_examine(killed->machine, killed->listed, VIEW_STORED);
    unsigned copies = oracle_weakest_page_copies(truth, staying);
    oracle_free(truth);
    return copies == 2 * bay_count(staying);
}

/* ---- Verdicts ---- */

static int true_margin(bay_set working, unsigned sectors)
{
    struct truth *truth = examine();
    int margin = oracle_margin(truth, working, sectors);
    oracle_free(truth);
    return margin;
}

static void assert_status_tells_the_truth(bay_set working, int margin)
{
    assert_int_equal(true_margin(working, 0), margin);
    assert_int_equal(world_status(world)->can_lose_disks, margin);
}

static void assert_truly_healthy(void)
{
    assert_true(true_margin(ALL_BAYS, SPARE_SECTORS) >= (int)world->parity);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    assert_true(compare_reads_whole(world->pool, world_model(world)));
}

/* ---- What status claims ---- */

TEST(status_counts_the_bad_sectors_that_a_check_found)
{
    make_pool(3, 1);
    struct truth *truth = examine();
    damage_first_stripe(world->machine, &truth->segments[0], BAY(0), SPARE_SECTORS + 1,
                        &world->rng);
    oracle_free(truth);
    world_open(world, POOL_WRITE);
    assert_int_equal(check_pool(world).bad_sectors, SPARE_SECTORS + 1);
    assert_status_tells_the_truth(ALL_BAYS, 0);
}

TEST(status_adds_a_rolled_back_disk_to_shards_that_are_known_lost)
{
    make_pool(5, 2);
    struct truth *truth = examine();
    damage_delete_shards(world->machine, truth, 0);
    oracle_free(truth);
    world_open(world, POOL_WRITE);
    assert_true(check_pool(world).damage_remains);
    world_stop(world);

    roll_back_to_new();
    world_open(world, POOL_READ);
    assert_status_tells_the_truth(ALL_BAYS, 0);
}

TEST(status_takes_a_rolled_back_disk_from_the_old_parity_during_a_reshape)
{
    make_pool(5, 1);
    kill_job_at((struct job){.kind = JOB_RESHAPE, .shape.parity = 2}, parity_is_raised);
    roll_back_to_new();
    world_open(world, POOL_READ);
    assert_status_tells_the_truth(ALL_BAYS, 0);
}

TEST(status_does_not_count_a_disk_that_cannot_be_read)
{
    make_pool(3, 1);
    world_open(world, POOL_WRITE);
    struct truth *truth = examine();
    unsigned bay = truth->segments[0].bays[0];
    oracle_free(truth);
    world->machine->bays[bay].fault = permanent_fault(CALL_READ, EIO);
    assert_true(compare_reads_whole(world->pool, world_model(world)));
    assert_int_equal(world_disk(world, bay)->state, DISK_FAILING);
    assert_status_tells_the_truth(ALL_BAYS & ~BAY(bay), 0);
}

TEST(pool_is_healthy_once_the_disk_with_a_bad_page_is_replaced)
{
    make_pool(3, 1);
    damage_page_of_extents(BAY(0), 1);
    prepare_job((struct job){.kind = JOB_REPLACE, .old_bay = 0, .new_bay = 3});
    world_open(world, POOL_WRITE);
    assert_int_equal(check_pool(world).bad_sectors, 1);
    assert_int_equal(job_try(world), 0);
    assert_truly_healthy();
}

/* ---- Changes of disks ---- */

TEST(replace_by_the_stale_disk_of_a_pair_hides_no_synced_file)
{
    make_pool(2, 1);
    struct bay *bays = world->machine->bays;
    world_open(world, POOL_WRITE);
    bays[1].fault = permanent_fault(CALLS_ALL, EIO);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    bays[1].fault = (struct fault){0};

    bays[0].presence = BAY_GONE;
    prepare_job((struct job){.kind = JOB_REPLACE, .old_bay = 0, .new_bay = 2});
    world_open(world, POOL_WRITE_LATER);
    /* The pool cannot tell this from a pair with one dead disk, which must stay replaceable. */
    assert_int_equal(job_try(world), 0);
    assert_int_equal(world_try_close(world), 0);

    bays[0].presence = BAY_MOUNTED;
    struct truth *truth = examine();
    assert_int_equal(truth->members, BAY(1) | BAY(2));
    oracle_free(truth);
    assert_int_equal(world_try_open(world, POOL_READ), -ENOTUNIQ);
}

/* The disk in bay 0 may hold a root that was never acknowledged, which only bay 1 has seen. */
static void replace_the_only_witness(struct world *killed)
{
    struct bay *bays = killed->machine->bays;
    bays[2].fault = (struct fault){0};
    bays[0].presence = BAY_GONE;
    world_open(killed, POOL_WRITE);
    assert_int_equal(heal_pool(killed), 0);
    world_stop(killed);

    bays[1].presence = BAY_GONE;
    world_insert(killed, 3);
    world_open(killed, POOL_WRITE_LATER);
    struct scrub_report report;
    assert_int_equal(
        upkeep_replace(killed->upkeep, bay_path(1), bay_path(3), &report, &last_problem), 0);
    world_stop(killed);
    world_open(killed, POOL_WRITE);

    bays[0].presence = BAY_MOUNTED;
    struct world *reopened = world_after(killed, OUTAGE_DROPS_ALL);
    world_open(reopened, POOL_READ);
    world_free(reopened);
    assert_int_equal(heal_pool(killed), 0);
    assert_int_equal(world_disk(killed, 0)->state, DISK_OK);
}

TEST(disk_that_was_away_since_a_crash_returns_after_the_others_were_replaced)
{
    make_pool(3, 2);
    world_open(world, POOL_WRITE);
    world->machine->bays[2].fault = permanent_fault(CALLS_ALL, EIO);
    workload_store(world, FILE_BYTES);
    world_sync(world);

    struct kills kills = {0};
    world->machine->before_change = keep_what_a_kill_leaves;
    world->machine->before_change_context = &kills;
    workload_store(world, 1);
    world_sync(world);
    world->machine->before_change = NULL;
    assert_true(kills.count > 0);
    for (size_t i = 0; i < kills.count; i++) {
        replace_the_only_witness(kills.worlds[i]);
        world_free(kills.worlds[i]);
    }
    sim_free(kills.worlds);
}

TEST(mount_point_of_a_missing_disk_is_not_added_as_a_new_disk)
{
    make_pool(3, 1);
    world->machine->bays[0].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(0), &last_problem), -ENODEV);
    assert_int_equal(world_status(world)->disk_count, 3);
}

/* Leaves the pool open, with three sound disks and a replacement whose new drive has died. */
static void lose_the_new_disk_of_a_replace(void)
{
    make_pool(3, 1);
    kill_job_at((struct job){.kind = JOB_REPLACE, .old_bay = 0, .new_bay = 3},
                new_disk_is_a_member);
    world->machine->bays[3].presence = BAY_GONE;
    world->listed &= ~BAY(3);
    world_open(world, POOL_WRITE_LATER);
}

static void assert_the_old_disks_are_the_pool(void)
{
    assert_int_equal(world_status(world)->disk_count, 3);
    assert_truly_healthy();
    world_stop(world);
    world->machine->bays[1].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    assert_true(world_status(world)->writable);
}

TEST(removing_the_dead_new_disk_calls_a_replace_off)
{
    lose_the_new_disk_of_a_replace();
    assert_int_equal(upkeep_remove(world->upkeep, bay_path(3), &last_problem), 0);
    assert_the_old_disks_are_the_pool();
}

TEST(adding_the_old_disk_calls_a_replace_off)
{
    lose_the_new_disk_of_a_replace();
    assert_int_equal(upkeep_add(world->upkeep, bay_path(0), &last_problem), 0);
    assert_the_old_disks_are_the_pool();
}

/* The guide has the user put the new disk in fstab only after the replace. */
TEST(list_that_was_writable_before_a_replace_is_writable_during_it)
{
    make_pool(3, 1);
    world->machine->bays[0].presence = BAY_GONE;
    kill_job_at((struct job){.kind = JOB_REPLACE, .old_bay = 0, .new_bay = 3},
                new_disk_is_a_member);
    world->listed &= ~BAY(3);
    world_open(world, POOL_WRITE);
    assert_status_tells_the_truth(ALL_BAYS, 0);
    assert_true(world_status(world)->writable);
}

/* Four disks need only their first copy of the pages, and here that is bad on every one. */
TEST(calling_off_a_removal_keeps_the_last_good_copy_of_a_page)
{
    make_pool(4, 1);
    kill_job_at((struct job){.kind = JOB_REMOVE, .old_bay = 3}, staying_disks_have_more_copies);
    damage_page_of_extents(world->listed, 0);
    assert_int_equal(true_margin(ALL_BAYS, 0), 1);

    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(3), &last_problem), 0);
    assert_int_equal(true_margin(ALL_BAYS, 0), 1);
    world_stop(world);
    world_open(world, POOL_READ);
    assert_true(compare_reads_whole(world->pool, world_model(world)));
}

/* Returns whether the disk that is still joining failed before the replace was over. */
static bool replace_while_newcomer_fails(unsigned changes_before_failing)
{
    struct world *copy = world_after(world, OUTAGE_PROCESS);
    struct fault *fault = &copy->machine->bays[4].fault;
    world_open(copy, POOL_WRITE_LATER);
    *fault = permanent_fault(CALLS_THAT_CHANGE, EIO);
    fault->skip = changes_before_failing;
    int error = job_try(copy);
    bool has_failed = fault->skip == 0;
    struct truth *truth = oracle_examine(copy->machine, copy->listed, VIEW_STORED);
    bay_set members = truth->members;
    int margin = oracle_margin(truth, ALL_BAYS & ~BAY(4), SPARE_SECTORS);
    oracle_free(truth);
    world_free(copy);

    if (error)
        fail_msg("bay 4 fails after %u changes: %s", changes_before_failing, last_problem.text);
    assert_int_equal(members & (BAY(0) | BAY(5)), BAY(5));
    assert_true(margin >= 1);
    return has_failed;
}

TEST(failing_newcomer_does_not_hold_back_the_replace_of_another_disk)
{
    make_pool(4, 2);
    kill_job_at((struct job){.kind = JOB_ADD, .new_bay = 4}, new_disk_is_a_member);
    store_a_file();
    prepare_job((struct job){.kind = JOB_REPLACE, .old_bay = 0, .new_bay = 5});
    unsigned changes = 0;
    while (replace_while_newcomer_fails(changes))
        changes++;
    assert_true(changes > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(status_counts_the_bad_sectors_that_a_check_found),
        WITH_FIXTURE(status_adds_a_rolled_back_disk_to_shards_that_are_known_lost),
        WITH_FIXTURE(status_takes_a_rolled_back_disk_from_the_old_parity_during_a_reshape),
        WITH_FIXTURE(status_does_not_count_a_disk_that_cannot_be_read),
        WITH_FIXTURE(pool_is_healthy_once_the_disk_with_a_bad_page_is_replaced),
        WITH_FIXTURE(replace_by_the_stale_disk_of_a_pair_hides_no_synced_file),
        WITH_FIXTURE(disk_that_was_away_since_a_crash_returns_after_the_others_were_replaced),
        WITH_FIXTURE(mount_point_of_a_missing_disk_is_not_added_as_a_new_disk),
        WITH_FIXTURE(removing_the_dead_new_disk_calls_a_replace_off),
        WITH_FIXTURE(adding_the_old_disk_calls_a_replace_off),
        WITH_FIXTURE(list_that_was_writable_before_a_replace_is_writable_during_it),
        WITH_FIXTURE(calling_off_a_removal_keeps_the_last_good_copy_of_a_page),
        WITH_FIXTURE(failing_newcomer_does_not_hold_back_the_replace_of_another_disk),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
