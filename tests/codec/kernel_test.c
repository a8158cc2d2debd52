/* kernel_test.c: tests that every kernel that the processor supports gives the same bytes, at any
 * length and alignment. */
#include "tests/codec/reference.h"
#include "tests/codec/stripe.h"

#include <errno.h>

enum checks {
    KERNELS_ONLY,
    WITH_REFERENCE /* Also checks the encoded stripe against the reference, which is slow. */
};

/* Encodes a stripe with the portable kernel. Every kernel must then encode to the same bytes, and
 * recover them after losing from 0 to m disks and s more sectors. */
static void compare_with_portable(struct sd_params params, size_t bytes, enum checks checks)
{
    params.kernel = "portable";
    struct sd_code *portable = code_new(&params);
    struct stripe stripe = stripe_new(&params, portable, params.r, bytes);
    if (checks == WITH_REFERENCE)
        assert_true(reference_is_codeword(&params, params.r, stripe.sectors, bytes));

    for (unsigned index = 0; sd_kernel_name(index); index++) {
        params.kernel = sd_kernel_name(index);
        struct sd_code *code = code_new(&params);
        assert_string_equal(sd_code_kernel(code), params.kernel);
        stripe.code = code;
        assert_int_equal(sd_encode(code, params.r, stripe.sectors, bytes), 0);
        assert_memory_equal(stripe.memory, stripe.original, stripe.memory_bytes);
        for (unsigned disks = 0; disks <= params.m; disks++) {
            stripe_pick_erasures(&stripe, disks, params.s);
            assert_int_equal(stripe_lose_and_decode(&stripe), 0);
        }
        sd_code_free(code);
    }
    stripe_free(&stripe);
    sd_code_free(portable);
}

/* Returns a random shape of 2 rows, which has no algebra yet. */
static struct sd_params random_shape(unsigned max_m)
{
    unsigned m = 1 + random_below(max_m);
    unsigned n = m + 1 + random_below(4);
    unsigned s = random_below(3);
    return (struct sd_params){SHAPE(n, m, s, 2)};
}

static struct sd_params random_field_code(unsigned w)
{
    /* A stripe over GF(16) can have at most 15 sectors. */
    struct sd_params params = random_shape(w == 4 ? 3 : 7);
    params.w = w;
    return params;
}

static struct sd_params random_ring_code(unsigned p)
{
    struct sd_params params = random_shape(7);
    params.p = p;
    return params;
}

static void field_kernels_match_gf_complete_at_every_length(void **state)
{
    (void)state;
    static const size_t long_lengths[] = {4088, 4096, 4097, 8191, 8192, 8193, 20001};
    for (size_t bytes = 0; bytes <= 800; bytes++)
        compare_with_portable(random_field_code(bytes % 5 ? 8 : 4), bytes, KERNELS_ONLY);
    for (unsigned round = 0; round < 10; round++) {
        enum checks checks = round == 0 ? WITH_REFERENCE : KERNELS_ONLY;
        for (size_t i = 0; i < COUNT(long_lengths); i++)
            compare_with_portable(random_field_code(8), long_lengths[i], checks);
    }
}

static void wide_fields_take_long_and_unaligned_sectors(void **state)
{
    (void)state;
    for (size_t bytes = 4; bytes < 20000; bytes = 3 * bytes + 4) {
        compare_with_portable((struct sd_params){SHAPE(4, 2, 2, 2), .w = 16}, bytes + 2,
                              WITH_REFERENCE);
        compare_with_portable((struct sd_params){SHAPE(4, 2, 2, 2), .w = 32}, bytes,
                              WITH_REFERENCE);
    }
}

static void ring_kernels_match_the_definition_at_every_packet_size(void **state)
{
    (void)state;
    for (size_t packet = 0; packet <= 70; packet++) {
        compare_with_portable((struct sd_params){SHAPE(3, 1, 1, 1), .p = 3}, 2 * packet,
                              WITH_REFERENCE);
        compare_with_portable(random_ring_code(23), 22 * packet, WITH_REFERENCE);
    }
    for (size_t packet = 1; packet <= 18; packet++) {
        /* A pool's sectors have packets of 14 bytes. */
        enum checks checks = packet == 14 ? WITH_REFERENCE : KERNELS_ONLY;
        compare_with_portable(random_ring_code(293), 292 * packet, checks);
    }
    compare_with_portable((struct sd_params){SHAPE(3, 1, 2, 2), .p = 7}, 6 * 1001, WITH_REFERENCE);
}

static void the_environment_forces_a_kernel(void **state)
{
    (void)state;
    struct sd_params params = {SHAPE(4, 1, 2, 2), .w = 8};
    const char *const settings[][2] = {{"portable", "portable"}, {"", sd_kernel_name(0)}};
    struct sd_code *code;
    for (size_t i = 0; i < COUNT(settings); i++) {
        assert_int_equal(setenv("SDCODE_KERNEL", settings[i][0], 1), 0);
        code = code_new(&params);
        assert_string_equal(sd_code_kernel(code), settings[i][1]);
        sd_code_free(code);
    }
    assert_int_equal(setenv("SDCODE_KERNEL", "abacus", 1), 0);
    assert_int_equal(sd_code_new(&params, &code), -ENOTSUP);
    assert_int_equal(unsetenv("SDCODE_KERNEL"), 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(field_kernels_match_gf_complete_at_every_length),
        cmocka_unit_test(wide_fields_take_long_and_unaligned_sectors),
        cmocka_unit_test(ring_kernels_match_the_definition_at_every_packet_size),
        cmocka_unit_test(the_environment_forces_a_kernel),
    };
    random_start();
    for (unsigned index = 0; sd_kernel_name(index); index++)
        print_message("kernel %s\n", sd_kernel_name(index));
    return cmocka_run_group_tests(tests, NULL, NULL);
}
