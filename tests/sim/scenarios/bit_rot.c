/* bit_rot.c: sectors and files that go bad at rest, within the first promise and past it. */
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
    struct location location = world_locate(world, workload_store(world, 30000));
    world_sync(world);
    node_spoil(location.shard, location.first_row, wrong, false);

    uint64_t written = world->machine->shard_sectors_written;
    struct scrub_report report = scrub(world, false);
    require(report.bad_sectors == 1, "a check finds %" PRIu64 " bad sectors under the cache, not 1",
            report.bad_sectors);
    require(world->machine->shard_sectors_written == written, "a check writes to a shard");
    report = scrub(world, true);
    require(report.repaired && world->machine->shard_sectors_written == written + 1,
            "the repair of one sector writes %" PRIu64,
            world->machine->shard_sectors_written - written);
}

void repair_restores_rotten_sectors(uint64_t seed)
{
    struct world *world = world_new(seed, 0, NULL);
    struct rng *rng = &world->rng;
    world_start(world);
    workload_run(world, 40);
    require_scrub_reads_the_medium(world);
    world_stop(world);

    world->counted_lost = bay_choose(rng, world->listed, rng_between(rng, 0, world->parity));
    world->has_bad_sectors = true;
    /* A disk with no label left is a stranger, which no repair may take. */
    damage_at_random(world->machine, world->counted_lost, FILES_ALL & ~FILES_LABELS, 12, rng);
    damage_pairs(world->machine, world->listed, false, rng);

    world_open(world, POOL_READ, false);
    struct scrub_report report = scrub(world, false);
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
    struct world *world = world_new(seed, 0, NULL);
    /* Small disks get short segments, and so short runs. */
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].drive.size_bytes = 64 * GIB;
    world_start(world);
    struct location location = world_locate(world, workload_store(world, 10 * MIB));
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

struct named_losses {
    struct world *world;
    uint64_t inodes[MODEL_NAMES];
    size_t count;
};

static const struct model_file *file_at(struct model *model, const char *path)
{
    uint64_t inode = TOP_DIRECTORY;
    for (size_t length; *(path += *path == '/'); path += length) {
        char text[16];
        length = strcspn(path, "/");
        snprintf(text, sizeof text, "%.*s", (int)length, path);
        const struct model_name *name = model_name(model, inode, text);
        require(name, "a scrub names %s, which does not exist", path);
        inode = name->inode;
    }
    return model_file(model, inode);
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
    for (size_t i = 0; i <= range_count; i++) {
        uint64_t sound_to = i < range_count ? ranges[i].offset : file->content->size;
        require(sound_to >= sound_from &&
                    !compare_range(pool, file, sound_from, sound_to - sound_from),
                "%s is lost outside the listed ranges, after %" PRIu64, path, sound_from);
        if (i == range_count)
            break;
        sound_from = ranges[i].offset + ranges[i].length;
        require(compare_range(pool, file, ranges[i].offset, 1) == -EIO &&
                    compare_range(pool, file, sound_from - 1, 1) == -EIO,
                "%s is listed as lost at %" PRIu64 ", but reads", path, ranges[i].offset);
    }
}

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
            names += named.inodes[j] == file->inode;
        bool lost = S_ISREG(file->mode) && compare_range(world->pool, file, 0, file->content->size);
        require(names == (lost ? model_links(model, file->inode) : 0),
                "inode %" PRIu64 " is named %u times", file->inode, names);
        require(!lost || report.damage_remains, "a check passes a pool that has lost data");
    }
}

enum {
    MOST_BLOCKS = 1 << 16
};

/* Requires each sector's worth of file data that is marked `readable` to read, and marks those that
 * do. A repair may gain some: a repaired neighbour lets a row decode through a sector whose only
 * damage is in its checksum. */
static void require_no_new_loss(struct world *world, bool readable[MOST_BLOCKS], const char *cause)
{
    const struct model *model = world_model(world);
    size_t block = 0;
    for (const struct model_file *file = model->files; file < model->files + model->file_count;
         file++) {
        for (size_t at = 0; S_ISREG(file->mode) && at < file->content->size; at += SECTOR_BYTES) {
            bool reads = compare_range(world->pool, file, at, SECTOR_BYTES) == 0;
            require(block < MOST_BLOCKS, "the files are too large to track");
            require(reads || !readable[block], "%s lost inode %" PRIu64 " at %zu", cause,
                    file->inode, at);
            readable[block++] = reads;
        }
    }
}

static void ruin_data(struct world *world)
{
    damage_at_random(world->machine, world->listed, FILES_SHARDS | FILES_OF_OTHER_SEGMENTS,
                     rng_between(&world->rng, 3, 8 * bay_count(world->listed)), &world->rng);
    world_open(world, POOL_WRITE, false);
    const char *difference = compare_metadata(world->pool, world_model(world), MUST_READ);
    require(!difference, "damage to data changes metadata: %s", difference);
    bool readable[MOST_BLOCKS] = {0};
    require_no_new_loss(world, readable, "nothing");
    require_losses_are_named(world);

    scrub(world, true);
    require_no_new_loss(world, readable, "a repair");
    world->job.kind = JOB_COMPACT;
    job_try(world);
    world->job = (struct job){.kind = JOB_RESHAPE, .shape = world->shape};
    world->job.shape.code = world->shape.code == CODE_GF8 ? CODE_RING : CODE_GF8;
    job_try(world);
    world_crash(world);
    world_open(world, POOL_READ, false);
    require_no_new_loss(world, readable, "the cleaner");
    require_losses_are_named(world);
}

static void ruin_everything(struct world *world)
{
    struct rng *rng = &world->rng;
    unsigned disks = bay_count(world->listed);
    bay_set gone = bay_choose(rng, world->listed, rng_below(rng, disks));
    EACH_BAY (bay, gone)
        world->machine->bays[bay].presence = BAY_GONE;
    damage_at_random(world->machine, world->listed, rng_between(rng, 1, FILES_ALL),
                     rng_between(rng, 1, 12 * disks), rng);
    for (unsigned round = 0; round < 2; round++) {
        uint64_t changes = world->machine->changes;
        if (world_try_open(world, round ? POOL_READ : POOL_WRITE_LATER, false)) {
            require(world->machine->changes == changes, "a refusal to open changes a disk");
            return;
        }
        const char *difference = compare_metadata(world->pool, world_model(world), MAY_GIVE_EIO);
        require(!difference, "damage shows as wrong metadata: %s", difference);
        compare_contents(world->pool, world_model(world), MAY_GIVE_EIO);
        struct scrub_options options = {.repair = !round};
        struct scrub_report report;
        upkeep_scrub(world->upkeep, &options, &report, &last_problem);
        world_try_stop(world);
    }
}

void heavy_damage_gives_right_bytes_or_eio(uint64_t seed)
{
    struct world *world = world_new(seed, 0, NULL);
    world_start(world);
    workload_run(world, 60);
    world_stop(world);
    /* Now both roots of the ring hold the same files, so losing the newer loses no commit. */
    world_start(world);
    world_stop(world);
    if (seed % 2)
        ruin_data(world);
    else
        ruin_everything(world);
    world_free(world);
}
