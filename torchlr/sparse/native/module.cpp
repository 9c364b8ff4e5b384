// The CPU fast path, called through ctypes from _native.py. It knows nothing of libtorch.
//
// The kernels are compiled once per instruction set, and each call picks the widest that this processor has.

#define Py_LIMITED_API 0x030A0000
#include <Python.h>

#include "compress.h"
#include "support.h"

namespace baseline {
constexpr int vector_bytes = 16;
#include "kernels.h"
}

#ifdef __x86_64__
#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define BEGIN_TARGET(features) PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define BEGIN_TARGET(features) PRAGMA(GCC push_options) PRAGMA(GCC target(features))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr int vector_bytes = 32;
#include "kernels.h"
}
END_TARGET

BEGIN_TARGET("avx2,fma,avx512f,avx512dq,avx512vl")
namespace avx512 {
constexpr int vector_bytes = 64;
#include "kernels.h"
}
END_TARGET
#else
namespace avx2 = baseline;
namespace avx512 = baseline;
#endif

struct Context {
    Index threads, item_bytes, vector_bytes;
};

enum Outcome { done, out_of_memory, index_out_of_range };

// Runs `body` with a value of the context's element type, and keeps exceptions from reaching Python.
template <class Body>
static Outcome with_type(const Context& context, Body body) {
    try {
        return context.item_bytes == 4 ? body(float()) : body(double());
    } catch (const std::exception&) {
        return out_of_memory;
    }
}

#define DISPATCH(kernel, ...)                                            \
    with_type(*context, [&](auto zero) {                                 \
        using T = decltype(zero);                                        \
        if (context->vector_bytes == 64)                                 \
            avx512::kernel<T>(__VA_ARGS__, context->threads);            \
        else if (context->vector_bytes == 32)                            \
            avx2::kernel<T>(__VA_ARGS__, context->threads);              \
        else                                                             \
            baseline::kernel<T>(__VA_ARGS__, context->threads);          \
        return done;                                                     \
    })

#define EXPORT extern "C" __attribute__((visibility("default")))

EXPORT int torchlr_vector_bytes() {
#ifdef __x86_64__
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 16;
    return __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl") ? 64 : 32;
#else
    return 16;
#endif
}

EXPORT int torchlr_in_row_order(const void* rows, const void* cols, Index id_bytes, Index count) {
    return id_bytes == 4 ? in_row_order((const std::int32_t*)rows, (const std::int32_t*)cols, count)
                         : in_row_order((const Index*)rows, (const Index*)cols, count);
}

EXPORT int torchlr_compress(const Context* context, const void* rows, const void* cols, Index id_bytes, Index count,
                            Index n, Index m, const Cargo* cargo) {
    return with_type(*context, [&](auto zero) {
        auto run = [&](auto id) {
            using Id = decltype(id);
            return compress<decltype(zero)>((const Id*)rows, (const Id*)cols, count, n, m, *cargo, context->threads);
        };
        return (id_bytes == 4 ? run(std::int32_t()) : run(Index())) ? done : index_out_of_range;
    });
}

EXPORT int torchlr_transpose(const Context* context, const Pattern* pattern, const Cargo* cargo) {
    return with_type(*context, [&](auto zero) {
        return transpose<decltype(zero)>(*pattern, *cargo, context->threads) ? done : index_out_of_range;
    });
}

EXPORT int torchlr_squared_error(const Context* context, const Band* bands, Index count, const Matrix* G, const Matrix* H,
                                 const Matrix* gradient, double* loss) {
    return DISPATCH(squared_error, bands, count, *G, *H, *gradient, loss);
}

EXPORT int torchlr_line_sums(const Context* context, const Pattern* pattern, const void* values, const void* weights,
                             const Matrix* G, const Matrix* H, const Matrix* A, const Matrix* B, double* totals) {
    return DISPATCH(line_sums, *pattern, (const T*)values, (const T*)weights, *G, *H, *A, *B, totals);
}

EXPORT int torchlr_sample(const Context* context, const Pattern* pattern, const Matrix* G, const Matrix* H, void* out) {
    return DISPATCH(sample, *pattern, *G, *H, (T*)out);
}

EXPORT int torchlr_multiply(const Context* context, const Pattern* pattern, Index transposed, const void* coefficients,
                            const Matrix* H, const Matrix* out) {
    return DISPATCH(multiply, *pattern, transposed, (const T*)coefficients, *H, *out);
}

EXPORT int torchlr_grams(const Context* context, const Pattern* pattern, Index transposed, const void* weights,
                         const Matrix* H, const Matrix* covariances, const void* scales, const Matrix* blocks) {
    return DISPATCH(grams, *pattern, transposed, (const T*)weights, *H, covariances, (const T*)scales, *blocks);
}

EXPORT int torchlr_invert_blocks(const Context* context, const Matrix* blocks, Index size, const void* scales,
                                 const void* shift, void* log_dets) {
    return DISPATCH(invert_blocks, *blocks, size, (const T*)scales, (const T*)shift, (T*)log_dets);
}

EXPORT int torchlr_apply_blocks(const Context* context, const Matrix* blocks, const Matrix* vectors, const Matrix* out) {
    return DISPATCH(apply_blocks, *blocks, *vectors, *out);
}

EXPORT int torchlr_solve_chain(const Context* context, const Matrix* diagonal, const Matrix* links, const Matrix* vectors,
                               double* log_det) {
    return DISPATCH(solve_chain, *diagonal, *links, *vectors, log_det);
}

// An empty module, so that Python's import system builds, installs and finds this library.
PyMODINIT_FUNC PyInit__kernels() {
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0};
    return PyModuleDef_Init(&definition);
}
