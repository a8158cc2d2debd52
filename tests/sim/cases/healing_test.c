/* healing_test.c: what a mounted pool does by itself, how little it touches, and when it rests. */
#include <errno.h>
#include <stdio.h>
#include <stdlib.h>

#include "fs/pool/pool_private.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/damage.h"
#include "tests/sim/jobs.h"
#include "tests/sim/oracle.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    DISKS = 3,
    AWAY = 0, /* the bay whose drive has trouble */
    SPARE = DISKS,
    SEGMENTS = 3,
    FILE_BYTES = 60000,
    SECOND_MS = 1000,
    HOUR_S = 3600
};

static struct world *world;
static struct host original_host;
static uint64_t segments_opened; /* a bit for each segment of which a shard was opened */
static bay_set bays_opened;      /* on which any file was */
static const char *stop_at; /* opening a file with this in its name calls `stop_job`, unless NULL */
static void (*stop_job)(void);

/* A shard's name begins with the number of its segment. */
static int watch_open(void *context, int directory, const char *name, int flags)
{
    bays_opened |= BAY(world->machine->files[directory].bay);
    if (is_shard(name)) {
        unsigned segment = (unsigned)strtoul(strrchr(name, '/') + 1, NULL, 16);
        segments_opened |= 1ULL << segment;
    }
    if (stop_at && strstr(name, stop_at))
        stop_job();
    return original_host.open(context, directory, name, flags);
}

static void start_watching(void)
{
    if (world->machine->host.open != watch_open)
        original_host = world->machine->host;
    world->machine->host.open = watch_open;
    segments_opened = 0;
    bays_opened = 0;
}

static void store_a_segment(void)
{
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_stop(world);
}

/* Makes segments 1 to SEGMENTS, and leaves the pool closed. */
static void make_pool(unsigned parity)
{
    world = world_new(1, DISKS, &(struct pool_shape){.parity = parity});
    for (unsigned i = 0; i < SEGMENTS; i++)
        store_a_segment();
    stop_at = NULL;
}

static int set_up(void **state __attribute__((unused)))
{
    make_pool(1);
    return 0;
}

static int tear_down(void **state __attribute__((unused)))
{
    world_free(world);
    write_once_reset();
    return 0;
}

/* Gives the healer a turn each second. */
static void heal_for(unsigned seconds)
{
    for (unsigned i = 0; i < seconds; i++) {
        machine_sleep(world->machine, SECOND_MS);
        (void)upkeep_heal(world->upkeep);
    }
}

static void cancel(void)
{
    assert_int_equal(upkeep_cancel(world->upkeep), 0);
}

static void interrupt(void)
{
    upkeep_end_command(world->upkeep, COMMAND_INTERRUPTED);
}

static void assert_truly_healthy(void)
{
    const struct pool_status *status = world_status(world);
    assert_int_equal(status->state, POOL_HEALTHY);
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_STORED);
    assert_true(oracle_margin(truth, ALL_BAYS, SPARE_SECTORS) >= (int)status->shape.parity);
    oracle_free(truth);
    world_verify(world);
}

static void assert_at_rest(void)
{
    uint64_t calls = world->machine->calls;
    heal_for(HOUR_S);
    assert_int_equal(world->machine->calls, calls);
}

/* ---- Disks that come back ---- */

TEST(disk_that_was_away_is_given_only_the_segment_that_it_missed)
{
    /* With so much parity, a new segment has a column even on a disk that is away. */
    world_free(world);
    make_pool(2);
    world->machine->bays[AWAY].presence = BAY_GONE;
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_sync(world);
    heal_for(10);
    assert_int_equal(world_status(world)->state, POOL_DEGRADED);

    world->machine->bays[AWAY].presence = BAY_MOUNTED;
    world->machine->events = 0;
    start_watching();
    heal_for(3);
    assert_int_equal(segments_opened, 1ULL << (SEGMENTS + 1));
    assert_true(machine_saw_event(world->machine, EVENT_DISK_RETURNED));
    assert_true(machine_saw_event(world->machine, EVENT_DAMAGE_REPAIRED));
    assert_truly_healthy();
    assert_at_rest();
}

