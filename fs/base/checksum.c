/* checksum.c: calls the fastest XXH3 that the library and the processor offer. */
#include <xxhash.h>

#include "fs/base/bytes.h"

#ifdef HAVE_XXH3_DISPATCH
#define XXH_DISPATCH_DISABLE_REPLACE
#include <xxh_x86dispatch.h>

/* The library picks its kernel on first use, with no lock. */
__attribute__((constructor)) static void pick_kernel(void)
{
    static const uint8_t long_input[1024];
    (void)checksum(long_input, sizeof long_input, 1);
}

uint64_t checksum(const void *bytes, size_t length, uint64_t seed)
{
    uint64_t sum = XXH3_64bits_withSeed_dispatch(bytes, length, seed);
    /* It leaves the wide registers dirty, which slows the SSE code that follows. */
    if (__builtin_cpu_supports("avx"))
        __asm__ volatile("vzeroupper" ::: "memory");
    return sum;
}
#else
uint64_t checksum(const void *bytes, size_t length, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, length, seed);
}
#endif
