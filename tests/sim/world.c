/* world.c: opens, verifies and closes the simulated pool, and keeps its history. */
#include "tests/sim/world.h"

#include <errno.h>

#include "fs/tree/map.h"
#include "tests/sim/crash_images.h"
#include "tests/sim/harness.h"
#include "tests/sim/heap.h"

struct problem last_problem;

struct pool_shape random_shape(struct rng *rng, unsigned disks)
{
    static const unsigned rows[] = {0, 0, 4, 5, 8, 16};
    struct pool_shape shape = {.code = rng_one_in(rng, 3) ? CODE_RING : CODE_GF8};
    shape.parity = rng_between(rng, 1, disks > MAX_PARITY ? MAX_PARITY : disks - 1);
    if (rng_one_in(rng, 4))
        shape.width = rng_between(rng, shape.parity + 1, disks);
    shape.rows = RNG_PICK(rng, rows);
    return shape;
}

static void take_cut(void *context)
{
    crash_images_maybe_take(context);
}

static void take_over(struct world *world, struct machine *machine)
{
    world->machine = machine;
    machine->before_change = take_cut;
    machine->before_change_context = world;
}

static void create_pool(struct world *world)
{
    const char *paths[BAYS];
    struct pool_summary summary;
    int error = pool_create(&world->machine->host, paths, bay_paths(world->listed, paths),
                            &world->shape, false, &summary, &last_problem);
    require(!error, "cannot create the pool: %s", last_problem.text);
    /* A new pool must be durable as well. */
    world_crash(world);

    struct tree_entry top;
    world_open(world, POOL_READ, false);
    require(tree_getattr(world->pool, TOP_DIRECTORY, &top) == 0, "a new pool has no top directory");
    world_record(world, model_new(&top.stat));
    world_stop(world);
}

struct world *world_new(uint64_t seed, unsigned disks, const struct pool_shape *shape)
{
    static const unsigned disk_counts[] = {2, 3, 3, 4, 4, 5, 6, 7};
    struct world *world = sim_zeroed(sizeof *world);
    struct rng *rng = &world->rng;
    rng->state = seed;
    disks = disks ? disks : RNG_PICK(rng, disk_counts);
    world->shape = shape ? *shape : random_shape(rng, disks);
    world->parity = world->shape.parity;
    world->listed = BAY(disks) - 1;
    world->drive_bytes = 64 * MIB;
    /* A small cache makes SQLite write pages in mid-transaction, and read them back. */
    world->cache_bytes = rng_one_in(rng, 2) ? 64 * KIB : 0;
    take_over(world, machine_new(rng_next(rng)));
    EACH_BAY (bay, world->listed)
        machine_insert(world->machine, bay, world->drive_bytes);
    trace(1, "%u disks, parity %u, width %u, rows %u, code %d, cache %u", disks, world->parity,
          world->shape.width, world->shape.rows, world->shape.code, (unsigned)world->cache_bytes);
    create_pool(world);
    return world;
}

struct world *world_fork(struct world *world, struct machine *machine)
{
    struct world *fork = sim_zeroed(sizeof *fork);
    *fork = (struct world){
        .rng = {rng_next(&world->rng)},
        .shape = world->shape,
        .drive_bytes = world->drive_bytes,
        .cache_bytes = world->cache_bytes,
        .listed = world->listed,
        .parity = world->parity,
        .counted_lost = world->counted_lost,
        .has_bad_sectors = world->has_bad_sectors,
        .job = world->job,
    };
    take_over(fork, machine);
    for (size_t i = 0; i < world->history_length; i++) {
        world->history[i]->references++;
        world_record(fork, world->history[i]);
    }
    return fork;
}

struct world *world_after(struct world *world, enum outage outage)
{
    return world_fork(world, machine_after(world->machine, outage, rng_next(&world->rng)));
}

static int close_pool(struct world *world)
{
    if (world->upkeep)
        upkeep_free(world->upkeep);
    int error = world->pool ? pool_close(world->pool) : 0;
    world->upkeep = NULL;
    world->pool = NULL;
    return error;
}

/* Frees the pool and the machine, letting nothing more reach a drive. */
static void scrap_machine(struct world *world)
{
    world->machine->before_change = NULL;
    EACH_BAY (bay, world->listed)
        world->machine->bays[bay].fault = (struct fault){CALLS_ALL, 0, UINT_MAX, EIO};
    trace_mute(true);
    close_pool(world);
    trace_mute(false);
    machine_free(world->machine);
}

static void forget_history(struct world *world)
{
    while (world->history_length)
        model_release(world->history[--world->history_length]);
}

