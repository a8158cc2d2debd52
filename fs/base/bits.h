/* bits.h: small sets, such as of members or of columns, held as one bit for each element. */
#pragma once
#include <stdbool.h>
#include <stdint.h>

static inline uint64_t bit(unsigned index)
{
    return 1ULL << index;
}

static inline bool has_bit(uint64_t set, unsigned index)
{
    return (set & bit(index)) != 0;
}

static inline unsigned count_bits(uint64_t set)
{
    return (unsigned)__builtin_popcountll(set);
}

/* The set must not be empty. */
static inline unsigned lowest_bit(uint64_t set)
{
    return (unsigned)__builtin_ctzll(set);
}

/* Moves the lowest element out of the set and into `index`. Returns false if the set is empty. */
static inline bool take_lowest_bit(uint64_t *set, unsigned *index)
{
    if (*set == 0)
        return false;
    *index = lowest_bit(*set);
    *set &= *set - 1;
    return true;
}

/* Loops over the elements that `set` has at the start, lowest first. `break` and `continue` work as
 * in any loop, as the outer one here runs once and only declares the copy of the set. */
#define for_each_bit(index, set)                                                                   \
    for (uint64_t index##_left = (set), index##_once = 1; index##_once; index##_once = 0)          \
        for (unsigned(index) = 0; take_lowest_bit(&index##_left, &(index));)