TEST(looking_for_a_missing_disk_touches_no_other)
{
    world->machine->bays[AWAY].presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    heal_for(1);
    uint64_t changes = world->machine->changes;
    start_watching();
    heal_for(60);
    assert_int_equal(bays_opened, BAY(SYSTEM_BAY));
    assert_int_equal(world->machine->changes, changes);
}

TEST(blank_drive_is_not_taken_without_a_command)
{
    machine_insert(world->machine, AWAY, world->drive_bytes);
    world->machine->bays[AWAY].untouchable = true;
    world_open(world, POOL_WRITE);
    heal_for(60);
    assert_int_equal(world_disk(world, AWAY)->state, DISK_MISSING);
}

static void fail_a_write(void)
{
    world->machine->bays[AWAY].fault = permanent_fault(CALLS_THAT_CHANGE, EIO);
    workload_store(world, FILE_BYTES);
    world_sync(world);
    assert_int_equal(world_disk(world, AWAY)->state, DISK_FAILING);
}

TEST(disk_that_keeps_failing_is_tried_less_and_less_often)
{
    world_open(world, POOL_WRITE);
    fail_a_write();
    /* Each attempt fails, and so counts one more write error. */
    heal_for(HOUR_S);
    uint64_t in_first_hour = world_disk(world, AWAY)->write_errors - 1;
    heal_for(HOUR_S);
    uint64_t in_second_hour = world_disk(world, AWAY)->write_errors - 1 - in_first_hour;
    assert_in_range(in_first_hour, 5, 12);
    assert_int_equal(in_second_hour, 1);

    world->machine->bays[AWAY].fault = (struct fault){0};
    heal_for(HOUR_S);
    assert_truly_healthy();
}

TEST(writes_that_a_failed_flush_dropped_are_rebuilt)
{
    world_free(world);
    make_pool(2);
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world->machine->bays[AWAY].fault =
        (struct fault){.calls = CALL_FLUSH, .failures = 1, .error = EIO};
    world_sync(world);
    assert_int_equal(world_status(world)->can_lose_disks, 1);
    heal_for(3);
    assert_truly_healthy();
}

static void roll_back_a_disk(void)
{
    struct drive *drive = &world->machine->bays[AWAY].drive;
    struct drive old = drive_after(drive, OUTAGE_DROPS_ALL, &world->rng);
    store_a_segment();
    drive_free(drive);
    *drive = old;
}

TEST(disk_that_lost_flushed_data_is_read_whole_once_even_across_openings)
{
    struct scrub_report report;
    roll_back_a_disk();
    world_open(world, POOL_WRITE_LATER);
    start_watching();
    stop_at = "/3-";
    stop_job = interrupt;
    assert_int_equal(upkeep_scrub(world->upkeep, &(struct scrub_options){.repair = true}, &report,
                                  &last_problem),
                     -ECANCELED);
    stop_at = NULL;
    assert_int_equal(world_status(world)->can_lose_disks, 0);
    world_stop(world);

    world_open(world, POOL_WRITE);
    start_watching();
    heal_for(1);
    assert_int_equal(segments_opened, 1U << 3 | 1U << 4);
    assert_truly_healthy();
}

static void delete_shards(void)
{
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_delete_shards(world->machine, truth, AWAY);
    oracle_free(truth);
}

static void delete_data_folder(void)
{
    static const char *const folders[] = {"data/0000/00", "data/0000", "data"};
    delete_shards();
    for (size_t i = 0; i < COUNT_OF(folders); i++)
        assert_int_equal(drive_remove(&world->machine->bays[AWAY].drive, folders[i]), 0);
}

static void assert_next_mount_heals(void)
{
    world_open(world, POOL_WRITE);
    assert_int_equal(world_status(world)->can_lose_disks, 0);
    heal_for(1);
    assert_truly_healthy();
}

