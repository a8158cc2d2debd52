/* sdcode.h: Sector-Disk erasure codes over buffers.
 *
 * A stripe has `rows` rows of n sectors; sector (row i, disk j) is sectors[n * i + j]. Codes and
 * plans never change once made, so any number of threads may share them. Errors are negative
 * errno values. No call keeps a pointer to its arguments. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif
#pragma GCC visibility push(default)

#define SD_MAX_N 1024
#define SD_MAX_S 64
#define SD_MAX_SECTORS 1048576 /* n * r */
#define SD_MAX_P 509

struct sd_code;
struct sd_plan;

struct sd_params {
    unsigned n; /* disks */
    unsigned m; /* disks of parity */
    unsigned s; /* further sectors of parity in a stripe */
    unsigned r; /* rows of a full stripe */
    unsigned w; /* GF(2^w), or 0 for the ring */
    unsigned p; /* the ring modulo 1 + x + ... + x^(p-1), or 0 for a field */

    /* The rest may be left zero. Bit k of an element is its coefficient of x^k. */

    /* The field element that the construction is built on; 0 stands for 2, which is x. */
    uint32_t a;
    /* Lets the construction have r * n above the order, where SD is not promised. */
    bool past_order;
    /* m + s invertible elements in place of the construction: check k has coefficients[k]^c for
     * sector c. Only sd_verify tells whether such a code is SD. */
    const uint32_t *coefficients;
    /* One of sd_kernel_name's; NULL takes $SDCODE_KERNEL if set, or else the fastest. */
    const char *kernel;
};

/* Returns NULL if the parameters describe a parity-check matrix, SD or not. Otherwise returns a
 * static phrase that says what is wrong, and every call that takes them fails with -EINVAL. */
const char *sd_params_problem(const struct sd_params *params);

/* The order of `a`, which is the largest r * n that the construction makes SD. Reads only w, p
 * and a, and returns 0 if they are not valid. */
uint32_t sd_order(const struct sd_params *params);

/* Names the kernels that this processor runs, fastest first, and returns NULL past the last. */
const char *sd_kernel_name(unsigned index);

/* Returns 0, -ENOMEM, -ENOTSUP for a kernel that is not available, or -EINVAL for a shape that
 * the algebra cannot make SD or coefficients that leave the parity undetermined. */
int sd_code_new(const struct sd_params *params, struct sd_code **out);
void sd_code_free(struct sd_code *code);

/* The name of the kernel that a code runs on. */
const char *sd_code_kernel(const struct sd_code *code);

/* Fills in the parity of a stripe shortened to `rows` rows: the last m disks, and the last s
 * other sectors in row order. Sectors may have any alignment and must not overlap. `bytes` is a
 * multiple of 2 for w = 16, of 4 for w = 32 and of p - 1 for the ring.
 * Returns 0, -ENOMEM, or -EINVAL for other `bytes`, for rows outside 1 to r, or for too few rows
 * to hold the parity. A call that fails writes nothing. */
int sd_encode(const struct sd_code *code, unsigned rows, uint8_t *const *sectors, size_t bytes);

/* Plans the recovery of the sectors marked in `erased` (rows * n flags). Succeeds even when some
 * of them cannot be recovered. The code must outlive the plan.
 * Returns 0, -ENOMEM, or -EINVAL for rows outside 1 to r. */
int sd_plan_new(const struct sd_code *code, unsigned rows, const bool *erased,
                struct sd_plan **out);
void sd_plan_free(struct sd_plan *plan);

/* Tells whether a sector is known once the plan has run. */
bool sd_plan_knows(const struct sd_plan *plan, unsigned sector);

/* Writes every erased sector that the plan knows, and changes no other. What erased sectors held
 * does not matter. Buffers and errors are as for sd_encode. */
int sd_decode(const struct sd_plan *plan, uint8_t *const *sectors, size_t bytes);

/* Gives one of the m * r + s rows of the parity-check matrix, in the paper's order: for each of
 * the r * n sectors, k for the entry a^k or -1 for 0.
 * Returns 0, -EINVAL, or -EDOM for a ring coefficient that is no power of x. */
int sd_matrix_row(const struct sd_params *params, unsigned index, int64_t *exponents);

/* Is told now and then which fraction of a long job is done. */
struct sd_progress {
    void (*report)(void *context, double fraction);
    void *context;
};

struct sd_verdict {
    bool is_sd;
    /* Otherwise, m disks and s sectors on other disks that cannot all be recovered; ascending. */
    unsigned disks[SD_MAX_N];
    unsigned sectors[SD_MAX_S];
};

/* The number of ways to lose m disks and s further sectors, for valid parameters. Exact below
 * 2^64 where long double has 64 bits of precision. */
long double sd_pattern_count(const struct sd_params *params);

/* A rough measure of how long sd_verify takes if the code is SD, in field multiplications. */
long double sd_verify_cost(const struct sd_params *params);

/* Decides the SD property over every pattern, however long that takes, and whatever the order.
 * `progress` may be NULL. Returns 0, -EINVAL or -ENOMEM. */
int sd_verify(const struct sd_params *params, const struct sd_progress *progress,
              struct sd_verdict *out);

struct sd_search_result {
    unsigned rows; /* the most rows, up to r, at which a candidate was SD; 0 if none ever was */
    uint32_t coefficients[SD_MAX_N + SD_MAX_S]; /* that candidate's m + s */
    uint64_t tested; /* tests made, each of one candidate at one height */
    uint64_t pruned; /* tests not made, because the candidate had failed with fewer rows */
};

/* Draws up to `tries` sets of coefficients, and stops early at one that is SD with r rows. The
 * result depends only on the arguments. Ignores a and coefficients. `progress` may be NULL.
 * Returns 0, -EINVAL or -ENOMEM. */
int sd_search(const struct sd_params *params, uint64_t tries, uint64_t seed,
              const struct sd_progress *progress, struct sd_search_result *out);

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
