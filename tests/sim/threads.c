/* threads.c: writers, readers, syncs, the cleaner and scrubs at once, on real threads and files.
 *
 * The bytes of each block of a file follow from its position and its version, so a reader can
 * recognise a stale or misplaced block without a lock. The seed fixes each thread's choices, but
 * not how the threads interleave. */
#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "fs/tree/tree.h"
#include "fs/upkeep/upkeep.h"
#include "tests/sim/harness.h"
#include "tests/sim/rng.h"

enum {
    DISKS = 4,
    WRITERS = 3,

    BLOCKS = 300,
    BLOCK_BYTES = 5000,
    MOST_BLOCKS_AT_ONCE = 100
};

enum job {
    JOB_CHECK,
    JOB_REPAIR,
    JOB_COMPACT,
    JOB_RESHAPE,
    KINDS_OF_JOB
};

struct shared_file {
    uint64_t inode;
    /* For each block, the newest version whose write has begun, and the newest that has ended. */
    _Atomic uint64_t started[BLOCKS], finished[BLOCKS];
};

/* A thread, which calls `act` again and again. */
struct actor {
    void (*act)(struct actor *actor);
    struct shared_file *file; /* that it alone writes */
    struct rng rng;
    pthread_t thread;
    atomic_uint rounds;
    uint8_t bytes[MOST_BLOCKS_AT_ONCE * BLOCK_BYTES];
};

static struct pool *pool;
static struct upkeep *upkeep;
static struct shared_file files[WRITERS];
static atomic_bool stopping, hiding_shards;
static atomic_int first_disk_directory = -1;
static bool disks_are_slow;
static char scratch_directory[] = "/dev/shm/sdfs-threads-XXXXXX";

static void require_success(int error, const char *what)
{
    require(!error, "%s fails with %d", what, error);
}

static void make_block(const struct shared_file *file, unsigned block, uint64_t version,
                       uint8_t *bytes)
{
    struct rng rng = {.state = (file->inode << 52) ^ ((uint64_t)block << 40) ^ version};
    rng_fill(&rng, bytes, BLOCK_BYTES);
    memcpy(bytes, &version, sizeof version);
}

static void write_blocks(struct actor *actor, unsigned first, unsigned count)
{
    struct shared_file *file = actor->file;
    for (unsigned i = 0; i < count; i++) {
        uint64_t version = ++file->started[first + i];
        make_block(file, first + i, version, actor->bytes + i * BLOCK_BYTES);
    }
    int error = tree_write(pool, file->inode, (uint64_t)first * BLOCK_BYTES, actor->bytes,
                           (size_t)count * BLOCK_BYTES);
    require(!error, "a write fails: %s", strerror(-error));
    for (unsigned i = 0; i < count; i++)
        file->finished[first + i]++;
}

static void read_blocks(struct actor *actor, struct shared_file *file, unsigned first,
                        unsigned count)
{
    uint64_t oldest[MOST_BLOCKS_AT_ONCE];
    for (unsigned i = 0; i < count; i++)
        oldest[i] = file->finished[first + i];
    ssize_t got = tree_read(pool, file->inode, (uint64_t)first * BLOCK_BYTES, actor->bytes,
                            (size_t)count * BLOCK_BYTES);
    require(got == (ssize_t)count * BLOCK_BYTES, "a read gives %zd", got);
    for (unsigned i = 0; i < count; i++) {
        uint8_t expected[BLOCK_BYTES];
        uint64_t version;
        memcpy(&version, actor->bytes + i * BLOCK_BYTES, sizeof version);
        make_block(file, first + i, version, expected);
        require(version >= oldest[i] && version <= file->started[first + i] &&
                    !memcmp(expected, actor->bytes + i * BLOCK_BYTES, BLOCK_BYTES),
                "block %u of inode %" PRIu64 " is stale or wrong", first + i, file->inode);
    }
}

static void read_whole(struct actor *actor, struct shared_file *file)
{
    for (unsigned first = 0; first < BLOCKS; first += MOST_BLOCKS_AT_ONCE / 4)
        read_blocks(actor, file, first, MOST_BLOCKS_AT_ONCE / 4);
}

static unsigned pick_count(struct rng *rng)
{
    unsigned most = rng_one_in(rng, 4) ? MOST_BLOCKS_AT_ONCE : 3;
    return rng_between(rng, 1, most);
}

static void writer(struct actor *actor)
{
    unsigned count = pick_count(&actor->rng);
    unsigned first = rng_between(&actor->rng, 0, BLOCKS - count);
    write_blocks(actor, first, count);
    if (rng_one_in(&actor->rng, 10))
        require_success(pool_sync(pool), "a sync");
}

