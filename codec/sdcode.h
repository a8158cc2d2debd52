/* sdcode.h: Sector-Disk erasure codes over buffers.
 *
 * A stripe has `rows` rows of n sectors; sector (row i, disk j) is sectors[n * i + j]. Codes and
 * plans never change once made, so any number of threads may share them. Errors are negative
 * errno values. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

struct sd_code;
struct sd_plan;

struct sd_params {
    unsigned n; /* disks */
    unsigned m; /* disks of parity */
    unsigned s; /* further sectors of parity in a stripe */
    unsigned r; /* rows of a full stripe */
    unsigned w; /* GF(2^w), or 0 for the ring */
    unsigned p; /* the ring modulo 1 + x + ... + x^(p-1), or 0 for a field */
};

/* Returns 0, -EINVAL for a shape that the algebra cannot make SD, or -ENOMEM. */
int sd_code_new(const struct sd_params *params, struct sd_code **out);
void sd_code_free(struct sd_code *code);

/* Fills in the parity of a stripe shortened to `rows` rows: the last m disks, and the last s
 * other sectors in row order. */
int sd_encode(const struct sd_code *code, unsigned rows, uint8_t *const *sectors, size_t bytes);

/* Plans the recovery of the sectors marked in `erased` (rows * n flags). Succeeds even when some
 * of them cannot be recovered. The code must outlive the plan. */
int sd_plan_new(const struct sd_code *code, unsigned rows, const bool *erased,
                struct sd_plan **out);
void sd_plan_free(struct sd_plan *plan);

/* Tells whether a sector is known once the plan has run. */
bool sd_plan_knows(const struct sd_plan *plan, unsigned sector);

/* Writes every erased sector that the plan knows, and changes no other. */
int sd_decode(const struct sd_plan *plan, uint8_t *const *sectors, size_t bytes);
