/* mapped_seeks.c: tests that lseek never reports a byte written through a shared mapping as a hole.
 *
 *     mapped_seeks random DIR SEED STEPS   Mixes mapped writes with other random calls.
 *     mapped_seeks race DIR ROUNDS         Makes a mapped write after a read raced a truncation.
 *     mapped_seeks loop DIR                Prints "looping", and writes and seeks until that fails.
 *
 * DIR is a directory in a mount. */
#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <inttypes.h>
#include <pthread.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

#include "tests/sim/rng.h"

enum {
    PAGE = 4096,
    FILE_BYTES_MAX = 24 * PAGE,
    /* This is small, because a file that was read all over has no holes left to report. */
    STEPS_PER_FILE = 12,
    LOOP_BYTES = 8 << 20,
};

#define OK(call) check((call), #call)

static int64_t check(int64_t result, const char *call)
{
    if (result < 0)
        err(1, "%s", call);
    return result;
}

/* The mapping extends past the end of the file, so that it stays usable when the size changes.
 * Read-ahead is turned off, because it would soon leave no page unread. */
static char *map(int file, size_t length)
{
    char *bytes = mmap(NULL, length, PROT_READ | PROT_WRITE, MAP_SHARED, file, 0);
    if (bytes == MAP_FAILED)
        err(1, "mmap");
    OK(madvise(bytes, length, MADV_RANDOM));
    return bytes;
}

/* ---- Random calls ---- */

/* The file under test, and a model of what it should hold. */
struct subject {
    struct rng rng;
    char name[32];
    int reader, writer; /* Neither is O_RDWR, so neither allows a writable mapping. */
    char *mapping;      /* This is NULL while the file is not open O_RDWR. */
    off_t size, last_page;
    char contents[FILE_BYTES_MAX];
    uint64_t holes_seen;
};

/* Most offsets are at or near the edge of a page, and in the page that the last step used. */
static off_t pick_offset(struct subject *subject)
{
    const unsigned within[] = {0, 0, 1, PAGE / 2, PAGE - 1, rng_below(&subject->rng, PAGE)};
    if (rng_one_in(&subject->rng, 3))
        subject->last_page = rng_below(&subject->rng, FILE_BYTES_MAX / PAGE);
    return subject->last_page * PAGE + RNG_PICK(&subject->rng, within);
}

static size_t pick_length(struct subject *subject, off_t offset)
{
    const size_t lengths[] = {1, PAGE / 2, PAGE - 1, PAGE, 3 * PAGE + 1, FILE_BYTES_MAX};
    size_t length = RNG_PICK(&subject->rng, lengths);
    size_t room = (size_t)(FILE_BYTES_MAX - offset);
    return length < room ? length : room;
}

static void model_fill(struct subject *subject, off_t offset, size_t length, char value)
{
    memset(subject->contents + offset, value, length);
}

/* As model_fill, and extends the file if the range ends past its size. */
static void model_write(struct subject *subject, off_t offset, size_t length, char value)
{
    model_fill(subject, offset, length, value);
    if (offset + (off_t)length > subject->size)
        subject->size = offset + (off_t)length;
}

/* Only the mapping keeps the file open O_RDWR. */
static void start_mapping(struct subject *subject)
{
    int file = (int)OK(open(subject->name, O_RDWR));
    subject->mapping = map(file, FILE_BYTES_MAX);
    OK(close(file));
}

static void stop_mapping(struct subject *subject)
{
    if (subject->mapping)
        OK(munmap(subject->mapping, FILE_BYTES_MAX));
    subject->mapping = NULL;
}

static void write_mapped(struct subject *subject)
{
    off_t offset = pick_offset(subject);
    if (!subject->mapping)
        start_mapping(subject);
    if (offset < subject->size) {
        subject->mapping[offset] = 'm';
        model_fill(subject, offset, 1, 'm');
    }
}

static void write_plainly(struct subject *subject)
{
    off_t offset = pick_offset(subject);
    size_t length = pick_length(subject, offset);
    model_write(subject, offset, length, 'w');
    ssize_t written = OK(pwrite(subject->writer, subject->contents + offset, length, offset));
    if (written != (ssize_t)length)
        errx(1, "a write was short");
}

