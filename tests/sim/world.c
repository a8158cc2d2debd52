/* world.c: opens, verifies and closes the simulated pool, and keeps its history. */
#include "tests/sim/world.h"

#include <errno.h>

#include "fs/base/bytes.h"
#include "fs/tree/map.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

struct problem last_problem;

struct pool_shape random_shape(struct rng *rng, unsigned disks)
{
    static const unsigned rows[] = {0, 0, 4, 5, 8, 16};
    struct pool_shape shape = {.code = CODE_GF8};
    if (rng_one_in(rng, 3))
        shape.code = CODE_RING;
    unsigned most_parity = (unsigned)min64(disks - 1, MAX_PARITY);
    shape.parity = rng_between(rng, 1, most_parity);
    if (rng_one_in(rng, 4))
        shape.width = rng_between(rng, shape.parity + 1, disks);
    shape.rows = RNG_PICK(rng, rows);
    return shape;
}

/* ---- Making worlds ---- */

static void maybe_take_image(void *context)
{
    crash_images_maybe_take(context);
}

static void adopt_machine(struct world *world, struct machine *machine)
{
    world->machine = machine;
    machine->before_change = maybe_take_image;
    machine->before_change_context = world;
}

static void create_pool(struct world *world)
{
    const char *paths[BAYS];
    size_t count = bay_paths(world->listed, paths);
    struct pool_summary summary;
    const bool dry_run = false;
    int error = pool_create(&world->machine->host, paths, count, &world->shape, dry_run, &summary,
                            &last_problem);
    require(!error, "cannot create the pool: %s", last_problem.text);
    /* A pool must be durable as soon as it has been created. */
    world_crash(world);

    struct tree_entry top;
    world_open(world, POOL_READ);
    error = tree_getattr(world->pool, TOP_DIRECTORY, &top);
    require(!error, "a new pool has no top directory");
    world_record(world, model_new(&top.stat));
    world_stop(world);
}

/* The world's generator goes on from `rng`. */
static struct world *build_world(struct rng rng, unsigned disks, struct pool_shape shape)
{
    struct world *world = sim_zeroed(sizeof *world);
    world->rng = rng;
    world->shape = shape;
    world->parity = shape.parity;
    world->listed = BAY(disks) - 1;
    world->drive_bytes = 64 * MIB;
    /* A small cache makes SQLite write pages in mid-transaction, and read them back. */
    if (rng_one_in(&world->rng, 2))
        world->cache_bytes = 64 * KIB;
    uint64_t machine_seed = rng_next(&world->rng);
    adopt_machine(world, machine_new(machine_seed));
    EACH_BAY (bay, world->listed)
        machine_insert(world->machine, bay, world->drive_bytes);
    trace(1, "%u disks, parity %u, width %u, rows %u, code %d, cache %u", disks, shape.parity,
          shape.width, shape.rows, shape.code, (unsigned)world->cache_bytes);
    create_pool(world);
    return world;
}

struct world *world_new(uint64_t seed, unsigned disks, const struct pool_shape *shape)
{
    return build_world((struct rng){.state = seed}, disks, *shape);
}

struct world *world_new_any_shape(uint64_t seed, unsigned disks)
{
    struct rng rng = {.state = seed};
    struct pool_shape shape = random_shape(&rng, disks);
    return build_world(rng, disks, shape);
}

struct world *world_new_random(uint64_t seed)
{
    static const unsigned disk_counts[] = {2, 3, 3, 4, 4, 5, 6, 7};
    struct rng rng = {.state = seed};
    unsigned disks = RNG_PICK(&rng, disk_counts);
    struct pool_shape shape = random_shape(&rng, disks);
    return build_world(rng, disks, shape);
}

struct world *world_fork(struct world *world, struct machine *machine)
{
    struct world *fork = sim_zeroed(sizeof *fork);
    *fork = (struct world){
        .rng = {.state = rng_next(&world->rng)},
        .shape = world->shape,
        .drive_bytes = world->drive_bytes,
        .cache_bytes = world->cache_bytes,
        .listed = world->listed,
        .parity = world->parity,
        .counted_lost = world->counted_lost,
        .has_bad_sectors = world->has_bad_sectors,
        .job = world->job,
    };
    adopt_machine(fork, machine);
    for (size_t i = 0; i < world->history_length; i++) {
        world->history[i]->references++;
        world_record(fork, world->history[i]);
    }
    return fork;
}

