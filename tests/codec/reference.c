/* reference.c: computes the codes slowly, straight from their definition, as an oracle. */
#include "tests/codec/reference.h"

#include "tests/codec/stripe.h"

#include <string.h>

/* A polynomial over GF(2), reduced after every step. */
struct poly {
    uint64_t words[8];
};

static unsigned degree(const struct sd_params *params)
{
    return params->w ? params->w : params->p - 1;
}

static bool bit_of(const uint64_t *words, size_t bit)
{
    return words[bit / 64] >> bit % 64 & 1;
}

static void flip(uint64_t *words, size_t bit)
{
    words[bit / 64] ^= UINT64_C(1) << bit % 64;
}

static void add_words(uint64_t *sum, const uint64_t *term, size_t count)
{
    for (size_t i = 0; i < count; i++)
        sum[i] ^= term[i];
}

static uint64_t field_polynomial(unsigned w)
{
    switch (w) {
    case 4:
        return 0x13;
    case 8:
        return 0x11d;
    case 16:
        return 0x1100b;
    default:
        return 0x100400007;
    }
}

static void times_x(const struct sd_params *params, struct poly *a)
{
    unsigned top = degree(params);
    for (unsigned i = top / 64; i > 0; i--)
        a->words[i] = a->words[i] << 1 | a->words[i - 1] >> 63;
    a->words[0] <<= 1;
    if (!bit_of(a->words, top))
        return;
    if (params->w) {
        a->words[0] ^= field_polynomial(params->w);
        return;
    }
    /* Every coefficient of M_p is 1, so subtracting it flips every bit. */
    for (unsigned i = 0; i < top / 64; i++)
        a->words[i] = ~a->words[i];
    a->words[top / 64] ^= (UINT64_C(2) << top % 64) - 1;
}

static struct poly multiply(const struct sd_params *params, struct poly a, struct poly b)
{
    struct poly product = {{0}};
    for (unsigned bit = 0; bit < degree(params); bit++) {
        if (bit_of(b.words, bit))
            add_words(product.words, a.words, degree(params) / 64 + 1);
        times_x(params, &a);
    }
    return product;
}

static struct poly power(const struct sd_params *params, uint32_t number, uint64_t exponent)
{
    struct poly result = {{1}};
    for (struct poly base = {{number}}; exponent; exponent /= 2) {
        if (exponent % 2)
            result = multiply(params, result, base);
        base = multiply(params, base, base);
    }
    return result;
}

/* Returns an entry of the parity-check matrix H. Equations are numbered as the rows of H: first m
 * for each row of the stripe, and then the global ones. */
static struct poly entry(const struct sd_params *params, unsigned rows, unsigned equation,
                         unsigned sector)
{
    uint64_t n = params->n;
    uint64_t m = params->m;
    uint64_t i = sector / n;
    uint64_t j = sector % n;
    bool local = equation < m * rows;
    if (local && equation / m != i)
        return (struct poly){{0}};
    uint64_t check = local ? equation % m : m + equation - m * rows;
    if (params->coefficients)
        return power(params, params->coefficients[check], sector);

    uint64_t period = params->w ? (UINT64_C(1) << params->w) - 1 : params->p;
    uint64_t exponent;
    if (local)
        exponent = check * j;
    else if (check == m)
        exponent = m * sector;
    else /* Adding a multiple of the period keeps the exponent from going below zero. */
        exponent = (m + 1) * i * n + period * n - j;
    return power(params, params->a ? params->a : 2, exponent % period);
}

/* Returns where bit `bit` of element `index` lies in a sector, counted in bits. */
static size_t bit_position(const struct sd_params *params, size_t bytes, size_t index, unsigned bit)
{
    if (params->p)
        return bit * (8 * bytes / degree(params)) + index;
    if (params->w > 8 && __BYTE_ORDER__ == __ORDER_BIG_ENDIAN__)
        bit ^= params->w - 8;
    return index * params->w + bit;
}

static struct poly element_at(const struct sd_params *params, const uint8_t *sector, size_t bytes,
                              size_t index)
{
    struct poly element = {{0}};
    for (unsigned bit = 0; bit < degree(params); bit++) {
        size_t at = bit_position(params, bytes, index, bit);
        element.words[bit / 64] |= (uint64_t)(sector[at / 8] >> at % 8 & 1) << bit % 64;
    }
    return element;
}

static bool is_zero(struct poly a)
{
    return memcmp(&a, &(struct poly){{0}}, sizeof(a)) == 0;
}

