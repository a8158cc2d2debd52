/* common.h: what the benchmark's programs share. Any failure ends the program. */
#pragma once
#include <err.h>
#include <errno.h>
#include <stdint.h>
#include <stdlib.h>
#include <time.h>

#include "fs/base/format.h"

enum {
    BLOCK_BYTES = 4096,
    FILES_PER_FOLDER = 100,
    SMALL_FILE_MAX_BYTES = 13000
};

static inline uint64_t parse_number(const char *text)
{
    char *end = NULL;
    errno = 0;
    uint64_t number = strtoull(text, &end, 10);
    if (errno || end == text || *end || !number)
        errx(2, "'%s' is not a positive number", text);
    return number;
}

static inline double now_seconds(void)
{
    struct timespec now;
    if (clock_gettime(CLOCK_MONOTONIC, &now))
        err(1, "clock_gettime");
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

/* Stands in for random numbers, so that every contestant gets the very same work. */
static inline uint64_t scramble(uint64_t value)
{
    for (int round = 0; round < 3; round++) {
        value = (value + 1) * 0x9e3779b97f4a7c15;
        value ^= value >> 32;
    }
    return value;
}

/* Returns a static buffer of 1 MiB that does not compress. */
static inline uint64_t *noise(void)
{
    static _Alignas(BLOCK_BYTES) uint64_t words[MIB / sizeof(uint64_t)];
    if (!words[0])
        for (size_t i = 0; i < MIB / sizeof *words; i++)
            words[i] = scramble(i);
    return words;
}

/* Returns the size of the small file with this index. The sizes average 7000 bytes. */
static inline size_t small_file_bytes(uint64_t index)
{
    return 1000 + (size_t)(scramble(index) % (SMALL_FILE_MAX_BYTES - 1000));
}
