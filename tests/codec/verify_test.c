/* verify_test.c: tests the verifier and the search, by comparing their verdicts with the result of
 * decoding every erasure pattern. */
#include "tests/codec/reference.h"
#include "tests/codec/stripe.h"

/* Returns whether the verifier calls the code SD. If it does not, the reference must confirm the
 * counterexample. */
static bool verify(const struct sd_params *params)
{
    struct sd_verdict verdict;
    assert_int_equal(sd_verify(params, NULL, &verdict), 0);
    if (!verdict.is_sd)
        assert_true(reference_is_counterexample(params, &verdict));
    return verdict.is_sd;
}

static void the_construction_is_sd_up_to_the_order_and_no_further(void **state)
{
    (void)state;
    static const struct {
        unsigned n, m, r, w, p, patterns, failures;
    } counts[] = {
        {5, 1, 3, 4, 0, 330, 0},     {3, 1, 5, 4, 0, 135, 0},      {5, 2, 3, 4, 0, 360, 0},
        {3, 2, 5, 4, 0, 30, 0},      {5, 3, 3, 4, 0, 150, 0},      {2, 1, 7, 4, 0, 42, 0},
        {4, 1, 4, 0, 17, 264, 0},    {4, 2, 4, 0, 17, 168, 0},     {3, 1, 2, 0, 7, 18, 0},
        {6, 3, 5, 0, 31, 2100, 0},   {4, 1, 4, 4, 0, 264, 2},      {5, 1, 4, 4, 0, 600, 20},
        {4, 2, 4, 4, 0, 168, 1},     {5, 2, 4, 4, 0, 660, 30},     {4, 1, 5, 0, 17, 420, 6},
        {5, 2, 51, 8, 0, 116280, 0}, {5, 2, 52, 8, 0, 120900, 30},
    };
    for (size_t i = 0; i < COUNT(counts); i++) {
        struct sd_params params = {SHAPE(counts[i].n, counts[i].m, 2, counts[i].r),
                                   .w = counts[i].w, .p = counts[i].p, .past_order = true};
        assert_true(sd_pattern_count(&params) == counts[i].patterns);
        assert_int_equal(verify(&params), counts[i].failures == 0);
        /* The GF(256) codes have too many patterns to decode them all. */
        if (params.w == 8)
            continue;
        unsigned patterns;
        assert_int_equal(count_failing_patterns(&params, &patterns), counts[i].failures);
        assert_int_equal(patterns, counts[i].patterns);
    }
}

/* The paper proves the construction only for m = 1 and m = 2. */
static void every_pool_shape_with_three_parity_disks_is_sd(void **state)
{
    (void)state;
    for (unsigned n = 4; n <= 32; n++)
        assert_true(verify(&(struct sd_params){SHAPE(n, 3, 2, 255 / n), .w = 8}));
    for (unsigned n = 4; n <= 8; n++)
        assert_true(verify(&(struct sd_params){SHAPE(n, 3, 2, 293 / n), .p = 293}));
}

static void the_verdict_agrees_with_decoding_every_pattern(void **state)
{
    (void)state;
    unsigned sd_codes = 0;
    unsigned other_codes = 0;
    while (other_codes < 300 || sd_codes < 300) {
        uint32_t coefficients[RANDOM_CHECKS];
        struct sd_params params = random_small_code(coefficients);
        if (sd_pattern_count(&params) > 500)
            continue;
        struct sd_code *code;
        unsigned patterns;
        bool is_sd = false;
        if (sd_code_new(&params, &code) == 0)
            is_sd = count_failing_patterns(&params, &patterns) == 0;
        assert_int_equal(verify(&params), is_sd);
        if (is_sd)
            sd_codes++;
        else
            other_codes++;
        sd_code_free(code);
    }
}

/* The two local checks agree on disks 0 and 3, as 6 has order 3. One row is SD all the same,
 * because it always has the global check to itself. */
static void singular_local_checks_fail_only_with_a_row_to_spare(void **state)
{
    (void)state;
    struct sd_params params = {SHAPE(4, 2, 1, 1), .w = 4, GIVEN(1, 6, 2)};
    unsigned patterns;
    assert_int_equal(count_failing_patterns(&params, &patterns), 0);
    assert_true(verify(&params));
    params.r = 2;
    assert_false(verify(&params));
}

static void the_search_finds_codes_with_three_sectors(void **state)
{
    (void)state;
    static const struct sd_params goals[] = {
        {SHAPE(4, 1, 3, 12), .w = 8}, {SHAPE(5, 2, 3, 20), .w = 8}, {SHAPE(4, 1, 3, 12), .p = 17}};
    for (size_t i = 0; i < COUNT(goals); i++) {
        struct sd_params params = goals[i];
        struct sd_search_result found;
        assert_int_equal(sd_search(&params, 200, 5, NULL, &found), 0);
        assert_in_range(found.rows, 2, params.r - 1);
        unsigned heights = params.r - (params.s - 1) / (params.n - params.m);
        assert_int_equal(found.tested + found.pruned, 200 * heights);
        assert_in_range(found.tested, 200, found.pruned);

        params.coefficients = found.coefficients;
        params.r = found.rows;
        unsigned patterns;
        assert_int_equal(count_failing_patterns(&params, &patterns), 0);
        assert_true(verify(&params));
        params.r++;
        assert_false(verify(&params));
    }
}

static void record_progress(void *context, double fraction)
{
    double *latest = context;
    assert_true(fraction >= *latest && fraction <= 1);
    *latest = fraction;
}

static void progress_never_falls_and_ends_near_one(void **state)
{
    (void)state;
    double latest = 0;
    struct sd_verdict verdict;
    assert_int_equal(sd_verify(&(struct sd_params){SHAPE(20, 2, 2, 30), .w = 16},
                               &(struct sd_progress){record_progress, &latest}, &verdict),
                     0);
    assert_true(latest > 0.9);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_construction_is_sd_up_to_the_order_and_no_further),
        cmocka_unit_test(every_pool_shape_with_three_parity_disks_is_sd),
        cmocka_unit_test(the_verdict_agrees_with_decoding_every_pattern),
        cmocka_unit_test(singular_local_checks_fail_only_with_a_row_to_spare),
        cmocka_unit_test(the_search_finds_codes_with_three_sectors),
        cmocka_unit_test(progress_never_falls_and_ends_near_one),
    };
    random_start();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
