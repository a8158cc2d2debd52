/* unroll.h: unrolls the kernels' loops in full, so that arrays of vectors live in registers. */
#pragma once

#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
/* Instrumenting every unrolled copy is slow to compile. */
#define INLINE static inline TARGET
#define UNROLLED
#else
#define INLINE static inline __attribute__((always_inline)) TARGET
#define UNROLLED _Pragma("GCC unroll 32")
#endif

#define foreach(index, count) UNROLLED for (size_t index = 0; (index) < (count); (index)++)
