#ifdef __x86_64__
#define VECTOR_BYTES 64
#define TARGET "avx2,fma,avx512f,avx512dq,avx512vl"
#include "kernels.h"
#endif
