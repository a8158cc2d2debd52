/* workload.c: does the work that the benchmark gives to every filesystem. Each invocation performs
 * one of the steps that its usage message lists. */
#include <fcntl.h>
#include <ftw.h>
#include <inttypes.h>
#include <limits.h>
#include <poll.h>
#include <stdio.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "tests/bench/common.h"

enum {
    BLOCK_WORDS = BLOCK_BYTES / sizeof(uint64_t),
    FOLDERS_PER_GROUP = 100
};

static int open_file(const char *path, int flags)
{
    int file = open(path, flags, 0644);
    if (file < 0)
        err(1, "%s", path);
    return file;
}

static void close_file(int file)
{
    if (close(file))
        err(1, "close");
}

static void sync_file(int file)
{
    if (fsync(file))
        err(1, "fsync");
}

static void advise(int file, int advice)
{
    errno = posix_fadvise(file, 0, 0, advice);
    if (errno)
        err(1, "posix_fadvise");
}

static uint64_t count_blocks(int file)
{
    struct stat status;
    if (fstat(file, &status))
        err(1, "fstat");
    if (status.st_size < BLOCK_BYTES)
        errx(1, "the file is shorter than a block");
    return (uint64_t)status.st_size / BLOCK_BYTES;
}

/* Each block starts with its number, so a contestant cannot win by returning the wrong bytes. */
static void write_blocks(int file, uint64_t first, size_t length)
{
    uint64_t *words = noise();
    for (size_t i = 0; i * BLOCK_BYTES < length; i++)
        words[i * BLOCK_WORDS] = first + i + 1;
    if (pwrite(file, words, length, (off_t)(first * BLOCK_BYTES)) != (ssize_t)length)
        err(1, "write");
}

static void read_blocks(int file, uint64_t first, size_t length)
{
    uint64_t *words = noise();
    if (pread(file, words, length, (off_t)(first * BLOCK_BYTES)) != (ssize_t)length)
        err(1, "read");
    for (size_t i = 0; i * BLOCK_BYTES < length; i++)
        if (words[i * BLOCK_WORDS] != first + i + 1)
            errx(1, "block %" PRIu64 " holds the wrong bytes", first + i);
}

/* The multiplier is a prime above any block count, so no block comes twice in one round. */
static uint64_t scattered_block(uint64_t index, uint64_t blocks)
{
    return index % blocks * 2654435761U % blocks;
}

static void write_large(const char *path, uint64_t mib)
{
    int file = open_file(path, O_WRONLY | O_CREAT | O_EXCL);
    for (uint64_t i = 0; i < mib; i++)
        write_blocks(file, i * (MIB / BLOCK_BYTES), MIB);
    sync_file(file);
    close_file(file);
}

static void read_large(const char *path, uint64_t mib)
{
    int file = open_file(path, O_RDONLY);
    for (uint64_t i = 0; i < mib; i++)
        read_blocks(file, i * (MIB / BLOCK_BYTES), MIB);
    close_file(file);
}

static void read_randomly(const char *path, uint64_t count)
{
    int file = open_file(path, O_RDONLY);
    uint64_t blocks = count_blocks(file);
    for (uint64_t i = 0; i < count; i++)
        read_blocks(file, scattered_block(i, blocks), BLOCK_BYTES);
    close_file(file);
}

static void write_randomly(const char *path, uint64_t count)
{
    int file = open_file(path, O_WRONLY);
    uint64_t blocks = count_blocks(file);
    for (uint64_t i = 0; i < count; i++)
        write_blocks(file, scramble(i) % blocks, BLOCK_BYTES);
    sync_file(file);
    close_file(file);
}

static void append_and_sync(const char *path, uint64_t count)
{
    int file = open_file(path, O_WRONLY | O_CREAT | O_EXCL | O_APPEND);
    for (uint64_t i = 0; i < count; i++) {
        write_blocks(file, i, BLOCK_BYTES);
        sync_file(file);
    }
    close_file(file);
}

/* Makes overwrites and uncached reads of every size up to 1 MiB, with frequent commits. */
static void churn(const char *path, uint64_t count)
{
    int file = open_file(path, O_RDWR | O_DIRECT);
    uint64_t blocks = count_blocks(file);
    uint64_t most_blocks = MIB / BLOCK_BYTES;
    if (blocks <= most_blocks)
        errx(1, "%s must be longer than 1 MiB", path);
    for (uint64_t i = 0; i < count; i++) {
        size_t length = (size_t)(1 + scramble(3 * i) % most_blocks) * BLOCK_BYTES;
        write_blocks(file, scramble(3 * i + 1) % (blocks - most_blocks), length);
        read_blocks(file, scramble(3 * i + 2) % (blocks - most_blocks), length);
        if (i % 4 == 0)
            sync_file(file);
    }
    close_file(file);
}

/* Punches a hole in the first half of every MiB, which leaves work for a cleaner. */
static void punch_half(const char *path, uint64_t mib)
{
    int file = open_file(path, O_WRONLY);
    for (uint64_t i = 0; i < mib; i++)
        if (fallocate(file, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, (off_t)(i * MIB), MIB / 2))
            err(1, "fallocate");
    sync_file(file);
    close_file(file);
}

static void make_folder(const char *path)
{
    if (mkdir(path, 0755))
        err(1, "%s", path);
}

