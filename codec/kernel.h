/* kernel.h: the inner loops over buffers, one set for each kind of processor. */
#pragma once
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    SD_KERNEL_OUTPUTS = 4,
    SD_LINE_BYTES = 64,
    /* The widest vector, and the most that add_rotations writes at a time. */
    SD_VECTOR_BYTES = 64,
    SD_WINDOW_BYTES = 5 * SD_VECTOR_BYTES
};

/* Multiplication by each factor, as a linear map on the bits of a byte. */
struct sd_byte_tables {
    _Alignas(SD_LINE_BYTES) uint8_t nibbles[256][2][16]; /* of the low and of the high nibble */
    uint64_t matrices[256];                              /* in the bit order of GF2P8AFFINEQB */
};

/* images[k] is the factor times the byte 1 << k. */
void sd_byte_tables_set(struct sd_byte_tables *tables, uint32_t factor, const uint8_t images[8]);

/* outputs = factors * inputs. The first stored_count outputs are overwritten and the others are
 * added to. No output is also an input. */
struct sd_combination {
    const struct sd_byte_tables *tables;
    const uint32_t *factors; /* [input][output] */
    const uint8_t *const *inputs;
    const uint8_t *const *next_inputs; /* as many again, only to be fetched into the cache */
    unsigned input_count, output_count, stored_count;
    uint8_t *outputs[SD_KERNEL_OUTPUTS];
    uint8_t *xor_output; /* if set, gets the XOR of the inputs and the stored outputs */
};

/* A cyclic buffer, read from `offset` on. A vector that starts at or after the job's seam_offset is
 * read from `seam`, which holds the cycle from there and runs on a vector past its end. */
struct sd_rotation {
    const uint8_t *start, *seam;
    size_t offset;
};

/* target = the XOR of the rotations. The target may be among them only at offset 0, and only
 * when it gets a whole cycle. */
struct sd_rotation_sum {
    const struct sd_rotation *rotations;
    unsigned count;
    size_t cycle_bytes, seam_offset;
    uint8_t *target;
    /* How much to write, at least a vector. If 0, a cycle and up to a window of junk. */
    size_t exact_bytes;
    bool cold; /* the sources are likely not in the cache yet */
};

struct sd_kernel {
    const char *name;
    bool (*is_supported)(void); /* NULL if it always is */
    /* NULL leaves the job to gf-complete. */
    void (*combine)(const struct sd_combination *job, size_t bytes);
    void (*add_rotations)(const struct sd_rotation_sum *job);
};

extern const struct sd_kernel sd_kernel_avx512_gfni, sd_kernel_avx2_gfni, sd_kernel_avx512,
    sd_kernel_avx2, sd_kernel_ssse3, sd_kernel_neon, sd_kernel_portable;

/* A NULL name takes $SDCODE_KERNEL, or else the fastest. Returns NULL if it cannot run here. */
const struct sd_kernel *sd_kernel_find(const char *name);

/* Does a job a byte at a time, for buffers shorter than a kernel's block. */
void sd_combine_bytes(const struct sd_combination *job, size_t bytes);
