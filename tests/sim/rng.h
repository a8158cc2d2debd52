/* rng.h: the seeded random number generator (SplitMix64) behind every choice of a simulation.
 *
 * A seed replays only if the numbers are drawn in the same order. C leaves the order of a call's
 * arguments to the compiler, so never draw in two arguments of one call. */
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
    rng->state += 0x9e3779b97f4a7c15;
    uint64_t bits = rng->state;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
}

/* If `bound` is 0, it returns 0 and draws nothing. */
static inline unsigned rng_below(struct rng *rng, uint64_t bound)
{
    if (bound == 0)
        return 0;
    return (unsigned)(rng_next(rng) % bound);
}

/* Both ends are included. */
static inline unsigned rng_between(struct rng *rng, unsigned least, unsigned most)
{
    return least + rng_below(rng, most - least + 1);
}

/* If `odds` is 0, it returns false and draws nothing. */
static inline bool rng_one_in(struct rng *rng, unsigned odds)
{
    if (odds == 0)
        return false;
    return rng_below(rng, odds) == 0;
}

static inline void rng_fill(struct rng *rng, void *bytes, size_t length)
{
    uint8_t *target = bytes;
    size_t done = 0;
    for (; done + sizeof(uint64_t) <= length; done += sizeof(uint64_t)) {
        uint64_t bits = rng_next(rng);
        memcpy(target + done, &bits, sizeof bits);
    }
    for (; done < length; done++)
        target[done] = (uint8_t)rng_next(rng);
}

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))
#define RNG_PICK(rng, array) ((array)[rng_below((rng), COUNT_OF(array))])
