/* operations.h: the system calls that the differential test draws from. */
#pragma once
#include <stdint.h>
#include <stdio.h>
#include <sys/types.h>

enum {
    SLOTS = 6,
    FIRST_USER = 61001,
    NOISE_BYTES = 2 << 20
};

/* What is drawn for one step. Each operation uses the parts that it needs. */
struct step {
    char path[64], other_path[64];
    unsigned slot, other_slot;
    off_t offset, other_offset;
    size_t length;
    const char *bytes; /* `length` of them */
    mode_t mode;
    uid_t user; /* who makes the call, with the group of the same number */
    unsigned choice;
};

struct operation {
    const char *name;
    unsigned weight;
    /* Acts below the working directory, or on `files`: SLOTS descriptors, or -1. Returns as a
     * system call does, and writes whatever else it learnt to `out`. */
    int64_t (*run)(const struct step *step, int *files, FILE *out);
};

/* Ends with one that has no name. */
extern const struct operation operations[];