TEST(disk_whose_files_vanished_under_a_mount_is_read_whole_by_the_next)
{
    world_open(world, POOL_WRITE);
    delete_data_folder();
    workload_store(world, FILE_BYTES);
    world_stop(world);
    /* So only the root can tell what has happened. */
    assert_int_equal(drive_make(&world->machine->bays[AWAY].drive, "data", NODE_FOLDER), 0);
    assert_next_mount_heals();
}

TEST(disk_that_has_lost_its_data_folder_is_read_whole)
{
    delete_data_folder();
    assert_next_mount_heals();
}

TEST(disk_that_has_lost_a_pages_file_is_read_whole)
{
    delete_shards();
    assert_int_equal(drive_remove(&world->machine->bays[AWAY].drive, "pages.1"), 0);
    assert_next_mount_heals();
}

TEST(disk_that_comes_back_without_its_pages_is_read_whole)
{
    struct bay *bay = &world->machine->bays[AWAY];
    delete_shards();
    bay->presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    assert_int_equal(drive_remove(&bay->drive, "pages.0"), 0);
    bay->presence = BAY_MOUNTED;
    heal_for(60);
    assert_truly_healthy();
}

TEST(disk_that_comes_back_with_ruined_pages_is_read_whole)
{
    static const uint8_t zeros[SECTOR_BYTES];
    struct bay *bay = &world->machine->bays[AWAY];
    delete_shards();
    bay->presence = BAY_UNMOUNTED;
    world_open(world, POOL_WRITE);
    struct node *pages = drive_find(&bay->drive, "pages.0");
    for (size_t i = 0; i < pages->size / SECTOR_BYTES; i++)
        node_corrupt(pages, i, zeros);
    bay->presence = BAY_MOUNTED;
    heal_for(60);
    assert_truly_healthy();
}

static void require_doubt_after_kill(void *context)
{
    (void)context;
    struct world *killed = world_after(world, OUTAGE_PROCESS);
    world_open(killed, POOL_WRITE);
    assert_int_equal(world_status(killed)->can_lose_disks, 0);
    world_free(killed);
}

TEST(kill_during_the_opening_does_not_hide_a_lost_data_folder)
{
    delete_data_folder();
    world->machine->before_change = require_doubt_after_kill;
    world_open(world, POOL_WRITE);
    world->machine->before_change = NULL;
}

static void empty_drive_before_sweep(void *context, enum event event, const char *path,
                                     const char *message)
{
    original_host.report(context, event, path, message);
    if (!strstr(message, "stray"))
        return;
    static const char *const names[] = {"label.0", "label.1", "label.2", "roots.0", "roots.1"};
    for (size_t i = 0; i < COUNT_OF(names); i++)
        assert_int_equal(drive_remove(&world->machine->bays[AWAY].drive, names[i]), 0);
    /* This is what a failed write on another thread would do. */
    disk_leave_out(world->pool->members->slots[AWAY].disk);
    world->machine->now_ms += 10 * SECOND_MS;
}

TEST(disk_that_goes_between_two_steps_is_not_used_by_the_second)
{
    world->machine->bays[AWAY].presence = BAY_GONE;
    store_a_segment();
    world->machine->bays[AWAY].presence = BAY_MOUNTED;
    world_open(world, POOL_WRITE);
    start_watching();
    world->machine->host.report = empty_drive_before_sweep;
    heal_for(1);
    assert_int_equal(world_disk(world, AWAY)->state, DISK_MISSING);
}

/* ---- Bad sectors ---- */

static void spoil_second_segment(void *context, const char *path, struct node *file)
{
    (void)context;
    if (is_shard(path) && strstr(path, "/2-"))
        damage_sector(file, 0, &world->rng);
}

static void spoil_all_of_second_segment(void *context, const char *path, struct node *file)
{
    (void)context;
    if (is_shard(path) && strstr(path, "/2-"))
        for (size_t i = 0; i < file->sector_count; i++)
            node_make_unreadable(file, i);
}

