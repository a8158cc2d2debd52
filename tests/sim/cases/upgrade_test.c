/* upgrade_test.c: pools of format 1 are upgraded safely, and unknown features are respected.
 *
 * The labels and roots are edited as docs/format.md describes them. tests/mount/format.bats has the
 * pools that a program of format 1 really wrote. */
#include <errno.h>
#include <stdio.h>

#include "fs/base/bytes.h"
#include "fs/pool/operation.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    AT_FORMAT_VERSION = 8,
    AT_PARITY = 56,
    AT_IGNORE_FEATURES = 4032,
    AT_READ_ONLY_FEATURES = 4040,
    AT_REFUSE_FEATURES = 4048,
    AT_CHECKSUM = 4088,

    DISKS = 4,
    LAST_BAY = DISKS - 1,
    SPARE_BAY = DISKS,
    SEEDS = 6
};
#define UNKNOWN_FEATURE (UINT64_C(1) << 63)

static struct world *world;

/* ---- Reading and editing labels and roots ---- */

/* One copy of a label, or one place of a roots file. */
struct header {
    struct node *file;
    unsigned sector;
    uint8_t bytes[SECTOR_BYTES];
};

struct headers {
    unsigned count;
    struct header list[MAX_COPIES * ROOT_PLACES];
};

static bool read_header(struct header *header)
{
    uint64_t offset = (uint64_t)header->sector * SECTOR_BYTES;
    ssize_t got = node_read(header->file, header->bytes, SECTOR_BYTES, offset, FROM_CACHE);
    return got == SECTOR_BYTES &&
           le64_get(header->bytes + AT_CHECKSUM) == checksum(header->bytes, AT_CHECKSUM, 0);
}

/* Returns the good sectors of a drive's "label" files or "roots" files. */
static struct headers find_headers(const struct machine *machine, unsigned bay, const char *kind)
{
    struct headers headers = {0};
    unsigned sectors = strcmp(kind, "roots") == 0 ? ROOT_PLACES : 1;
    for (unsigned copy = 0; copy < MAX_COPIES; copy++) {
        char name[DISK_NAME_BYTES];
        copy_name(kind, copy, name);
        struct header header = {.file = drive_find(&machine->bays[bay].drive, name)};
        for (header.sector = 0; header.file && header.sector < sectors; header.sector++)
            if (read_header(&header))
                headers.list[headers.count++] = header;
    }
    return headers;
}

static void store_header(struct header *header)
{
    le64_put(header->bytes + AT_CHECKSUM, checksum(header->bytes, AT_CHECKSUM, 0));
    node_corrupt(header->file, header->sector, header->bytes);
}

static void set_version(struct header *header, uint32_t version)
{
    le32_put(header->bytes + AT_FORMAT_VERSION, version);
    store_header(header);
}

static void set_every_version(bay_set bays, const char *kind, uint32_t version)
{
    EACH_BAY (bay, bays) {
        struct headers headers = find_headers(world->machine, bay, kind);
        for (unsigned i = 0; i < headers.count; i++)
            set_version(&headers.list[i], version);
    }
}

static unsigned count_of_version(const struct machine *machine, bay_set bays, const char *kind,
                                 uint32_t version)
{
    unsigned count = 0;
    EACH_BAY (bay, bays) {
        struct headers headers = find_headers(machine, bay, kind);
        for (unsigned i = 0; i < headers.count; i++)
            if (le32_get(headers.list[i].bytes + AT_FORMAT_VERSION) == version)
                count++;
    }
    return count;
}

static void assert_is_of_version(bay_set bays, uint32_t version)
{
    const struct machine *machine = world->machine;
    assert_int_equal(count_of_version(machine, bays, "label", version),
                     MAX_COPIES * bay_count(bays));
    uint32_t other = version == 1 ? FORMAT_VERSION : 1;
    assert_int_equal(count_of_version(machine, bays, "roots", other), 0);
}

/* The drive must have one roots file. */
static struct header newest_root(unsigned bay)
{
    struct headers headers = find_headers(world->machine, bay, "roots");
    assert_int_equal(headers.count, ROOT_PLACES);
    struct root first, second;
    assert_int_equal(root_decode(headers.list[0].bytes, &first), 0);
    assert_int_equal(root_decode(headers.list[1].bytes, &second), 0);
    return headers.list[root_compare(&first, &second) > 0 ? 0 : 1];
}

