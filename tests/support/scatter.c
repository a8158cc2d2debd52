/* scatter.c: writes seeded noise to pieces of an existing file, in a seeded random order.
 *
 *     scatter overwrite|torrent SEED PIECE_BYTES FIRST_STEP END_STEP FILE
 *
 * Each step writes one piece. "overwrite" picks any piece and uses pwrite; "torrent" takes each
 * piece once and uses a shared mapping. The same arguments give the same file anywhere, so a run on
 * an ordinary filesystem makes the reference. */
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

struct plan {
    uint64_t seed, first_step, end_step;
    size_t piece_bytes, piece_count;
};

/* Returns a random number that depends only on the seed and the step, so that a run can start at
 * any step. */
static uint64_t draw(const struct plan *plan, uint64_t step)
{
    return XXH3_64bits_withSeed(&step, sizeof step, plan->seed);
}

static void fill_piece(const struct plan *plan, uint64_t step, uint64_t *words)
{
    uint64_t base = draw(plan, step) | 1;
    for (size_t i = 0; i < plan->piece_bytes / sizeof *words; i++)
        words[i] = base * (i + 1);
}

static void overwrite(const struct plan *plan, int fd)
{
    uint64_t *words = malloc(plan->piece_bytes);
    if (!words)
        err(1, "malloc");
    for (uint64_t step = plan->first_step; step < plan->end_step; step++) {
        off_t offset = (off_t)(draw(plan, step) % plan->piece_count * plan->piece_bytes);
        fill_piece(plan, step, words);
        if (pwrite(fd, words, plan->piece_bytes, offset) != (ssize_t)plan->piece_bytes)
            err(1, "write at step %llu", (unsigned long long)step);
    }
    free(words);
}

static void torrent(const struct plan *plan, int fd)
{
    if (plan->end_step > plan->piece_count)
        errx(2, "the file has only %zu pieces", plan->piece_count);
    size_t length = plan->piece_count * plan->piece_bytes;
    uint64_t *words = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, fd, 0);
    size_t *order = calloc(plan->piece_count, sizeof *order);
    if (words == MAP_FAILED || !order)
        err(1, "cannot map the file");
    /* This is the inside-out form of the Fisher-Yates shuffle. */
    for (size_t i = 0; i < plan->piece_count; i++) {
        size_t other = (size_t)(draw(plan, i) % (i + 1));
        order[i] = order[other];
        order[other] = i;
    }
    for (uint64_t step = plan->first_step; step < plan->end_step; step++)
        fill_piece(plan, step, words + order[step] * (plan->piece_bytes / sizeof *words));
    if (msync(words, length, MS_SYNC) < 0)
        err(1, "msync");
    if (munmap(words, length) < 0)
        err(1, "munmap");
    free(order);
}

static uint64_t parse_number(const char *text)
{
    char *end;
    uint64_t value = strtoull(text, &end, 10);
    if (end == text || *end)
        errx(2, "%s is not a number", text);
    return value;
}

int main(int argc, char **argv)
{
    bool mapped = argc > 1 && strcmp(argv[1], "torrent") == 0;
    if (argc != 7 || (!mapped && strcmp(argv[1], "overwrite") != 0))
        errx(2, "usage: scatter overwrite|torrent SEED PIECE_BYTES FIRST_STEP END_STEP FILE");
    struct plan plan = {.seed = parse_number(argv[2]),
                        .piece_bytes = (size_t)parse_number(argv[3]),
                        .first_step = parse_number(argv[4]),
                        .end_step = parse_number(argv[5])};
    struct stat info;
    int fd = open(argv[6], O_RDWR);
    if (fd < 0)
        err(1, "%s", argv[6]);
    if (fstat(fd, &info) < 0)
        err(1, "%s", argv[6]);
    if (plan.piece_bytes == 0 || plan.piece_bytes % sizeof(uint64_t) != 0)
        errx(2, "PIECE_BYTES must be a multiple of 8");
    plan.piece_count = (size_t)info.st_size / plan.piece_bytes;
    if (plan.piece_count == 0)
        errx(2, "%s is smaller than a piece", argv[6]);

    if (mapped)
        torrent(&plan, fd);
    else
        overwrite(&plan, fd);
    if (fsync(fd) < 0)
        err(1, "%s", argv[6]);
    if (close(fd) < 0)
        err(1, "%s", argv[6]);
    return 0;
}
