"""The GPU back end: fused passes in Triton. `_torch` documents each function, and lends those that need no kernel.

Rows are cut into segments of bounded length, and segments of like length work side by side, so that no row holds up
the others. The sums of a long row's segments are added by a further sparse product.
"""

from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import triangle
from . import _torch
from . import _triton_kernels as kernels
from ._pattern import Pattern, checked_vector
from ._torch import compress, solve_chain, transpose  # noqa: F401

_LONGEST_SEGMENT = 512
# A program is one warp. It reads this many bytes of factors at a time, for up to so many segments.
_TILE_BYTES, _SIDE_BY_SIDE = 2048, 4
# A product takes a wide factor in strips of this many columns.
_STRIP = 128
# Larger blocks do not fit in registers.
_LARGEST_BLOCK = 64


class _Segments(NamedTuple):
    """`table` has each segment's slot, row, first entry and length, longest first. Slots follow the order of entries.

    Row i of `slots` marks those of row i. It is None if no row was cut, so that slots are rows.
    """

    table: Tensor
    slots: Pattern | None

    def summed(self, by_slot: Tensor) -> Tensor:
        return by_slot if self.slots is None else multiply(self.slots, False, None, by_slot)


def _segments(pattern: Pattern) -> _Segments:
    if "segments" not in pattern.cache:
        pointers = pattern.pointers
        counts = (pointers.diff() - 1).clamp_min(0) // _LONGEST_SEGMENT + 1
        rows, first_slots = torch.repeat_interleave(counts), pad(counts.cumsum(0), (1, 0))
        slots = torch.arange(len(rows), device=rows.device)
        firsts = pointers[rows] + (slots - first_slots[rows]) * _LONGEST_SEGMENT
        lengths = (pointers[rows + 1] - firsts).clamp_max(_LONGEST_SEGMENT)
        # Segments that run at the same time then read the same part of a factor, which stays in cache.
        starts = pattern.columns[firsts.clamp_max(len(pattern.columns) - 1)] if len(pattern.columns) else 0
        table = torch.stack([slots, rows, firsts, lengths], 1)[(starts - (lengths << 31)).argsort()]
        cut = Pattern((len(counts), len(rows)), first_slots, slots.int()) if len(rows) > len(counts) else None
        pattern.cache["segments"] = _Segments(table, cut)
    return pattern.cache["segments"]


def _launch(kernel: Any, grid: tuple[int, ...], like: Tensor, *arguments: Any, **constants: Any) -> None:
    with torch.cuda.device_of(like):
        kernel[grid](like, *arguments, **constants)


def _factor(A: Tensor, rows: int, like: Tensor, stride: int) -> Tensor:
    """`A` with contiguous rows of this `stride`. This is the last check before raw pointers."""
    if A.shape != (rows, like.shape[1]) or A.dtype != like.dtype:
        raise ValueError(f"expected a {like.dtype} matrix of {rows} rows, got {A.dtype} {tuple(A.shape)}")
    return (A if A.shape[1] == stride else pad(A, (0, stride - A.shape[1]))).contiguous()