struct world *world_after(struct world *world, enum outage outage)
{
    uint64_t seed = rng_next(&world->rng);
    struct machine *machine = machine_after(world->machine, outage, seed);
    return world_fork(world, machine);
}

/* Frees the pool and the machine. Every drive fails first, so that the pool cannot commit. */
static void discard_machine(struct world *world)
{
    world->machine->before_change = NULL;
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].fault = permanent_fault(CALLS_ALL, EIO);
    trace_mute();
    world_try_close(world);
    trace_unmute();
    machine_free(world->machine);
}

static void forget_history(struct world *world)
{
    for (size_t i = 0; i < world->history_length; i++)
        model_release(world->history[i]);
    world->history_length = 0;
}

void world_free(struct world *world)
{
    crash_images_check(world);
    discard_machine(world);
    forget_history(world);
    sim_free(world->history);
    sim_free(world->images);
    sim_free(world);
}

/* ---- Disks ---- */

void world_insert(struct world *world, unsigned bay)
{
    machine_insert(world->machine, bay, world->drive_bytes);
    world->listed |= BAY(bay);
}

void world_count_most_disks_lost(struct world *world)
{
    bay_set sound = world->listed & ~world->counted_lost;
    unsigned more = world->parity - bay_count(world->counted_lost);
    world->counted_lost |= bay_choose(&world->rng, sound, more);
}

bay_set world_choose_spare_disks(struct world *world)
{
    unsigned half = bay_count(world->listed) / 2;
    unsigned most = (unsigned)min64(half, world->parity);
    unsigned count = rng_between(&world->rng, 1, most);
    return bay_choose(&world->rng, world->listed, count);
}

bay_set world_choose_any_disks(struct world *world)
{
    unsigned count = rng_between(&world->rng, 1, 7);
    return bay_choose(&world->rng, world->listed, count);
}

/* ---- The history ---- */

struct model *world_model(const struct world *world)
{
    return world->history[world->history_length - 1];
}

void world_record(struct world *world, struct model *model)
{
    world->history = sim_resize(world->history, (world->history_length + 1) * sizeof(void *));
    world->history[world->history_length++] = model;
}

void world_keep_only(struct world *world, struct model *model)
{
    /* Images that were taken earlier may hold the models that are about to go. */
    crash_images_check(world);
    model->references++;
    forget_history(world);
    world_record(world, model);
}

struct model *world_verify(struct world *world)
{
    /* Each operation changes some metadata, so that alone tells the models apart. */
    const char *difference = "the history is empty";
    for (size_t left = world->history_length; left > 0; left--) {
        struct model *model = world->history[left - 1];
        difference = compare_metadata(world->pool, model, MUST_READ);
        if (!difference) {
            compare_contents(world->pool, model, MUST_READ);
            return model;
        }
    }
    fail("the pool is in none of the %zu states since the last sync; against the first: %s",
         world->history_length, difference);
}

/* ---- Asking the open pool ---- */

const struct pool_status *world_status(struct world *world)
{
    static struct pool_status status;
    pool_status(world->pool, &status);
    return &status;
}

const struct disk_status *world_disk(struct world *world, unsigned bay)
{
    const struct pool_status *status = world_status(world);
    for (unsigned i = 0; i < status->disk_count; i++)
        if (strcmp(status->disks[i].path, bay_path(bay)) == 0)
            return &status->disks[i];
    return NULL;
}

struct piece_search {
    struct machine *machine;
    struct location longest;
};

static int keep_longest_piece(void *context, const struct map_piece *piece)
{
    struct piece_search *search = context;
    if (piece->rows <= search->longest.rows)
        return 0;
    const char *path = piece->shards[piece->column].path;
    EACH_BAY (bay, ALL_BAYS) {
        size_t length = strlen(bay_path(bay));
        if (!has_prefix(path, bay_path(bay)) || path[length] != '/')
            continue;
        search->longest = (struct location){
            .shard = drive_find(&search->machine->bays[bay].drive, path + length + 1),
            .bay = bay,
            .first_row = piece->first_row,
            .rows = piece->rows,
        };
    }
    return 0;
}

struct location world_locate(struct world *world, uint64_t inode)
{
    struct piece_search search = {.machine = world->machine};
    int error = map_file(world->pool, inode, keep_longest_piece, &search);
    require(!error && search.longest.shard, "the map does not lead to a shard");
    return search.longest;
}

/* ---- Opening, syncing and closing ---- */