/* Makes files named TOP/group/folder/file, and prints the bytes written. */
static void make_files(const char *top, uint64_t count, size_t (*size_of)(uint64_t))
{
    make_folder(top);
    if (chdir(top))
        err(1, "%s", top);
    uint64_t total_bytes = 0;
    for (uint64_t i = 0; i < count; i++) {
        uint64_t folder = i / FILES_PER_FOLDER;
        char path[80];
        int length = sprintf(path, "%" PRIu64, folder / FOLDERS_PER_GROUP);
        if (i % (FILES_PER_FOLDER * FOLDERS_PER_GROUP) == 0)
            make_folder(path);
        length += sprintf(path + length, "/%" PRIu64, folder);
        if (i % FILES_PER_FOLDER == 0)
            make_folder(path);
        sprintf(path + length, "/file-%07" PRIu64 ".dat", i);
        int file = open_file(path, O_WRONLY | O_CREAT | O_EXCL);
        write_blocks(file, 0, size_of(i));
        close_file(file);
        total_bytes += size_of(i);
    }
    printf("%" PRIu64 "\n", total_bytes);
}

static size_t tiny_file_bytes(uint64_t index)
{
    return small_file_bytes(index) / 70;
}

static void make_small_files(const char *top, uint64_t count)
{
    make_files(top, count, small_file_bytes);
}

static void make_tiny_files(const char *top, uint64_t count)
{
    make_files(top, count, tiny_file_bytes);
}

static void make_flat_folder(const char *top, uint64_t count)
{
    make_folder(top);
    if (chdir(top))
        err(1, "%s", top);
    for (uint64_t i = 0; i < count; i++) {
        char name[20];
        sprintf(name, "%016" PRIx64, scramble(i));
        if (mknod(name, S_IFREG | 0644, 0))
            err(1, "%s", name);
    }
}

static int compare_doubles(const void *left, const void *right)
{
    double a = *(const double *)left, b = *(const double *)right;
    return (a > b) - (a < b);
}

/* Times uncached reads of one block until standard input has data or is closed. Then it prints the
 * given percentile, in microseconds. */
static void print_read_latency(const char *path, uint64_t percentile)
{
    static double microseconds[1 << 22];
    int file = open_file(path, O_RDONLY);
    uint64_t blocks = count_blocks(file);
    advise(file, POSIX_FADV_RANDOM);
    size_t count = 0;
    struct pollfd input = {.fd = STDIN_FILENO, .events = POLLIN};
    while (count < sizeof microseconds / sizeof *microseconds) {
        if (count && count % blocks == 0)
            advise(file, POSIX_FADV_DONTNEED);
        double start = now_seconds();
        read_blocks(file, scattered_block(count, blocks), BLOCK_BYTES);
        microseconds[count] = (now_seconds() - start) * 1e6;
        count++;
        int ready = poll(&input, 1, 0);
        if (ready < 0)
            err(1, "poll");
        if (ready > 0)
            break;
    }
    close_file(file);
    qsort(microseconds, count, sizeof *microseconds, compare_doubles);
    printf("%.1f\n", microseconds[(count - 1) * (percentile < 100 ? percentile : 100) / 100]);
}

static int evict_file(const char *path, const struct stat *status, int kind, struct FTW *place)
{
    (void)place;
    if (kind == FTW_F && S_ISREG(status->st_mode)) {
        int file = open_file(path, O_RDONLY);
        advise(file, POSIX_FADV_DONTNEED);
        close_file(file);
    }
    return 0;
}

static void evict(const char *top)
{
    if (nftw(top, evict_file, 16, FTW_PHYS))
        err(1, "%s", top);
}

/* Touches this much memory and frees it. A virtual machine returns free memory to its host, and the
 * next use of that memory is slow. This keeps that cost out of the measurement that follows. */
static void warm(uint64_t mib)
{
    size_t length = (size_t)(mib * MIB);
    char *memory = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        err(1, "mmap");
    if (madvise(memory, length, MADV_HUGEPAGE) && errno != EINVAL)
        err(1, "madvise");
    for (size_t i = 0; i < length; i += BLOCK_BYTES)
        ((volatile char *)memory)[i] = 1;
    if (munmap(memory, length))
        err(1, "munmap");
}

static const struct {
    const char *name, *arguments;
    void (*run)(const char *path, uint64_t number);
} steps[] = {
    {"write", "FILE MIB", write_large},
    {"read", "FILE MIB", read_large},
    {"punch-half", "FILE MIB", punch_half},
    {"random-read", "FILE COUNT", read_randomly},
    {"random-write", "FILE COUNT", write_randomly},
    {"churn", "FILE COUNT", churn},
    {"append", "FILE COUNT", append_and_sync},
    {"small-files", "FOLDER COUNT", make_small_files},
    {"tiny-files", "FOLDER COUNT", make_tiny_files},
    {"flat-folder", "FOLDER COUNT", make_flat_folder},
    {"latency", "FILE PERCENTILE  (reads until standard input has data or ends)",
     print_read_latency},
};
enum {
    STEP_COUNT = sizeof steps / sizeof *steps
};

int main(int argc, char **argv)
{
    if (argc == 3 && strcmp(argv[1], "warm") == 0) {
        warm(parse_number(argv[2]));
        return 0;
    }
    if (argc == 3 && strcmp(argv[1], "evict") == 0) {
        evict(argv[2]);
        return 0;
    }
    for (size_t i = 0; argc == 4 && i < STEP_COUNT; i++)
        if (strcmp(argv[1], steps[i].name) == 0) {
            steps[i].run(argv[2], parse_number(argv[3]));
            return 0;
        }
    fputs("usage: workload warm MIB\n       workload evict FOLDER\n", stderr);
    for (size_t i = 0; i < STEP_COUNT; i++)
        fprintf(stderr, "       workload %s %s\n", steps[i].name, steps[i].arguments);
    return 2;
}