TEST(bad_sector_that_a_check_found_is_mended_a_little_later)
{
    drive_visit_files(&world->machine->bays[AWAY].drive, spoil_second_segment, NULL);
    world_open(world, POOL_WRITE);
    uint64_t written = world->machine->shard_sectors_written;
    assert_int_equal(check_pool(world).bad_sectors, 1);
    heal_for(1);
    assert_int_equal(world->machine->shard_sectors_written, written);
    assert_int_equal(world_status(world)->state, POOL_DEGRADED);

    start_watching();
    heal_for(5);
    assert_int_equal(segments_opened, 1U << 2);
    assert_truly_healthy();
}

TEST(pool_with_data_beyond_recovery_comes_to_rest)
{
    EACH_BAY (bay, BAY(0) | BAY(1))
        drive_visit_files(&world->machine->bays[bay].drive, spoil_all_of_second_segment, NULL);
    world_open(world, POOL_WRITE);
    assert_true(check_pool(world).lost_sectors > 0);
    heal_for(60);
    assert_int_equal(world_status(world)->state, POOL_DAMAGED);
    assert_at_rest();
}

TEST(status_of_a_read_only_pool_allows_for_what_its_check_found)
{
    drive_visit_files(&world->machine->bays[AWAY].drive, spoil_second_segment, NULL);
    world_open(world, POOL_READ);
    uint64_t changes = world->machine->changes;
    assert_int_equal(check_pool(world).bad_sectors, 1);
    heal_for(60);
    assert_int_equal(world->machine->changes, changes);
    assert_int_equal(world_status(world)->state, POOL_DEGRADED);
    assert_int_equal(world_status(world)->can_lose_disks, 0);
}

/* ---- Jobs ---- */

static void stop_a_replace(void (*how)(void))
{
    struct scrub_report report;
    world_insert(world, SPARE);
    world_open(world, POOL_WRITE);
    start_watching();
    stop_at = "/2-";
    stop_job = how;
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(AWAY), bay_path(SPARE), &report, &last_problem),
        -ECANCELED);
    stop_at = NULL;
}

static void mount_again_and_heal(void)
{
    world_stop(world);
    world_open(world, POOL_WRITE);
    heal_for(60);
}

TEST(interrupted_replace_waits_for_the_next_mount_and_then_finishes)
{
    stop_a_replace(interrupt);
    heal_for(60);
    assert_true(world_disk(world, AWAY)->leaving);
    mount_again_and_heal();
    assert_null(world_disk(world, AWAY));
    assert_truly_healthy();
}

TEST(cancelled_replace_stays_stopped_even_beside_another_command)
{
    stop_a_replace(cancel);
    heal_for(60);
    world_insert(world, SPARE + 1);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(SPARE + 1), &last_problem), 0);
    start_watching();
    mount_again_and_heal();
    assert_true(world_disk(world, AWAY)->leaving);
    assert_int_equal(segments_opened, 0);
}

TEST(cancelled_replace_is_finished_by_a_repair_only_if_that_was_typed)
{
    struct scrub_options unattended = {.repair = true, .unattended = true};
    struct scrub_report report;
    stop_a_replace(cancel);
    assert_int_equal(upkeep_scrub(world->upkeep, &unattended, &report, &last_problem), 0);
    assert_non_null(world_disk(world, AWAY));
    assert_int_equal(repair_pool(world).rebuilt_disks, 1);
}

TEST(replace_that_a_mount_has_resumed_can_be_cancelled)
{
    stop_a_replace(interrupt);
    stop_at = "/3-";
    stop_job = cancel;
    mount_again_and_heal();
    stop_at = NULL;
    mount_again_and_heal();
    assert_true(world_disk(world, AWAY)->leaving);
}

TEST(replace_goes_on_once_its_new_disk_is_back)
{
    stop_a_replace(interrupt);
    world->machine->bays[SPARE].presence = BAY_GONE;
    mount_again_and_heal();
    assert_true(world_disk(world, AWAY)->leaving);
    world->machine->bays[SPARE].presence = BAY_MOUNTED;
    heal_for(3);
    assert_null(world_disk(world, AWAY));
    assert_truly_healthy();
}