/* The older place keeps a root with no feature, which an opening could wrongly fall back on. */
static void add_unknown_feature(bay_set bays, unsigned offset)
{
    EACH_BAY (bay, bays) {
        struct header root = newest_root(bay);
        le64_put(root.bytes + offset, UNKNOWN_FEATURE);
        store_header(&root);
    }
}

/* ---- Making pools ---- */

static void make_pool(uint64_t seed, unsigned disks, unsigned parity)
{
    world = world_new(seed, disks, &(struct pool_shape){.parity = parity});
    world_start(world);
    workload_store(world, 100000);
    workload_run(world, 5);
    world_stop(world);
    world->machine->events = 0;
}

static void make_pool_of_format_1(uint64_t seed, unsigned disks, unsigned parity)
{
    make_pool(seed, disks, parity);
    set_every_version(world->listed, "label", 1);
    set_every_version(world->listed, "roots", 1);
}

static void free_pool(void)
{
    world_free(world);
    write_once_reset();
}

static void forbid_changes(bay_set bays)
{
    EACH_BAY (bay, bays)
        world->machine->bays[bay].untouchable = true;
}

/* ---- The order of an upgrade ---- */

static bay_set bays_to_upgrade;

/* Requires that a power cut at this instant could tear only one label of each disk, and could leave
 * no new root while an old program would still accept any of `bays_to_upgrade`. */
static void require_safe_order(void *context)
{
    (void)context;
    const struct machine *cached = world->machine;
    struct machine *durable = machine_after(cached, OUTAGE_DROPS_ALL, 0);
    bool has_new_root = count_of_version(cached, bays_to_upgrade, "roots", FORMAT_VERSION) > 0;
    EACH_BAY (bay, bays_to_upgrade) {
        unsigned written = count_of_version(cached, BAY(bay), "label", FORMAT_VERSION);
        unsigned flushed = count_of_version(durable, BAY(bay), "label", FORMAT_VERSION);
        assert_in_range(written - flushed, 0, 1);
        if (has_new_root)
            assert_int_equal(flushed, MAX_COPIES);
    }
    machine_free(durable);
}

static void watch_order_on(bay_set bays)
{
    bays_to_upgrade = bays;
    world->machine->before_change = require_safe_order;
}

/* ---- Upgrading ---- */

TEST(first_writable_opening_upgrades_in_a_safe_order_and_says_so)
{
    make_pool_of_format_1(1, DISKS, 1);
    watch_order_on(world->listed);
    world_start(world);
    assert_true(machine_saw_event(world->machine, EVENT_NOTICE));
    assert_is_of_version(world->listed, FORMAT_VERSION);
    assert_int_equal(world->pool->members->sectors_repaired_at_opening, 0);
    assert_int_equal(drive_find(&world->machine->bays[0].drive, "label.0")->size, SECTOR_BYTES);
    world_stop(world);

    world->machine->events = 0;
    world_start(world);
    assert_int_equal(world->machine->events, 0);
    free_pool();
}

static uint64_t calls_to_upgrade(size_t file_bytes)
{
    make_pool(1, DISKS, 1);
    world_start(world);
    workload_store(world, file_bytes);
    world_stop(world);

    uint64_t calls[FORMAT_VERSION + 1];
    for (uint32_t version = 1; version <= FORMAT_VERSION; version++) {
        set_every_version(world->listed, "label", version);
        set_every_version(world->listed, "roots", version);
        uint64_t before = world->machine->calls;
        world_open(world, POOL_WRITE);
        calls[version] = world->machine->calls - before;
        world_stop(world);
    }
    free_pool();
    return calls[1] - calls[FORMAT_VERSION];
}

TEST(upgrade_costs_the_same_whatever_the_pool_holds)
{
    uint64_t for_little = calls_to_upgrade(1000);
    assert_int_equal(calls_to_upgrade(2 * MIB), for_little);
}

/* Each image must be whole, and stay so after losing `parity` disks and two sectors of each kind.
 * Some are also upgraded again, with a power cut at every call of that. */
TEST(power_cut_at_any_call_of_an_upgrade_costs_no_redundancy)
{
    for (unsigned seed = 1; seed <= SEEDS; seed++) {
        print_message("seed %u\n", seed);
        unsigned parity = 1 + seed % 2;
        unsigned disks = parity + 1 + seed % 3;
        make_pool_of_format_1(seed, disks, parity);
        world->crash_odds = 1;
        world->recovery_odds = 40;
        world_start(world);
        assert_is_of_version(world->listed, FORMAT_VERSION);
        free_pool();
    }
}

