/* The flow's kernels for x86-64 processors with AVX-512. */
#ifdef __x86_64__
#include <immintrin.h>

#define LANES 8
#define TARGET __attribute__((target("avx512f,avx512vl,avx2,fma")))
#include "flow.h"
#endif
