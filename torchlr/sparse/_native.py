"""The native back end: ctypes calls into the library that native/ builds. `_torch` documents each function."""

import ctypes
import importlib
import struct
from typing import Any

import torch
from torch import Tensor

from ..linalg import triangle
from ._pattern import Pattern, checked_vector

Sorted = tuple[Pattern, Tensor, Tensor | None]  # With its values and weights, both contiguous.

available: bool
vector_bytes: int
failure = ""
try:
    _library = ctypes.CDLL(importlib.import_module("._kernels", __package__).__file__)
    available, vector_bytes = True, _library.torchlr_vector_bytes()
except (ImportError, OSError) as error:
    available, vector_bytes, failure = False, 0, str(error)


def _address(tensor: Tensor | None) -> int:
    return 0 if tensor is None else tensor.data_ptr()


def _words(*words: int) -> bytes:
    """A C struct whose fields are all 64 bits wide."""
    return struct.pack("q" * len(words), *words)


def _argument(value: Any) -> Any:
    """Patterns and matrices go as their structs, vectors as addresses, and None as a null pointer."""
    if isinstance(value, Tensor):
        address, shape = value.data_ptr(), value.shape
        return _words(address, *shape, value.stride(0)) if len(shape) == 2 else ctypes.c_void_p(address)
    if isinstance(value, Pattern):
        return _words(*value.shape, value.pointers.data_ptr(), value.columns.data_ptr())
    return ctypes.c_int64(value) if isinstance(value, int) else value


def _call(name: str, like: Tensor, *arguments: Any, row_width: int = 0) -> None:
    """Run a kernel on `like`'s dtype. Short rows get narrow vectors where that spares them padding."""
    item_bytes = like.element_size()
    narrow = (row_width * item_bytes + 31) // 32 in (1, 3)
    width = "" if name in ("compress", "transpose") else f"_{min(vector_bytes, 32) if narrow else vector_bytes}"
    context = _words(torch.get_num_threads(), item_bytes)
    outcome = getattr(_library, f"torchlr_{name}{width}")(context, *map(_argument, arguments))
    if outcome == 1:
        raise MemoryError(f"not enough memory for the native kernel {name}")
    if outcome == 2:
        raise ValueError("an index is out of range: the arrays were changed after the observations were made")


def _matrix(A: Tensor, rows: int, like: Tensor, width: int | None = None) -> Tensor:
    """`A` with contiguous rows. This is the last check before raw pointers."""
    shape = A.shape
    if shape != (rows, width or shape[-1] or 1) or A.dtype != like.dtype or not A.is_cpu:
        raise ValueError(f"expected a CPU {like.dtype} matrix of {rows} rows, got {A.dtype} {tuple(shape)}")
    between_rows, within_rows = A.stride()
    return A if within_rows == 1 and between_rows >= shape[1] else A.clone(memory_format=torch.contiguous_format)


def _per_entry(pattern: Pattern, like: Tensor, *vectors: Tensor | None) -> list[Tensor | None]:
    return [checked_vector(v, pattern.columns.numel(), like) for v in vectors]


