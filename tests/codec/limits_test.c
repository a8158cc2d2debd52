/* limits_test.c: tests the codec with invalid parameters, with allocations that fail, and from
 * several threads at once. */
#include "tests/codec/stripe.h"

#include <errno.h>
#include <pthread.h>
#include <string.h>

/* The linker's --wrap option sends the library's calls to the counted_* functions. The assembler
 * labels are the symbol names that this option requires. */
void *real_malloc(size_t bytes) __asm__("__real_malloc");
void *real_calloc(size_t count, size_t bytes) __asm__("__real_calloc");
void real_free(void *memory) __asm__("__real_free");
void *counted_malloc(size_t bytes) __asm__("__wrap_malloc");
void *counted_calloc(size_t count, size_t bytes) __asm__("__wrap_calloc");
void counted_free(void *memory) __asm__("__wrap_free");

/* The allocation that brings calls_to_failure down to 0 fails. If it starts at 0, none does. */
static _Thread_local long calls_to_failure;
static _Thread_local long live_blocks;

void *counted_malloc(size_t bytes)
{
    calls_to_failure--;
    if (calls_to_failure == 0)
        return NULL;
    void *memory = real_malloc(bytes);
    if (memory)
        live_blocks++;
    return memory;
}

void *counted_calloc(size_t count, size_t bytes)
{
    calls_to_failure--;
    if (calls_to_failure == 0)
        return NULL;
    void *memory = real_calloc(count, bytes);
    if (memory)
        live_blocks++;
    return memory;
}

void counted_free(void *memory)
{
    if (memory)
        live_blocks--;
    real_free(memory);
}

enum {
    DISKS = 6,
    ROWS = 12,
    SECTORS = DISKS * ROWS,
    BYTES = 584
};

static const struct sd_params each_algebra[] = {
    {SHAPE(DISKS, 2, 2, ROWS), .w = 8},
    {SHAPE(DISKS, 2, 2, ROWS), .w = 16},
    {SHAPE(DISKS, 2, 2, ROWS), .w = 32},
    {SHAPE(DISKS, 2, 2, ROWS), .p = 293},
};

/* Encodes a stripe, erases 2 disks and 2 sectors, and decodes it. Returns 0, the first error, or
 * -EIO for wrong bytes. It asserts nothing, because other threads run it too. */
static int round_trip(const struct sd_params *params)
{
    uint8_t stripe[SECTORS][BYTES];
    uint8_t encoded[SECTORS][BYTES];
    uint8_t *sectors[SECTORS];
    bool erased[SECTORS];
    for (unsigned i = 0; i < SECTORS; i++) {
        sectors[i] = stripe[i];
        memset(stripe[i], (int)(i * i), BYTES);
        stripe[i][i] = 1;
        erased[i] = i % DISKS < 2 || i == 3 || i == 22;
    }
    struct sd_code *code;
    struct sd_plan *plan = NULL;
    int error = sd_code_new(params, &code);
    if (!error)
        error = sd_encode(code, ROWS, sectors, BYTES);
    memcpy(encoded, stripe, sizeof(stripe));
    for (unsigned i = 0; i < SECTORS; i++)
        if (erased[i])
            memset(stripe[i], 0xee, BYTES);
    if (!error)
        error = sd_plan_new(code, ROWS, erased, &plan);
    if (!error)
        error = sd_decode(plan, sectors, BYTES);
    sd_plan_free(plan);
    sd_code_free(code);
    if (error)
        return error;
    return memcmp(encoded, stripe, sizeof(stripe)) == 0 ? 0 : -EIO;
}

static int short_search(const struct sd_params *params)
{
    struct sd_params goal = *params;
    struct sd_search_result found;
    goal.r = 2;
    return sd_search(&goal, 1, 1, NULL, &found);
}

/* Runs the job with its first allocation failing, then with its second, and so on until it runs to
 * the end. */
static void fail_each_allocation(int (*job)(const struct sd_params *),
                                 const struct sd_params *params)
{
    long blocks_before = live_blocks;
    for (long call = 1;; call++) {
        calls_to_failure = call;
        int error = job(params);
        bool failed = calls_to_failure <= 0;
        calls_to_failure = 0;
        assert_int_equal(error, failed ? -ENOMEM : 0);
        assert_int_equal(live_blocks, blocks_before);
        /* A job that seems to allocate almost nothing would mean that the wrappers are not
         * in use. */
        assert_true(failed || call > 4);
        if (!failed)
            return;
    }
}

static void a_failed_allocation_is_reported_and_leaks_nothing(void **state)
{
    (void)state;
    for (size_t i = 0; i < COUNT(each_algebra); i++) {
        fail_each_allocation(round_trip, &each_algebra[i]);
        fail_each_allocation(short_search, &each_algebra[i]);
    }
}

static void *make_round_trips(void *context)
{
    int *failures = context;
    for (size_t i = 0; i < 20 * COUNT(each_algebra); i++)
        if (round_trip(&each_algebra[i % COUNT(each_algebra)]) != 0)
            (*failures)++;
    return NULL;
}