bool reference_is_codeword(const struct sd_params *params, unsigned rows, uint8_t *const *sectors,
                           size_t bytes)
{
    size_t count = 8 * bytes / degree(params);
    struct poly *sums = test_array(count, sizeof(*sums));
    bool holds = true;
    for (unsigned equation = 0; holds && equation < params->m * rows + params->s; equation++) {
        for (unsigned sector = 0; sector < rows * params->n; sector++) {
            struct poly factor = entry(params, rows, equation, sector);
            for (size_t i = 0; !is_zero(factor) && i < count; i++) {
                struct poly term =
                    multiply(params, element_at(params, sectors[sector], bytes, i), factor);
                add_words(sums[i].words, term.words, 8);
            }
        }
        for (size_t i = 0; i < count; i++)
            holds &= is_zero(sums[i]);
    }
    free(sums);
    return holds;
}

/* One row for each bit of each equation, and one column for each bit of each erased sector. */
struct bit_matrix {
    size_t height, width, stride;
    uint64_t *words;
};

static uint64_t *row_of(const struct bit_matrix *matrix, size_t row)
{
    return matrix->words + row * matrix->stride;
}

/* Writes the square of bits that stands for multiplication by `factor`, with its corner at the
 * given row and column. */
static void put_block(const struct sd_params *params, struct bit_matrix *matrix, size_t top,
                      size_t left, struct poly factor)
{
    for (unsigned in = 0; in < degree(params); in++) {
        for (unsigned out = 0; out < degree(params); out++)
            if (bit_of(factor.words, out))
                flip(row_of(matrix, top + out), left + in);
        times_x(params, &factor);
    }
}

/* Reduces the matrix, and marks each column that ends up alone in a row. */
static void find_determined(struct bit_matrix *matrix, bool *determined)
{
    for (size_t row = 0; row < matrix->height; row++) {
        size_t lead = 0;
        while (lead < matrix->width && !bit_of(row_of(matrix, row), lead))
            lead++;
        for (size_t other = 0; lead < matrix->width && other < matrix->height; other++)
            if (other != row && bit_of(row_of(matrix, other), lead))
                add_words(row_of(matrix, other), row_of(matrix, row), matrix->stride);
    }
    for (size_t row = 0; row < matrix->height; row++) {
        int ones = 0;
        size_t column = 0;
        for (size_t i = 0; i < matrix->stride; i++) {
            uint64_t word = row_of(matrix, row)[i];
            ones += __builtin_popcountll(word);
            if (word)
                column = 64 * i + (size_t)__builtin_ctzll(word);
        }
        if (ones == 1)
            determined[column] = true;
    }
}

static bool all_true(const bool *flags, size_t count)
{
    return memchr(flags, false, count) == NULL;
}

void reference_known(const struct sd_params *params, unsigned rows, const bool *erased, bool *known)
{
    size_t bits = degree(params);
    unsigned equations = params->m * rows + params->s;
    struct bit_matrix matrix = {.height = equations * bits};
    for (unsigned sector = 0; sector < rows * params->n; sector++)
        if (erased[sector])
            matrix.width += bits;
    matrix.stride = matrix.width / 64 + 1;
    matrix.words = test_array(matrix.height * matrix.stride, sizeof(uint64_t));
    bool *determined = test_array(matrix.width + 1, sizeof(bool));

    size_t left = 0;
    for (unsigned sector = 0; sector < rows * params->n; sector++) {
        if (!erased[sector])
            continue;
        for (unsigned equation = 0; equation < equations; equation++)
            put_block(params, &matrix, equation * bits, left,
                      entry(params, rows, equation, sector));
        left += bits;
    }
    find_determined(&matrix, determined);

    left = 0;
    for (unsigned sector = 0; sector < rows * params->n; sector++) {
        if (erased[sector]) {
            known[sector] = all_true(determined + left, bits);
            left += bits;
        } else {
            known[sector] = true;
        }
    }
    free(determined);
    free(matrix.words);
}

bool reference_is_counterexample(const struct sd_params *params, const struct sd_verdict *verdict)
{
    unsigned count = params->r * params->n;
    bool *erased = test_array(count, sizeof(bool));
    bool *known = test_array(count, sizeof(bool));
    unsigned erased_count = 0;
    for (unsigned sector = 0; sector < count; sector++) {
        for (unsigned i = 0; i < params->m; i++)
            erased[sector] |= verdict->disks[i] == sector % params->n;
        for (unsigned i = 0; i < params->s; i++)
            erased[sector] |= verdict->sectors[i] == sector;
        erased_count += erased[sector];
    }
    reference_known(params, params->r, erased, known);
    bool is_counterexample =
        erased_count == params->m * params->r + params->s && !all_true(known, count);
    free(known);
    free(erased);
    return is_counterexample;
}
