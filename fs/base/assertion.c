/* assertion.c: reports a failed assertion. */
#include "fs/base/assertion.h"

#include <stdio.h>
#include <stdlib.h>
#include <syslog.h>
#include <unistd.h>

enum {
    REPORT_TIMEOUT_S = 2
};

bool thorough_assertions;

__attribute__((constructor)) static void read_environment(void)
{
    thorough_assertions = getenv("SDFS_THOROUGH_ASSERTIONS") != NULL;
}

noreturn void assertion_fail(const char *file, int line, const char *condition)
{
    char message[512];
    snprintf(message, sizeof message, "%s:%d: internal error: the assertion `%s` failed", file,
             line, condition);
    /* A log that nobody reads could block the report for ever, with the pool's locks held. */
    alarm(REPORT_TIMEOUT_S);
    dprintf(STDERR_FILENO, "sdfs: %s\n", message);
    /* A daemon in the background has no standard error. */
    syslog(LOG_DAEMON | LOG_CRIT, "%s", message);
    abort();
}
