/* describe.h: writes a directory tree out as text, so that two trees can be compared. Any failure
 * ends the program. */
#pragma once
#include <stdio.h>
#include <sys/stat.h>

/* A test only sets times before this one. A later time came from the clock, and so differs
 * between filesystems. */
enum {
    CLOCK_TIMES_START = 1000000000
};

enum detail {
    /* Shows only what any two correct filesystems agree on. */
    DETAIL_PORTABLE,
    /* Adds inode numbers, block counts, the sizes of directories and times from the clock. */
    DETAIL_EXACT
};

/* Writes the fields of `status`, with no newline. */
void describe_status(FILE *out, const struct stat *status, enum detail detail);

/* Writes a line for each name at or below `path`, with its attributes and a hash of
 * its contents. */
void describe_tree(FILE *out, const char *path, enum detail detail);
