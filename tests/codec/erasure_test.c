/* erasure_test.c: tests decoding on real bytes. A code must recover the loss of any m disks and s
 * more sectors. Beyond that guarantee, it must recover exactly the sectors that the checks
 * determine. */
#include "tests/codec/reference.h"
#include "tests/codec/stripe.h"

#include <string.h>

enum {
    POOL_BYTES = 4088,
    POOL_P = 293,
    POOL_MAX_N = 32,
    POOL_MAX_M = 3
};

/* M_7, M_17, M_23, M_31 and M_127 are reducible. 8 has order 85 in GF(256). */
static const struct sd_params small_codes[] = {
    {SHAPE(5, 1, 2, 3), .w = 4},
    {SHAPE(3, 2, 2, 5), .w = 4},
    {SHAPE(6, 2, 2, 3), .w = 8},
    {SHAPE(6, 3, 2, 3), .w = 8, .a = 8},
    {SHAPE(7, 4, 2, 3), .w = 8},
    {SHAPE(8, 6, 2, 2), .w = 8},
    {SHAPE(5, 2, 1, 4), .w = 8},
    {SHAPE(5, 2, 0, 4), .w = 8},
    {SHAPE(5, 2, 2, 3), .w = 16},
    {SHAPE(5, 3, 2, 3), .w = 16, .a = 40000},
    {SHAPE(4, 1, 2, 3), .w = 32},
    {SHAPE(5, 3, 2, 3), .w = 32, .a = 0xfeedbeef},
    {SHAPE(3, 1, 2, 1), .p = 3},
    {SHAPE(3, 1, 2, 2), .p = 7},
    {SHAPE(4, 2, 2, 4), .p = 17},
    {SHAPE(7, 4, 2, 3), .p = 23},
    {SHAPE(5, 3, 1, 3), .p = 31},
    {SHAPE(5, 2, 0, 3), .p = 31},
    {SHAPE(4, 3, 2, 4), .p = 127},
    {SHAPE(5, 2, 2, 2), .p = POOL_P},
    {SHAPE(3, 1, 2, 2), .p = SD_MAX_P},
    {SHAPE(4, 1, 3, 3), .w = 16, GIVEN(1, 2, 4, 8)},
    {SHAPE(4, 2, 5, 4), .w = 32, GIVEN(3, 77, 1234567, 99991, 31337, 0xabcdef01, 424242)},
    {SHAPE(4, 1, 3, 2), .p = 101, GIVEN(7, 19, 0xdeadbeef, 1000)},
};

/* A pool uses either the field GF(256) or the ring of polynomials modulo M_293. */
enum algebra {
    ALGEBRA_FIELD,
    ALGEBRA_RING,
    ALGEBRAS
};

/* Returns the tallest code that a pool can have with n disks and parity m. */
static struct sd_params pool_code(unsigned n, unsigned m, enum algebra algebra)
{
    if (algebra == ALGEBRA_RING)
        return (struct sd_params){SHAPE(n, m, 2, POOL_P / n), .p = POOL_P};
    return (struct sd_params){SHAPE(n, m, 2, 255 / n), .w = 8};
}

/* Returns the height of the shortest stripe that has room for the s global parity sectors. */
static unsigned fewest_rows(const struct sd_params *params)
{
    return params->s ? (params->s - 1) / (params->n - params->m) + 1 : 1;
}

static void encoding_satisfies_the_checks_at_every_height(void **state)
{
    (void)state;
    for (const struct sd_params *params = small_codes; params < small_codes + COUNT(small_codes);
         params++) {
        struct sd_code *code = code_new(params);
        for (unsigned rows = fewest_rows(params); rows <= params->r; rows++) {
            struct stripe stripe = stripe_new(params, code, rows, 3 * short_sector(params));
            assert_true(reference_is_codeword(params, rows, stripe.sectors, stripe.bytes));
            stripe.sectors[0][0] ^= 1;
            assert_false(reference_is_codeword(params, rows, stripe.sectors, stripe.bytes));
            stripe_free(&stripe);
        }
        sd_code_free(code);
    }
}

static void small_codes_recover_every_guaranteed_pattern(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT(small_codes); i++) {
        unsigned patterns;
        assert_int_equal(count_failing_patterns(&small_codes[i], &patterns), 0);
        assert_true(patterns > 0);
    }
}

static void check_pool_stripe(const struct sd_params *params, const struct sd_code *code,
                              unsigned rows, size_t bytes, unsigned tries)
{
    struct stripe stripe = stripe_new(params, code, rows, bytes);
    for (unsigned try = 0; try < tries; try++) {
        stripe_pick_erasures(&stripe, params->m, params->s);
        assert_int_equal(stripe_lose_and_decode(&stripe), 0);
    }
    stripe_free(&stripe);
}

static void check_every_height(struct sd_params params)
{
    struct sd_code *code = code_new(&params);
    check_pool_stripe(&params, code, params.r, POOL_BYTES, 8);
    for (unsigned rows = fewest_rows(&params); rows < params.r; rows++) {
        /* Most heights get short sectors, to keep the test fast. */
        size_t bytes = rows <= 3 ? POOL_BYTES : POOL_P - 1;
        check_pool_stripe(&params, code, rows, bytes, 1);
    }
    sd_code_free(code);
}

