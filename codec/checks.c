/* checks.c: the parity-check matrix that a set of parameters describes. */
#include "codec/checks.h"

#include <errno.h>

#define QUOTE(text) #text
#define NUMBER(macro) QUOTE(macro)

/* 2^w - 1 is the product of the first few of these, for every w in use. */
static const uint32_t fermat_primes[] = {3, 5, 17, 257, 65537};
enum {
    FERMAT_PRIME_COUNT = sizeof(fermat_primes) / sizeof(fermat_primes[0])
};

static uint32_t base_number(const struct sd_params *params)
{
    return params->a ? params->a : 2;
}

uint32_t sd_order(const struct sd_params *params)
{
    struct sd_algebra algebra;
    if (!sd_algebra_init(&algebra, params->w, params->p))
        return 0;
    if (!algebra.field)
        return base_number(params) == 2 ? params->p : 0;

    uint32_t order = sd_largest_number(&algebra);
    if (params->a > order)
        return 0;
    struct sd_element a = sd_from_number(&algebra, base_number(params));
    for (unsigned i = 0; i < FERMAT_PRIME_COUNT; i++) {
        struct sd_element power = sd_power(&algebra, a, order / fermat_primes[i]);
        if (order % fermat_primes[i] == 0 && sd_is_one(&power))
            order /= fermat_primes[i];
    }
    return order;
}

static const char *shape_problem(const struct sd_params *params)
{
    if (params->n < 2 || params->n > SD_MAX_N)
        return "n must be from 2 to " NUMBER(SD_MAX_N);
    if (params->m < 1 || params->m >= params->n)
        return "m must be from 1 to n - 1";
    if (params->s > SD_MAX_S)
        return "s must be at most " NUMBER(SD_MAX_S);
    if (params->r < 1 || params->r > SD_MAX_SECTORS / params->n)
        return "r must be at least 1, and r * n at most " NUMBER(SD_MAX_SECTORS);
    if (params->r * (params->n - params->m) < params->s)
        return "r * (n - m) must be at least s, or the stripe cannot hold its parity";
    return NULL;
}

static const char *coefficient_problem(const struct sd_params *params,
                                       const struct sd_algebra *algebra)
{
    if (params->a)
        return "a belongs to the construction and cannot go with coefficients";
    for (unsigned check = 0; check < params->m + params->s; check++) {
        if (params->coefficients[check] > sd_largest_number(algebra))
            return "each coefficient must fit in w bits, or in p - 1 bits for the ring";
        struct sd_element element = sd_from_number(algebra, params->coefficients[check]);
        if (!sd_is_invertible(algebra, &element))
            return "each coefficient must be invertible: not 0, and in the ring coprime to M_p";
    }
    return NULL;
}

const char *sd_params_problem(const struct sd_params *params)
{
    const char *problem = shape_problem(params);
    if (problem)
        return problem;
    if ((params->w == 0) == (params->p == 0))
        return "exactly one of w (a field) and p (the ring) must be given";
    struct sd_algebra algebra;
    if (!sd_algebra_init(&algebra, params->w, params->p))
        return params->w ? "w must be 4, 8, 16 or 32"
                         : "p must be a prime from 3 to " NUMBER(SD_MAX_P);
    if (params->coefficients)
        return coefficient_problem(params, &algebra);
    if (params->s > 2)
        return "the construction ends at s = 2; a larger s needs coefficients";
    if (sd_order(params) == 0)
        return "a must fit in w bits, and is always 2 in the ring";
    return NULL;
}

/* From one disk to the next a check's entry gains base^per_disk, and per row base^per_row. */
struct series {
    uint32_t base;
    uint64_t per_disk, per_row;
};

static struct series series_of(const struct sd_params *params, unsigned check)
{
    uint64_t n = params->n;
    uint64_t m = params->m;
    if (params->coefficients)
        return (struct series){params->coefficients[check], 1, n};
    if (check < m)
        return (struct series){base_number(params), check, 0};
    if (check == m)
        return (struct series){base_number(params), m, m * n};
    return (struct series){base_number(params), sd_order(params) - 1, (m + 1) * n};
}

