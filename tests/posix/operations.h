/* operations.h: the system calls that the differential test draws from. */
#pragma once
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

enum {
    OPEN_FILES = 6,
    FIRST_USER = 61001,
    NOISE_BYTES = 2 << 20
};

/* What is drawn for one step. Each operation uses the parts that it needs. */
struct step {
    char path[64], other_path[64];
    unsigned file, other_file; /* These are indexes into the table of open files. */
    off_t offset, other_offset;
    size_t length;
    const char *bytes; /* There are `length` of them. */
    mode_t mode;
    uid_t user;      /* This user makes the call, in the group of the same number. */
    unsigned choice; /* This selects among an operation's variants. */
};

struct operation {
    const char *name;
    unsigned weight;
    /* Acts on a path below the working directory, or on an entry of `files`. That table holds
     * OPEN_FILES descriptors, with -1 where none is open. Returns as a system call does, and writes
     * anything else that should be compared to `out`. */
    int64_t (*run)(const struct step *step, int *files, FILE *out);
};

extern const struct operation operations[];
extern const size_t operation_count;
