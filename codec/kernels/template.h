/* template.h: the body of every kernel. Each includes it once, having defined:
 *
 *   TARGET          the function attribute that enables its instructions
 *   VECTOR_BYTES    the width of a register
 *   BLOCK_VECTORS   how many registers of each input `combine` takes at a time
 *
 * and, to get `combine` as well as `add_rotations`, one way to multiply the bytes of a vector:
 *
 *   AFFINE(bytes, matrix)    by a matrix of 8 x 8 bits, or
 *   LOOKUP(table, nibbles)   by tables of 16 bytes
 *
 * Encoding and decoding both come down to sums of sectors, each multiplied by a constant. Addition
 * is XOR in both algebras, so the two loops here differ in how they multiply.
 *
 * `combine` multiplies in GF(2^8), where each byte is one element. Multiplying by a constant c
 * distributes over XOR, so it is a linear map on the 8 bits of a byte. That gives two fast ways:
 *
 *   - The map is a matrix of 8 x 8 bits, whose column k is c * x^k. GFNI applies such a matrix to
 *     every byte of a vector in one instruction, whatever the field's polynomial.
 *   - A byte b is the XOR of its two nibbles, so c * b = c * (b & 0x0f) ^ c * (b & 0xf0). Each term
 *     has only 16 possible values, and a byte shuffle looks up a whole vector in a table of 16.
 *
 * It reads each input once, and keeps a block of every output in registers meanwhile.
 *
 * `add_rotations` multiplies polynomials modulo x^p - 1. A buffer is a cycle of p packets, and
 * packet k holds the coefficients of x^k. Since x^p = 1, multiplying by x^e moves every packet e
 * places around the cycle. With p = 5:
 *
 *              a        a0 a1 a2 a3 a4
 *        x^2 * a        a3 a4 a0 a1 a2
 *
 * So nothing is multiplied or moved: each term is read from its own offset, and XORed into a window
 * of the target that is kept in registers. A vector may straddle the end of a cycle. It is then
 * read from the "seam", a short copy of the cycle's end followed by its start. */
#include "codec/kernel.h"
#include "codec/kernels/unroll.h"

#include <assert.h>

typedef uint8_t vector __attribute__((vector_size(VECTOR_BYTES)));
typedef uint8_t loose_vector __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));

INLINE vector load(const uint8_t *from, size_t index)
{
    return ((const loose_vector *)from)[index];
}

INLINE void store(uint8_t *to, size_t index, vector value)
{
    ((loose_vector *)to)[index] = value;
}

enum {
    PREFETCH_BYTES = 512,
    WINDOW_VECTORS = VECTOR_BYTES == 64 ? 5 : 10,
    WINDOW_BYTES = WINDOW_VECTORS * VECTOR_BYTES
};
static_assert((int)WINDOW_BYTES <= (int)SD_WINDOW_BYTES, "cycles must have room for a window");

/* A sector is one page, which is over before a processor's own prefetcher has caught on. */
INLINE void prefetch(const uint8_t *from, size_t bytes)
{
    foreach (line, (bytes + SD_LINE_BYTES - 1) / SD_LINE_BYTES)
        __builtin_prefetch(from + line * SD_LINE_BYTES);
}

INLINE size_t wrap(const struct sd_rotation_sum *job, size_t offset)
{
    return offset < job->cycle_bytes ? offset : offset - job->cycle_bytes;
}

INLINE vector load_cyclic(const struct sd_rotation_sum *job, const struct sd_rotation *term,
                          size_t offset)
{
    const uint8_t *direct = term->start + offset;
    const uint8_t *in_seam = term->seam + (offset - job->seam_offset);
    /* Keeps the choice from becoming a branch, which no predictor would learn. */
    __asm__("" : "+r"(direct), "+r"(in_seam));
    return load(offset < job->seam_offset ? direct : in_seam, 0);
}

INLINE void add_window(const struct sd_rotation_sum *job, size_t at, size_t vectors)
{
    vector sums[WINDOW_VECTORS] = {0};
    for (const struct sd_rotation *term = job->rotations; term < job->rotations + job->count;
         term++) {
        size_t offset = wrap(job, term->offset + at);
        if (job->cold)
            prefetch(term->start + offset + PREFETCH_BYTES, vectors * VECTOR_BYTES);
        if (offset + (vectors - 1) * VECTOR_BYTES < job->seam_offset) {
            foreach (v, vectors)
                sums[v] ^= load(term->start + offset, v);
        } else {
            foreach (v, vectors)
                sums[v] ^= load_cyclic(job, term, wrap(job, offset + v * VECTOR_BYTES));
        }
    }
    foreach (v, vectors)
        store(job->target + at, v, sums[v]);
}