static void read_plainly(struct subject *subject)
{
    char found[FILE_BYTES_MAX];
    off_t offset = pick_offset(subject);
    size_t length = pick_length(subject, offset);
    ssize_t count = OK(pread(subject->reader, found, length, offset));
    if (memcmp(found, subject->contents + offset, (size_t)count) != 0)
        errx(1, "%s: wrong bytes at %jd", subject->name, (intmax_t)offset);
}

static void zero_or_punch(struct subject *subject)
{
    off_t offset = pick_offset(subject);
    size_t length = pick_length(subject, offset);
    if (rng_one_in(&subject->rng, 2)) {
        OK(fallocate(subject->writer, FALLOC_FL_ZERO_RANGE, offset, (off_t)length));
        model_write(subject, offset, length, 0);
    } else {
        OK(fallocate(subject->writer, FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE, offset,
                     (off_t)length));
        model_fill(subject, offset, length, 0);
    }
}

/* Neither call covers the whole page, so the kernel keeps the page in its cache. */
static void punch_page_in_parts(struct subject *subject)
{
    const int mode = FALLOC_FL_PUNCH_HOLE | FALLOC_FL_KEEP_SIZE;
    off_t page = pick_offset(subject) / PAGE * PAGE;
    off_t split = rng_between(&subject->rng, 1, PAGE - 1);
    OK(fallocate(subject->writer, mode, page, split));
    OK(fallocate(subject->writer, mode, page + split, PAGE - split));
    model_fill(subject, page, PAGE, 0);
}

static void resize(struct subject *subject)
{
    subject->size = pick_offset(subject);
    OK(ftruncate(subject->writer, subject->size));
    model_fill(subject, subject->size, (size_t)(FILE_BYTES_MAX - subject->size), 0);
}

static void copy_hole(struct subject *subject)
{
    int source = (int)OK(open("hole", O_RDONLY));
    off_t offset = pick_offset(subject);
    size_t length = pick_length(subject, offset);
    off_t position = offset;
    ssize_t count = OK(copy_file_range(source, NULL, subject->writer, &position, length, 0));
    OK(close(source));
    model_write(subject, offset, (size_t)count, 0);
}

static void assert_zeros(struct subject *subject, off_t start, off_t end)
{
    for (off_t offset = start; offset < end; offset++)
        if (subject->contents[offset])
            errx(1, "%s: the '%c' at %jd was called a hole", subject->name,
                 subject->contents[offset], (intmax_t)offset);
    if (subject->mapping && start < end)
        subject->holes_seen++;
}

/* Walks the file as a sparse copy would. */
static void check_holes(struct subject *subject, off_t offset)
{
    while (offset < subject->size) {
        off_t data = lseek(subject->reader, offset, SEEK_DATA);
        if (data < 0 && errno == ENXIO) {
            assert_zeros(subject, offset, subject->size);
            return;
        }
        off_t hole = OK(lseek(subject->reader, OK(data), SEEK_HOLE));
        if (data < offset || hole <= data || hole > subject->size)
            errx(1, "%s: data from %jd to %jd", subject->name, (intmax_t)data, (intmax_t)hole);
        assert_zeros(subject, offset, data);
        offset = hole;
    }
}

static void try_one_file(struct subject *subject)
{
    static void (*const STEPS[])(struct subject *) = {
        write_mapped,        write_mapped,  write_mapped, write_mapped,
        write_plainly,       write_plainly, read_plainly, zero_or_punch,
        punch_page_in_parts, resize,        copy_hole,    stop_mapping};
    subject->writer = (int)OK(open(subject->name, O_WRONLY | O_CREAT | O_EXCL, 0600));
    subject->reader = (int)OK(open(subject->name, O_RDONLY));
    subject->size = 0;
    model_fill(subject, 0, FILE_BYTES_MAX, 0);
    for (int i = 0; i < STEPS_PER_FILE; i++) {
        void (*step)(struct subject *) = RNG_PICK(&subject->rng, STEPS);
        step(subject);
        off_t start = rng_one_in(&subject->rng, 4) ? pick_offset(subject) : 0;
        check_holes(subject, start);
    }
    stop_mapping(subject);
    OK(close(subject->reader));
    OK(close(subject->writer));
    OK(unlink(subject->name));
}

