/* heap.h: counts the allocations of the code under test, SQLite's included, and fails them. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Call it before SQLite is first used. */
void heap_watch_sqlite(void);

/* Lets `successes` allocations through, then fails `failures` in a row. */
void heap_fail(unsigned successes, unsigned failures);
/* Stops failing. Returns whether any allocation failed. */
bool heap_recover(void);

/* While paused, nothing fails and the countdown waits. Returns how it was before. */
bool heap_pause(bool paused);

struct heap_use {
    int64_t all_bytes;
    int64_t unaligned_bytes; /* all but the buffers for sectors, whose cache is slow to fill */
};

/* The most that was allocated at once since the last call. */
struct heap_use heap_take_peak(void);

/* The simulator's own memory, which is not counted and never fails. */
void *sim_zeroed(size_t bytes);
void *sim_resize(void *memory, size_t bytes);
void sim_free(void *memory);