static void every_pool_shape_recovers_at_every_height(void **state)
{
    (void)state;
    for (unsigned m = 1; m <= POOL_MAX_M; m++)
        for (enum algebra algebra = 0; algebra < ALGEBRAS; algebra++)
            for (unsigned n = m + 1; n <= POOL_MAX_N; n++)
                check_every_height(pool_code(n, m, algebra));
}

/* Encodes a stripe of 4 rows, and decodes each row alone with a code that has no global checks. */
static void check_rows_decode_alone(struct sd_params params)
{
    struct sd_code *code = code_new(&params);
    struct stripe stripe = stripe_new(&params, code, 4, POOL_BYTES);
    params.s = 0;
    params.r = 1;
    struct sd_code *row_code = code_new(&params);

    struct stripe row = stripe;
    row.code = row_code;
    row.rows = 1;
    row.count = params.n;
    for (unsigned first = 0; first < stripe.count; first += params.n) {
        row.sectors = stripe.sectors + first;
        stripe_pick_erasures(&row, 1 + random_below(params.m), 0);
        assert_int_equal(stripe_lose_and_decode(&row), 0);
    }
    stripe_free(&stripe);
    sd_code_free(row_code);
    sd_code_free(code);
}

static void a_one_row_code_solves_the_rows_of_a_taller_one(void **state)
{
    (void)state;
    for (unsigned m = 1; m <= POOL_MAX_M; m++)
        for (enum algebra algebra = 0; algebra < ALGEBRAS; algebra++)
            check_rows_decode_alone(pool_code(7, m, algebra));
}

/* Decodes random patterns, many of them beyond the guarantee, and checks each against the
 * reference. Returns how many were recovered only in part. */
static unsigned compare_with_reference(const struct sd_params *params, const struct sd_code *code,
                                       unsigned tries)
{
    unsigned partial = 0;
    struct stripe stripe = stripe_new(params, code, params->r, short_sector(params));
    for (unsigned try = 0; try < tries; try++) {
        unsigned disks = random_below(params->m + 2);
        unsigned spare = disks < params->m ? (params->m - disks) * params->r : 0;
        stripe_pick_erasures(&stripe, disks, random_below(spare + params->s + 4));
        unsigned unknown = stripe_decode_like_reference(&stripe);
        unsigned erased = 0;
        for (unsigned sector = 0; sector < stripe.count; sector++)
            erased += stripe.erased[sector];
        if (unknown > 0 && unknown < erased)
            partial++;
    }
    stripe_free(&stripe);
    return partial;
}

static void beyond_the_guarantee_the_decoder_recovers_what_the_checks_determine(void **state)
{
    (void)state;
    unsigned partial = 0;
    for (const struct sd_params *params = small_codes; params < small_codes + COUNT(small_codes);
         params++) {
        struct sd_code *code = code_new(params);
        partial += compare_with_reference(params, code, params->p > 100 ? 10 : 200);
        sd_code_free(code);
    }
    assert_true(partial > 100);
}

/* Small algebras make singular rows and columns of zero divisors common. */
static void arbitrary_coefficients_recover_what_the_checks_determine(void **state)
{
    (void)state;
    for (unsigned made = 0; made < 300;) {
        uint32_t coefficients[RANDOM_CHECKS];
        struct sd_params params = random_small_code(coefficients);
        struct sd_code *code;
        if (sd_code_new(&params, &code))
            continue;
        compare_with_reference(&params, code, 20);
        sd_code_free(code);
        made++;
    }
}

static void a_stripe_lost_whole_stays_untouched(void **state)
{
    (void)state;
    for (enum algebra algebra = 0; algebra < ALGEBRAS; algebra++) {
        struct sd_params params = pool_code(POOL_MAX_N, POOL_MAX_M, algebra);
        struct sd_code *code = code_new(&params);
        struct stripe stripe = stripe_new(&params, code, params.r, POOL_BYTES);
        stripe_pick_erasures(&stripe, params.n, 0);
        assert_int_equal(stripe_lose_and_decode(&stripe), stripe.count);
        /* Only the first row now has few enough erasures to be recovered. */
        memset(stripe.erased + params.m, false, (params.n - params.m) * sizeof(bool));
        assert_int_equal(stripe_lose_and_decode(&stripe), stripe.count - params.n);
        stripe_free(&stripe);
        sd_code_free(code);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(encoding_satisfies_the_checks_at_every_height),
        cmocka_unit_test(small_codes_recover_every_guaranteed_pattern),
        cmocka_unit_test(every_pool_shape_recovers_at_every_height),
        cmocka_unit_test(a_one_row_code_solves_the_rows_of_a_taller_one),
        cmocka_unit_test(beyond_the_guarantee_the_decoder_recovers_what_the_checks_determine),
        cmocka_unit_test(arbitrary_coefficients_recover_what_the_checks_determine),
        cmocka_unit_test(a_stripe_lost_whole_stays_untouched),
    };
    random_start();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