static void fill_powers(const struct sd_algebra *algebra, struct sd_element ratio,
                        struct sd_element *table, size_t count, size_t stride)
{
    table[0] = SD_ONE;
    for (size_t i = 1; i < count; i++)
        table[i * stride] = sd_product(algebra, &table[(i - 1) * stride], &ratio);
}

int sd_checks_init(struct sd_checks *checks, const struct sd_params *params, struct sd_arena *arena)
{
    *checks = (struct sd_checks){.n = params->n, .m = params->m, .s = params->s, .r = params->r};
    const struct sd_algebra *algebra = &checks->algebra;
    if (sd_params_problem(params) || !sd_algebra_init(&checks->algebra, params->w, params->p))
        return -EINVAL;

    unsigned count = params->m + params->s;
    checks->by_disk = sd_arena_array(arena, (size_t)params->n * count, sizeof(struct sd_element));
    checks->by_row =
        sd_arena_array(arena, (size_t)params->r * params->s, sizeof(struct sd_element));
    if (!checks->by_disk || !checks->by_row)
        return -ENOMEM;

    for (unsigned check = 0; check < count; check++) {
        struct series series = series_of(params, check);
        struct sd_element base = sd_from_number(algebra, series.base);
        fill_powers(algebra, sd_power(algebra, base, series.per_disk), &checks->by_disk[check],
                    params->n, count);
        if (check >= params->m)
            fill_powers(algebra, sd_power(algebra, base, series.per_row),
                        &checks->by_row[check - params->m], params->r, params->s);
    }
    return 0;
}

/* Returns k with 2^k = number, or -1. In a field this is Pohlig and Hellman's method: k is found
 * modulo each prime factor of the order in turn. */
static int64_t logarithm(const struct sd_algebra *algebra, uint32_t number)
{
    struct sd_element element = sd_from_number(algebra, number);
    if (!algebra->field)
        return sd_weight(&element) == 1 ? sd_next_bit(&element, 0) : -1;

    uint32_t order = sd_largest_number(algebra);
    uint64_t k = 0;
    for (uint64_t i = 0, modulus = 1; modulus < order; modulus *= fermat_primes[i++]) {
        uint64_t cofactor = order / fermat_primes[i];
        struct sd_element two = sd_from_number(algebra, 2);
        struct sd_element goal = sd_power(algebra, element, cofactor);
        struct sd_element step = sd_power(algebra, two, cofactor * modulus);
        struct sd_element power = sd_power(algebra, two, cofactor * k);
        for (; power.words[0] != goal.words[0]; k += modulus)
            power = sd_product(algebra, &power, &step);
    }
    return (int64_t)k;
}

int sd_matrix_row(const struct sd_params *params, unsigned index, int64_t *exponents)
{
    struct sd_algebra algebra;
    unsigned local_count = params->m * params->r;
    if (sd_params_problem(params) || index >= local_count + params->s ||
        !sd_algebra_init(&algebra, params->w, params->p))
        return -EINVAL;
    bool local = index < local_count;
    unsigned check = local ? index % params->m : params->m + index - local_count;
    /* The paper prints its second construction's global checks the other way round. */
    if (!local && !params->coefficients && params->m == 2 && params->s == 2)
        check ^= 1;

    struct series series = series_of(params, check);
    int64_t scale = params->coefficients ? logarithm(&algebra, series.base) : 1;
    uint64_t order = sd_order(params);
    if (scale < 0 || order == 0)
        return -EDOM;
    for (unsigned row = 0; row < params->r; row++) {
        for (unsigned disk = 0; disk < params->n; disk++) {
            uint64_t power = (row * series.per_row + disk * series.per_disk) % order;
            *exponents++ =
                local && row != index / params->m ? -1 : (int64_t)(power * (uint64_t)scale % order);
        }
    }
    return 0;
}
