/* algebra.c: single elements of a field or of the ring, behind one interface. */
#include "codec/algebra.h"

#include "codec/field.h"

static bool is_odd_prime(unsigned p)
{
    for (unsigned divisor = 2; divisor * divisor <= p; divisor++)
        if (p % divisor == 0)
            return false;
    return p > 2;
}

bool sd_algebra_init(struct sd_algebra *algebra, unsigned w, unsigned p)
{
    *algebra = (struct sd_algebra){.w = w, .p = p, .component_bits = w};
    if (p == 0) {
        algebra->field = sd_field_get(w);
        return algebra->field != NULL;
    }
    if (w != 0 || p > SD_MAX_P || !is_odd_prime(p))
        return false;
    /* The factors of M_p have the degree of the order of 2 modulo p. */
    algebra->component_bits = 1;
    for (unsigned power = 2; power != 1; power = power * 2 % p)
        algebra->component_bits++;
    return true;
}

int sd_next_bit(const struct sd_element *a, unsigned from)
{
    for (; from < 64 * SD_ELEMENT_WORDS; from += 64 - from % 64) {
        uint64_t rest = a->words[from / 64] >> from % 64;
        if (rest)
            return (int)from + __builtin_ctzll(rest);
    }
    return -1;
}

unsigned sd_weight(const struct sd_element *a)
{
    unsigned weight = 0;
    for (unsigned i = 0; i < SD_ELEMENT_WORDS; i++)
        if (a->words[i])
            weight += (unsigned)__builtin_popcountll(a->words[i]);
    return weight;
}

static bool fits_first_word(const struct sd_element *a)
{
    uint64_t rest = 0;
    for (unsigned i = 1; i < SD_ELEMENT_WORDS; i++)
        rest |= a->words[i];
    return rest == 0;
}

bool sd_is_zero(const struct sd_element *a)
{
    return a->words[0] == 0 && fits_first_word(a);
}

bool sd_is_one(const struct sd_element *a)
{
    return a->words[0] == 1 && fits_first_word(a);
}

static uint64_t last_word_mask(unsigned p)
{
    return (UINT64_C(1) << p % 64) - 1;
}

static void choose_lighter_spelling(unsigned p, struct sd_element *a)
{
    if (sd_weight(a) <= p / 2)
        return;
    for (unsigned i = 0; i < p / 64; i++)
        a->words[i] = ~a->words[i];
    a->words[p / 64] ^= last_word_mask(p);
}

uint32_t sd_largest_number(const struct sd_algebra *algebra)
{
    unsigned bits = algebra->field ? algebra->w : algebra->p - 1;
    return bits >= 32 ? UINT32_MAX : (1U << bits) - 1;
}

struct sd_element sd_from_number(const struct sd_algebra *algebra, uint32_t number)
{
    struct sd_element element = {{number}};
    if (!algebra->field)
        choose_lighter_spelling(algebra->p, &element);
    return element;
}

struct sd_element sd_monomial(unsigned exponent)
{
    struct sd_element element = SD_ZERO;
    element.words[exponent / 64] = UINT64_C(1) << exponent % 64;
    return element;
}

static void ring_add_product(unsigned p, struct sd_element *sum, const struct sd_element *light,
                             const struct sd_element *heavy)
{
    unsigned last = p / 64;
    uint64_t wide[2 * SD_ELEMENT_WORDS] = {0};
    for (unsigned word = 0; word <= last; word++) {
        for (uint64_t bits = light->words[word]; bits; bits &= bits - 1) {
            int shift = __builtin_ctzll(bits);
            uint64_t carry = 0;
            for (unsigned i = 0; i <= last; i++) {
                wide[word + i] ^= heavy->words[i] << shift | carry;
                carry = heavy->words[i] >> 1 >> (63 - shift);
            }
            wide[word + last + 1] ^= carry;
        }
    }
    /* x^p = 1, so the bits from p up fold back to the start. p is odd, so p % 64 is not 0. */
    for (unsigned i = 0; i <= last; i++)
        sum->words[i] ^= wide[i] ^ wide[last + i] >> p % 64 ^ wide[last + i + 1] << (64 - p % 64);
    sum->words[last] &= last_word_mask(p);
    choose_lighter_spelling(p, sum);
}