def _pair(pattern: Pattern, G: Tensor, H: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    (n, m), width = pattern.shape, like.shape[1]
    return _matrix(G, n, like, width), _matrix(H, m, like, width)


def _sort(name: str, shape: tuple[int, int], values: Tensor, weights: Tensor | None, *source: Any) -> Sorted:
    values, weights = values.contiguous(), checked_vector(weights, len(values), values)
    pointers = values.new_empty(shape[0] + 1, dtype=torch.int64)
    columns = values.new_empty(len(values), dtype=torch.int32)
    moved = torch.empty_like(values), None if weights is None else torch.empty_like(weights)
    _call(name, values, *source, _words(*map(_address, (values, weights, pointers, columns, *moved))))
    return Pattern(shape, pointers, columns), *moved


def compress(rows: Tensor, cols: Tensor, shape: tuple[int, int], values: Tensor, weights: Tensor | None) -> Sorted:
    dtype = torch.int32 if rows.dtype == cols.dtype == torch.int32 else torch.int64
    rows, cols, (n, m) = rows.to(dtype).contiguous(), cols.to(dtype).contiguous(), shape
    if not rows.shape == cols.shape == values.shape:
        raise ValueError("rows, cols and values must have the same length")
    sizes = rows.element_size(), len(rows)
    if _library.torchlr_in_row_order(*map(_argument, (rows, cols, *sizes))):
        return _sort("compress", shape, values, weights, rows, cols, *sizes, n, m)
    # A stable sort by column and then by row orders both.
    return transpose(*_sort("compress", (m, n), values, weights, cols, rows, *sizes, m, n))


def transpose(pattern: Pattern, values: Tensor, weights: Tensor | None) -> Sorted:
    _per_entry(pattern, values, values)
    return _sort("transpose", pattern.shape[::-1], values, weights, pattern)


def sample(pattern: Pattern, G: Tensor, H: Tensor) -> Tensor:
    out = G.new_empty(len(pattern.columns))
    _call("sample", G, pattern, *_pair(pattern, G, H, G), out, row_width=G.shape[1])
    return out


def multiply(pattern: Pattern, transposed: bool, coefficients: Tensor | None, H: Tensor) -> Tensor:
    (n, m), width = pattern.shape[:: -1 if transposed else 1], H.shape[1]
    inputs = *_per_entry(pattern, H, coefficients), _matrix(H, m, H)
    _call("multiply", H, pattern, transposed, *inputs, out := H.new_empty(n, width), row_width=width)
    return out


def squared_error(
    pattern: Pattern, values: Tensor, weights: Tensor | None, G: Tensor, H: Tensor
) -> tuple[Tensor, Tensor]:
    values, weights = values.contiguous(), _per_entry(pattern, G, values, weights)[1]
    return banded_squared_error([(pattern, values, weights)], G, H)


def banded_squared_error(bands: list[Sorted], G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    """`squared_error` over consecutive ranges of columns, each as `transpose` returned it."""
    structs, m = b"", 0
    for pattern, values, weights in bands:
        structs += _argument(pattern) + _words(values.data_ptr(), _address(weights), m)
        m += pattern.shape[1]
    n, width = pattern.shape[0], G.shape[1]
    factors = _matrix(G, n, values), _matrix(H, m, values, width)
    loss, gradient = G.new_empty((), dtype=torch.float64), G.new_empty(n + m, width)
    _call("squared_error", G, structs, len(bands), *factors, gradient, loss, row_width=width)
    return loss, gradient


def row_error(pattern: Pattern, values: Tensor, weights: Tensor | None, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    loss, gradient = G.new_empty((), dtype=torch.float64), G.new_empty(G.shape)
    inputs = *_per_entry(pattern, G, values, weights), *_pair(pattern, G, H, G)
    _call("row_error", G, pattern, *inputs, gradient, loss, row_width=G.shape[1])
    return loss, gradient


def line_sums(
    pattern: Pattern, values: Tensor | None, weights: Tensor | None, G: Tensor, H: Tensor, A: Tensor, B: Tensor
) -> Tensor:
    sums = G.new_empty(5, dtype=torch.float64)
    inputs = *_per_entry(pattern, G, values, weights), *_pair(pattern, G, H, G), *_pair(pattern, A, B, G)
    _call("line_sums", G, pattern, *inputs, sums, row_width=G.shape[1])
    return sums


def grams(
    pattern: Pattern,
    transposed: bool,
    weights: Tensor | None,
    H: Tensor,
    covariances: Tensor | None,
    scales: Tensor | None,
) -> Tensor:
    (n, m), width = pattern.shape[:: -1 if transposed else 1], triangle(H.shape[1])
    covariances = None if covariances is None else _matrix(covariances, m, H, width)
    inputs = *_per_entry(pattern, H, weights), _matrix(H, m, H), covariances, checked_vector(scales, m, H)
    _call("grams", H, pattern, transposed, *inputs, blocks := H.new_empty(n, width), row_width=width)
    return blocks


def invert_blocks(
    blocks: Tensor, size: int, scales: Tensor | None, shift: Tensor, log_dets: Tensor | None = None
) -> None:
    if _matrix(blocks, len(blocks), blocks, triangle(size)) is not blocks or not blocks.is_contiguous():
        raise ValueError("blocks that are changed in place must be contiguous")
    inputs = checked_vector(scales, len(blocks), blocks), checked_vector(shift, blocks.shape[1], blocks)
    _call("invert_blocks", blocks, blocks, size, *inputs, checked_vector(log_dets, len(blocks), blocks))


def apply_blocks(blocks: Tensor, vectors: Tensor) -> Tensor:
    (rows, size), out = vectors.shape, vectors.new_empty(vectors.shape)
    blocks = _matrix(blocks, rows, vectors, triangle(size))
    _call("apply_blocks", vectors, blocks, _matrix(vectors, rows, vectors), out)
    return out


def solve_chain(diagonal: Tensor, links: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    (count, size), log_det = vectors.shape, vectors.new_empty((), dtype=torch.float64)
    blocks = [_matrix(part, count, vectors, triangle(size)) for part in (diagonal, links)]
    _call("solve_chain", vectors, *blocks, vectors := _matrix(vectors, count, vectors), log_det, row_width=size)
    return vectors, blocks[0], blocks[1], log_det