static void reader(struct actor *actor)
{
    struct shared_file *file = &files[rng_below(&actor->rng, WRITERS)];
    unsigned count = pick_count(&actor->rng);
    if (rng_one_in(&actor->rng, 10))
        read_whole(actor, file);
    else
        read_blocks(actor, file, rng_between(&actor->rng, 0, BLOCKS - count), count);
}

static uint64_t make_file(const char *name)
{
    struct tree_entry entry;
    struct tree_new what = {.mode = S_IFREG | 0600, .open = true};
    require(tree_make(pool, TOP_DIRECTORY, name, &what, &entry) == 0, "cannot make %s", name);
    return entry.stat.st_ino;
}

/* Takes a short-lived file through a write, a clone and a rename, and reads it while it is open,
 * every other time after its name has gone. */
static void churner(struct actor *actor)
{
    uint64_t inode = make_file("draft");
    size_t size = pick_count(&actor->rng) * BLOCK_BYTES;
    require_success(tree_write(pool, inode, 0, actor->bytes, size), "a write");
    int64_t cloned = tree_clone(pool, files[0].inode, 0, inode, size, 4 * BLOCK_BYTES);
    require(cloned > 0, "a clone gives %" PRId64, cloned);
    require_success(tree_rename(pool, TOP_DIRECTORY, "draft", TOP_DIRECTORY, "final", 0),
                    "a rename");
    if (actor->rounds % 2 == 0)
        require_success(tree_unlink(pool, TOP_DIRECTORY, "final"), "an unlink");
    ssize_t got = tree_read(pool, inode, 0, actor->bytes, size);
    require(got == (ssize_t)size, "a read of a short-lived file gives %zd", got);
    tree_release(pool, inode);
    tree_forget(pool, inode);
}

/* Runs each kind of job in turn. Its reshapes alternate between parity 2 and parity 1. */
static void administrator(struct actor *actor)
{
    struct problem problem;
    struct scrub_report report = {0};
    unsigned job = actor->rounds % KINDS_OF_JOB;
    unsigned cycle = actor->rounds / KINDS_OF_JOB;
    int error;
    if (job == JOB_COMPACT) {
        uint64_t reclaimed_bytes;
        error = upkeep_compact(upkeep, &reclaimed_bytes, &problem);
    } else if (job == JOB_RESHAPE) {
        struct pool_shape shape = {.parity = cycle % 2 == 0 ? 2 : 1};
        error = upkeep_reshape(upkeep, &shape, &problem);
    } else {
        struct scrub_options options = {.repair = job == JOB_REPAIR};
        error = upkeep_scrub(upkeep, &options, &report, &problem);
    }
    require(!error || error == -ECANCELED, "job %u fails: %s", job, problem.text);
    require(!report.lost_sectors && !report.metadata_faults &&
                (hiding_shards || !report.bad_sectors),
            "a scrub beside writers finds damage that is not there");
    /* Give the background cleaner a chance to run between jobs. */
    usleep(100 * 1000);
}

/* Asks for the status, and sometimes pauses or cancels the job. */
static void watcher(struct actor *actor)
{
    static struct pool_status status;
    struct upkeep_progress progress;
    struct statvfs space;
    pool_status(pool, &status);
    upkeep_progress(upkeep, &progress);
    require(status.writable, "the pool stops writing: %s", status.read_only_reason);
    require_success(tree_statfs(pool, &space), "statfs");
    bool paused = false;
    if (rng_one_in(&actor->rng, 10))
        paused = upkeep_pause(upkeep, true) == 0;
    usleep(10 * 1000);
    if (paused)
        upkeep_pause(upkeep, false);
    /* One job that yields to this much work could last the whole test, and keep the others out. */
    if (rng_one_in(&actor->rng, 12))
        upkeep_cancel(upkeep);
}

static void *perform(void *argument)
{
    struct actor *actor = argument;
    do {
        actor->act(actor);
        actor->rounds++;
    } while (!stopping);
    return NULL;
}

static int open_directory(void *context, const char *path, struct directory_info *info)
{
    int handle = host_posix.open_directory(context, path, info);
    info->in_memory = !disks_are_slow;
    if (path[strlen(path) - 1] == '0')
        first_disk_directory = handle;
    return handle;
}

/* Late in the test the first disk's shards fail to open for reading, so that reads must decode. */
static int open_file(void *context, int directory, const char *name, int flags)
{
    bool reads_a_shard =
        strncmp(name, "data", strlen("data")) == 0 && (flags & O_ACCMODE) == O_RDONLY;
    if (hiding_shards && directory == first_disk_directory && reads_a_shard)
        return -ENOENT;
    return host_posix.open(context, directory, name, flags);
}

