/* avx2.c: the kernel for 32-byte x86 registers. */
#include <immintrin.h>

#define TARGET __attribute__((target("avx2")))
#define VECTOR_BYTES 32
#define BLOCK_VECTORS 2
#define LOOKUP(table, nibbles)                                                                     \
    _mm256_shuffle_epi8(_mm256_broadcastsi128_si256(_mm_load_si128((const __m128i *)(table))),     \
                        (__m256i)(nibbles))
#include "codec/kernels/template.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2");
}

const struct sd_kernel sd_kernel_avx2 = {"avx2", is_supported, combine, add_rotations};
