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
    /* m + s invertible elements in place of the construction: check k has coefficients[k]^c for
     * sector c. Only sd_verify tells whether such a code is SD. */
    const uint32_t *coefficients;
    /* Lets sd_code_new build the construction with r * n above the order, where it is not SD. */
    bool past_order;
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

#pragma GCC visibility pop
#ifdef __cplusplus
}
#endif