static unsigned torn_labels;

/* If a label is waiting for its flush, a copy of the pool loses that one to a power cut, the other
 * two to bad sectors, and another disk altogether. */
static void tear_unflushed_label(void *context)
{
    (void)context;
    struct headers labels = find_headers(world->machine, 0, "label");
    bool is_at_risk = false;
    for (unsigned i = 0; i < labels.count; i++)
        is_at_risk |= labels.list[i].file->sectors[0].dirty;
    if (!is_at_risk)
        return;

    struct world *copy = world_after(world, OUTAGE_DROPS_ALL);
    labels = find_headers(copy->machine, 0, "label");
    for (unsigned i = 0; i < labels.count; i++)
        node_make_unreadable(labels.list[i].file, 0);
    copy->machine->bays[LAST_BAY].presence = BAY_GONE;
    world_start(copy);
    assert_int_equal(count_of_version(copy->machine, BAY(0), "label", FORMAT_VERSION), MAX_COPIES);
    world_free(copy);
    torn_labels++;
}

TEST(disk_outlives_a_torn_label_and_the_loss_of_the_other_two)
{
    make_pool_of_format_1(1, DISKS, 1);
    world->machine->before_change = tear_unflushed_label;
    world_start(world);
    assert_true(torn_labels >= MAX_COPIES);
    free_pool();
}

static struct world *killed;
static uint64_t kill_at_change;

static void kill_when_due(void *context)
{
    (void)context;
    if (!killed && world->machine->changes >= kill_at_change)
        killed = world_after(world, OUTAGE_PROCESS);
}

TEST(upgrade_that_was_killed_at_any_call_is_finished_in_a_safe_order)
{
    make_pool_of_format_1(1, 2, 1);
    struct world *original = world;
    for (kill_at_change = 0;; kill_at_change++) {
        killed = NULL;
        world = world_after(original, OUTAGE_PROCESS);
        world->machine->before_change = kill_when_due;
        world_open(world, POOL_WRITE);
        world_free(world);
        if (!killed)
            break;
        world = killed;
        watch_order_on(world->listed);
        world_start(world);
        assert_is_of_version(world->listed, FORMAT_VERSION);
        world_free(world);
    }
    assert_true(kill_at_change > 20);
    world = original;
    free_pool();
}

TEST(reading_or_a_refused_command_leaves_a_half_raised_pool_alone)
{
    make_pool_of_format_1(1, DISKS, 1);
    struct headers labels = find_headers(world->machine, 0, "label");
    set_version(&labels.list[0], FORMAT_VERSION);
    forbid_changes(world->listed);

    world_open(world, POOL_READ);
    assert_int_equal(check_pool(world).bad_sectors, 0);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    world_stop(world);

    /* With one copy bad, the other two have no majority unless they agree. */
    node_make_unreadable(labels.list[1].file, 0);
    world_open(world, POOL_WRITE_LATER);
    assert_int_equal(world_status(world)->state, POOL_HEALTHY);
    assert_int_equal(upkeep_add(world->upkeep, bay_path(0), &last_problem), -EEXIST);
    world_verify(world);
    world_stop(world);
    assert_false(machine_saw_event(world->machine, EVENT_NOTICE));
    free_pool();
}

static void upgrade_without_last_bay(void)
{
    make_pool_of_format_1(1, DISKS, 1);
    world->machine->bays[LAST_BAY].presence = BAY_GONE;
    world_start(world);
    workload_store(world, 50000);
    world_sync(world);
    assert_is_of_version(BAY(LAST_BAY), 1);
    world->machine->bays[LAST_BAY].presence = BAY_MOUNTED;
    watch_order_on(BAY(LAST_BAY));
}

TEST(absent_disk_is_raised_at_the_next_opening)
{
    upgrade_without_last_bay();
    world_stop(world);
    world_start(world);
    assert_is_of_version(world->listed, FORMAT_VERSION);
    require_full_repair(world);
    free_pool();
}

TEST(absent_disk_is_raised_when_it_is_taken_back)
{
    upgrade_without_last_bay();
    require_full_repair(world);
    assert_is_of_version(world->listed, FORMAT_VERSION);
    free_pool();
}

