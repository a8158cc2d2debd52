/* avx2_gfni.c: the kernel for 32-byte x86 registers with Galois field instructions. */
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,gfni")))
#define VECTOR_BYTES 32
#define BLOCK_VECTORS 2
#define AFFINE(bytes, matrix)                                                                      \
    _mm256_gf2p8affine_epi64_epi8((__m256i)(bytes), _mm256_set1_epi64x(matrix), 0)
#include "codec/kernels/template.h"

static bool is_supported(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("gfni");
}

const struct sd_kernel sd_kernel_avx2_gfni = {"avx2-gfni", is_supported, combine, add_rotations};
