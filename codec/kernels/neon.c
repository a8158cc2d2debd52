/* neon.c: the kernel for 64-bit ARM. */
#ifdef __aarch64__
#include <arm_neon.h>

#define TARGET
#define VECTOR_BYTES 16
#define BLOCK_VECTORS 4
#define LOOKUP(table, nibbles) vqtbl1q_u8(vld1q_u8(table), (uint8x16_t)(nibbles))
#include "codec/kernels/template.h"

const struct sd_kernel sd_kernel_neon = {"neon", NULL, combine, add_rotations};
#endif