def _pass(
    kernel: Any, pattern: Pattern, per_entry: list[Tensor | None], factors: list[Tensor], *outputs: Any, strip: int = 0
) -> None:
    """Run a kernel over all entries. The `factors` are by turns the rows' and the columns', the last the columns'."""
    table, like = _segments(pattern).table, factors[-1]
    stride = like.shape[1] if like.shape[1] <= 2 else 4 * triton.cdiv(like.shape[1], 4)
    vectors = [checked_vector(v, len(pattern.columns), like) for v in per_entry]
    factors = [_factor(A, pattern.shape[(k - len(factors)) % 2], like, stride) for k, A in enumerate(factors)]
    width = triton.next_power_of_2(min(stride, strip or stride))
    entry_bytes = width * like.element_size() * triton.cdiv(len(factors), 2)
    together = min(max(_TILE_BYTES // entry_bytes, 1), _SIDE_BY_SIDE)
    step = min(max(_TILE_BYTES // (entry_bytes * together), 1), 32)
    tile = {
        "SEGMENTS": together,
        "STEP": step,
        "WIDTH": width,
        "num_warps": min(triton.cdiv(entry_bytes, _TILE_BYTES), 16),
    }
    grid = triton.cdiv(len(table), together), triton.cdiv(stride, width)
    _launch(kernel, grid, table, len(table), pattern.columns.contiguous(), *vectors, *factors, stride, *outputs, **tile)


def sample(pattern: Pattern, G: Tensor, H: Tensor) -> Tensor:
    _pass(kernels.sample, pattern, [], [G, H], out := G.new_empty(len(pattern.columns)))
    return out


def multiply(pattern: Pattern, transposed: bool, coefficients: Tensor | None, H: Tensor) -> Tensor:
    if transposed:
        pattern, coefficients = transpose(pattern, coefficients)
    segments = _segments(pattern)
    out = H.new_empty(len(segments.table), H.shape[1])
    _pass(kernels.multiply, pattern, [coefficients], [H], out, H.shape[1], strip=_STRIP)
    return segments.summed(out)


def row_error(pattern: Pattern, values: Tensor, weights: Tensor | None, G: Tensor, H: Tensor) -> tuple[Tensor, Tensor]:
    segments = _segments(pattern)
    losses, out = G.new_empty(len(segments.table), dtype=torch.float64), G.new_empty(len(segments.table), G.shape[1])
    _pass(kernels.row_error, pattern, [values, weights], [G, H], losses, out, G.shape[1])
    return losses.sum(), segments.summed(out)


def line_sums(
    pattern: Pattern, values: Tensor | None, weights: Tensor | None, G: Tensor, H: Tensor, A: Tensor, B: Tensor
) -> Tensor:
    out = G.new_empty(len(_segments(pattern).table), 5, dtype=torch.float64)
    _pass(kernels.line_sums, pattern, [values, weights], [G, H, A, B], out)
    return out.sum(0)


def grams(
    pattern: Pattern,
    transposed: bool,
    weights: Tensor | None,
    H: Tensor,
    covariances: Tensor | None,
    scales: Tensor | None,
) -> Tensor:
    if transposed:
        pattern, weights = transpose(pattern, weights)
    if covariances is not None:  # A whole block is read for each entry anyway, so h hᵀ may as well come with it.
        return _torch.grams(pattern, False, weights, H, covariances, scales, multiply)
    segments, size = _segments(pattern), H.shape[1]
    H = _factor(H if scales is None else H * scales.sqrt().unsqueeze(1), pattern.shape[1], H, 4 * triton.cdiv(size, 4))
    out, wide = H.new_empty(len(segments.table), triangle(size)), 16 if size <= 16 else 32
    grid = len(out), triton.cdiv(size, wide), triton.cdiv(size, wide)
    arguments = pattern.columns.contiguous(), checked_vector(weights, len(pattern.columns), H), H, H.shape[1], out, size
    _launch(kernels.grams, grid, segments.table, *arguments, STEP=32, WIDTH=wide, num_warps=1)
    return segments.summed(out)


def invert_blocks(
    blocks: Tensor, size: int, scales: Tensor | None, shift: Tensor, log_dets: Tensor | None = None
) -> None:
    if size > _LARGEST_BLOCK:
        return _torch.invert_blocks(blocks, size, scales, shift, log_dets)
    if not blocks.is_contiguous() or blocks.shape[1] != triangle(size):
        raise ValueError("blocks that are changed in place must be contiguous")
    count, wide = len(blocks), max(4, triton.next_power_of_2(size))
    log_dets = blocks.new_empty(count) if log_dets is None else checked_vector(log_dets, count, blocks)
    together, warps = triton.cdiv(1024, wide**2), triton.cdiv(wide**2, 1024)  # Each thread holds 32 numbers.
    arguments = (
        count,
        size,
        checked_vector(scales, count, blocks),
        checked_vector(shift, blocks.shape[1], blocks),
        log_dets,
    )
    constants = {"EPSILON": torch.finfo(blocks.dtype).eps, "BLOCKS": together, "WIDTH": wide, "num_warps": warps}
    return _launch(kernels.invert_blocks, (triton.cdiv(count, together),), blocks, *arguments, **constants)


def apply_blocks(blocks: Tensor, vectors: Tensor) -> Tensor:
    (count, size), out = vectors.shape, vectors.new_empty(vectors.shape)
    if blocks.shape != (count, triangle(size)) or blocks.dtype != vectors.dtype:
        raise ValueError(f"expected {count} {vectors.dtype} blocks of size {size}, got {tuple(blocks.shape)}")
    grid = (triton.cdiv(out.numel(), 256),)
    _launch(kernels.apply_blocks, grid, blocks.contiguous(), vectors.contiguous(), count, size, out, OUTPUTS=256)
    return out
