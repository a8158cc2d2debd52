/* gate_fixture.c: makes the pool, and asks it and the oracle what is left. */
#include "tests/sim/cases/gate_fixture.h"

#include "fs/tree/tree.h"
#include "tests/sim/oracle.h"
#include "tests/sim/workload.h"
#include "tests/sim/write_once.h"

struct world *world;
struct host original_host;
uint64_t first_file;

int set_up(void **state __attribute__((unused)))
{
    world = NULL;
    return 0;
}

int tear_down(void **state __attribute__((unused)))
{
    world_free(world);
    write_once_reset();
    return 0;
}

void make_pool(unsigned disks, unsigned parity)
{
    world = world_new(1, disks, &(struct pool_shape){.parity = parity});
    for (unsigned i = 0; i < 2; i++) {
        world_open(world, POOL_WRITE);
        uint64_t inode = workload_store(world, FILE_BYTES);
        if (i == 0)
            first_file = inode;
        world_stop(world);
    }
    original_host = world->machine->host;
}

int true_data_margin(void)
{
    bay_set present = 0;
    EACH_BAY (bay, world->listed)
        if (world->machine->bays[bay].presence == BAY_MOUNTED)
            present |= BAY(bay);
    struct truth *truth = oracle_examine(world->machine, present, VIEW_STORED);
    int margin = oracle_data_margin(truth, present, SPARE_SECTORS);
    oracle_free(truth);
    return margin;
}

unsigned count_unreadable_pieces(uint64_t inode)
{
    char piece[1000];
    unsigned count = 0;
    for (size_t at = 0; at < FILE_BYTES; at += sizeof piece)
        if (tree_read(world->pool, inode, at, piece, sizeof piece) < 0)
            count++;
    return count;
}

int remove_disk(unsigned bay)
{
    return upkeep_remove(world->upkeep, bay_path(bay), &last_problem);
}
