/* driver.c: asks the bats test that started this program to act on the mount. */
#include "tests/posix/driver.h"

#include <err.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

enum {
    REQUESTS = 5,
    ANSWERS = 6
};

static void request(const char *action)
{
    char directory[PATH_MAX], answer = 0;
    if (!getcwd(directory, sizeof directory) || chdir("/"))
        err(1, "leaving the mount");
    if (dprintf(REQUESTS, "%s\n", action) < 0 || read(ANSWERS, &answer, 1) != 1)
        errx(1, "no %s: run this program through tests/run.sh", action);
    if (chdir(directory))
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
