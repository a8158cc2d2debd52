/* field.c: GF(2^w) through gf-complete, made safe for any thread and any alignment. */
#include "codec/field.h"

#include <gf_complete.h>
#include <pthread.h>
#include <stdalign.h>
#include <string.h>

enum {
    PIECE_BYTES = 4096,
    REGION_ALIGNMENT = 16,
    GF_MEMORY_BYTES = 640 * 1024 /* w = 16 needs the most */
};

/* Filled in on first use and constant from then on. Static, so that a field cannot fail for lack
 * of memory; pages that are never touched cost nothing. */
static struct sd_field {
    unsigned w;
    gf_t gf;
    struct sd_byte_tables tables;
    alignas(64) uint8_t gf_memory[GF_MEMORY_BYTES];
} fields[4];

/* gf-complete's set-up writes globals. */
static pthread_mutex_t setup_lock = PTHREAD_MUTEX_INITIALIZER;
/* Without SSSE3, its w = 32 region multiplication keeps a working table in the gf_t. */
static pthread_mutex_t wide_region_lock = PTHREAD_MUTEX_INITIALIZER;

uint32_t sd_field_multiply(struct sd_field *field, uint32_t a, uint32_t b)
{
    return field->gf.multiply.w32(&field->gf, a, b);
}

uint32_t sd_field_inverse(struct sd_field *field, uint32_t nonzero)
{
    return field->gf.divide.w32(&field->gf, 1, nonzero);
}

static void fill_tables(struct sd_field *field, unsigned w)
{
    for (uint32_t factor = 0; factor < 1U << w; factor++) {
        uint8_t images[8];
        /* A byte holds two elements of GF(16). */
        for (unsigned bit = 0; bit < 8; bit++)
            images[bit] =
                (uint8_t)(sd_field_multiply(field, factor, 1U << bit % w) << (bit - bit % w));
        sd_byte_tables_set(&field->tables, factor, images);
    }
}

static bool set_up(struct sd_field *field, unsigned w)
{
    int needed =
        gf_scratch_size((int)w, GF_MULT_DEFAULT, GF_REGION_DEFAULT, GF_DIVIDE_DEFAULT, 0, 0);
    if (needed <= 0 || needed > GF_MEMORY_BYTES ||
        !gf_init_hard(&field->gf, (int)w, GF_MULT_DEFAULT, GF_REGION_DEFAULT, GF_DIVIDE_DEFAULT, 0,
                      0, 0, NULL, field->gf_memory))
        return false;
    if (w <= 8)
        fill_tables(field, w);
    field->w = w;
    return true;
}

struct sd_field *sd_field_get(unsigned w)
{
    if (w != 4 && w != 8 && w != 16 && w != 32)
        return NULL;
    struct sd_field *field = &fields[__builtin_ctz(w / 4)];
    pthread_mutex_lock(&setup_lock);
    bool ready = field->w == w || set_up(field, w);
    pthread_mutex_unlock(&setup_lock);
    return ready ? field : NULL;
}

const struct sd_byte_tables *sd_field_tables(const struct sd_field *field)
{
    return field->w <= 8 ? &field->tables : NULL;
}

/* gf-complete aborts on buffers that are aligned differently, so `sum` is always aligned and a
 * source that is not goes through a copy. */
static void add_product(struct sd_field *field, uint8_t *sum, const uint8_t *source,
                        uint32_t factor, size_t bytes)
{
    alignas(REGION_ALIGNMENT) uint8_t copy[PIECE_BYTES];
    if ((uintptr_t)source % REGION_ALIGNMENT)
        source = memcpy(copy, source, bytes);
    if (field->w == 32)
        pthread_mutex_lock(&wide_region_lock);
    field->gf.multiply_region.w32(&field->gf, (void *)source, sum, factor, (int)bytes, 1);
    if (field->w == 32)
        pthread_mutex_unlock(&wide_region_lock);
}

static void combine_piece(struct sd_field *field, const struct sd_combination *job, size_t at,
                          size_t bytes)
{
    alignas(REGION_ALIGNMENT) uint8_t sum[PIECE_BYTES];
    for (unsigned out = 0; out < job->output_count; out++) {
        if (out < job->stored_count)
            memset(sum, 0, bytes);
        else
            memcpy(sum, job->outputs[out] + at, bytes);
        for (unsigned in = 0; in < job->input_count; in++)
            add_product(field, sum, job->inputs[in] + at,
                        job->factors[in * job->output_count + out], bytes);
        memcpy(job->outputs[out] + at, sum, bytes);
    }
    if (!job->xor_output)
        return;
    memset(sum, 0, bytes);
    for (unsigned in = 0; in < job->input_count; in++)
        add_product(field, sum, job->inputs[in] + at, 1, bytes);
    for (unsigned out = 0; out < job->stored_count; out++)
        add_product(field, sum, job->outputs[out] + at, 1, bytes);
    memcpy(job->xor_output + at, sum, bytes);
}

void sd_field_combine(struct sd_field *field, const struct sd_combination *job, size_t bytes)
{
    for (size_t at = 0; at < bytes; at += PIECE_BYTES)
        combine_piece(field, job, at, bytes - at < PIECE_BYTES ? bytes - at : PIECE_BYTES);
}
