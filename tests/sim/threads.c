/* threads.c: writers, readers, syncs, the cleaner and scrubs at once, on real threads and files.
 *
 * Each block of a file is made from its place and its version, so a reader can tell a stale or
 * misplaced one without a lock. The seed fixes each thread's choices, but not their order. */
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
    KINDS_OF_JOB = 4,
    BLOCKS = 300,
    BLOCK_BYTES = 5000,
    MOST_BLOCKS_AT_ONCE = 100
};

struct shared_file {
    uint64_t inode;
    _Atomic uint64_t started[BLOCKS], finished[BLOCKS]; /* versions */
};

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
static atomic_bool stopping, rotting;
static atomic_int rotten_directory = -1;
static bool disks_are_slow;
static char top[] = "/dev/shm/sdfs-threads-XXXXXX";

static void make_block(const struct shared_file *file, unsigned block, uint64_t version,
                       uint8_t *bytes)
{
    rng_fill(&(struct rng){file->inode << 52 ^ (uint64_t)block << 40 ^ version}, bytes,
             BLOCK_BYTES);
    memcpy(bytes, &version, sizeof version);
}

static void write_blocks(struct actor *actor, unsigned first, unsigned count)
{
    struct shared_file *file = actor->file;
    for (unsigned i = 0; i < count; i++)
        make_block(file, first + i, ++file->started[first + i], actor->bytes + i * BLOCK_BYTES);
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
    return rng_between(rng, 1, rng_one_in(rng, 4) ? MOST_BLOCKS_AT_ONCE : 3);
}

