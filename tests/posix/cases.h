/* cases.h: what the cmocka programs that run inside a mount share. They run as root. */
#pragma once
#include <errno.h>
#include <fcntl.h>
#include <setjmp.h>
#include <stdarg.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include <cmocka.h>

#include "fs/base/format.h"
#include "tests/posix/driver.h"

enum {
    ALICE = 61001,
    BOB = 61002,
    STAFF = 61003
};

/* Each case starts as root, with no umask, in a new directory that anyone may write to. */
int case_setup(void **state);
int case_teardown(void **state);
#define CASE(name) cmocka_unit_test_setup_teardown(name, case_setup, case_teardown)

/* Both take a call that returns -1 and sets errno. The first yields its result. */
#define OK(call) case_check((call), 0, #call, __FILE__, __LINE__)
#define REFUSED(call, error) case_check((call), (error), #call, __FILE__, __LINE__)
int64_t case_check(int64_t result, int error, const char *call, const char *file, int line);

/* The user's only group has the same number. */
void become(uid_t user);

int open_file(const char *path, int flags);
void make_file(const char *path, const char *text);
void write_at(int file, const char *text, off_t offset);
void assert_holds(const char *path, const char *text);
/* Asserts that every byte of a range of the file has this value. */
void assert_filled(int file, off_t offset, size_t length, char value);
void fill(int file, off_t offset, size_t length, char value);

/* Asks the daemon rather than the kernel's cache, and does not follow a symbolic link. */
struct stat status_of(const char *path);
uint64_t free_bytes(void);

/* Runs `work` in that many processes at once, and asserts that each returns true. `work` must not
 * assert. */
void in_processes(int count, bool (*work)(int index));
