/* oracle_test.c: the oracle's verdicts agree with what happens when the pool is really read. */
#include <inttypes.h>

#include "tests/sim/aimed_damage.h"
#include "tests/sim/heap.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    SEEDS = 60,
    FILE_BYTES = 150000
};

static struct world *world;

static void store_one_file(void)
{
    world_start(world);
    workload_store(world, FILE_BYTES);
    world_stop(world);
}

static void end_world(void)
{
    world_free(world);
    write_once_reset();
}

static struct truth *examine(enum oracle_view view)
{
    return oracle_examine(world->machine, world->listed, view);
}

static int margin_now(enum oracle_view view, unsigned sectors)
{
    struct truth *truth = examine(view);
    int margin = oracle_margin(truth, ALL_BAYS, sectors);
    oracle_free(truth);
    return margin;
}

static bool reads_without(bay_set lost)
{
    struct world *copy = world_after(world, OUTAGE_PROCESS);
    EACH_BAY (bay, lost)
        copy->machine->bays[bay].presence = BAY_GONE;
    bool reads =
        world_try_open(copy, POOL_READ) == 0 && compare_reads_whole(copy->pool, world_model(copy));
    world_free(copy);
    return reads;
}

/* Returns one less than the size of the smallest set of disks without which the file is lost. */
static int margin_by_reading(void)
{
    for (unsigned count = 0; count <= MARGIN_MOST; count++)
        for (bay_set lost = 0; lost <= world->listed; lost++)
            if (bay_count(lost) == count && !reads_without(lost))
                return (int)count - 1;
    return MARGIN_MOST;
}

/* Only what the file needs is damaged. The oracle also weighs pages and sectors that no read
 * touches, and a read could not confirm its verdict on those. */
static void damage_something_needed(void)
{
    struct rng *rng = &world->rng;
    struct truth *truth = examine(VIEW_CACHED);
    const struct true_page *page = truth->page_of_extents;
    const struct true_segment *segment = &truth->segments[0];
    unsigned bay = bay_choose_one(rng, true_segment_bays(segment));
    switch (rng_below(rng, 6)) {
    case 0:
        damage_all_copies_but_one(world->machine, page, bay_choose_one(rng, true_page_bays(page)),
                                  rng);
        break;
    case 1:
        damage_delete_shards(world->machine, truth, bay);
        break;
    default:
        damage_first_stripe(world->machine, segment, BAY(bay), rng_between(rng, 1, 3), rng);
    }
    oracle_free(truth);
}

TEST(margin_is_what_reading_without_those_disks_shows)
{
    unsigned times_seen[MARGIN_MOST - MARGIN_LOST + 1] = {0};
    for (uint64_t seed = 1; seed <= SEEDS; seed++) {
        world = world_new_random(seed);
        store_one_file();
        for (int margin = MARGIN_MOST; margin != MARGIN_LOST; damage_something_needed()) {
            margin = margin_now(VIEW_CACHED, 0);
            int by_reading = margin_by_reading();
            if (margin != by_reading)
                fail_msg("seed %" PRIu64 ": the oracle says %d, and reading says %d", seed, margin,
                         by_reading);
            times_seen[margin - MARGIN_LOST]++;
        }
        end_world();
    }
    for (int margin = MARGIN_LOST; margin <= MAX_PARITY; margin++)
        assert_true(times_seen[margin - MARGIN_LOST] > 0);
}

TEST(bad_sectors_use_up_the_spare_sectors_before_a_disk)
{
    static const struct {
        unsigned bad_rows;
        int alone, with_spare_sectors;
    } steps[] = {{0, 2, 2}, {1, 2, 1}, {2, 2, 1}, {3, 1, 1}};
    world = world_new(1, 5, &(struct pool_shape){.parity = 2});
    store_one_file();
    struct truth *truth = examine(VIEW_CACHED);
    for (size_t i = 0; i < COUNT_OF(steps); i++) {
        damage_first_stripe(world->machine, &truth->segments[0], BAY(0), steps[i].bad_rows,
                            &world->rng);
        assert_int_equal(margin_now(VIEW_CACHED, 0), steps[i].alone);
        assert_int_equal(margin_now(VIEW_CACHED, SPARE_SECTORS), steps[i].with_spare_sectors);
    }
    oracle_free(truth);
    end_world();
}

TEST(weakest_page_decides_the_margin_of_the_metadata)
{
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    store_one_file();
    struct truth *sound = examine(VIEW_CACHED);
    assert_int_equal(oracle_weakest_page_copies(sound, ALL_BAYS), 6);
    assert_int_equal(oracle_metadata_margin(sound, ALL_BAYS, 0), 2);
    assert_int_equal(oracle_metadata_margin(sound, ALL_BAYS, SPARE_SECTORS), 1);

    damage_all_copies_but_one(world->machine, sound->page_of_extents, 2, &world->rng);
    struct truth *damaged = examine(VIEW_CACHED);
    assert_int_equal(oracle_weakest_page_copies(damaged, ALL_BAYS), 1);
    assert_int_equal(oracle_metadata_margin(damaged, ALL_BAYS, 0), 0);
    assert_int_equal(oracle_metadata_margin(damaged, BAY(0) | BAY(1), 0), MARGIN_LOST);
    assert_int_equal(oracle_data_margin(damaged, ALL_BAYS, 0), 1);
    oracle_free(sound);
    oracle_free(damaged);
    end_world();
}

TEST(bytes_that_are_only_cached_are_not_stored)
{
    static const uint8_t zeros[SECTOR_BYTES];
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    store_one_file();
    struct truth *truth = examine(VIEW_CACHED);
    const struct true_segment *segment = &truth->segments[0];
    struct node *shard =
        oracle_find_shard(&world->machine->bays[segment->bays[0]].drive, segment, 0);
    for (size_t row = 0; row < segment->first_run_rows; row++)
        node_corrupt_under_cache(shard, row, zeros);
    oracle_free(truth);

    assert_int_equal(margin_now(VIEW_CACHED, 0), 1);
    assert_int_equal(margin_now(VIEW_STORED, 0), 0);
    world_crash(world);
    assert_int_equal(margin_by_reading(), 0);
    end_world();
}

TEST(examining_uses_up_no_failed_allocation)
{
    world = world_new(1, 3, &(struct pool_shape){.parity = 1});
    store_one_file();
    heap_fail(0, 1);
    int margin = margin_now(VIEW_STORED, SPARE_SECTORS);
    assert_false(heap_stop_failing());
    assert_int_equal(margin, 1);
    end_world();
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(margin_is_what_reading_without_those_disks_shows),
        cmocka_unit_test(bad_sectors_use_up_the_spare_sectors_before_a_disk),
        cmocka_unit_test(weakest_page_decides_the_margin_of_the_metadata),
        cmocka_unit_test(bytes_that_are_only_cached_are_not_stored),
        cmocka_unit_test(examining_uses_up_no_failed_allocation),
    };
    heap_watch_sqlite();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