/* The last window may overlap the one before, so that it ends exactly where the target does. */
INLINE void add_windows(const struct sd_rotation_sum *job, size_t vectors)
{
    size_t window = vectors * VECTOR_BYTES;
    size_t last =
        job->exact_bytes ? job->exact_bytes - window : (job->cycle_bytes - 1) / window * window;
    for (size_t at = 0; at < last + window; at += window)
        add_window(job, at < last ? at : last, vectors);
}

static TARGET void add_rotations(const struct sd_rotation_sum *shared)
{
    /* A private copy cannot be changed by the stores, so it need not be read again after each. */
    const struct sd_rotation_sum job = *shared;
    if (job.seam_offset < WINDOW_BYTES)
        add_windows(&job, 1);
    else
        add_windows(&job, WINDOW_VECTORS);
}

#if defined(AFFINE) || defined(LOOKUP)

enum {
    BLOCK_BYTES = BLOCK_VECTORS * VECTOR_BYTES
};

INLINE vector multiply(const struct sd_byte_tables *tables, uint32_t factor, vector bytes)
{
#ifdef AFFINE
    return (vector)AFFINE(bytes, (long long)tables->matrices[factor]);
#else
    return (vector)LOOKUP(tables->nibbles[factor][0], bytes & 15) ^
           (vector)LOOKUP(tables->nibbles[factor][1], bytes >> 4);
#endif
}

/* Works on the block at `at`, of those up to `end`. If `fresh` is given, only the bytes that it
 * marks are added to. */
INLINE void combine_block(const struct sd_combination *job, size_t at, size_t end,
                          const uint8_t *fresh, size_t outputs, bool with_xor)
{
    vector sums[SD_KERNEL_OUTPUTS][BLOCK_VECTORS] = {0};
    vector all[BLOCK_VECTORS] = {0};
    const uint32_t *factors = job->factors;
    /* Near the end, fetching moves on to the start of the next inputs. */
    const uint8_t *const *upcoming = job->inputs;
    size_t ahead = (at + PREFETCH_BYTES + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES;
    if (ahead >= end) {
        upcoming = job->next_inputs;
        ahead -= end;
    }
    for (unsigned in = 0; in < job->input_count; in++, factors += outputs) {
        vector bytes[BLOCK_VECTORS];
        prefetch(upcoming[in] + ahead, BLOCK_BYTES);
        foreach (v, BLOCK_VECTORS) {
            bytes[v] = load(job->inputs[in] + at, v);
            all[v] ^= bytes[v];
        }
        foreach (out, outputs)
            foreach (v, BLOCK_VECTORS)
                sums[out][v] ^= multiply(job->tables, factors[out], bytes[v]);
    }
    foreach (out, outputs) {
        uint8_t *block = job->outputs[out] + at;
        if (out < job->stored_count) {
            foreach (v, BLOCK_VECTORS) {
                store(block, v, sums[out][v]);
                all[v] ^= sums[out][v];
            }
        } else {
            foreach (v, BLOCK_VECTORS)
                store(block, v,
                      load(block, v) ^ (fresh ? sums[out][v] & load(fresh, v) : sums[out][v]));
        }
    }
    if (with_xor)
        foreach (v, BLOCK_VECTORS)
            store(job->xor_output + at, v, all[v]);
}

INLINE void combine_blocks(const struct sd_combination *job, size_t bytes, size_t outputs,
                           bool with_xor)
{
    size_t end = (bytes + BLOCK_BYTES - 1) / BLOCK_BYTES * BLOCK_BYTES;
    size_t at = 0;
    for (; at + BLOCK_BYTES <= bytes; at += BLOCK_BYTES)
        combine_block(job, at, end, NULL, outputs, with_xor);
    if (at == bytes)
        return;
    /* The tail is a whole block that overlaps the one before. `edge` masks out the overlap, which
     * must not be added twice. */
    static const uint8_t edge[2 * BLOCK_BYTES] = {[(BLOCK_BYTES)... 2 * BLOCK_BYTES - 1] = 0xff};
    combine_block(job, bytes - BLOCK_BYTES, end, edge + (bytes - at), outputs, with_xor);
}

static TARGET void combine(const struct sd_combination *shared, size_t bytes)
{
    if (bytes < BLOCK_BYTES) {
        sd_combine_bytes(shared, bytes);
        return;
    }
    const struct sd_combination job = *shared;
    /* This unrolls into one copy of the loop for each number of outputs, with and without the XOR.
     * The compiler can keep the sums in registers only if those are constants. */
    foreach (outputs, SD_KERNEL_OUTPUTS + 1) {
        if (outputs == job.output_count && job.xor_output)
            combine_blocks(&job, bytes, outputs, true);
        else if (outputs == job.output_count)
            combine_blocks(&job, bytes, outputs, false);
    }
}

#endif
