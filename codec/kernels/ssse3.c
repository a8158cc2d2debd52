/* ssse3.c: the kernel for 16-byte x86 registers. */
#include <immintrin.h>

#define TARGET __attribute__((target("ssse3")))
#define VECTOR_BYTES 16
#define BLOCK_VECTORS 2
#define LOOKUP(table, nibbles)                                                                     \
    _mm_shuffle_epi8(_mm_load_si128((const __m128i *)(table)), (__m128i)(nibbles))
#include "codec/kernels/template.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("ssse3");
}

const struct sd_kernel sd_kernel_ssse3 = {"ssse3", is_supported, combine, add_rotations};
