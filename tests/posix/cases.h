/* cases.h: the fixtures and assertions of the cmocka programs that run inside a mount. These
 * programs run as root. A helper that fails ends the current case. */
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

/* Both take a call that reports failure with -1 and errno. OK asserts that it succeeds, and
 * evaluates to its result. REFUSED asserts that it fails with `error`. */
#define OK(call) case_check((call), 0, #call, __FILE__, __LINE__)
#define REFUSED(call, error) case_check((call), (error), #call, __FILE__, __LINE__)
int64_t case_check(int64_t result, int error, const char *call, const char *file, int line);

/* Changes the effective user. The user's only group has the same number as the user. */
void become(uid_t user);

/* Returns a descriptor, which the teardown closes if the case does not. */
int open_file(const char *path, int flags);
void make_file(const char *path, const char *text);
void write_at(int file, const char *text, off_t offset);
/* Asserts that `text` is the whole content of the file. */
void assert_holds(const char *path, const char *text);
/* Asserts that every byte of a range of the file has this value. */
void assert_filled(int file, off_t offset, size_t length, char value);
void fill(int file, off_t offset, size_t length, char value);

/* Returns the status as the daemon has it, and not as the kernel has cached it. It does not follow
 * a symbolic link. */
struct stat status_of(const char *path);
uint64_t free_bytes(void);

/* Runs `work` in that many processes at once, and asserts that each returns true. `work` must not
 * assert. */
void in_processes(int count, bool (*work)(int index));
