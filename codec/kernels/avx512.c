/* avx512.c: the kernel for 64-byte x86 registers. */
#include <immintrin.h>

#define TARGET __attribute__((target("avx512bw")))
#define VECTOR_BYTES 64
#define BLOCK_VECTORS 4
#define LOOKUP(table, nibbles)                                                                     \
    _mm512_shuffle_epi8(_mm512_broadcast_i32x4(_mm_load_si128((const __m128i *)(table))),          \
                        (__m512i)(nibbles))
#include "codec/kernels/template.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx512bw");
}

const struct sd_kernel sd_kernel_avx512 = {"avx512", is_supported, combine, add_rotations};
