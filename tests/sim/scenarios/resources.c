/* resources.c: an idle pool leaves its disks alone, and a large pool takes no more memory than a
 * small one. */
#include <inttypes.h>
#include <stdio.h>

#include "tests/sim/harness.h"
#include "tests/sim/heap.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

/* Does what df, ls -lR and sync would. */
static void look_around(struct world *world)
{
    struct statvfs space;
    int error = tree_statfs(world->pool, &space);
    require(!error, "an idle pool cannot tell its free space");
    const char *difference = compare_metadata(world->pool, world_model(world), MUST_READ);
    require(!difference, "an idle pool cannot be listed: %s", difference);
    world_sync(world);
}

void idle_pool_does_no_io(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world->cache_bytes = 0;
    world_start(world);
    workload_run(world, 60);
    world_sync(world);
    for (unsigned rounds = 0; upkeep_clean_once(world->upkeep); rounds++)
        require(rounds < 100, "the cleaner never comes to rest");
    look_around(world);

    uint64_t calls = world->machine->calls;
    uint64_t changes = world->machine->changes;
    for (unsigned hour = 0; hour < 48; hour++) {
        world->machine->now_ms += 3600 * 1000;
        int cleaned = upkeep_clean_once(world->upkeep);
        require(cleaned == 0, "the cleaner finds work in an idle pool");
        look_around(world);
    }
    require(world->machine->calls == calls, "an idle pool makes %" PRIu64 " calls to its disks",
            world->machine->calls - calls);
    world_verify(world);
    world_sync(world);
    require(world->machine->changes == changes, "reading a healthy pool changes a disk");
    world_free(world);
}

/* Grows the pool by files that the model does not follow, scrubs it and opens it again. Returns the
 * most memory that was in use. */
static struct heap_use peak_while_growing(struct world *world, unsigned first, unsigned end)
{
    static const uint8_t bytes[600] = {1};
    heap_take_peak();
    for (unsigned number = first; number < end; number++) {
        char name[64];
        struct tree_entry entry;
        snprintf(name, sizeof name, "a name of about the usual length %u", number);
        struct tree_new what = {.mode = S_IFREG | 0600};
        int error = tree_make(world->pool, TOP_DIRECTORY, name, &what, &entry);
        require(!error, "cannot make file %u", number);
        error = tree_write(world->pool, entry.stat.st_ino, 0, bytes, sizeof bytes);
        require(!error, "cannot write file %u", number);
        if (number % 500 == 0)
            world_sync(world);
    }
    require_full_repair(world);
    world_stop(world);
    world_open(world, POOL_WRITE);
    return heap_take_peak();
}

void memory_does_not_grow_with_the_pool(uint64_t seed)
{
    enum {
        FEW_FILES = 20000,
        MANY_FILES = 60000,
        MOST_BYTES_PER_FILE = 8
    };
    struct world *world = world_new(seed, 4, &(struct pool_shape){.parity = 1});
    world->cache_bytes = 256 * KIB;
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].drive.size_bytes = 256 * MIB;
    world_start(world);
    struct heap_use small = peak_while_growing(world, 0, FEW_FILES);
    struct heap_use large = peak_while_growing(world, FEW_FILES, MANY_FILES);
    int64_t growth = large.unaligned_bytes - small.unaligned_bytes;
    trace(1, "the peak of %" PRId64 " bytes grows by %" PRId64, small.unaligned_bytes, growth);
    require(growth < (MANY_FILES - FEW_FILES) * MOST_BYTES_PER_FILE,
            "%d more files take %" PRId64 " more bytes", MANY_FILES - FEW_FILES, growth);
    require(large.all_bytes < (int64_t)(96 * MIB), "the pool takes %" PRId64 " bytes",
            large.all_bytes);
    world_free(world);
}
