/* checks.h: the parity-check matrix that a set of parameters describes.
 *
 * Checks 0 to m - 1 are local and the next s are global. Each entry is a factor for its disk times
 * a factor for its row, and both are geometric series. Two things follow: all rows have the same
 * local checks, and any h rows in a run form the same code as the first h. */
#pragma once
#include "codec/algebra.h"
#include "codec/arena.h"

struct sd_checks {
    struct sd_algebra algebra;
    unsigned n, m, s, r;
    struct sd_element *by_disk; /* [disk][check] */
    struct sd_element *by_row;  /* [row][global check] */
};

/* Returns 0, -EINVAL or -ENOMEM. The tables belong to the arena. */
int sd_checks_init(struct sd_checks *checks, const struct sd_params *params,
                   struct sd_arena *arena);

/* The m + s factors of a disk. */
static inline const struct sd_element *sd_disk_factors(const struct sd_checks *checks,
                                                       unsigned disk)
{
    return &checks->by_disk[(size_t)disk * (checks->m + checks->s)];
}

static inline bool sd_first_check_is_xor(const struct sd_checks *checks)
{
    return sd_is_one(sd_disk_factors(checks, 1));
}

/* The s factors of a row. */
static inline const struct sd_element *sd_row_factors(const struct sd_checks *checks, unsigned row)
{
    return &checks->by_row[(size_t)row * checks->s];
}
