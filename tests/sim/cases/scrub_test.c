/* scrub_test.c: what a scrub reads, in which order and at what pace, and which mistakes it finds in
 * the metadata. */
#include <fcntl.h>
#include <stdlib.h>

#include "fs/pool/operation.h"
#include "tests/sim/jobs.h"
#include "tests/unit/unit.h"

enum {
    FILES = 3,
    FILE_BYTES = 20000
};

static struct world *world;
static struct host *host, original_host;
static uint64_t inodes[FILES], first_segment_read;
static unsigned rests;
static bool user_is_busy;

/* Shards are named after their segment, and only a scrub opens them with O_DIRECT. */
static int watch_open(void *context, int directory, const char *name, int flags)
{
    if ((flags & O_DIRECT) && strchr(name, '/')) {
        if (!first_segment_read)
            first_segment_read = strtoull(strrchr(name, '/') + 1, NULL, 16);
        original_host.sleep_ms(context, 5);
        if (user_is_busy)
            world->pool->activity.operations++;
    }
    return original_host.open(context, directory, name, flags);
}

static void count_rest(void *context, int64_t ms)
{
    rests++;
    original_host.sleep_ms(context, ms);
}

/* Each file gets a segment of its own: 1, 2 and 3. */
static int set_up(void **state)
{
    static const uint8_t bytes[FILE_BYTES] = {1};
    (void)state;
    world = world_new(1, 4, &(struct pool_shape){.parity = 2});
    for (unsigned i = 0; i < FILES; i++) {
        struct tree_entry entry;
        world_open(world, POOL_WRITE);
        char name[] = {(char)('a' + i), '\0'};
        struct tree_new what = {.mode = S_IFREG | 0600};
        assert_int_equal(tree_make(world->pool, TOP_DIRECTORY, name, &what, &entry), 0);
        inodes[i] = entry.stat.st_ino;
        assert_int_equal(tree_write(world->pool, inodes[i], 0, bytes, sizeof bytes), 0);
        world_stop(world);
    }
    world_open(world, POOL_WRITE);
    host = &world->machine->host;
    original_host = *host;
    host->open = watch_open;
    host->sleep_ms = count_rest;
    first_segment_read = 0;
    rests = 0;
    user_is_busy = false;
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    world_stop(world);
    world_free(world);
    return 0;
}

/* `columns` has a bit for each column that the segment is to lack. */
static void mark_incomplete(uint64_t id, uint32_t columns)
{
    struct segment *segment = NULL;
    pool_enter(world->pool);
    assert_int_equal(segment_get(world->pool->store, id, &segment), 0);
    segment->record.incomplete = columns;
    segment_changed(world->pool->store, segment);
    segment_put(segment);
    pool_leave(world->pool, 0);
}

TEST(repair_takes_the_least_protected_segment_first)
{
    mark_incomplete(2, 0x1);
    mark_incomplete(3, 0x3);
    assert_false(repair_pool(world).damage_remains);
    assert_int_equal(first_segment_read, 3);
}

TEST(scrub_rests_only_while_the_pool_is_in_use)
{
    check_pool(world);
    assert_int_equal(rests, 0);
    user_is_busy = true;
    check_pool(world);
    assert_true(rests >= FILES);
}

static void rot_under_the_cache(void *prefix, const char *path, struct node *file)
{
    static const uint8_t noise[SECTOR_BYTES] = {0xee};
    if (has_prefix(path, prefix))
        for (size_t sector = 0; sector < file->size / SECTOR_BYTES; sector++)
            node_corrupt_under_cache(file, sector, noise);
}

TEST(scrub_finds_rot_that_the_page_cache_hides)
{
    char kinds[][8] = {"data/", "pages.0", "roots.0", "label.1"};
    for (size_t i = 0; i < COUNT_OF(kinds); i++) {
        drive_visit_files(&world->machine->bays[0].drive, rot_under_the_cache, kinds[i]);
        if (check_pool(world).bad_sectors == 0)
            fail_msg("a check missed the rot in %s", kinds[i]);
        assert_false(repair_pool(world).damage_remains);
        assert_int_equal(check_pool(world).bad_sectors, 0);
    }
}

TEST(check_finds_a_wrong_link_count_and_an_extent_past_its_segment)
{
    struct pool *pool = world->pool;
    struct inode *inode = NULL;
    assert_int_equal(check_pool(world).metadata_faults, 0);

    pool_enter(pool);
    assert_int_equal(inode_get(pool->inodes, inodes[0], &inode), 0);
    inode->record.links++;
    inode_changed(pool->inodes, inode);
    pool_leave(pool, 0);
    assert_int_equal(check_pool(world).metadata_faults, 1);

    struct extent extent = {
        .inode = inodes[1], .start = 0, .length = FILE_BYTES, .segment = 2, .position = MIB};
    pool_enter(pool);
    assert_int_equal(extents_delete(pool->meta, &extent), 0);
    assert_int_equal(extents_add(pool->meta, &extent), 0);
    pool_leave(pool, 0);
    struct scrub_report report = check_pool(world);
    assert_int_equal(report.metadata_faults, 2);
    assert_true(report.damage_remains);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(repair_takes_the_least_protected_segment_first),
        WITH_FIXTURE(scrub_rests_only_while_the_pool_is_in_use),
        WITH_FIXTURE(scrub_finds_rot_that_the_page_cache_hides),
        WITH_FIXTURE(check_finds_a_wrong_link_count_and_an_extent_past_its_segment),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
