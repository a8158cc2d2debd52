/* ring_program.h: the form of a ring program, shared by its compiler and its interpreter. */
#pragma once
#include "codec/program.h"

/* Slots name buffers: the n sectors of a row, then its m syndromes, then the s totals. */
struct sd_ring_term {
    uint16_t slot;
    uint16_t exponent;
};

/* target = (the sum of x^exponent * slot over the terms) / (the product of 1 + x^divisor) */
struct sd_ring_sum {
    unsigned target;
    unsigned term_count, divisor_count;
    struct sd_ring_term *terms;
    uint16_t *divisors;
    bool is_even; /* the packets of the sum are known to XOR to zero */
};

struct sd_ring_visit {
    unsigned row;
    unsigned sum_count;
    struct sd_ring_sum *sums;
};

struct sd_ring_program {
    const struct sd_checks *checks;
    bool needs_totals;
    unsigned most_terms; /* of one sum */
    unsigned visit_count;
    struct sd_ring_visit *visits;
};
