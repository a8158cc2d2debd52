/* kernel_answers.c: runs a fixed series of jobs through a kernel, and prints a hash of each result.
 *
 * With -DKERNEL=\"name\" it needs only libc, so it is easy to build for another processor.
 * Without that, the answers are those of gf-complete and the portable kernel. */
#include "codec/field.h"

#include <inttypes.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

enum {
    INPUTS = 9,
    BUFFERS = INPUTS + SD_KERNEL_OUTPUTS + 1,
    BUFFER_BYTES = 5000,
    JOBS = 1500
};

static uint8_t buffers[BUFFERS][BUFFER_BYTES];

static unsigned draw(size_t limit)
{
    static unsigned short state[3];
    return (unsigned)((size_t)nrand48(state) / 256 % limit);
}

static void print_hash(const char *kind, size_t bytes, const uint8_t *from, size_t count)
{
    uint64_t hash = 0;
    for (size_t i = 0; i < count; i++)
        hash = (hash ^ from[i]) * 0x100000001b3;
    printf("%s %zu %016" PRIx64 "\n", kind, bytes, hash);
}

#ifdef KERNEL
/* Computes the multiplication tables of GF(256) without gf-complete. */
static void fill_tables(struct sd_byte_tables *tables)
{
    for (uint32_t factor = 0; factor < 256; factor++) {
        uint8_t images[8] = {(uint8_t)factor};
        for (unsigned bit = 1; bit < 8; bit++)
            images[bit] = (uint8_t)(images[bit - 1] << 1 ^ (images[bit - 1] >> 7) * 0x1d);
        sd_byte_tables_set(tables, factor, images);
    }
}

static void combine(const struct sd_kernel *kernel, struct sd_combination *job, size_t bytes)
{
    static struct sd_byte_tables tables;
    static bool filled;
    if (!filled) {
        fill_tables(&tables);
        filled = true;
    }
    job->tables = &tables;
    kernel->combine(job, bytes);
}
#else
#define KERNEL "portable"
static void combine(const struct sd_kernel *kernel, struct sd_combination *job, size_t bytes)
{
    (void)kernel;
    sd_field_combine(sd_field_get(8), job, bytes);
}
#endif

static void answer_combination(const struct sd_kernel *kernel, size_t bytes)
{
    uint32_t factors[INPUTS * SD_KERNEL_OUTPUTS];
    const uint8_t *inputs[INPUTS];
    struct sd_combination job = {.factors = factors, .inputs = inputs, .next_inputs = inputs};
    job.input_count = draw(INPUTS + 1);
    job.output_count = draw(SD_KERNEL_OUTPUTS + 1);
    job.stored_count = draw(job.output_count + 1);
    for (unsigned i = 0; i < INPUTS * SD_KERNEL_OUTPUTS; i++)
        factors[i] = draw(256);
    for (unsigned i = 0; i < INPUTS; i++)
        inputs[i] = buffers[i] + draw(64);
    for (unsigned i = 0; i < SD_KERNEL_OUTPUTS; i++)
        job.outputs[i] = buffers[INPUTS + i] + draw(64);
    if (draw(2))
        job.xor_output = buffers[BUFFERS - 1] + draw(64);
    combine(kernel, &job, bytes);
    print_hash("combine", bytes, (const uint8_t *)buffers + INPUTS * BUFFER_BYTES,
               (BUFFERS - INPUTS) * BUFFER_BYTES);
}

static void answer_rotations(const struct sd_kernel *kernel, size_t bytes)
{
    struct sd_rotation rotations[INPUTS];
    struct sd_rotation_sum job = {.rotations = rotations,
                                  .cycle_bytes = bytes,
                                  .seam_offset = bytes - SD_VECTOR_BYTES,
                                  .target = buffers[INPUTS]};
    job.count = draw(INPUTS + 1);
    for (unsigned i = 0; i < INPUTS; i++) {
        memcpy(buffers[i] + bytes, buffers[i], SD_VECTOR_BYTES);
        rotations[i] = (struct sd_rotation){buffers[i], buffers[i] + job.seam_offset, draw(bytes)};
    }
    kernel->add_rotations(&job);
    print_hash("rotate", bytes, job.target, bytes);
}

int main(void)
{
    const struct sd_kernel *kernel = sd_kernel_find(KERNEL);
    if (!kernel) {
        fputs("no kernel " KERNEL " here\n", stderr);
        return EXIT_FAILURE;
    }
    for (unsigned buffer = 0; buffer < BUFFERS; buffer++)
        for (unsigned at = 0; at < BUFFER_BYTES; at++)
            buffers[buffer][at] = (uint8_t)draw(256);
    for (size_t job = 0; job < JOBS; job++)
        answer_combination(kernel, job % 3 ? job / 3 : 4080 + job % 20);
    for (size_t job = 0; job < JOBS; job++)
        answer_rotations(kernel, SD_VECTOR_BYTES + draw(4100));
    return fflush(stdout) ? EXIT_FAILURE : EXIT_SUCCESS;
}