static void writer(struct actor *actor)
{
    unsigned count = pick_count(&actor->rng);
    write_blocks(actor, rng_between(&actor->rng, 0, BLOCKS - count), count);
    if (rng_one_in(&actor->rng, 10))
        require(pool_sync(pool) == 0, "a sync fails");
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

static void churner(struct actor *actor)
{
    uint64_t inode = make_file("draft");
    size_t size = pick_count(&actor->rng) * BLOCK_BYTES;
    require(tree_write(pool, inode, 0, actor->bytes, size) == 0 &&
                tree_clone(pool, files[0].inode, 0, inode, size, 4 * BLOCK_BYTES) > 0 &&
                tree_rename(pool, TOP_DIRECTORY, "draft", TOP_DIRECTORY, "final", 0) == 0 &&
                (actor->rounds % 2 || tree_unlink(pool, TOP_DIRECTORY, "final") == 0) &&
                tree_read(pool, inode, 0, actor->bytes, size) == (ssize_t)size,
            "a short-lived file misbehaves");
    tree_release(pool, inode);
    tree_forget(pool, inode);
}

static void keeper(struct actor *actor)
{
    struct problem problem;
    struct scrub_report report = {0};
    struct pool_shape shape = {.parity = 1 + (actor->rounds / KINDS_OF_JOB + 1) % 2};
    uint64_t reclaimed_bytes;
    unsigned turn = actor->rounds % KINDS_OF_JOB;
    int error = turn == 2   ? upkeep_compact(upkeep, &reclaimed_bytes, &problem)
                : turn == 3 ? upkeep_reshape(upkeep, &shape, &problem)
                            : upkeep_scrub(upkeep, &(struct scrub_options){.repair = turn == 1},
                                           &report, &problem);
    require(!error || error == -ECANCELED, "job %u fails: %s", turn, problem.text);
    require(!report.lost_sectors && !report.metadata_faults && (rotting || !report.bad_sectors),
            "a scrub beside writers finds damage that is not there");
    /* Leave the background cleaner a turn. */
    usleep(100 * 1000);
}

static void watcher(struct actor *actor)
{
    static struct pool_status status;
    struct upkeep_progress progress;
    struct statvfs space;
    pool_status(pool, &status);
    upkeep_progress(upkeep, &progress);
    require(status.writable && tree_statfs(pool, &space) == 0, "the pool stops writing: %s",
            status.read_only_reason);
    bool pauses = rng_one_in(&actor->rng, 10) && upkeep_pause(upkeep, true) == 0;
    usleep(10 * 1000);
    if (pauses)
        upkeep_pause(upkeep, false);
    /* A job that yields to this much work could last the whole run, and leave the others out. */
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
        rotten_directory = handle;
    return handle;
}

/* While it rots, one disk's shards come and go, so reads must decode. */
static int open_file(void *context, int directory, const char *name, int flags)
{
    if (rotting && directory == rotten_directory && name[0] == 'd' && !(flags & O_ACCMODE))
        return -ENOENT;
    return host_posix.open(context, directory, name, flags);
}

static void ignore_report(void *context, enum event event, const char *path, const char *message)
{
    (void)context, (void)event, (void)path;
    trace(1, "%s", message);
}

static int remove_one(const char *path, const struct stat *found, int type, struct FTW *place)
{
    (void)found, (void)type, (void)place;
    return remove(path);
}

static void run_actors(struct actor *actors, size_t count, unsigned seconds)
{
    for (size_t i = 0; i < count; i++)
        require(!pthread_create(&actors[i].thread, NULL, perform, &actors[i]), "no thread");
    usleep(seconds * 600 * 1000);
    for (size_t i = 0; i < count; i++)
        while (actors[i].rounds < KINDS_OF_JOB)
            usleep(10 * 1000);
    rotting = true;
    usleep(seconds * 400 * 1000);
    stopping = true;
    int cancelled = upkeep_cancel(upkeep);
    require(cancelled == 0 || cancelled == -ESRCH, "cannot cancel");
    for (size_t i = 0; i < count; i++)
        require(!pthread_join(actors[i].thread, NULL), "cannot join a thread");
}

static void play(uint64_t seed, unsigned seconds)
{
    static struct actor actors[] = {{.act = writer, .file = &files[0]},
                                    {.act = writer, .file = &files[1]},
                                    {.act = writer, .file = &files[2]},
                                    {.act = reader},
                                    {.act = reader},
                                    {.act = churner},
                                    {.act = keeper},
                                    {.act = watcher}};
    struct host host = host_posix;
    host.open_directory = open_directory;
    host.open = open_file;
    host.report = ignore_report;
    disks_are_slow = seed % 2;

    char directories[DISKS][sizeof top + 8];
    const char *paths[DISKS];
    for (unsigned i = 0; i < DISKS; i++) {
        snprintf(directories[i], sizeof directories[i], "%s/%u", top, i);
        require(mkdir(paths[i] = directories[i], 0700) == 0, "cannot make %s", paths[i]);
    }
    struct problem problem;
    struct pool_summary summary;
    struct pool_options options = {.access = POOL_WRITE, .commit_ms = 50, .cache_bytes = 256 * KIB};
    require(!pool_create(&host, paths, DISKS, &(struct pool_shape){.parity = 1}, false, &summary,
                         &problem) &&
                !pool_open(&host, paths, DISKS, &options, &pool, &problem),
            "%s", problem.text);
    require(upkeep_new(pool, true, &upkeep) == 0, "cannot start the cleaner");

    for (size_t i = 0; i < COUNT_OF(actors); i++)
        actors[i].rng.state = seed << 8 | i;
    for (unsigned i = 0; i < WRITERS; i++) {
        files[i].inode = make_file((char[]){(char)('a' + i), '\0'});
        for (unsigned first = 0; first < BLOCKS; first += MOST_BLOCKS_AT_ONCE)
            write_blocks(&actors[i], first, MOST_BLOCKS_AT_ONCE);
    }
    run_actors(actors, COUNT_OF(actors), seconds);
    upkeep_free(upkeep);
    require(pool_close(pool) == 0, "closing fails");

    require(!pool_open(&host, paths, DISKS, &options, &pool, &problem), "%s", problem.text);
    for (unsigned i = 0; i < WRITERS; i++)
        read_whole(&actors[i], &files[i]);
    require(pool_close(pool) == 0, "closing fails");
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
    require(mkdtemp(top), "cannot make %s", top);
    /* The work runs in a child, so that its files are removed even if it crashes. */
    pid_t child = fork();
    if (child == 0) {
        uint64_t seed = strtoull(argv[1], NULL, 10);
        harness_begin("threads %" PRIu64 " %s", seed, argv[2]);
        play(seed, (unsigned)strtoul(argv[2], NULL, 10));
        return EXIT_SUCCESS;
    }
    int status = 1;
    bool waited = child > 0 && waitpid(child, &status, 0) == child;
    require(nftw(top, remove_one, 16, FTW_DEPTH | FTW_PHYS) == 0, "cannot remove %s", top);
    return waited && status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
