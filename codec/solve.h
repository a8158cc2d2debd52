/* solve.h: works out which erased sectors the checks determine, and from what.
 *
 * A row's "syndromes" are its m local checks summed over its surviving sectors. Each row is first
 * eliminated on its own. What the global checks still say then is s equations, whose known sides
 * are the "totals": sums over all surviving sectors, corrected by each row's syndromes. An erased
 * sector that is determined at all is a combination of its row's syndromes and the totals. */
#pragma once
#include "codec/checks.h"

/* The local elimination for one set of erased disks. Rows with the same set share it. */
struct sd_row_shape {
    const bool *erased; /* n flags */
    unsigned erased_count;
    unsigned *disks; /* the erased ones, ascending */
    /* Each equation is erased_count factors of erased sectors, then m factors of syndromes. */
    struct sd_element **pivots;  /* for each erased sector, its equation or NULL */
    struct sd_element **globals; /* the s global checks, less all that the pivots remove */
    bool solved;                 /* the local checks determine every erased sector */
};

struct sd_recipe {
    unsigned disk;
    struct sd_element *factors; /* of the m syndromes, then of the s totals */
};

struct sd_row_solution {
    const struct sd_row_shape *shape;
    struct sd_recipe *recipes; /* for the erased sectors that are determined */
    unsigned recipe_count;
    bool needs_totals;
};

struct sd_solution {
    const struct sd_checks *checks;
    unsigned row_count;
    struct sd_row_solution *rows;
    bool needs_totals;
};

/* Both return 0 or -ENOMEM. The result lives in the arena and borrows `erased`. */
int sd_solve_row(const struct sd_checks *checks, const bool *erased, struct sd_arena *arena,
                 struct sd_row_shape *out);
int sd_solve(const struct sd_checks *checks, unsigned rows, const bool *erased,
             struct sd_arena *arena, struct sd_solution *out);

/* The m factors by which a row's syndromes correct a total, before the row's own factor. */
static inline const struct sd_element *sd_correction(const struct sd_row_shape *shape,
                                                     unsigned total)
{
    return shape->globals[total] + shape->erased_count;
}

/* The factor of a surviving sector in a total, correction included, before the row's factor. */
struct sd_element sd_total_factor(const struct sd_checks *checks, const struct sd_row_shape *shape,
                                  unsigned total, unsigned disk);

/* Tells whether the row's last erased sector is simply the XOR of all its others. */
bool sd_last_is_xor(const struct sd_checks *checks, const struct sd_row_solution *row);
