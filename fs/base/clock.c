/* clock.c: reads the clocks, and sleeps. */
#include "fs/base/clock.h"

#include <errno.h>

#include "fs/base/assertion.h"

enum {
    MS_PER_S = 1000,
    NS_PER_MS = 1000000,
    NS_PER_S = 1000000000
};

struct timespec clock_read(clockid_t clock)
{
    struct timespec now;
    int status = clock_gettime(clock, &now);
    ASSERT(status == 0);
    return now;
}

int64_t clock_now_ms(void)
{
    struct timespec now = clock_read(CLOCK_MONOTONIC);
    return now.tv_sec * MS_PER_S + now.tv_nsec / NS_PER_MS;
}

void clock_sleep_ms(int64_t ms)
{
    struct timespec left = {.tv_sec = ms / MS_PER_S, .tv_nsec = (long)(ms % MS_PER_S * NS_PER_MS)};
    while (nanosleep(&left, &left) != 0 && errno == EINTR)
        continue;
}

struct timespec clock_deadline(clockid_t clock, int64_t ms)
{
    struct timespec time = clock_read(clock);
    int64_t ns = time.tv_nsec + ms % MS_PER_S * NS_PER_MS;
    time.tv_sec += ms / MS_PER_S + ns / NS_PER_S;
    time.tv_nsec = (long)(ns % NS_PER_S);
    return time;
}
