/* stripe.h: stripes of random bytes that tests encode, damage and compare. */
#pragma once
#include "codec/sdcode.h"

#include <setjmp.h>
#include <stdarg.h>
#include <stdlib.h>

#include <cmocka.h>

#define COUNT(array) (sizeof(array) / sizeof((array)[0]))
#define SHAPE(disks, parity, sectors, rows) .n = (disks), .m = (parity), .s = (sectors), .r = (rows)
#define GIVEN(...) .coefficients = ((const uint32_t[]){__VA_ARGS__})

/* Seeds the generator from $SDFS_SEED, or with a fixed number, and prints the seed. */
void random_start(void);
unsigned random_below(unsigned limit);

/* Returns zeroed memory, which the caller frees. Running out of memory ends the test program. */
void *test_array(size_t count, size_t item_bytes) __attribute__((returns_nonnull));

struct stripe {
    struct sd_params params;
    const struct sd_code *code;
    unsigned rows, count;
    size_t bytes, memory_bytes;
    uint8_t **sectors;
    uint8_t *memory;   /* Holds the sectors at random alignments, with guard bytes between them. */
    uint8_t *original; /* Holds a copy of `memory` as it was just after encoding. */
    bool *erased;
};

struct sd_code *code_new(const struct sd_params *params);

/* Encodes random data, and checks that only parity was written. Borrows the code. */
struct stripe stripe_new(const struct sd_params *params, const struct sd_code *code, unsigned rows,
                         size_t bytes);
void stripe_free(struct stripe *stripe);

/* Marks random whole disks and then random further sectors as the only ones erased. */
void stripe_pick_erasures(struct stripe *stripe, unsigned disks, unsigned sectors);

/* Overwrites the erased sectors and decodes. Checks that those the plan knows are back and that
 * no other byte changed, then restores the stripe. Returns how many stayed unknown. */
unsigned stripe_lose_and_decode(struct stripe *stripe);

/* As stripe_lose_and_decode, and also checks that the plan recovers exactly the sectors that the
 * reference finds to be determined. */
unsigned stripe_decode_like_reference(struct stripe *stripe);

/* Returns a very small sector size that the code's algebra allows. */
size_t short_sector(const struct sd_params *params);

enum {
    RANDOM_CHECKS = 7
};

/* Draws valid parameters over a small algebra, with coefficients that are seldom SD. */
struct sd_params random_small_code(uint32_t coefficients[RANDOM_CHECKS]);

/* Decodes every pattern of m disks and s sectors. Returns how many lost something. */
unsigned count_failing_patterns(const struct sd_params *params, unsigned *patterns);
