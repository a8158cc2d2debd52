/* bit_rot.c: sectors and files that go bad on the drives, both within what the parity covers and
 * beyond it. */
#include <errno.h>
#include <inttypes.h>
#include <stdio.h>

#include "tests/sim/crash_images.h"
#include "tests/sim/damage.h"
#include "tests/sim/harness.h"
#include "tests/sim/jobs.h"
#include "tests/sim/scenarios/scenarios.h"
#include "tests/sim/workload.h"

enum {
    BURST_SECTORS = 16
};

static void require_scrub_reads_the_medium(struct world *world)
{
    static const uint8_t wrong[SECTOR_BYTES] = {1};
    uint64_t inode = workload_store(world, 30000);
    struct location location = world_locate(world, inode);
    world_sync(world);
    node_corrupt_under_cache(location.shard, location.first_row, wrong);

    uint64_t written = world->machine->shard_sectors_written;
    struct scrub_report report = check_pool(world);
    require(report.bad_sectors == 1, "a check finds %" PRIu64 " bad sectors under the cache, not 1",
            report.bad_sectors);
    require(world->machine->shard_sectors_written == written, "a check writes to a shard");
    report = repair_pool(world);
    require(report.repaired && world->machine->shard_sectors_written == written + 1,
            "the repair of one sector writes %" PRIu64,
            world->machine->shard_sectors_written - written);
}

void repair_restores_rotten_sectors(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    struct rng *rng = &world->rng;
    world_start(world);
    workload_run(world, 40);
    require_scrub_reads_the_medium(world);
    world_stop(world);

    unsigned lost_disks = rng_between(rng, 0, world->parity);
    world->counted_lost = bay_choose(rng, world->listed, lost_disks);
    world->has_bad_sectors = true;
    /* Labels are spared, as a disk with none looks foreign and a repair must leave it alone. */
    damage_at_random(world->machine, world->counted_lost, FILES_ALL & ~FILES_LABELS, 12, rng);
    damage_every_pair(world->machine, world->listed, rng);

    world_open(world, POOL_READ);
    struct scrub_report report = check_pool(world);
    require(report.bad_sectors && !report.lost_sectors && !report.damaged_files,
            "a check misjudges damage that is within the promise");
    world_stop(world);

    world->crash_odds = 25;
    world_start(world);
    require_full_repair(world);
    world_stop(world);
    require_survives_loss(world);
    world_free(world);
}

void burst_in_a_full_run_is_survived(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    /* The drives must be large, because small ones get short segments and so short runs. */
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].drive.size_bytes = 64 * GIB;
    world_start(world);
    uint64_t inode = workload_store(world, 10 * MIB);
    struct location location = world_locate(world, inode);
    world_stop(world);
    require(location.rows >= BURST_SECTORS, "the longest piece has only %u rows", location.rows);

    unsigned first =
        location.first_row + rng_between(&world->rng, 0, location.rows - BURST_SECTORS);
    for (unsigned row = first; row < first + BURST_SECTORS; row++)
        damage_sector(location.shard, row, &world->rng);
    world->counted_lost =
        bay_choose(&world->rng, world->listed & ~BAY(location.bay), world->parity);
    world->has_bad_sectors = true;
    require_survives_loss(world);
    world_free(world);
}

/* ---- Damage beyond what the parity covers ---- */

/* The files that a check has called damaged, each once for every name that it was listed under. */
struct named_losses {
    struct world *world;
    uint64_t inodes[MODEL_NAMES];
    size_t count;
};

static const struct model_file *file_at(struct model *model, const char *path)
{
    uint64_t inode = TOP_DIRECTORY;
    while (*path) {
        if (*path == '/') {
            path++;
            continue;
        }
        char text[16];
        size_t length = strcspn(path, "/");
        snprintf(text, sizeof text, "%.*s", (int)length, path);
        const struct model_name *name = model_name(model, inode, text);
        require(name, "a scrub names %s, which does not exist", path);
        inode = name->inode;
        path += length;
    }
    return model_file(model, inode);
}

static void require_range_reads(struct pool *pool, const struct model_file *file, const char *path,
                                uint64_t from, uint64_t to)
{
    require(from <= to, "the ranges of %s overlap or pass its end, at %" PRIu64, path, from);
    int error = compare_range(pool, file, from, to - from);
    require(!error, "%s is lost outside the listed ranges, after %" PRIu64, path, from);
}

static void require_byte_is_lost(struct pool *pool, const struct model_file *file, const char *path,
                                 uint64_t offset)
{
    int error = compare_range(pool, file, offset, 1);
    require(error == -EIO, "%s is listed as lost at %" PRIu64 ", but reads", path, offset);
}

/* The ranges that a scrub lists must be exactly what does not read. */
static void check_named_loss(void *context, const char *path, const struct damaged_range *ranges,
                             size_t range_count)
{
    struct named_losses *named = context;
    struct pool *pool = named->world->pool;
    const struct model_file *file = file_at(world_model(named->world), path);
    named->inodes[named->count++] = file->inode;

    uint64_t sound_from = 0;
    for (size_t i = 0; i < range_count; i++) {
        uint64_t end = ranges[i].offset + ranges[i].length;
        require_range_reads(pool, file, path, sound_from, ranges[i].offset);
        require_byte_is_lost(pool, file, path, ranges[i].offset);
        require_byte_is_lost(pool, file, path, end - 1);
        sound_from = end;
    }
    require_range_reads(pool, file, path, sound_from, file->content->size);
}

