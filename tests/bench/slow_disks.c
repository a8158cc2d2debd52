/* slow_disks.c: measures how well a pool uses disks that seek. One thread calls the filesystem
 * directly, without FUSE, on the simulated disks of slow_host.h. */
#include <stdio.h>
#include <string.h>

#include "tests/bench/bench_pool.h"
#include "tests/bench/slow_host.h"

enum {
    LARGE_MIB = 1024,
    SYNCS = 20,
    SMALL_READS = 100,
    TREE_FILES = 5000
};

static void print_sequential_figures(const char *what, double start, int data_disks)
{
    double bytes_per_second = (double)(LARGE_MIB * MIB) / (now_seconds() - start);
    printf("sequential %s (%% of the data disks' speed)\t%.1f\n", what,
           100 * bytes_per_second / (data_disks * SLOW_BYTES_PER_SECOND));
    printf("sequential %s (seeks)\t%.0f\n", what, (double)slow_host_take_totals().seeks);
}

static void write_large(struct pool *pool, int data_disks)
{
    uint64_t inode = bench_make(pool, TOP_DIRECTORY, "large", S_IFREG);
    slow_host_take_totals();
    double start = now_seconds();
    bench_fill(pool, inode, LARGE_MIB);
    print_sequential_figures("write", start, data_disks);
}

static void read_checked(struct pool *pool, uint64_t inode, uint64_t offset, size_t length)
{
    static char bytes[MIB];
    int64_t count = must(tree_read(pool, inode, offset, bytes, length), "read");
    if (count != (int64_t)length ||
        memcmp(bytes, (const char *)noise() + offset % MIB, length) != 0)
        errx(1, "a read returned the wrong bytes");
}

static void read_large(struct pool *pool, int data_disks)
{
    uint64_t inode = bench_find(pool, TOP_DIRECTORY, "large");
    slow_host_take_totals();
    double start = now_seconds();
    for (uint64_t i = 0; i < LARGE_MIB; i++)
        read_checked(pool, inode, i * MIB, MIB);
    print_sequential_figures("read", start, data_disks);
}

/* If the disks are waited for in parallel, an fsync takes as long as the busiest of them. */
static void append_and_sync(struct pool *pool)
{
    uint64_t inode = bench_make(pool, TOP_DIRECTORY, "log", S_IFREG);
    must(pool_sync(pool), "sync");
    slow_host_take_totals();
    double start = now_seconds();
    for (uint64_t i = 0; i < SYNCS; i++) {
        must(tree_write(pool, inode, i * BLOCK_BYTES, noise(), BLOCK_BYTES), "write");
        must(pool_sync(pool), "sync");
    }
    double seconds = now_seconds() - start;
    struct slow_totals totals = slow_host_take_totals();
    printf("fsync (ms)\t%.1f\n", seconds * 1e3 / SYNCS);
    printf("fsync, work of the busiest disk (ms)\t%.1f\n", totals.busiest_seconds * 1e3 / SYNCS);
    printf("fsync, work of all disks (ms)\t%.1f\n", totals.busy_seconds * 1e3 / SYNCS);
}

static void read_small(struct pool *pool)
{
    uint64_t inode = bench_find(pool, TOP_DIRECTORY, "large");
    unsigned disks_read = 0;
    double seconds = 0;
    slow_host_take_totals();
    for (uint64_t i = 0; i < SMALL_READS; i++) {
        double start = now_seconds();
        read_checked(pool, inode, scramble(i) % (LARGE_MIB * MIB / BLOCK_BYTES) * BLOCK_BYTES,
                     BLOCK_BYTES);
        seconds += now_seconds() - start;
        disks_read += slow_host_take_totals().disks_read;
    }
    printf("random 4 KiB read (disks read for data)\t%.2f\n", (double)disks_read / SMALL_READS);
    printf("random 4 KiB read (ms)\t%.1f\n", seconds * 1e3 / SMALL_READS);
}

static void write_tree(struct pool *pool)
{
    uint64_t folder = 0;
    for (unsigned i = 0; i < TREE_FILES; i++) {
        char name[16];
        sprintf(name, "%u", i);
        if (i % FILES_PER_FOLDER == 0)
            folder = bench_make(pool, TOP_DIRECTORY, name, S_IFDIR);
        uint64_t inode = bench_make(pool, folder, name, S_IFREG);
        must(tree_write(pool, inode, 0, noise(), small_file_bytes(i)), "write");
    }
}

static void read_tree(struct pool *pool)
{
    slow_host_take_totals();
    double start = now_seconds();
    uint64_t folder = 0;
    for (unsigned i = 0; i < TREE_FILES; i++) {
        char name[16];
        sprintf(name, "%u", i);
        if (i % FILES_PER_FOLDER == 0)
            folder = bench_find(pool, TOP_DIRECTORY, name);
        uint64_t inode = bench_find(pool, folder, name);
        read_checked(pool, inode, 0, small_file_bytes(i));
    }
    printf("small files read in order (files a second)\t%.0f\n",
           TREE_FILES / (now_seconds() - start));
    printf("small files read in order (seeks a file)\t%.3f\n",
           (double)slow_host_take_totals().seeks / TREE_FILES);
}

int main(int argc, char **argv)
{
    if (argc < 3)
        errx(2, "usage: slow_disks EMPTY_DIRECTORY...  (two or more, best on tmpfs)");
    char **paths = argv + 1;
    int path_count = argc - 1, data_disks = path_count - 1;
    struct host host = slow_host();

    struct pool *pool = bench_create(&host, paths, path_count);
    write_large(pool, data_disks);
    append_and_sync(pool);
    write_tree(pool);
    must(pool_close(pool), "close");

    /* Each kind of reading starts with empty caches. */
    pool = bench_open(&host, paths, path_count);
    read_large(pool, data_disks);
    must(pool_close(pool), "close");
    pool = bench_open(&host, paths, path_count);
    read_small(pool);
    must(pool_close(pool), "close");
    pool = bench_open(&host, paths, path_count);
    read_tree(pool);
    must(pool_close(pool), "close");
    return 0;
}
