/* avx512_gfni.c: the kernel for 64-byte x86 registers with Galois field instructions. */
#include <immintrin.h>

#define TARGET __attribute__((target("avx512bw,gfni")))
#define VECTOR_BYTES 64
#define BLOCK_VECTORS 4
#define AFFINE(bytes, matrix)                                                                      \
    _mm512_gf2p8affine_epi64_epi8((__m512i)(bytes), _mm512_set1_epi64(matrix), 0)
#include "codec/kernels/template.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("gfni");
}

const struct sd_kernel sd_kernel_avx512_gfni = {"avx512-gfni", is_supported, combine,
                                                add_rotations};
