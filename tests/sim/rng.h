/* rng.h: the seeded randomness that every choice of a simulation comes from (SplitMix64). */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct rng {
    uint64_t state;
};

static inline uint64_t rng_next(struct rng *rng)
{
    uint64_t bits = rng->state += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
}

/* Gives 0 when `bound` is 0. */
static inline unsigned rng_below(struct rng *rng, uint64_t bound)
{
    return bound ? (unsigned)(rng_next(rng) % bound) : 0;
}

static inline unsigned rng_between(struct rng *rng, unsigned least, unsigned most)
{
    return least + rng_below(rng, most - least + 1);
}

/* Never, when `odds` is 0. */
static inline bool rng_one_in(struct rng *rng, unsigned odds)
{
    return odds && rng_below(rng, odds) == 0;
}

static inline void rng_fill(struct rng *rng, void *bytes, size_t length)
{
    uint8_t *next = bytes;
    for (; length >= sizeof(uint64_t); length -= sizeof(uint64_t), next += sizeof(uint64_t)) {
        uint64_t bits = rng_next(rng);
        memcpy(next, &bits, sizeof bits);
    }
    while (length--)
        *next++ = (uint8_t)rng_next(rng);
}

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))
#define RNG_PICK(rng, array) ((array)[rng_below((rng), COUNT_OF(array))])