void world_free(struct world *world)
{
    crash_images_check(world);
    scrap_machine(world);
    forget_history(world);
    sim_free(world->history);
    sim_free(world->cuts);
    sim_free(world);
}

void world_insert(struct world *world, unsigned bay)
{
    machine_insert(world->machine, bay, world->drive_bytes);
    world->listed |= BAY(bay);
}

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
    crash_images_check(world);
    model->references++;
    forget_history(world);
    world_record(world, model);
}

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
        if (!strcmp(status->disks[i].path, bay_path(bay)))
            return &status->disks[i];
    return NULL;
}

static int note_piece(void *context, const struct map_piece *piece)
{
    struct location *location = context;
    const char *path = piece->shards[piece->column].path;
    if (piece->rows <= location->rows)
        return 0;
    EACH_BAY (bay, ~0U) {
        size_t length = strlen(bay_path(bay));
        if (!strncmp(path, bay_path(bay), length) && path[length] == '/') {
            struct node *shard = drive_find(&location->machine->bays[bay].drive, path + length + 1);
            *location =
                (struct location){location->machine, shard, bay, piece->first_row, piece->rows};
        }
    }
    return 0;
}

struct location world_locate(struct world *world, uint64_t inode)
{
    struct location location = {.machine = world->machine};
    require(map_file(world->pool, inode, note_piece, &location) == 0 && location.shard,
            "the map does not lead to a shard");
    return location;
}

int world_try_open(struct world *world, enum pool_access access, bool degraded)
{
    const char *paths[BAYS];
    size_t count = bay_paths(world->listed, paths);
    for (size_t left = count; left > 1; left--) {
        size_t other = rng_below(&world->rng, left);
        const char *path = paths[other];
        paths[other] = paths[left - 1];
        paths[left - 1] = path;
    }
    struct pool_options options = {
        .access = access, .degraded = degraded, .cache_bytes = world->cache_bytes};
    struct pool *pool = NULL;
    last_problem.text[0] = '\0';
    int error = pool_open(&world->machine->host, paths, count, &options, &pool, &last_problem);
    trace(1, "open with access %d%s: %d %s", access, degraded ? ", degraded" : "", error,
          last_problem.text);
    if (error) {
        require(last_problem.text[0], "a refusal to open gives no reason");
        require(machine_open_files(world->machine) == 0 || world->machine->postponed_count,
                "a refusal leaves files open");
        return error;
    }
    world->pool = pool;
    error = upkeep_new(pool, false, &world->upkeep);
    if (error) {
        world->upkeep = NULL;
        close_pool(world);
    }
    return error;
}

void world_open(struct world *world, enum pool_access access, bool degraded)
{
    int error = world_try_open(world, access, degraded);
    require(!error, "the pool does not open: %s", last_problem.text);
}

struct model *world_verify(struct world *world)
{
    for (size_t i = world->history_length; i--;) {
        if (!compare_metadata(world->pool, world->history[i], MUST_READ)) {
            compare_contents(world->pool, world->history[i], MUST_READ);
            return world->history[i];
        }
    }
    fail("the pool is in none of the %zu states since the last sync; against the first: %s",
         world->history_length, compare_metadata(world->pool, world->history[0], MUST_READ));
}

void world_start(struct world *world)
{
    /* The new disk is listed before it has joined, and may have no vote yet. */
    bool joining = world->job.kind == JOB_ADD || world->job.kind == JOB_REPLACE;
    unsigned voters = bay_count(world->listed) - joining;
    world_open(world, POOL_WRITE, 2 * bay_count(world->counted_lost) >= voters);
    const struct pool_status *status = world_status(world);
    require(status->writable, "the pool opens read-only: %s", status->read_only_reason);
    world_keep_only(world, world_verify(world));
}

static int acknowledge(struct world *world, const char *what, int error)
{
    trace(1, "%s: %d", what, error);
    crash_images_check(world);
    if (!error && world->history_length > 1) {
        world_keep_only(world, world_model(world));
        crash_images_maybe_take(world);
        crash_images_check(world);
    }
    return error;
}

int world_try_sync(struct world *world)
{
    return acknowledge(world, "sync", pool_sync(world->pool));
}

void world_sync(struct world *world)
{
    int error = world_try_sync(world);
    require(!error, "sync fails: %s; %s", strerror(-error), world_status(world)->read_only_reason);
}

int world_try_stop(struct world *world)
{
    bool writable = world_status(world)->writable;
    int error = close_pool(world);
    require(machine_open_files(world->machine) == 0, "closing the pool leaves files open");
    return writable ? acknowledge(world, "close", error) : error;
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
    struct machine *after =
        machine_after(world->machine, random_power_cut(&world->rng), rng_next(&world->rng));
    scrap_machine(world);
    take_over(world, after);
}
