/* assertion.h: checks on the program's own invariants.
 *
 * A failed assertion means a bug in sdfs. It ends the process before a wrong state can be
 * committed, which the pool survives as it does a crash. Bytes from a disk or a socket are input:
 * they get an error, and never an assertion. */
#pragma once
#include <stdbool.h>
#include <stdnoreturn.h>

/* For a check that takes constant time. It is made in every build. */
#define ASSERT(condition) ((condition) ? (void)0 : assertion_fail(__FILE__, __LINE__, #condition))

/* For a check that walks a structure. It is made only while thorough_assertions is set. */
#define ASSERT_THOROUGH(condition) (thorough_assertions ? ASSERT(condition) : (void)0)

/* The variable SDFS_THOROUGH_ASSERTIONS in the environment sets this, so that the tests run the
 * very programs that are installed. Change it only before any thread starts. */
extern bool thorough_assertions;

/* Reports the failure on standard error and to syslog, and aborts. */
noreturn void assertion_fail(const char *file, int line, const char *condition);