TEST(replace_that_waits_for_its_new_disk_can_be_cancelled)
{
    const char *job;
    stop_a_replace(interrupt);
    world->machine->bays[SPARE].presence = BAY_GONE;
    mount_again_and_heal();
    assert_int_equal(upkeep_cancel_unfinished(world->upkeep, &job, &last_problem), 0);
    assert_string_equal(job, "replace");
    world_crash(world);
    world->machine->bays[SPARE].presence = BAY_MOUNTED;
    world_open(world, POOL_WRITE);
    heal_for(60);
    assert_true(world_disk(world, AWAY)->leaving);
}

TEST(replace_that_meets_lost_data_is_ended_only_by_its_command)
{
    struct scrub_report report;
    stop_a_replace(interrupt);
    EACH_BAY (bay, BAY(1) | BAY(2))
        drive_visit_files(&world->machine->bays[bay].drive, spoil_all_of_second_segment, NULL);
    mount_again_and_heal();
    assert_true(world_disk(world, AWAY)->leaving);
    assert_int_equal(
        upkeep_replace(world->upkeep, bay_path(AWAY), bay_path(SPARE), &report, &last_problem), 0);
    assert_true(report.lost_sectors > 0);
    assert_null(world_disk(world, AWAY));
}

TEST(interrupted_reshape_finishes_at_the_next_mount)
{
    world_open(world, POOL_WRITE);
    start_watching();
    stop_at = "pages.2";
    stop_job = interrupt;
    assert_int_equal(
        upkeep_reshape(world->upkeep, &(struct pool_shape){.parity = 2}, &last_problem),
        -ECANCELED);
    stop_at = NULL;
    assert_int_equal(world_status(world)->can_lose_disks, 1);
    mount_again_and_heal();
    assert_truly_healthy();
    assert_at_rest();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(disk_that_was_away_is_given_only_the_segment_that_it_missed),
        WITH_FIXTURE(looking_for_a_missing_disk_touches_no_other),
        WITH_FIXTURE(blank_drive_is_not_taken_without_a_command),
        WITH_FIXTURE(disk_that_keeps_failing_is_tried_less_and_less_often),
        WITH_FIXTURE(writes_that_a_failed_flush_dropped_are_rebuilt),
        WITH_FIXTURE(disk_that_lost_flushed_data_is_read_whole_once_even_across_openings),
        WITH_FIXTURE(disk_whose_files_vanished_under_a_mount_is_read_whole_by_the_next),
        WITH_FIXTURE(disk_that_has_lost_its_data_folder_is_read_whole),
        WITH_FIXTURE(disk_that_has_lost_a_pages_file_is_read_whole),
        WITH_FIXTURE(disk_that_comes_back_without_its_pages_is_read_whole),
        WITH_FIXTURE(disk_that_comes_back_with_ruined_pages_is_read_whole),
        WITH_FIXTURE(kill_during_the_opening_does_not_hide_a_lost_data_folder),
        WITH_FIXTURE(disk_that_goes_between_two_steps_is_not_used_by_the_second),
        WITH_FIXTURE(bad_sector_that_a_check_found_is_mended_a_little_later),
        WITH_FIXTURE(pool_with_data_beyond_recovery_comes_to_rest),
        WITH_FIXTURE(status_of_a_read_only_pool_allows_for_what_its_check_found),
        WITH_FIXTURE(interrupted_replace_waits_for_the_next_mount_and_then_finishes),
        WITH_FIXTURE(cancelled_replace_stays_stopped_even_beside_another_command),
        WITH_FIXTURE(cancelled_replace_is_finished_by_a_repair_only_if_that_was_typed),
        WITH_FIXTURE(replace_that_a_mount_has_resumed_can_be_cancelled),
        WITH_FIXTURE(replace_goes_on_once_its_new_disk_is_back),
        WITH_FIXTURE(replace_that_waits_for_its_new_disk_can_be_cancelled),
        WITH_FIXTURE(replace_that_meets_lost_data_is_ended_only_by_its_command),
        WITH_FIXTURE(interrupted_reshape_finishes_at_the_next_mount),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