/* A lack of room does not mark a disk as failed, so nothing else would keep roots from it. */
static void refuse_label_writes(bay_set bays)
{
    EACH_BAY (bay, bays)
        world->machine->bays[bay].fault =
            (struct fault){.calls = CALL_WRITE, .failures = 2, .error = ENOSPC};
}

TEST(disk_whose_labels_cannot_be_raised_gets_no_root_until_they_are)
{
    make_pool_of_format_1(1, DISKS, 1);
    refuse_label_writes(BAY(LAST_BAY));
    world_start(world);
    assert_is_of_version(BAY(LAST_BAY), 1);

    watch_order_on(BAY(LAST_BAY));
    require_full_repair(world);
    assert_is_of_version(world->listed, FORMAT_VERSION);
    free_pool();
}

TEST(no_root_is_written_while_an_old_program_would_accept_a_majority)
{
    make_pool_of_format_1(1, 3, 2);
    refuse_label_writes(BAY(1) | BAY(2));
    world_open(world, POOL_WRITE);
    assert_false(world_status(world)->writable);
    assert_int_equal(count_of_version(world->machine, world->listed, "roots", FORMAT_VERSION), 0);
    world_verify(world);
    free_pool();
}

TEST(disk_with_no_room_for_a_spare_label_is_raised)
{
    make_pool_of_format_1(1, DISKS, 1);
    EACH_BAY (bay, world->listed) {
        struct drive *drive = &world->machine->bays[bay].drive;
        drive->size_bytes = drive->used_bytes;
    }
    world_start(world);
    assert_is_of_version(world->listed, FORMAT_VERSION);
    free_pool();
}

TEST(repair_never_lowers_the_version_of_a_label)
{
    make_pool(1, DISKS, 1);
    world_start(world);
    struct headers labels = find_headers(world->machine, 0, "label");
    set_version(&labels.list[0], FORMAT_VERSION + 1);
    node_make_unreadable(labels.list[1].file, 0);
    assert_true(repair_pool(world).damage_remains);
    assert_int_equal(count_of_version(world->machine, BAY(0), "label", FORMAT_VERSION + 1), 1);
    assert_int_equal(count_of_version(world->machine, BAY(0), "label", FORMAT_VERSION), 1);
    free_pool();
}

/* ---- Unknown features ---- */

TEST(unknown_ignore_feature_is_carried_along)
{
    make_pool(1, DISKS, 1);
    add_unknown_feature(world->listed, AT_IGNORE_FEATURES);
    world_start(world);
    workload_run(world, 5);
    require_full_repair(world);
    world_stop(world);
    EACH_BAY (bay, world->listed) {
        struct header root = newest_root(bay);
        assert_int_equal(le64_get(root.bytes + AT_IGNORE_FEATURES), UNKNOWN_FEATURE);
    }
    free_pool();
}

static void assert_names_the_feature(const char *text, const char *kind)
{
    char wanted[64];
    snprintf(wanted, sizeof wanted, "%s flags 0x8000000000000000", kind);
    assert_non_null(strstr(text, wanted));
}

static void assert_every_job_is_refused(void)
{
    for (enum job_kind kind = JOB_ADD; kind <= JOB_COMPACT; kind++) {
        world->job = (struct job){
            .kind = kind,
            .new_bay = SPARE_BAY,
            .old_disk_id = world_disk(world, 0)->id,
            .shape.parity = 2,
        };
        assert_int_equal(job_try(world), -EROFS);
        assert_names_the_feature(last_problem.text, "read-only");
    }
}

TEST(unknown_read_only_feature_lets_nothing_write)
{
    static const enum pool_access accesses[] = {POOL_WRITE, POOL_WRITE_LATER};
    for (size_t i = 0; i < sizeof accesses / sizeof *accesses; i++) {
        make_pool(1, DISKS, 1);
        add_unknown_feature(world->listed, AT_READ_ONLY_FEATURES);
        node_make_unreadable(drive_find(&world->machine->bays[0].drive, "label.1"), 0);
        machine_insert(world->machine, SPARE_BAY, world->drive_bytes);
        forbid_changes(world->listed | BAY(SPARE_BAY));

        world->machine->bays[LAST_BAY].presence = BAY_GONE;
        world_open(world, accesses[i]);
        assert_false(world_status(world)->writable);
        assert_names_the_feature(world_status(world)->read_only_reason, "read-only");
        world_verify(world);
        world->machine->bays[LAST_BAY].presence = BAY_MOUNTED;
        assert_int_equal(repair_pool(world).repaired_sectors, 0);
        world_stop(world);

        world_open(world, accesses[i]);
        assert_every_job_is_refused();
        world_stop(world);

        /* A repair would otherwise rebuild onto a blank disk. */
        machine_insert(world->machine, LAST_BAY, world->drive_bytes);
        forbid_changes(BAY(LAST_BAY));
        world_open(world, accesses[i]);
        assert_int_equal(repair_pool(world).rebuilt_disks, 0);
        free_pool();
    }
}

