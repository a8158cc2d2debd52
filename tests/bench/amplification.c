/* amplification.c: measures write amplification, which is how many bytes a partly full pool writes
 * for each byte of random overwrites. */
#include <inttypes.h>
#include <stdatomic.h>
#include <stdio.h>

#include "fs/upkeep/upkeep.h"
#include "tests/bench/bench_pool.h"

static _Atomic uint64_t disk_bytes_written;

static ssize_t counted_write(void *context, int file, const void *bytes, size_t length,
                             uint64_t offset)
{
    ssize_t written = host_posix.write(context, file, bytes, length, offset);
    if (written > 0)
        disk_bytes_written += (uint64_t)written;
    return written;
}

struct totals {
    double user, cleaner, disks;
};

/* Overwrites as many bytes as the file holds, and returns the totals since the pool was opened. */
static struct totals overwrite(struct pool *pool, uint64_t inode, uint64_t blocks, size_t length)
{
    /* The count goes on across calls, so that each round overwrites different blocks. */
    static uint64_t writes;
    static struct pool_status status;
    for (uint64_t i = 0; i < blocks; i++) {
        uint64_t block = scramble(writes) % blocks;
        writes++;
        must(tree_write(pool, inode, block * length, noise(), length), "overwrite");
    }
    must(pool_sync(pool), "sync");
    pool_status(pool, &status);
    return (struct totals){(double)status.user_bytes_written, (double)status.cleaner_bytes_written,
                           (double)disk_bytes_written};
}

static void print_figure(uint64_t percent, uint64_t block_kib, const char *name, double value)
{
    printf("%" PRIu64 "%% full, %" PRIu64 " KiB writes, %s\t%.2f\n", percent, block_kib, name,
           value);
}

int main(int argc, char **argv)
{
    if (argc < 5)
        errx(2, "usage: amplification PERCENT_FULL WRITE_KIB SMALL_EMPTY_DISK...");
    uint64_t percent = parse_number(argv[1]);
    uint64_t block_kib = parse_number(argv[2]);
    if (percent > 100 || block_kib > TREE_IO_MAX / KIB)
        errx(2, "at most 100 percent and 1024 KiB");

    struct host host = host_posix;
    host.write = counted_write;
    struct pool *pool = bench_create(&host, argv + 3, argc - 3);
    struct upkeep *upkeep = NULL;
    must(upkeep_new(pool, true, &upkeep), "upkeep");
    struct statvfs space;
    must(tree_statfs(pool, &space), "statfs");
    uint64_t mib = space.f_bavail * space.f_frsize / MIB * percent / 100;
    if (!mib)
        errx(1, "the disks are too small");
    uint64_t inode = bench_make(pool, TOP_DIRECTORY, "file", S_IFREG);
    bench_fill(pool, inode, mib);

    /* The first round is not counted. It still has free space to use up, so the cleaner has less to
     * do than in the steady state. */
    uint64_t blocks = mib * KIB / block_kib;
    size_t length = (size_t)(block_kib * KIB);
    struct totals before = overwrite(pool, inode, blocks, length);
    double start = now_seconds();
    struct totals after = overwrite(pool, inode, blocks, length);
    double seconds = now_seconds() - start;
    double user = after.user - before.user;
    print_figure(percent, block_kib, "bytes stored a byte",
                 1 + (after.cleaner - before.cleaner) / user);
    print_figure(percent, block_kib, "disk bytes a byte", (after.disks - before.disks) / user);
    print_figure(percent, block_kib, "MB/s", user / seconds / 1e6);

    upkeep_free(upkeep);
    must(pool_close(pool), "close");
    return 0;
}
