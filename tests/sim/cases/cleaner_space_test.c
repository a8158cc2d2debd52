/* cleaner_space_test.c: on disks that are nearly full, the cleaner still finds room to move a
 * segment at its full width. */
#include "fs/pool/operation.h"
#include "fs/pool/relocate.h"
#include "fs/store/space.h"
#include "fs/tree/map.h"
#include "tests/sim/jobs.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"
#include "tests/unit/unit.h"

enum {
    DISKS = 3,
    FILE_BYTES = 10000,
    RUN_BYTES = 1000 * KIB,
    /* This is all within the reserve, so users get none of it. The cleaner may use half, which is
     * less than one shard of the run. */
    FREE_BYTES = 1000 * KIB
};

static struct world *world;

static int set_up(void **state)
{
    (void)state;
    world = world_new(1, DISKS, &(struct pool_shape){.parity = 1});
    return 0;
}

static int tear_down(void **state)
{
    (void)state;
    world_free(world);
    write_once_reset();
    return 0;
}

/* Each opening of the pool starts a new segment. */
static uint64_t store_in_own_segment(void)
{
    world_start(world);
    uint64_t inode = workload_store(world, FILE_BYTES);
    world_stop(world);
    return inode;
}

static int keep_piece(void *kept, const struct map_piece *piece)
{
    *(struct map_piece *)kept = *piece;
    return 0;
}

static struct map_piece last_piece(uint64_t inode)
{
    struct map_piece piece = {0};
    assert_int_equal(map_file(world->pool, inode, keep_piece, &piece), 0);
    return piece;
}

/* Shrinks the drives until FREE_BYTES are left. The caller holds the pool lock. */
static void nearly_fill(bay_set bays)
{
    EACH_BAY (bay, bays) {
        struct drive *drive = &world->machine->bays[bay].drive;
        drive->size_bytes = drive->used_bytes + FREE_BYTES;
    }
    space_measure(world->pool->store);
}

/* Leaves the pool as it is when a commit has started the writes of its runs, but has not yet seen
 * them end. The caller holds the pool lock. */
static void start_writes(struct pool *pool)
{
    ticket_lock_acquire(&pool->locks.commit);
    assert_int_equal(store_checkpoint(pool->store), 0);
    store_start_writes(pool->store);
    ticket_lock_release(&pool->locks.commit);
}

/* Moves a file while a run is in flight. That run's space must not be counted twice. */
static void assert_moves_at_full_width(bay_set nearly_full)
{
    uint64_t inode = store_in_own_segment();
    world_start(world);
    uint64_t victim = last_piece(inode).segment;
    workload_store(world, RUN_BYTES);

    struct pool *pool = world->pool;
    pool_enter(pool);
    start_writes(pool);
    nearly_fill(nearly_full);
    struct relocation how = {.rules.reserve_on = UINT64_MAX, .pause = pool_yield};
    int result = relocate(pool, &victim, 1, &how);
    assert_int_equal(pool_leave(pool, result), 0);

    assert_int_not_equal(last_piece(inode).segment, victim);
    assert_int_equal(last_piece(inode).width, DISKS);
    world_verify(world);
}

TEST(run_in_flight_does_not_make_the_cleaner_give_up)
{
    assert_moves_at_full_width(world->listed);
}

TEST(run_in_flight_does_not_make_the_cleaner_leave_out_a_disk)
{
    assert_moves_at_full_width(BAY(0));
}

TEST(run_in_flight_is_not_taken_for_other_data)
{
    world_start(world);
    workload_store(world, RUN_BYTES);
    workload_store(world, RUN_BYTES);
    pool_enter(world->pool);
    start_writes(world->pool);
    nearly_fill(world->listed);
    uint64_t filled = space_totals(world->pool->store).filled_from_outside;
    pool_leave(world->pool, 0);
    assert_int_equal(filled, 0);
}

TEST(round_that_begins_with_a_narrow_segment_keeps_a_wide_one_wide)
{
    uint64_t reclaimed_bytes;
    world->machine->bays[0].presence = BAY_GONE;
    uint64_t narrow = store_in_own_segment();
    world->machine->bays[0].presence = BAY_MOUNTED;
    uint64_t wide = store_in_own_segment();
    world_start(world);
    require_full_repair(world);
    uint64_t victim = last_piece(wide).segment;
    assert_int_equal(last_piece(narrow).width, DISKS - 1);

    pool_enter(world->pool);
    nearly_fill(world->listed);
    pool_leave(world->pool, 0);
    assert_int_equal(upkeep_compact(world->upkeep, &reclaimed_bytes, &last_problem), 0);
    assert_int_not_equal(last_piece(wide).segment, victim);
    assert_int_equal(last_piece(wide).width, DISKS);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        WITH_FIXTURE(run_in_flight_does_not_make_the_cleaner_give_up),
        WITH_FIXTURE(run_in_flight_does_not_make_the_cleaner_leave_out_a_disk),
        WITH_FIXTURE(run_in_flight_is_not_taken_for_other_data),
        WITH_FIXTURE(round_that_begins_with_a_narrow_segment_keeps_a_wide_one_wide),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
