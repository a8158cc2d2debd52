/* format_test.c: tests encoding against known answers. The parity stored in existing pools depends
 * on these answers, so they must never change. */
#include "tests/codec/reference.h"
#include "tests/codec/stripe.h"

/* Encodes a stripe of one-byte-per-packet sectors in place, and compares it with the answer. */
static void check_small_stripe(struct sd_params params, uint8_t *stripe, const uint8_t *answer,
                               size_t bytes)
{
    uint8_t *sectors[8];
    for (unsigned sector = 0; sector < params.r * params.n; sector++)
        sectors[sector] = stripe + sector * bytes;
    struct sd_code *code = code_new(&params);
    assert_int_equal(sd_encode(code, params.r, sectors, bytes), 0);
    assert_true(reference_is_codeword(&params, params.r, sectors, bytes));
    assert_memory_equal(stripe, answer, params.r * params.n * bytes);
    sd_code_free(code);
}

static void the_example_in_the_manual_encodes_as_shown(void **state)
{
    (void)state;
    uint8_t stripe[] = {0x11, 0x22, 0x44, 0, 0x08, 0, 0, 0};
    static const uint8_t answer[] = {0x11, 0x22, 0x44, 0x77, 0x08, 0x3e, 0x50, 0x66};
    check_small_stripe((struct sd_params){SHAPE(4, 1, 2, 2), .w = 8}, stripe, answer, 1);
}

/* With n = 3 and m = 2, the checks make the row d, d * (1 + x) / x, d / x. For d = 1 modulo M_5,
 * 1 / x = x^4 = 1 + x + x^2 + x^3. The second bit of each packet holds d = x. */
static void ring_packet_k_holds_the_coefficients_of_x_to_the_k(void **state)
{
    (void)state;
    uint8_t stripe[12] = {1, 2, 0, 0};
    static const uint8_t answer[] = {1, 2, 0, 0, 2, 3, 1, 1, 3, 1, 1, 1};
    check_small_stripe((struct sd_params){SHAPE(3, 2, 0, 1), .p = 5}, stripe, answer, 4);
}

/* Encodes a fixed stripe of 3 rows, and returns a hash of all its bytes. */
static uint64_t fingerprint(const struct sd_params *params)
{
    struct sd_code *code = code_new(params);
    struct stripe stripe = stripe_new(params, code, 3, 4088);
    for (size_t sector = 0; sector < stripe.count; sector++)
        for (size_t at = 0; at < stripe.bytes; at++)
            stripe.sectors[sector][at] = (uint8_t)((at * at + 1) * (sector + 3) % 251);
    assert_int_equal(sd_encode(code, stripe.rows, stripe.sectors, stripe.bytes), 0);
    assert_true(reference_is_codeword(params, stripe.rows, stripe.sectors, stripe.bytes));

    uint64_t hash = 0;
    for (size_t sector = 0; sector < stripe.count; sector++)
        for (size_t at = 0; at < stripe.bytes; at++)
            hash = (hash ^ stripe.sectors[sector][at]) * 0x100000001b3;
    stripe_free(&stripe);
    sd_code_free(code);
    return hash;
}

static void pool_stripes_encode_to_their_recorded_bytes(void **state)
{
    (void)state;
    static const struct {
        struct sd_params params;
        uint64_t fingerprint;
    } answers[] = {
        {{SHAPE(6, 1, 2, 42), .w = 8}, 0x3e31f6e9f7f4f6f8},
        {{SHAPE(8, 2, 2, 31), .w = 8}, 0x60842c108185eb0c},
        {{SHAPE(4, 3, 2, 63), .w = 8}, 0xa285b262257b6c3c},
        {{SHAPE(6, 1, 2, 48), .p = 293}, 0x90130d71d926f34c},
        {{SHAPE(8, 2, 2, 36), .p = 293}, 0x903a309547580f7c},
        {{SHAPE(4, 3, 2, 73), .p = 293}, 0x014c685230a369a0},
    };
    for (size_t i = 0; i < COUNT(answers); i++)
        assert_int_equal(fingerprint(&answers[i].params), answers[i].fingerprint);
}

/* In GF(2^w), x^w equals the lower terms of the field's polynomial. So the logarithm of those terms
 * is w only if the field has the expected polynomial. */
static void the_fields_have_their_polynomials(void **state)
{
    (void)state;
    static const uint32_t low_terms[] = {0x3, 0x1d, 0x100b, 0x400007};
    for (unsigned i = 0; i < COUNT(low_terms); i++) {
        struct sd_params params = {SHAPE(2, 1, 0, 1), .w = 4U << i, .coefficients = &low_terms[i]};
        int64_t exponents[2];
        assert_int_equal(sd_matrix_row(&params, 0, exponents), 0);
        assert_int_equal(exponents[1], params.w);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(the_example_in_the_manual_encodes_as_shown),
        cmocka_unit_test(ring_packet_k_holds_the_coefficients_of_x_to_the_k),
        cmocka_unit_test(pool_stripes_encode_to_their_recorded_bytes),
        cmocka_unit_test(the_fields_have_their_polynomials),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
