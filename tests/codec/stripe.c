/* stripe.c: stripes of random bytes that tests encode, damage and compare. */
#include "tests/codec/stripe.h"

#include "tests/codec/reference.h"

#include <string.h>

enum {
    GUARD_BYTES = 8,
    ALIGNMENTS = 64
};

static unsigned short random_state[3];

void random_start(void)
{
    const char *text = getenv("SDFS_SEED");
    unsigned long seed = text ? strtoul(text, NULL, 0) : 1;
    print_message("SDFS_SEED=%lu\n", seed);
    random_state[1] = (unsigned short)seed;
    random_state[2] = (unsigned short)(seed >> 16);
}

unsigned random_below(unsigned limit)
{
    return (unsigned)(erand48(random_state) * limit);
}

static void fill_randomly(uint8_t *bytes, size_t count)
{
    uint64_t state = random_below(UINT32_MAX);
    for (size_t i = 0; i < count; i++) {
        state = state * 6364136223846793005U + 1;
        bytes[i] = (uint8_t)(state >> 56);
    }
}

void *test_array(size_t count, size_t item_bytes)
{
    void *array = calloc(count ? count : 1, item_bytes);
    if (!array)
        abort();
    return array;
}

struct sd_code *code_new(const struct sd_params *params)
{
    struct sd_code *code = NULL;
    assert_int_equal(sd_code_new(params, &code), 0);
    return code;
}

static uint8_t *original_of(const struct stripe *stripe, unsigned sector)
{
    return stripe->original + (stripe->sectors[sector] - stripe->memory);
}

static void assert_unchanged(const struct stripe *stripe)
{
    assert_true(memcmp(stripe->memory, stripe->original, stripe->memory_bytes) == 0);
}

/* The parity is all of the last m disks, and the last s sectors of the other disks. */
static bool is_parity(const struct stripe *stripe, unsigned sector)
{
    const struct sd_params *params = &stripe->params;
    unsigned data_disks = params->n - params->m;
    unsigned row = sector / params->n;
    unsigned disk = sector % params->n;
    return disk >= data_disks || row * data_disks + disk >= stripe->rows * data_disks - params->s;
}

struct stripe stripe_new(const struct sd_params *params, const struct sd_code *code, unsigned rows,
                         size_t bytes)
{
    size_t stride = bytes + GUARD_BYTES + ALIGNMENTS;
    struct stripe stripe = {
        .params = *params, .code = code, .rows = rows, .count = rows * params->n, .bytes = bytes};
    stripe.memory_bytes = stripe.count * stride;
    stripe.memory = test_array(stripe.memory_bytes, 1);
    stripe.original = test_array(stripe.memory_bytes, 1);
    stripe.sectors = test_array(stripe.count, sizeof(uint8_t *));
    stripe.erased = test_array(stripe.count, sizeof(bool));
    for (unsigned sector = 0; sector < stripe.count; sector++)
        stripe.sectors[sector] = stripe.memory + sector * stride + random_below(ALIGNMENTS);
    fill_randomly(stripe.memory, stripe.memory_bytes);
    memcpy(stripe.original, stripe.memory, stripe.memory_bytes);

    /* Only the parity is copied to the original, so a write to any other byte shows. */
    assert_int_equal(sd_encode(code, rows, stripe.sectors, bytes), 0);
    for (unsigned sector = 0; sector < stripe.count; sector++)
        if (is_parity(&stripe, sector))
            memcpy(original_of(&stripe, sector), stripe.sectors[sector], bytes);
    assert_unchanged(&stripe);
    return stripe;
}

void stripe_free(struct stripe *stripe)
{
    free(stripe->memory);
    free(stripe->original);
    free(stripe->sectors);
    free(stripe->erased);
}

static void mark_disk(struct stripe *stripe, unsigned disk, bool erased)
{
    for (unsigned sector = disk; sector < stripe->count; sector += stripe->params.n)
        stripe->erased[sector] = erased;
}

static unsigned pick_survivor(const struct stripe *stripe, unsigned limit)
{
    unsigned sector = random_below(limit);
    while (stripe->erased[sector])
        sector = random_below(limit);
    return sector;
}

void stripe_pick_erasures(struct stripe *stripe, unsigned disks, unsigned sectors)
{
    memset(stripe->erased, 0, stripe->count * sizeof(bool));
    for (unsigned i = 0; i < disks; i++)
        mark_disk(stripe, pick_survivor(stripe, stripe->params.n), true);
    for (unsigned i = 0; i < sectors && disks * stripe->rows + i < stripe->count; i++)
        stripe->erased[pick_survivor(stripe, stripe->count)] = true;
}