/* A check must list every name of each file that does not read, and no other. */
static void require_losses_are_named(struct world *world)
{
    struct named_losses named = {.world = world};
    struct scrub_options options = {.damaged_file = check_named_loss, .context = &named};
    struct scrub_report report;
    int error = upkeep_scrub(world->upkeep, &options, &report, &last_problem);
    require(!error, "a check fails: %s", last_problem.text);
    struct model *model = world_model(world);
    for (unsigned i = 0; i < model->file_count; i++) {
        const struct model_file *file = &model->files[i];
        unsigned names = 0;
        for (size_t j = 0; j < named.count; j++)
            if (named.inodes[j] == file->inode)
                names++;
        bool lost = false;
        if (S_ISREG(file->mode))
            lost = compare_range(world->pool, file, 0, file->content->size) != 0;
        require(names == (lost ? model_links(model, file->inode) : 0),
                "inode %" PRIu64 " is named %u times", file->inode, names);
        require(!lost || report.damage_remains, "a check passes a pool that has lost data");
    }
}

enum {
    MOST_BLOCKS = 1 << 16
};

/* `readable` has a flag for each 4 KiB block of the files. This requires the flagged blocks to
 * read, and then flags all that do. A repair can add to them: once a neighbour is repaired, a row
 * may decode through a sector whose only damage is in its checksum. */
static void require_no_new_loss(struct world *world, bool readable[MOST_BLOCKS], const char *cause)
{
    const struct model *model = world_model(world);
    size_t block = 0;
    for (unsigned i = 0; i < model->file_count; i++) {
        const struct model_file *file = &model->files[i];
        if (!S_ISREG(file->mode))
            continue;
        for (size_t at = 0; at < file->content->size; at += SECTOR_BYTES) {
            bool reads = compare_range(world->pool, file, at, SECTOR_BYTES) == 0;
            require(block < MOST_BLOCKS, "the files are too large to track");
            require(reads || !readable[block], "%s lost inode %" PRIu64 " at %zu", cause,
                    file->inode, at);
            readable[block++] = reads;
        }
    }
}

/* The metadata stays sound, so the pool must say exactly what it has lost, and lose no more. */
static void damage_data_heavily(struct world *world)
{
    unsigned count = rng_between(&world->rng, 3, 8 * bay_count(world->listed));
    damage_at_random(world->machine, world->listed, FILES_SHARDS | SWAP_ONLY_ACROSS_SEGMENTS, count,
                     &world->rng);
    world_open(world, POOL_WRITE);
    const char *difference = compare_metadata(world->pool, world_model(world), MUST_READ);
    require(!difference, "damage to data changes metadata: %s", difference);
    bool readable[MOST_BLOCKS] = {0};
    require_no_new_loss(world, readable, "nothing");
    require_losses_are_named(world);

    repair_pool(world);
    require_no_new_loss(world, readable, "a repair");
    world->job.kind = JOB_COMPACT;
    job_try(world);
    world->job = (struct job){.kind = JOB_RESHAPE, .shape = world->shape};
    world->job.shape.code = world->shape.code == CODE_GF8 ? CODE_RING : CODE_GF8;
    job_try(world);
    world_crash(world);
    world_open(world, POOL_READ);
    require_no_new_loss(world, readable, "the cleaner");
    require_losses_are_named(world);
}

/* Scrubs a pool that may be too damaged to open. Returns whether it opened. */
static bool require_right_bytes_or_refusal(struct world *world, enum pool_access access)
{
    uint64_t changes = world->machine->changes;
    int error = world_try_open(world, access);
    if (error) {
        require(world->machine->changes == changes, "a refusal to open changes a disk");
        return false;
    }
    const char *difference = compare_metadata(world->pool, world_model(world), MAY_GIVE_EIO);
    require(!difference, "damage shows as wrong metadata: %s", difference);
    compare_contents(world->pool, world_model(world), MAY_GIVE_EIO);
    struct scrub_options options = {.repair = access != POOL_READ};
    struct scrub_report report;
    upkeep_scrub(world->upkeep, &options, &report, &last_problem);
    world_try_stop(world);
    return true;
}

static void damage_everything_heavily(struct world *world)
{
    struct rng *rng = &world->rng;
    unsigned disks = bay_count(world->listed);
    unsigned gone_count = rng_below(rng, disks);
    bay_set gone = bay_choose(rng, world->listed, gone_count);
    EACH_BAY (bay, gone)
        world->machine->bays[bay].presence = BAY_GONE;
    unsigned count = rng_between(rng, 1, 12 * disks);
    unsigned kinds = rng_between(rng, 1, FILES_ALL);
    damage_at_random(world->machine, world->listed, kinds, count, rng);

    /* The second opening shows that the repair in the first has made nothing wrong. */
    bool opened = require_right_bytes_or_refusal(world, POOL_WRITE_LATER);
    if (opened)
        require_right_bytes_or_refusal(world, POOL_READ);
}

void heavy_damage_gives_right_bytes_or_eio(uint64_t seed)
{
    struct world *world = world_new_random(seed);
    world_start(world);
    workload_run(world, 60);
    world_stop(world);
    /* One more opening puts the same files under the roots in both places. Damage to the newer root
     * then cannot take the pool back to other files. */
    world_start(world);
    world_stop(world);
    if (seed % 2)
        damage_data_heavily(world);
    else
        damage_everything_heavily(world);
    world_free(world);
}
