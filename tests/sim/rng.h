/* rng.h: the seeded randomness that every choice of a simulation comes from (SplitMix64). */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <string.h>

struct dice {
    uint64_t state;
};

static inline uint64_t dice_roll(struct dice *dice)
{
    uint64_t bits = dice->state += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
}

/* Gives 0 when `bound` is 0. */
static inline unsigned dice_below(struct dice *dice, uint64_t bound)
{
    return bound ? (unsigned)(dice_roll(dice) % bound) : 0;
}

static inline unsigned dice_between(struct dice *dice, unsigned least, unsigned most)
{
    return least + dice_below(dice, most - least + 1);
}

/* Never, when `odds` is 0. */
static inline bool dice_one_in(struct dice *dice, unsigned odds)
{
    return odds && dice_below(dice, odds) == 0;
}

static inline void dice_fill(struct dice *dice, void *bytes, size_t length)
{
    uint8_t *next = bytes;
    for (; length >= sizeof(uint64_t); length -= sizeof(uint64_t), next += sizeof(uint64_t)) {
        uint64_t bits = dice_roll(dice);
        memcpy(next, &bits, sizeof bits);
    }
    while (length--)
        *next++ = (uint8_t)dice_roll(dice);
}

#define COUNT_OF(array) (sizeof(array) / sizeof *(array))
#define DICE_PICK(dice, array) ((array)[dice_below((dice), COUNT_OF(array))])
