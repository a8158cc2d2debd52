/* driver.c: asks the bats test that started this program to act on the mount. */
#include "tests/posix/driver.h"

#include <err.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

enum {
    REQUEST_DESCRIPTOR = 5,
    ANSWER_DESCRIPTOR = 6
};

static void request(const char *action)
{
    /* A working directory inside the mount would keep it busy. */
    char directory[PATH_MAX];
    if (!getcwd(directory, sizeof directory))
        err(1, "getcwd");
    if (chdir("/") < 0)
        err(1, "leaving the mount");

    char answer = 0;
    if (dprintf(REQUEST_DESCRIPTOR, "%s\n", action) < 0)
        errx(1, "cannot ask for a %s: run this program through tests/run.sh", action);
    if (read(ANSWER_DESCRIPTOR, &answer, 1) != 1)
        errx(1, "no %s: run this program through tests/run.sh", action);
    if (chdir(directory) < 0)
        err(1, "%s", directory);
}

void remount(void)
{
    request("remount");
}

void crash(void)
{
    request("crash");
}
