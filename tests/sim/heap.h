/* heap.h: measures the memory that the pool and SQLite use, and makes allocations fail. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* Call it before SQLite is first used. */
void heap_watch_sqlite(void);

/* Lets `successes` allocations through, and then fails `failures` in a row. */
void heap_fail(unsigned successes, unsigned failures);
/* Ends what heap_fail began. Returns whether any allocation failed. */
bool heap_stop_failing(void);

/* Between these calls no allocation fails or counts toward `successes`. Pairs may nest. */
void heap_suspend_failures(void);
void heap_resume_failures(void);

struct heap_use {
    int64_t all_bytes;
    /* Leaves out the sector-aligned I/O buffers. Their cache is bounded but fills slowly, which
     * would look like growth. */
    int64_t unaligned_bytes;
};

/* Returns the most that was allocated at once since the last call. */
struct heap_use heap_take_peak(void);

/* These are for the simulator's own memory, which is not counted and never fails. */
void *sim_zeroed(size_t bytes);
void *sim_resize(void *memory, size_t bytes);
void sim_free(void *memory);
