/* portable.c: the kernel for any processor. It leaves fields to gf-complete. */
#define TARGET
#define VECTOR_BYTES 16
#include "codec/kernels/template.h"

const struct sd_kernel sd_kernel_portable = {"portable", NULL, NULL, add_rotations};
