/* kernel.c: chooses a kernel at run time, and holds what all kernels share. */
#include "codec/kernel.h"

#include "codec/sdcode.h"

#include <stdlib.h>
#include <string.h>

static const struct sd_kernel *const fastest_first[] = {
#if defined(__x86_64__)
    &sd_kernel_avx512_gfni, &sd_kernel_avx2_gfni,
    &sd_kernel_avx512,      &sd_kernel_avx2,
    &sd_kernel_ssse3,
#elif defined(__aarch64__)
    &sd_kernel_neon,
#endif
    &sd_kernel_portable,    NULL};

static const struct sd_kernel *supported_kernel(unsigned index)
{
    for (const struct sd_kernel *const *kernel = fastest_first; *kernel; kernel++)
        if ((!(*kernel)->is_supported || (*kernel)->is_supported()) && index-- == 0)
            return *kernel;
    return NULL;
}

const char *sd_kernel_name(unsigned index)
{
    const struct sd_kernel *kernel = supported_kernel(index);
    return kernel ? kernel->name : NULL;
}

const struct sd_kernel *sd_kernel_find(const char *name)
{
    if (!name)
        name = getenv("SDCODE_KERNEL");
    for (unsigned index = 0;; index++) {
        const struct sd_kernel *kernel = supported_kernel(index);
        if (!kernel || !name || !*name || strcmp(name, kernel->name) == 0)
            return kernel;
    }
}

void sd_byte_tables_set(struct sd_byte_tables *tables, uint32_t factor, const uint8_t images[8])
{
    memset(tables->nibbles[factor], 0, sizeof(tables->nibbles[factor]));
    tables->matrices[factor] = 0;
    for (unsigned in = 0; in < 8; in++) {
        for (unsigned nibble = 0; nibble < 16; nibble++)
            if (nibble >> in % 4 & 1)
                tables->nibbles[factor][in / 4][nibble] ^= images[in];
        for (unsigned out = 0; out < 8; out++)
            tables->matrices[factor] |= (uint64_t)(images[in] >> out & 1) << (8 * (7 - out) + in);
    }
}

void sd_combine_bytes(const struct sd_combination *job, size_t bytes)
{
    for (size_t at = 0; at < bytes; at++) {
        uint8_t all = 0;
        for (unsigned in = 0; in < job->input_count; in++)
            all ^= job->inputs[in][at];
        for (unsigned out = 0; out < job->output_count; out++) {
            uint8_t sum = out < job->stored_count ? 0 : job->outputs[out][at];
            for (unsigned in = 0; in < job->input_count; in++) {
                uint32_t factor = job->factors[in * job->output_count + out];
                sum ^= job->tables->nibbles[factor][0][job->inputs[in][at] & 15];
                sum ^= job->tables->nibbles[factor][1][job->inputs[in][at] >> 4];
            }
            job->outputs[out][at] = sum;
            if (out < job->stored_count)
                all ^= sum;
        }
        if (job->xor_output)
            job->xor_output[at] = all;
    }
}