static void assert_opening_is_refused(const char *kind)
{
    forbid_changes(world->listed);
    for (enum pool_access access = POOL_READ; access <= POOL_WRITE_LATER; access++) {
        assert_int_equal(world_try_open(world, access), -EPROTONOSUPPORT);
        assert_names_the_feature(last_problem.text, kind);
        assert_non_null(strstr(last_problem.text, bay_path(LAST_BAY)));
    }
}

TEST(unknown_refuse_feature_on_one_disk_refuses_the_pool)
{
    make_pool(1, DISKS, 1);
    add_unknown_feature(BAY(LAST_BAY), AT_REFUSE_FEATURES);
    assert_opening_is_refused("refuse");
    free_pool();
}

static void assert_senseless_root_is_refused(unsigned offset, const char *kind)
{
    make_pool(1, DISKS, 1);
    struct header root = newest_root(LAST_BAY);
    le64_put(root.bytes + offset, UNKNOWN_FEATURE);
    root.bytes[AT_PARITY] = UINT8_MAX;
    store_header(&root);
    assert_opening_is_refused(kind);
    free_pool();
}

TEST(root_that_a_feature_makes_senseless_is_not_passed_over_for_an_older_one)
{
    assert_senseless_root_is_refused(AT_REFUSE_FEATURES, "refuse");
    assert_senseless_root_is_refused(AT_READ_ONLY_FEATURES, "read-only");
}

TEST(disk_that_returns_with_an_unknown_refuse_feature_is_not_taken_back)
{
    make_pool(1, DISKS, 1);
    add_unknown_feature(BAY(LAST_BAY), AT_REFUSE_FEATURES);
    forbid_changes(BAY(LAST_BAY));
    world->machine->bays[LAST_BAY].presence = BAY_GONE;
    /* No epoch has begun, so the returning root is of the same one and looks superseded. */
    world_open(world, POOL_WRITE_LATER);
    world->machine->bays[LAST_BAY].presence = BAY_MOUNTED;
    assert_int_equal(repair_pool(world).missing_disks, 1);
    free_pool();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(first_writable_opening_upgrades_in_a_safe_order_and_says_so),
        cmocka_unit_test(upgrade_costs_the_same_whatever_the_pool_holds),
        cmocka_unit_test(power_cut_at_any_call_of_an_upgrade_costs_no_redundancy),
        cmocka_unit_test(disk_outlives_a_torn_label_and_the_loss_of_the_other_two),
        cmocka_unit_test(upgrade_that_was_killed_at_any_call_is_finished_in_a_safe_order),
        cmocka_unit_test(reading_or_a_refused_command_leaves_a_half_raised_pool_alone),
        cmocka_unit_test(absent_disk_is_raised_at_the_next_opening),
        cmocka_unit_test(absent_disk_is_raised_when_it_is_taken_back),
        cmocka_unit_test(disk_whose_labels_cannot_be_raised_gets_no_root_until_they_are),
        cmocka_unit_test(no_root_is_written_while_an_old_program_would_accept_a_majority),
        cmocka_unit_test(disk_with_no_room_for_a_spare_label_is_raised),
        cmocka_unit_test(repair_never_lowers_the_version_of_a_label),
        cmocka_unit_test(unknown_ignore_feature_is_carried_along),
        cmocka_unit_test(unknown_read_only_feature_lets_nothing_write),
        cmocka_unit_test(unknown_refuse_feature_on_one_disk_refuses_the_pool),
        cmocka_unit_test(root_that_a_feature_makes_senseless_is_not_passed_over_for_an_older_one),
        cmocka_unit_test(disk_that_returns_with_an_unknown_refuse_feature_is_not_taken_back),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
