/* algebra.h: single elements of a field or of the ring, behind one interface.
 *
 * M_p has no repeated factor, so the ring is a product of fields, its "components". An element
 * may be zero in some of them and invertible in the rest. A field has one component. */
#pragma once
#include "codec/sdcode.h"

enum {
    SD_ELEMENT_WORDS = (SD_MAX_P + 63) / 64
};

/* Bit k is the coefficient of x^k. A ring element has p bits, and so two spellings, each the
 * complement of the other. The one with fewer ones is kept: a power of x is then a single bit. */
struct sd_element {
    uint64_t words[SD_ELEMENT_WORDS];
};

#define SD_ZERO ((struct sd_element){{0}})
#define SD_ONE ((struct sd_element){{1}})

struct sd_algebra {
    struct sd_field *field; /* NULL for the ring */
    unsigned w;
    unsigned p;
    unsigned component_bits; /* each component is GF(2^component_bits) */
};

/* Returns false unless exactly one of w and p is set, to a supported value. */
bool sd_algebra_init(struct sd_algebra *algebra, unsigned w, unsigned p);

/* The largest number that stands for an element. */
uint32_t sd_largest_number(const struct sd_algebra *algebra);
struct sd_element sd_from_number(const struct sd_algebra *algebra, uint32_t number);

/* Returns x^exponent of the ring, for an exponent below p. */
struct sd_element sd_monomial(unsigned exponent);

/* Returns the lowest set bit at or above `from`, or -1. */
int sd_next_bit(const struct sd_element *a, unsigned from);
unsigned sd_weight(const struct sd_element *a);
bool sd_is_zero(const struct sd_element *a);
bool sd_is_one(const struct sd_element *a);

/* *sum += a * b */
void sd_add_product(const struct sd_algebra *algebra, struct sd_element *sum,
                    const struct sd_element *a, const struct sd_element *b);
struct sd_element sd_product(const struct sd_algebra *algebra, const struct sd_element *a,
                             const struct sd_element *b);
struct sd_element sd_power(const struct sd_algebra *algebra, struct sd_element base,
                           uint64_t exponent);

/* Inverts each component that is not zero, and leaves the others zero. */
struct sd_element sd_inverse(const struct sd_algebra *algebra, const struct sd_element *a);

/* Returns 1 in each component where `a` is zero, and 0 in the others: zero if `a` is invertible. */
struct sd_element sd_gaps(const struct sd_algebra *algebra, const struct sd_element *a);
bool sd_is_invertible(const struct sd_algebra *algebra, const struct sd_element *a);

/* target[i] += factor * source[i]. `factor` is a copy, so it may come from `target`. */
void sd_add_multiple(const struct sd_algebra *algebra, struct sd_element *target,
                     struct sd_element factor, const struct sd_element *source, size_t count);
struct sd_element sd_dot(const struct sd_algebra *algebra, const struct sd_element *a,
                         const struct sd_element *b, size_t count);
bool sd_all_zero(const struct sd_element *elements, size_t count);