static void shuffle(const char **paths, size_t count, struct rng *rng)
{
    for (size_t left = count; left > 1; left--) {
        size_t other = rng_below(rng, left);
        const char *path = paths[other];
        paths[other] = paths[left - 1];
        paths[left - 1] = path;
    }
}

static int try_open_with(struct world *world, struct pool_options options)
{
    const char *paths[BAYS];
    size_t count = bay_paths(world->listed, paths);
    /* The order in which the disks are listed must not matter. */
    shuffle(paths, count, &world->rng);

    struct pool *pool = NULL;
    options.cache_bytes = world->cache_bytes;
    last_problem.text[0] = '\0';
    int error = pool_open(&world->machine->host, paths, count, &options, &pool, &last_problem);
    trace(1, "open with access %d%s: %d %s", options.access, options.degraded ? ", degraded" : "",
          error, last_problem.text);
    if (error) {
        require(last_problem.text[0], "a refusal to open gives no reason");
        /* A late drive keeps its files until it has answered. */
        require(machine_open_files(world->machine) == 0 || world->machine->postponed_count,
                "a refusal leaves files open");
        return error;
    }

    world->pool = pool;
    const bool clean_in_background = false;
    error = upkeep_new(pool, clean_in_background, &world->upkeep);
    if (error) {
        world->upkeep = NULL;
        world_try_close(world);
    }
    return error;
}

int world_try_open(struct world *world, enum pool_access access)
{
    return try_open_with(world, (struct pool_options){.access = access});
}

int world_try_open_degraded(struct world *world)
{
    return try_open_with(world, (struct pool_options){.access = POOL_WRITE, .degraded = true});
}

void world_open(struct world *world, enum pool_access access)
{
    int error = world_try_open(world, access);
    require(!error, "the pool does not open: %s", last_problem.text);
}

void world_open_degraded(struct world *world)
{
    int error = world_try_open_degraded(world);
    require(!error, "the pool does not open: %s", last_problem.text);
}

void world_start(struct world *world)
{
    unsigned voters = bay_count(world->listed);
    /* A new disk is listed before it has joined, and may have no vote yet. */
    if (world->job.kind == JOB_ADD || world->job.kind == JOB_REPLACE)
        voters--;
    bool has_majority = 2 * bay_count(world->counted_lost) < voters;
    if (has_majority)
        world_open(world, POOL_WRITE);
    else
        world_open_degraded(world);

    const struct pool_status *status = world_status(world);
    require(status->writable, "the pool opens read-only: %s", status->read_only_reason);
    struct model *found = world_verify(world);
    world_keep_only(world, found);
}

/* If a sync or a close has succeeded, the newest model is the only one that a crash may leave. */
static void record_sync(struct world *world, const char *call, int error)
{
    trace(1, "%s: %d", call, error);
    crash_images_check(world);
    if (error || world->history_length <= 1)
        return;
    world_keep_only(world, world_model(world));
    /* A crash just after the acknowledgement would show a missing flush. */
    crash_images_maybe_take(world);
    crash_images_check(world);
}

int world_try_sync(struct world *world)
{
    int error = pool_sync(world->pool);
    record_sync(world, "sync", error);
    return error;
}

void world_sync(struct world *world)
{
    int error = world_try_sync(world);
    require(!error, "sync fails: %s; %s", strerror(-error), world_status(world)->read_only_reason);
}

int world_try_close(struct world *world)
{
    int error = 0;
    if (world->upkeep)
        upkeep_free(world->upkeep);
    /* Closing changes the drives, and a test that steps in then must not find a freed upkeep. */
    world->upkeep = NULL;
    if (world->pool)
        error = pool_close(world->pool);
    world->pool = NULL;
    return error;
}

int world_try_stop(struct world *world)
{
    bool writable = world_status(world)->writable;
    int error = world_try_close(world);
    require(machine_open_files(world->machine) == 0, "closing the pool leaves files open");
    if (writable)
        record_sync(world, "close", error);
    return error;
}

void world_stop(struct world *world)
{
    int error = world_try_stop(world);
    require(!error, "closing fails: %s", strerror(-error));
}

void world_crash(struct world *world)
{
    crash_images_check(world);
    trace(1, "the power fails");
    uint64_t seed = rng_next(&world->rng);
    enum outage outage = random_power_cut(&world->rng);
    struct machine *after = machine_after(world->machine, outage, seed);
    discard_machine(world);
    adopt_machine(world, after);
}
