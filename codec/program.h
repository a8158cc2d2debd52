/* program.h: a solution turned into passes over buffers, by one back end for each algebra.
 *
 * A program visits each row once, recovering what the row's own checks give and adding the row to
 * the totals. It then returns to the rows that needed the totals. */
#pragma once
#include "codec/kernel.h"
#include "codec/solve.h"

struct sd_stripe {
    uint8_t *const *sectors;
    size_t bytes;
    /* The program's rows before this one are left out, and `sectors` starts here. */
    unsigned first_row;
};

struct sd_field_program;
struct sd_ring_program;

/* These return NULL when memory runs out. A program lives in the arena and borrows the checks,
 * but not the solution. */
struct sd_field_program *sd_field_compile(const struct sd_solution *solution,
                                          struct sd_arena *arena);
struct sd_ring_program *sd_ring_compile(const struct sd_solution *solution, struct sd_arena *arena);

/* These return 0, or -EINVAL or -ENOMEM with nothing written. */
int sd_field_run(const struct sd_field_program *program, const struct sd_kernel *kernel,
                 const struct sd_stripe *stripe);
int sd_ring_run(const struct sd_ring_program *program, const struct sd_kernel *kernel,
                const struct sd_stripe *stripe);

static inline size_t sd_round_up(size_t value, size_t unit)
{
    return (value + unit - 1) / unit * unit;
}

/* Skips to the next cache line, in memory that has SD_LINE_BYTES to spare. */
static inline uint8_t *sd_align(uint8_t *memory)
{
    return memory + -(uintptr_t)memory % SD_LINE_BYTES;
}
