/* The flow's kernels for x86-64 processors with AVX2. */
#ifdef __x86_64__
#include <immintrin.h>

#define LANES 4
#define TARGET __attribute__((target("avx2,fma")))
#include "flow.h"
#endif