void sd_add_product(const struct sd_algebra *algebra, struct sd_element *sum,
                    const struct sd_element *a, const struct sd_element *b)
{
    if (algebra->field)
        sum->words[0] ^=
            sd_field_multiply(algebra->field, (uint32_t)a->words[0], (uint32_t)b->words[0]);
    else if (sd_weight(a) < sd_weight(b))
        ring_add_product(algebra->p, sum, a, b);
    else
        ring_add_product(algebra->p, sum, b, a);
}

struct sd_element sd_product(const struct sd_algebra *algebra, const struct sd_element *a,
                             const struct sd_element *b)
{
    struct sd_element product = SD_ZERO;
    sd_add_product(algebra, &product, a, b);
    return product;
}

struct sd_element sd_power(const struct sd_algebra *algebra, struct sd_element base,
                           uint64_t exponent)
{
    struct sd_element power = SD_ONE;
    for (; exponent; exponent /= 2) {
        if (exponent % 2)
            power = sd_product(algebra, &power, &base);
        base = sd_product(algebra, &base, &base);
    }
    return power;
}

/* Squaring in the ring only moves bit k to bit 2k modulo p. */
static struct sd_element ring_square(unsigned p, const struct sd_element *a, unsigned times)
{
    unsigned stride = 1;
    while (times--)
        stride = 2 * stride < p ? 2 * stride : 2 * stride - p;
    struct sd_element square = SD_ZERO;
    for (unsigned from = 0, to = 0; from < p; from++) {
        square.words[to / 64] |= (a->words[from / 64] >> from % 64 & 1) << to % 64;
        to = to + stride < p ? to + stride : to + stride - p;
    }
    return square;
}

/* a^(2^component_bits - 2), by Itoh and Tsujii's chain. Unlike Euclid's algorithm, it needs no
 * special case for a zero divisor. */
static struct sd_element ring_inverse(const struct sd_algebra *algebra, const struct sd_element *a)
{
    unsigned goal = algebra->component_bits - 1;
    struct sd_element power = *a; /* a^(2^(goal >> bit) - 1) */
    for (int bit = 31 - __builtin_clz(goal); bit > 0; bit--) {
        struct sd_element moved = ring_square(algebra->p, &power, goal >> bit);
        power = sd_product(algebra, &power, &moved);
        if (goal >> (bit - 1) & 1) {
            moved = ring_square(algebra->p, &power, 1);
            power = sd_product(algebra, a, &moved);
        }
    }
    return ring_square(algebra->p, &power, 1);
}

struct sd_element sd_inverse(const struct sd_algebra *algebra, const struct sd_element *a)
{
    if (sd_is_zero(a) || sd_is_one(a))
        return *a;
    if (!algebra->field)
        return ring_inverse(algebra, a);
    return sd_from_number(algebra, sd_field_inverse(algebra->field, (uint32_t)a->words[0]));
}

struct sd_element sd_gaps(const struct sd_algebra *algebra, const struct sd_element *a)
{
    if (sd_is_zero(a))
        return SD_ONE;
    /* Powers of x and sums of two are invertible for every p. */
    if (algebra->field || algebra->component_bits == algebra->p - 1 || sd_weight(a) <= 2)
        return SD_ZERO;
    struct sd_element inverse = ring_inverse(algebra, a);
    struct sd_element gaps = SD_ONE;
    sd_add_product(algebra, &gaps, a, &inverse);
    return gaps;
}

bool sd_is_invertible(const struct sd_algebra *algebra, const struct sd_element *a)
{
    struct sd_element gaps = sd_gaps(algebra, a);
    return sd_is_zero(&gaps);
}

void sd_add_multiple(const struct sd_algebra *algebra, struct sd_element *target,
                     struct sd_element factor, const struct sd_element *source, size_t count)
{
    if (sd_is_zero(&factor))
        return;
    for (size_t i = 0; i < count; i++)
        if (!sd_is_zero(&source[i]))
            sd_add_product(algebra, &target[i], &factor, &source[i]);
}

struct sd_element sd_dot(const struct sd_algebra *algebra, const struct sd_element *a,
                         const struct sd_element *b, size_t count)
{
    struct sd_element sum = SD_ZERO;
    for (size_t i = 0; i < count; i++)
        sd_add_product(algebra, &sum, &a[i], &b[i]);
    return sum;
}

bool sd_all_zero(const struct sd_element *elements, size_t count)
{
    for (size_t i = 0; i < count; i++)
        if (!sd_is_zero(&elements[i]))
            return false;
    return true;
}
