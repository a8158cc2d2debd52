/* clock.h: the machine's real clocks. Code that the simulator runs asks `struct host` instead. */
#pragma once
#include <stdint.h>
#include <time.h>

struct timespec clock_read(clockid_t clock);
/* Milliseconds from an arbitrary start. It never steps back. */
int64_t clock_now_ms(void);
/* Sleeps for the whole time, whatever signals arrive. */
void clock_sleep_ms(int64_t ms);
/* What `clock` will read in `ms` from now, for the timed calls of pthreads. */
struct timespec clock_deadline(clockid_t clock, int64_t ms);
