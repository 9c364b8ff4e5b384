// Everything that is compiled once per width of vector. The including file defines VECTOR_BYTES and, unless every
// processor has such vectors, the TARGET features that they need.

#include "support.h"  // First, so that what all widths share runs on any processor.

#ifdef TARGET
#define PRAGMA_TEXT(text) _Pragma(#text)
#define PRAGMA(text) PRAGMA_TEXT(text)
#ifdef __clang__
PRAGMA(clang attribute push(__attribute__((target(TARGET))), apply_to = function))
#else
PRAGMA(GCC push_options)
PRAGMA(GCC target(TARGET))
#endif
#endif

namespace {
constexpr int vector_bytes = VECTOR_BYTES;

// Rows of up to so many vectors get code of their own. Hardly an x86 processor lacks AVX2, so its fallback has little.
#if defined(__x86_64__) && !defined(TARGET)
constexpr int most_specialized = 0;
#else
constexpr int most_specialized = 8;
#endif

#include "vectors.h"

#include "results.h"
#include "runs.h"
#include "walk.h"

#include "blocks.h"
#include "chain.h"
#include "passes.h"
}

#if defined(TARGET) && defined(__clang__)
PRAGMA(clang attribute pop)
#elif defined(TARGET)
PRAGMA(GCC pop_options)
#endif

#define JOINED(name, bytes) torchlr_##name##_##bytes
#define NAMED(name, bytes) JOINED(name, bytes)
#define KERNEL(name, ...) EXPORT int NAMED(name, VECTOR_BYTES)(const Context* context, __VA_ARGS__)
#define RUN(kernel, ...)                            \
    with_type(*context, [&](auto zero) {            \
        using T = decltype(zero);                   \
        kernel<T>(__VA_ARGS__, context->threads);   \
        return done;                                \
    })

KERNEL(squared_error, const Band* bands, Index count, const Matrix* G, const Matrix* H, const Matrix* gradient,
       double* loss) {
    return RUN(squared_error, bands, count, *G, *H, *gradient, loss);
}

KERNEL(row_error, const Pattern* pattern, const void* values, const void* weights, const Matrix* G, const Matrix* H,
       const Matrix* gradient, double* loss) {
    return RUN(row_error, *pattern, (const T*)values, (const T*)weights, *G, *H, *gradient, loss);
}

KERNEL(line_sums, const Pattern* pattern, const void* values, const void* weights, const Matrix* G, const Matrix* H,
       const Matrix* A, const Matrix* B, double* totals) {
    return RUN(line_sums, *pattern, (const T*)values, (const T*)weights, *G, *H, *A, *B, totals);
}

KERNEL(sample, const Pattern* pattern, const Matrix* G, const Matrix* H, void* out) {
    return RUN(sample, *pattern, *G, *H, (T*)out);
}

KERNEL(multiply, const Pattern* pattern, Index transposed, const void* coefficients, const Matrix* H, const Matrix* out) {
    return RUN(multiply, *pattern, transposed, (const T*)coefficients, *H, *out);
}

KERNEL(grams, const Pattern* pattern, Index transposed, const void* weights, const Matrix* H, const Matrix* covariances,
       const void* scales, const Matrix* blocks) {
    return RUN(grams, *pattern, transposed, (const T*)weights, *H, covariances, (const T*)scales, *blocks);
}

KERNEL(invert_blocks, const Matrix* blocks, Index size, const void* scales, const void* shift, void* log_dets) {
    return RUN(invert_blocks, *blocks, size, (const T*)scales, (const T*)shift, (T*)log_dets);
}

KERNEL(apply_blocks, const Matrix* blocks, const Matrix* vectors, const Matrix* out) {
    return RUN(apply_blocks, *blocks, *vectors, *out);
}

KERNEL(solve_chain, const Matrix* diagonal, const Matrix* links, const Matrix* vectors, double* log_det) {
    return RUN(solve_chain, *diagonal, *links, *vectors, log_det);
}
