/* search.c: the Monte Carlo search of the paper's section 4, pruned by shortening. */
#include "codec/verify.h"

#include <errno.h>
#include <string.h>

/* SplitMix64, so that a seed gives the same candidates with every C library. */
static uint32_t next_random(uint64_t *state)
{
    uint64_t mixed = *state += 0x9e3779b97f4a7c15;
    mixed = (mixed ^ mixed >> 30) * 0xbf58476d1ce4e5b9;
    mixed = (mixed ^ mixed >> 27) * 0x94d049bb133111eb;
    return (uint32_t)(mixed ^ mixed >> 31);
}

static uint32_t draw_invertible(const struct sd_algebra *algebra, uint64_t *state)
{
    for (;;) {
        uint32_t number = next_random(state) & sd_largest_number(algebra);
        struct sd_element element = sd_from_number(algebra, number);
        if (sd_is_invertible(algebra, &element))
            return number;
    }
}

int sd_search(const struct sd_params *params, uint64_t tries, uint64_t seed,
              const struct sd_progress *progress, struct sd_search_result *out)
{
    uint32_t coefficients[SD_MAX_N + SD_MAX_S];
    for (size_t i = 0; i < SD_MAX_N + SD_MAX_S; i++)
        coefficients[i] = 1;
    struct sd_params candidate = *params;
    candidate.a = 0;
    candidate.coefficients = coefficients;
    struct sd_algebra algebra;
    *out = (struct sd_search_result){0};
    if (sd_params_problem(&candidate) || !sd_algebra_init(&algebra, params->w, params->p))
        return -EINVAL;

    unsigned count = params->m + params->s;
    unsigned fewest = sd_fewest_rows(params);
    for (uint64_t try = 0; try < tries && out->rows < params->r; try++) {
        /* The first stays 1. Dividing all by it only scales columns, so no code is missed. */
        for (unsigned i = 1; i < count; i++)
            coefficients[i] = draw_invertible(&algebra, &seed);

        struct sd_stage stage = {progress, (double)try / (double)tries, 1 / (double)tries};
        struct sd_verdict verdict;
        unsigned rows;
        int error = sd_climb(&candidate, &stage, &rows, &verdict);
        if (error)
            return error;
        unsigned last_tested = rows == params->r ? rows : rows ? rows + 1 : fewest;
        out->tested += last_tested - fewest + 1;
        out->pruned += params->r - last_tested;
        if (rows > out->rows) {
            out->rows = rows;
            memcpy(out->coefficients, coefficients, count * sizeof(*coefficients));
        }
        if (progress)
            progress->report(progress->context, stage.start + stage.length);
    }
    return 0;
}