static void run_random(uint64_t seed, uint64_t steps)
{
    static struct subject subject;
    subject.rng.state = seed;
    printf("seed %" PRIu64 "\n", seed);
    int hole = (int)OK(open("hole", O_WRONLY | O_CREAT, 0600));
    OK(ftruncate(hole, FILE_BYTES_MAX));
    OK(close(hole));
    for (uint64_t step = 0; step < steps; step += STEPS_PER_FILE) {
        snprintf(subject.name, sizeof subject.name, "step-%" PRIu64, step);
        try_one_file(&subject);
    }
    if (subject.holes_seen == 0)
        errx(1, "no hole was ever reported in a mapped file");
}

/* ---- A read that races with a truncation ---- */

struct race {
    int reader;
    atomic_bool started, over;
};

static void *read_until_over(void *context)
{
    struct race *race = context;
    char bytes[FILE_BYTES_MAX];
    while (!race->over) {
        /* Dropping the cache only makes the race more likely, so a failure does not matter. */
        (void)posix_fadvise(race->reader, 0, 0, POSIX_FADV_DONTNEED);
        race->started = true;
        OK(pread(race->reader, bytes, sizeof bytes, 0));
    }
    return NULL;
}

static void truncate_under_reader(const char *name)
{
    int writer = (int)OK(open(name, O_WRONLY | O_CREAT | O_EXCL, 0600));
    OK(ftruncate(writer, FILE_BYTES_MAX));
    struct race race = {.reader = (int)OK(open(name, O_RDONLY))};
    pthread_t thread;
    if (pthread_create(&thread, NULL, read_until_over, &race) != 0)
        errx(1, "cannot start a thread");
    while (!race.started)
        OK(sched_yield());
    OK(ftruncate(writer, 0));
    race.over = true;
    if (pthread_join(thread, NULL) != 0)
        errx(1, "cannot join a thread");
    OK(close(race.reader));
    OK(close(writer));
}

static void run_race(uint64_t rounds)
{
    for (uint64_t round = 0; round < rounds; round++) {
        truncate_under_reader("raced");
        /* Unlike ftruncate, fallocate leaves the cache as it is. */
        int file = (int)OK(open("raced", O_RDWR));
        OK(fallocate(file, 0, 0, FILE_BYTES_MAX));
        char *bytes = map(file, FILE_BYTES_MAX);
        bytes[0] = 'm';
        if (lseek(file, 0, SEEK_DATA) != 0)
            errx(1, "round %" PRIu64 ": a mapped byte was called a hole", round);
        OK(munmap(bytes, FILE_BYTES_MAX));
        OK(close(file));
        OK(unlink("raced"));
    }
}

/* ---- An endless loop, under which the daemon is stopped ---- */

static void run_loop(void)
{
    int file = (int)OK(open("looped", O_RDWR | O_CREAT, 0600));
    OK(ftruncate(file, LOOP_BYTES));
    char *bytes = map(file, LOOP_BYTES);
    for (uint64_t round = 0;; round++) {
        for (size_t offset = 0; offset < LOOP_BYTES; offset += PAGE)
            bytes[offset]++;
        if (round == 1)
            OK(dprintf(STDOUT_FILENO, "looping\n"));
        OK(lseek(file, 0, SEEK_DATA));
    }
}

int main(int argc, char **argv)
{
    if (argc >= 3)
        OK(chdir(argv[2]));
    if (argc == 5 && strcmp(argv[1], "random") == 0)
        run_random(strtoull(argv[3], NULL, 10), strtoull(argv[4], NULL, 10));
    else if (argc == 4 && strcmp(argv[1], "race") == 0)
        run_race(strtoull(argv[3], NULL, 10));
    else if (argc == 3 && strcmp(argv[1], "loop") == 0)
        run_loop();
    else
        errx(2, "usage: mapped_seeks random DIR SEED STEPS | race DIR ROUNDS | loop DIR");
    return 0;
}