static void invert(uint8_t *bytes, size_t count)
{
    for (size_t i = 0; i < count; i++)
        bytes[i] = (uint8_t)~bytes[i];
}

static struct sd_plan *plan_new(const struct stripe *stripe)
{
    struct sd_plan *plan = NULL;
    assert_int_equal(sd_plan_new(stripe->code, stripe->rows, stripe->erased, &plan), 0);
    return plan;
}

/* A sector that the plan cannot recover is inverted before decoding and again afterwards. It then
 * matches the original only if the decoder left it alone. */
static unsigned lose_and_decode(struct stripe *stripe, const struct sd_plan *plan)
{
    for (unsigned sector = 0; sector < stripe->count; sector++) {
        if (!sd_plan_knows(plan, sector))
            invert(stripe->sectors[sector], stripe->bytes);
        else if (stripe->erased[sector])
            fill_randomly(stripe->sectors[sector], stripe->bytes);
    }
    assert_int_equal(sd_decode(plan, stripe->sectors, stripe->bytes), 0);

    unsigned unknown = 0;
    for (unsigned sector = 0; sector < stripe->count; sector++) {
        if (!sd_plan_knows(plan, sector)) {
            invert(stripe->sectors[sector], stripe->bytes);
            unknown++;
        }
    }
    assert_unchanged(stripe);
    return unknown;
}

unsigned stripe_lose_and_decode(struct stripe *stripe)
{
    struct sd_plan *plan = plan_new(stripe);
    unsigned unknown = lose_and_decode(stripe, plan);
    sd_plan_free(plan);
    return unknown;
}

unsigned stripe_decode_like_reference(struct stripe *stripe)
{
    bool *known = test_array(stripe->count, sizeof(bool));
    reference_known(&stripe->params, stripe->rows, stripe->erased, known);
    struct sd_plan *plan = plan_new(stripe);
    for (unsigned sector = 0; sector < stripe->count; sector++)
        assert_int_equal(sd_plan_knows(plan, sector), known[sector]);
    unsigned unknown = lose_and_decode(stripe, plan);
    sd_plan_free(plan);
    free(known);
    return unknown;
}

/* Decodes every way to erase `left` more sectors, numbered `from` or higher. Adds the number of
 * ways to `patterns`, and returns how many of them lost something. */
static unsigned try_sectors(struct stripe *stripe, unsigned from, unsigned left, unsigned *patterns)
{
    if (left == 0) {
        (*patterns)++;
        return stripe_lose_and_decode(stripe) > 0 ? 1 : 0;
    }
    unsigned failures = 0;
    for (unsigned sector = from; sector < stripe->count; sector++) {
        if (stripe->erased[sector])
            continue;
        stripe->erased[sector] = true;
        failures += try_sectors(stripe, sector + 1, left - 1, patterns);
        stripe->erased[sector] = false;
    }
    return failures;
}

/* As try_sectors, for every way to erase `left` more disks and then s sectors. */
static unsigned try_disks(struct stripe *stripe, unsigned from, unsigned left, unsigned *patterns)
{
    if (left == 0)
        return try_sectors(stripe, 0, stripe->params.s, patterns);
    unsigned failures = 0;
    for (unsigned disk = from; disk < stripe->params.n; disk++) {
        mark_disk(stripe, disk, true);
        failures += try_disks(stripe, disk + 1, left - 1, patterns);
        mark_disk(stripe, disk, false);
    }
    return failures;
}

size_t short_sector(const struct sd_params *params)
{
    return params->p ? params->p - 1 : 12;
}

struct sd_params random_small_code(uint32_t coefficients[RANDOM_CHECKS])
{
    static const struct sd_params algebras[] = {{.w = 4}, {.w = 8}, {.p = 7}, {.p = 17}, {.p = 31}};
    struct sd_params params = algebras[random_below(COUNT(algebras))];
    params.coefficients = coefficients;
    do {
        params.n = 3 + random_below(4);
        params.m = 1 + random_below(3);
        params.s = random_below(5);
        params.r = 1 + random_below(4);
        for (size_t i = 0; i < RANDOM_CHECKS; i++)
            coefficients[i] = random_below(1U << (params.p ? params.p - 1 : params.w));
    } while (sd_params_problem(&params));
    return params;
}

unsigned count_failing_patterns(const struct sd_params *params, unsigned *patterns)
{
    struct sd_code *code = code_new(params);
    struct stripe stripe = stripe_new(params, code, params->r, short_sector(params));
    *patterns = 0;
    unsigned failures = try_disks(&stripe, 0, params->m, patterns);
    stripe_free(&stripe);
    sd_code_free(code);
    return failures;
}
