#ifdef __x86_64__
#define VECTOR_BYTES 32
#define TARGET "avx2,fma"
#include "kernels.h"
#endif
