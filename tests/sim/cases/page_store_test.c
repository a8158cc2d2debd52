/* page_store_test.c: the page store keeps exactly the last commit, on simulated drives. The tests
 * take it through the steps of a commit themselves, with no pool above it. */
#include "fs/meta/pages.h"

#include <errno.h>
#include <sqlite3.h>

#include "fs/base/lock.h"
#include "fs/base/thread.h"
#include "fs/members/assemble.h"
#include "fs/meta/blocks.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

/* These lie past the database's own pages, and under more than one lower node of the page tree. */
static const uint64_t some_pages[] = {100, 511, 512, 1500};

static struct world *world;
static struct pool_locks locks;
static struct members *members;
static struct pages *pages;

static void open_pages(void)
{
    const char *paths[BAYS];
    size_t count = bay_paths(world->listed, paths);
    pool_locks_init(&locks);
    mutex_lock(&locks.pool);
    ticket_lock_acquire(&locks.commit);
    assert_int_equal(
        members_new(&world->machine->host, &locks, disk_deadlines_for(1000), count, &members), 0);
    assert_int_equal(assemble_pool(members, paths, count, true, &last_problem), 0);
    assert_int_equal(pages_open(members, &pages), 0);
    for_each_bit (slot, members_present(members))
        assert_true(members_note_location(members, slot) >= 0);
    assert_int_equal(members_begin_writing(members, 0, &last_problem), 0);
}

static void close_pages(void)
{
    pages_close(pages);
    members_free(members);
    ticket_lock_release(&locks.commit);
    mutex_unlock(&locks.pool);
}

static void set_up(void)
{
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    open_pages();
}

static void tear_down(void)
{
    close_pages();
    world_free(world);
}

static void crash(void)
{
    close_pages();
    world_crash(world);
    open_pages();
}

static void write_all(uint8_t fill)
{
    uint8_t bytes[SECTOR_BYTES];
    for (size_t i = 0; i < COUNT_OF(some_pages); i++) {
        memset(bytes, fill + (int)i, sizeof bytes);
        assert_int_equal(pages_write(pages, some_pages[i], bytes), 0);
    }
}

static void expect_page(uint64_t page, int fill)
{
    uint8_t expected[SECTOR_BYTES], found[SECTOR_BYTES];
    memset(expected, fill, sizeof expected);
    assert_int_equal(pages_read(pages, page, found), 0);
    assert_memory_equal(found, expected, SECTOR_BYTES);
}

static void expect_all(uint8_t fill)
{
    for (size_t i = 0; i < COUNT_OF(some_pages); i++)
        expect_page(some_pages[i], fill + (int)i);
}

static void checkpoint_and_flush(void)
{
    uint64_t failed = 0;
    assert_int_equal(pages_checkpoint(pages), 0);
    assert_int_equal(pages_send(pages, &failed), 0);
    assert_int_equal(failed, 0);
    assert_int_equal(members_flush(members), 0);
}

static void publish(void)
{
    pages_accept(pages);
    assert_int_equal(members_publish(members, &last_problem), 0);
}

TEST(committed_pages_come_back_and_holes_read_as_zeros)
{
    set_up();
    write_all(10);
    checkpoint_and_flush();
    publish();
    crash();
    assert_int_equal(pages_count(pages), 1501);
    expect_all(10);
    expect_page(101, 0);
    expect_page(1024, 0);
    tear_down();
}

TEST(commit_with_no_root_leaves_the_last_one_whole)
{
    set_up();
    write_all(10);
    checkpoint_and_flush();
    publish();
    write_all(20);
    checkpoint_and_flush();
    pages_retract(pages);
    expect_all(20);
    checkpoint_and_flush();
    crash();
    expect_all(10);
    tear_down();
}

TEST(writes_during_a_commit_belong_to_the_next)
{
    set_up();
    write_all(10);
    checkpoint_and_flush();
    write_all(20);
    publish();
    expect_all(20);
    crash();
    expect_all(10);
    tear_down();
}

TEST(page_with_no_good_copy_gives_eio)
{
    static const uint8_t wrong[SECTOR_BYTES] = {1};
    uint8_t found[SECTOR_BYTES];
    uint64_t sector;
    set_up();
    write_all(10);
    checkpoint_and_flush();
    publish();
    assert_int_equal(pages_locate(pages, 511, &sector), 0);
    EACH_BAY (bay, world->listed) {
        const struct drive *drive = &world->machine->bays[bay].drive;
        node_corrupt(drive_find(drive, "pages.0"), (size_t)sector, wrong);
        node_make_unreadable(drive_find(drive, "pages.1"), (size_t)sector);
    }
    assert_int_equal(pages_read(pages, 511, found), -EIO);
    assert_int_equal(pages_write(pages, MAX_PAGES, found), -ENOSPC);
    expect_page(512, 12);
    tear_down();
}

/* It tries every one of the first 600,000 pages, and a sample of the rest. */
TEST(every_page_has_a_path_to_the_root_and_places_of_its_own)
{
    for (uint64_t page = 1; page < MAX_PAGES; page += page < 600000 ? 1 : 511) {
        uint64_t block = block_of_page(page);
        struct block_position own = block_position(block);
        struct block_position lower = block_position(own.parent);
        struct block_position upper = block_position(lower.parent);
        assert_true(own.level == LEVEL_PAGE && lower.level == LEVEL_LOWER &&
                    upper.level == LEVEL_UPPER && upper.index < ROOT_TOP_ENTRIES);
        assert_int_equal((upper.index * NODE_ENTRIES + lower.index) * NODE_ENTRIES + own.index,
                         page);
        assert_true(block_sector(block, 0) > block_sector(block - 1, 0));
        assert_int_equal(block_sector(block, 0) / CHUNK_BLOCKS % 2, 0);
        assert_int_equal(block_sector(block, 1), block_sector(block, 0) + CHUNK_BLOCKS);
    }
}

/* SQLite never writes the page at 1 GiB, which it keeps for locks. The test moves that hole down,
 * so that it falls within a small database. */
TEST(database_grows_past_the_page_that_sqlite_keeps_for_locks)
{
    enum {
        HOLE = 20
    };
    int usual = sqlite3_test_control(SQLITE_TESTCTRL_PENDING_BYTE, HOLE * SECTOR_BYTES);
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    world_start(world);
    workload_run(world, 400);
    require_full_repair(world);
    world_stop(world);
    require_survives_loss(world);

    uint64_t entry;
    open_pages();
    assert_true(pages_count(pages) > HOLE + 1);
    assert_int_equal(pages_entry(pages, block_of_page(HOLE), 0, &entry), 0);
    assert_int_equal(entry, 0);
    tear_down();
    write_once_reset();
    sqlite3_test_control(SQLITE_TESTCTRL_PENDING_BYTE, usual);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(committed_pages_come_back_and_holes_read_as_zeros),
        cmocka_unit_test(commit_with_no_root_leaves_the_last_one_whole),
        cmocka_unit_test(writes_during_a_commit_belong_to_the_next),
        cmocka_unit_test(page_with_no_good_copy_gives_eio),
        cmocka_unit_test(every_page_has_a_path_to_the_root_and_places_of_its_own),
        cmocka_unit_test(database_grows_past_the_page_that_sqlite_keeps_for_locks),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
