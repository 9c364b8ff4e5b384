"""Compiles each kernel as its own launch would, with no device. It runs in a process that has no interpreter."""

from unittest import mock

import torch
import triton
from triton.backends.compiler import GPUTarget

from torchlr.linalg import _jacobi
from torchlr.sparse import Pattern, _triton

POINTERS = {torch.float32: "*fp32", torch.float64: "*fp64", torch.int32: "*i32", torch.int64: "*i64"}


def compile_for_both(kernel, *arguments, grid, warmup, **constants):
    options = {name: constants.pop(name) for name in constants.keys() - kernel.arg_names}
    named = dict(zip(kernel.arg_names, arguments, strict=False))
    constants |= {name: None for name, value in named.items() if value is None}
    types = {name: POINTERS[value.dtype] if torch.is_tensor(value) else "i32" for name, value in named.items()}
    source = triton.compiler.ASTSource(kernel, types | dict.fromkeys(constants, "constexpr"), constants)
    for arch in (80, 90):
        assert triton.compile(source, GPUTarget("cuda", arch, 32), options).asm["cubin"]
        print(f"{kernel.__name__}:sm_{arch}")


if __name__ == "__main__":
    pattern = Pattern((2, 2), torch.tensor([0, 1, 2]), torch.tensor([0, 1], dtype=torch.int32))
    with mock.patch.object(triton.JITFunction, "run", compile_for_both):
        for dtype, rank in [(torch.float32, 21), (torch.float64, 2)]:
            H, values = torch.ones(2, rank, dtype=dtype), torch.ones(2, dtype=dtype)
            weights = values if dtype == torch.float32 else None
            _triton.sample(pattern, H, H)
            _triton.multiply(pattern, False, weights, H)
            _triton.row_error(pattern, values, weights, H, H)
            _triton.line_sums(pattern, weights, weights, H, H, H, H)
            blocks = _triton.grams(pattern, False, weights, H, None, None)
            _triton.invert_blocks(blocks, rank, weights, blocks[0])
            _triton.apply_blocks(blocks, H)
            _jacobi.right_singular_vectors(torch.ones(rank, rank, dtype=torch.float64))
