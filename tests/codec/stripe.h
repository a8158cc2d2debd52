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

/* Zeroed memory for free(); running out ends the test program. */
void *test_array(size_t count, size_t item_bytes) __attribute__((returns_nonnull));

struct stripe {
    struct sd_params params;
    const struct sd_code *code;
    unsigned rows, count;
    size_t bytes, memory_bytes;
    uint8_t **sectors;
    uint8_t *memory;   /* the sectors, at odd alignments, with guard bytes between them */
    uint8_t *original; /* the memory as it was encoded */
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

/* The same, and checks that the plan knows exactly what the reference finds determined. */
unsigned stripe_decode_like_reference(struct stripe *stripe);

/* The fewest bytes, or nearly, that a sector of this algebra may have. */
size_t short_sector(const struct sd_params *params);

enum {
    RANDOM_CHECKS = 7
};

/* Draws valid parameters over a small algebra, with coefficients that are seldom SD. */
struct sd_params random_small_code(uint32_t coefficients[RANDOM_CHECKS]);

/* Decodes every pattern of m disks and s sectors. Returns how many lost something. */
unsigned count_failing_patterns(const struct sd_params *params, unsigned *patterns);
