/* gate_fixture.c: makes the pool, harms it, and asks it and the oracle what is left. */
#include "tests/sim/cases/gate_fixture.h"

#include <errno.h>

#include "fs/tree/tree.h"
#include "tests/sim/aimed_damage.h"
#include "tests/sim/damage.h"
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

int replace_disk(unsigned old_bay, unsigned new_bay)
{
    struct scrub_report report;
    return upkeep_replace(world->upkeep, bay_path(old_bay), bay_path(new_bay), &report,
                          &last_problem);
}

int cancel_at_second_segment(void *context, int directory, const char *name, int flags)
{
    if (strstr(name, "/2-"))
        (void)upkeep_cancel(world->upkeep);
    return original_host.open(context, directory, name, flags);
}

void half_replace(unsigned old_bay, unsigned new_bay)
{
    world_insert(world, new_bay);
    world_open(world, POOL_WRITE_LATER);
    world->machine->host.open = cancel_at_second_segment;
    assert_int_equal(replace_disk(old_bay, new_bay), -ECANCELED);
    world->machine->host.open = original_host.open;
    world_stop(world);
}

void make_pool_that_needs_the_old_shard(void)
{
    make_pool(3, 1);
    half_replace(OLD, 3);
    world->machine->bays[3].presence = BAY_GONE;
    struct truth *truth = oracle_examine(world->machine, world->listed, VIEW_CACHED);
    damage_delete_shards(world->machine, truth, 1);
    oracle_free(truth);
}

void make_pool_that_needs_the_unmounted_new_disk(void)
{
    make_pool(3, 1);
    half_replace(OLD, 3);
    world_open(world, POOL_WRITE);
    workload_store(world, FILE_BYTES);
    world_stop(world);
    world->machine->bays[1].presence = BAY_GONE;
    world->machine->bays[3].presence = BAY_UNMOUNTED;
}

void swap_drives(unsigned a, unsigned b)
{
    struct bay *bays = world->machine->bays;
    struct drive drive = bays[a].drive;
    bays[a].drive = bays[b].drive;
    bays[b].drive = drive;
}

ssize_t refuse_reads(void *context, int handle, void *bytes, size_t length, uint64_t offset,
                     bool only_cached)
{
    const struct open_file *file = &world->machine->files[handle];
    if (file->bay == 1 && strstr(file->path, "/1-"))
        return -EIO;
    return original_host.read(context, handle, bytes, length, offset, only_cached);
}

void damage_rows(const struct true_segment *segment, unsigned bay, unsigned first, unsigned count)
{
    for (unsigned column = 0; column < segment->width; column++) {
        if (segment->bays[column] != bay)
            continue;
        struct node *shard = oracle_find_shard(&world->machine->bays[bay].drive, segment, column);
        for (unsigned row = first; row < first + count; row++)
            damage_sector(shard, row, &world->rng);
    }
}
