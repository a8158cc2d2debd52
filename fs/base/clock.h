/* clock.h: real time, for the waits of the daemon and the tools. */
#pragma once
#include <stdint.h>
#include <time.h>

#include "fs/disk/host.h"

static inline int64_t clock_now_ms(void)
{
    return host_posix.monotonic_ms(NULL);
}

static inline void clock_sleep_ms(int64_t ms)
{
    host_posix.sleep_ms(NULL, ms);
}

/* For the timed calls of pthreads, which use the wall clock. */
static inline struct timespec clock_deadline(int64_t after_ms)
{
    struct timespec time = host_posix.wall_clock(NULL);
    int64_t ns = time.tv_nsec + after_ms % 1000 * 1000000;
    time.tv_sec += after_ms / 1000 + ns / 1000000000;
    time.tv_nsec = (long)(ns % 1000000000);
    return time;
}