static void threads_may_be_the_first_to_use_a_field(void **state)
{
    (void)state;
    pthread_t threads[4];
    int failures[COUNT(threads)] = {0};
    for (size_t i = 0; i < COUNT(threads); i++)
        assert_int_equal(pthread_create(&threads[i], NULL, make_round_trips, &failures[i]), 0);
    for (size_t i = 0; i < COUNT(threads); i++) {
        assert_int_equal(pthread_join(threads[i], NULL), 0);
        assert_int_equal(failures[i], 0);
    }
}

static void parameters_that_describe_no_code_are_refused(void **state)
{
    (void)state;
    const struct sd_params refused[] = {
        {SHAPE(0, 0, 0, 0), .w = 8},
        {SHAPE(4, 0, 2, 4), .w = 8},
        {SHAPE(4, 4, 2, 4), .w = 8},
        {SHAPE(4, 1, 3, 4), .w = 8},
        {SHAPE(4, 3, 2, 1), .w = 8},
        {SHAPE(4, 1, 2, 0), .w = 8},
        {SHAPE(4, 1, 2, 1U << 30), .w = 32},
        {SHAPE(SD_MAX_N + 1, 1, 2, 1), .w = 16},
        {SHAPE(4, 1, SD_MAX_S + 1, 100), .w = 16},
        {SHAPE(4, 1, 2, 2)},
        {SHAPE(4, 1, 2, 2), .w = 7},
        {SHAPE(4, 1, 2, 2), .w = 8, .p = 17},
        {SHAPE(4, 1, 2, 2), .w = 8, .a = 256},
        {SHAPE(2, 1, 0, 1), .p = 2},
        {SHAPE(4, 1, 2, 2), .p = 289},
        {SHAPE(4, 1, 2, 2), .p = 521},
        {SHAPE(4, 1, 2, 2), .p = 17, .a = 3},
        {SHAPE(4, 1, 1, 2), .w = 8, GIVEN(1, 0)},
        {SHAPE(4, 1, 1, 2), .w = 8, GIVEN(1, 256)},
        {SHAPE(4, 1, 1, 2), .w = 8, .a = 3, GIVEN(1, 2)},
        {SHAPE(3, 1, 1, 2), .p = 7, GIVEN(1, 0xb)}, /* x^3 + x + 1 divides M_7 */
    };
    for (size_t i = 0; i < COUNT(refused); i++) {
        struct sd_code *code;
        struct sd_verdict verdict;
        assert_non_null(sd_params_problem(&refused[i]));
        assert_int_equal(sd_code_new(&refused[i], &code), -EINVAL);
        assert_int_equal(sd_verify(&refused[i], NULL, &verdict), -EINVAL);
    }
}

static void one_row_past_the_order_is_refused(void **state)
{
    (void)state;
    static const struct sd_params tallest[] = {{SHAPE(5, 2, 2, 51), .w = 8},
                                               {SHAPE(5, 2, 2, 17), .w = 8, .a = 8},
                                               {SHAPE(255, 1, 2, 257), .w = 16},
                                               {SHAPE(17, 2, 2, 1), .p = 17}};
    for (size_t i = 0; i < COUNT(tallest); i++) {
        struct sd_params params = tallest[i];
        assert_int_equal(sd_order(&params), params.r * params.n);
        struct sd_code *code = code_new(&params);
        sd_code_free(code);
        params.r++;
        assert_int_equal(sd_code_new(&params, &code), -EINVAL);
    }
}

static void heights_and_lengths_that_do_not_fit_write_nothing(void **state)
{
    (void)state;
    for (size_t i = 1; i < COUNT(each_algebra); i++) {
        struct sd_params params = each_algebra[i];
        params.m = DISKS - 1;
        struct sd_code *code = code_new(&params);
        struct stripe stripe = stripe_new(&params, code, ROWS, BYTES);
        stripe.sectors[0][0] ^= 1;
        struct sd_plan *plan;
        assert_int_equal(sd_encode(code, 0, stripe.sectors, BYTES), -EINVAL);
        assert_int_equal(sd_encode(code, 1, stripe.sectors, BYTES), -EINVAL);
        assert_int_equal(sd_encode(code, ROWS + 1, stripe.sectors, BYTES), -EINVAL);
        assert_int_equal(sd_encode(code, ROWS, stripe.sectors, BYTES - 1), -EINVAL);
        assert_int_equal(sd_plan_new(code, 0, stripe.erased, &plan), -EINVAL);
        assert_int_equal(sd_plan_new(code, ROWS + 1, stripe.erased, &plan), -EINVAL);
        stripe.sectors[0][0] ^= 1;
        assert_memory_equal(stripe.memory, stripe.original, stripe.memory_bytes);
        stripe_free(&stripe);
        sd_code_free(code);
    }
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        /* This test must come first, while no field has been set up yet. */
        cmocka_unit_test(threads_may_be_the_first_to_use_a_field),
        cmocka_unit_test(a_failed_allocation_is_reported_and_leaks_nothing),
        cmocka_unit_test(parameters_that_describe_no_code_are_refused),
        cmocka_unit_test(one_row_past_the_order_is_refused),
        cmocka_unit_test(heights_and_lengths_that_do_not_fit_write_nothing),
    };
    random_start();
    return cmocka_run_group_tests(tests, NULL, NULL);
}