static void trace_report(void *context, enum event event, const char *path, const char *message)
{
    (void)context, (void)event, (void)path;
    trace(1, "%s", message);
}

static int remove_one(const char *path, const struct stat *found, int type, struct FTW *place)
{
    (void)found, (void)type, (void)place;
    return remove(path);
}

/* Shards are hidden for the last 40% of the time, once every kind of job has had a round. */
static void run_actors(struct actor *actors, size_t count, unsigned seconds)
{
    for (size_t i = 0; i < count; i++)
        require_success(pthread_create(&actors[i].thread, NULL, perform, &actors[i]),
                        "starting a thread");
    usleep(seconds * 600 * 1000);
    for (size_t i = 0; i < count; i++)
        while (actors[i].rounds < KINDS_OF_JOB)
            usleep(10 * 1000);
    hiding_shards = true;
    usleep(seconds * 400 * 1000);
    stopping = true;
    int cancelled = upkeep_cancel(upkeep);
    require(cancelled == 0 || cancelled == -ESRCH, "cannot cancel");
    for (size_t i = 0; i < count; i++)
        require_success(pthread_join(actors[i].thread, NULL), "joining a thread");
}

static void play(uint64_t seed, unsigned seconds)
{
    static struct actor actors[] = {{.act = writer, .file = &files[0]},
                                    {.act = writer, .file = &files[1]},
                                    {.act = writer, .file = &files[2]},
                                    {.act = reader},
                                    {.act = reader},
                                    {.act = churner},
                                    {.act = administrator},
                                    {.act = watcher}};
    struct host host = host_posix;
    host.open_directory = open_directory;
    host.open = open_file;
    host.report = trace_report;
    disks_are_slow = seed % 2;

    char directories[DISKS][sizeof scratch_directory + 8];
    const char *paths[DISKS];
    for (unsigned i = 0; i < DISKS; i++) {
        snprintf(directories[i], sizeof directories[i], "%s/%u", scratch_directory, i);
        paths[i] = directories[i];
        require_success(mkdir(paths[i], 0700), "making a directory");
    }
    struct problem problem;
    struct pool_summary summary;
    struct pool_options options = {.access = POOL_WRITE, .commit_ms = 50, .cache_bytes = 256 * KIB};
    struct pool_shape shape = {.parity = 1};
    const bool dry_run = false;
    int error = pool_create(&host, paths, DISKS, &shape, dry_run, &summary, &problem);
    require(!error, "%s", problem.text);
    error = pool_open(&host, paths, DISKS, &options, &pool, &problem);
    require(!error, "%s", problem.text);
    const bool clean_in_background = true;
    require_success(upkeep_new(pool, clean_in_background, &upkeep), "starting the cleaner");

    for (size_t i = 0; i < COUNT_OF(actors); i++)
        actors[i].rng.state = seed << 8 | i;
    for (unsigned i = 0; i < WRITERS; i++) {
        char name[] = {(char)('a' + i), '\0'};
        files[i].inode = make_file(name);
        for (unsigned first = 0; first < BLOCKS; first += MOST_BLOCKS_AT_ONCE)
            write_blocks(&actors[i], first, MOST_BLOCKS_AT_ONCE);
    }
    run_actors(actors, COUNT_OF(actors), seconds);
    upkeep_free(upkeep);
    require_success(pool_close(pool), "closing");

    error = pool_open(&host, paths, DISKS, &options, &pool, &problem);
    require(!error, "%s", problem.text);
    for (unsigned i = 0; i < WRITERS; i++)
        read_whole(&actors[i], &files[i]);
    require_success(pool_close(pool), "closing");
    printf("seed %" PRIu64 ", rounds of each thread:", seed);
    for (size_t i = 0; i < COUNT_OF(actors); i++)
        printf(" %u", atomic_load(&actors[i].rounds));
    putchar('\n');
}

int main(int argc, char **argv)
{
    if (argc != 3) {
        fputs("usage: threads SEED SECONDS\n", stderr);
        return 2;
    }
    require(mkdtemp(scratch_directory), "cannot make %s", scratch_directory);
    /* The work runs in a child, so that its files are removed even if it crashes. */
    pid_t child = fork();
    if (child == 0) {
        uint64_t seed = strtoull(argv[1], NULL, 10);
        harness_begin("threads %" PRIu64 " %s", seed, argv[2]);
        play(seed, (unsigned)strtoul(argv[2], NULL, 10));
        return EXIT_SUCCESS;
    }
    int status = 1;
    bool waited = false;
    if (child > 0)
        waited = waitpid(child, &status, 0) == child;
    int result = nftw(scratch_directory, remove_one, 16, FTW_DEPTH | FTW_PHYS);
    require(result == 0, "cannot remove %s", scratch_directory);
    return waited && status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
