// The CPU fast path, called through ctypes from _native.py. It knows nothing of libtorch.
//
// This file has what needs no vectors. Each of the vectors_*.cpp compiles kernels.h for one width of vector, and
// _native.py picks the widest that this processor has.

#include <Python.h>

#include "compress.h"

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

// An empty module, so that Python's import system builds, installs and finds this library.
PyMODINIT_FUNC PyInit__kernels() {
    static PyModuleDef_Slot slots[] = {
#ifdef Py_GIL_DISABLED
        {Py_mod_gil, Py_MOD_GIL_NOT_USED},
#endif
        {0, nullptr}};
    static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernels", nullptr, 0, nullptr, slots};
    return PyModuleDef_Init(&definition);
}
