/* verify.h: tests the SD property one height at a time. */
#pragma once
#include "codec/checks.h"

/* Where a run of tests stands in a longer job. */
struct sd_stage {
    const struct sd_progress *progress; /* may be NULL */
    double start, length;               /* as fractions of the job */
};

/* The fewest rows that hold the parity, and so the first height to test. */
unsigned sd_fewest_rows(const struct sd_params *params);

/* Tests each height from the fewest rows up, and stops at the first that is not SD. Sets
 * *sd_rows to the last height that is, or to 0. Returns 0, -EINVAL or -ENOMEM. */
int sd_climb(const struct sd_params *params, const struct sd_stage *stage, unsigned *sd_rows,
             struct sd_verdict *verdict);
