/* describe.h: writes out a tree as text, so that two can be compared. Failure ends the program. */
#pragma once
#include <stdbool.h>
#include <stdio.h>
#include <sys/stat.h>

/* Times that a test sets lie below this. Later ones came from the clock, and are all shown alike.
 */
enum {
    CLOCK_TIMES_START = 1000000000
};

/* `exact` adds what only the same filesystem can repeat: inode numbers, blocks and clock times. */
void describe_status(FILE *out, const struct stat *status, bool exact);
/* One line for each name at or below `path`, with its attributes and a hash of its contents. */
void describe_tree(FILE *out, const char *path, bool exact);
