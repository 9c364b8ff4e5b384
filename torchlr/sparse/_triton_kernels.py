"""The programs that a GPU runs. `_triton.py` launches them.

A pass works on tiles of shape (SEGMENTS, STEP, WIDTH): several segments of rows side by side, STEP entries of each at
a time, and for each entry its column's row of a factor. Every sum has one owner and a fixed order, with no atomic
operation, so results repeat exactly. Offsets into arrays are 64 bits wide.

Unless it is very narrow, a factor comes with its rows padded to a multiple of four, which are loaded four at once.
"""

import triton
import triton.language as tl
from triton.language import constexpr, tensor

# Triton would compile anew for each of these that is 1 or a multiple of 16, or lies at another alignment.
_SIZES = ["count", "width", "stride", "size"]
_PER_ENTRY = ["columns", "coefficients", "values", "weights"]
_kernel = triton.jit(do_not_specialize=_SIZES + _PER_ENTRY)


@triton.jit
def _own_segments(segments: tensor, count: tensor, SEGMENTS: constexpr) -> tuple[tensor, ...]:
    """Which of this program's segments exist; and their slots, rows, first entries and lengths."""
    place = tl.program_id(0).to(tl.int64) * SEGMENTS + tl.arange(0, SEGMENTS)[:, None, None]
    record, exists = segments + 4 * place, place < count
    slot, row = tl.load(record, exists, 0), tl.load(record + 1, exists, 0)
    return exists, slot, row, tl.load(record + 2, exists, 0), tl.load(record + 3, exists, 0).to(tl.int32)


@triton.jit
def _rows_of(factor: tensor, stride: tensor, rows: tensor, wanted: tensor, k: tensor) -> tensor:
    """Components `k` of the `wanted` rows, and zeros for all else."""
    if k.numel >= 4:
        stride = stride // 4 * 4  # Only so does the compiler know.
    return tl.load(factor + rows.to(tl.int64) * stride + k, wanted & (k < stride), 0)


@triton.jit
def _weighted(terms: tensor, weights: tensor, entry: tensor, held: tensor) -> tensor:
    if weights is not None:
        terms *= tl.load(weights + entry, held, 0)
    return terms


@triton.jit
def _dots(left: tensor, right: tensor) -> tensor:
    return tl.sum(left * right, 2, keep_dims=True)


@_kernel
def sample(
    segments: tensor, count: tensor, columns: tensor, G: tensor, H: tensor, stride: tensor, out: tensor,
    SEGMENTS: constexpr, STEP: constexpr, WIDTH: constexpr,
) -> None:  # fmt: skip
    exists, _, row, first, length = _own_segments(segments, count, SEGMENTS)
    step, k = tl.arange(0, STEP)[None, :, None], tl.arange(0, WIDTH)[None, None, :]
    g = _rows_of(G, stride, row, exists, k)
    for done in range(0, tl.max(length), STEP):
        entry, held = first + done + step, done + step < length
        tl.store(out + entry, _dots(g, _rows_of(H, stride, tl.load(columns + entry, held, 0), held, k)), held)


@_kernel
def multiply(
    segments: tensor, count: tensor, columns: tensor, coefficients: tensor, H: tensor, stride: tensor,
    out: tensor, width: tensor, SEGMENTS: constexpr, STEP: constexpr, WIDTH: constexpr,
) -> None:  # fmt: skip
    """The grid's second axis runs over strips of H, so that the strip in use stays in cache."""
    exists, slot, _, first, length = _own_segments(segments, count, SEGMENTS)
    step, k = tl.arange(0, STEP)[None, :, None], tl.program_id(1) * WIDTH + tl.arange(0, WIDTH)[None, None, :]
    total = tl.zeros((SEGMENTS, STEP, WIDTH), H.dtype.element_ty)
    for done in range(0, tl.max(length), STEP):
        entry, held = first + done + step, done + step < length
        h = _rows_of(H, stride, tl.load(columns + entry, held, 0), held, k)
        total += _weighted(h, coefficients, entry, held)
    tl.store(out + slot * width + k, tl.sum(total, 1, keep_dims=True), exists & (k < width))


@_kernel
def row_error(
    segments: tensor, count: tensor, columns: tensor, values: tensor, weights: tensor, G: tensor, H: tensor,
    stride: tensor, losses: tensor, out: tensor, width: tensor, SEGMENTS: constexpr, STEP: constexpr, WIDTH: constexpr,
) -> None:  # fmt: skip
    exists, slot, row, first, length = _own_segments(segments, count, SEGMENTS)
    step, k = tl.arange(0, STEP)[None, :, None], tl.arange(0, WIDTH)[None, None, :]
    g = _rows_of(G, stride, row, exists, k)
    loss, total = tl.zeros((SEGMENTS, STEP, 1), tl.float64), tl.zeros((SEGMENTS, STEP, WIDTH), H.dtype.element_ty)
    for done in range(0, tl.max(length), STEP):
        entry, held = first + done + step, done + step < length
        h = _rows_of(H, stride, tl.load(columns + entry, held, 0), held, k)
        residual = tl.where(held, _dots(g, h) - tl.load(values + entry, held, 0), 0)
        weighted = _weighted(residual, weights, entry, held)
        loss += weighted.to(tl.float64) * residual
        total += weighted * h
    tl.store(losses + slot, tl.sum(loss, 1, keep_dims=True), exists)
    tl.store(out + slot * width + k, 2 * tl.sum(total, 1, keep_dims=True), exists & (k < width))


@_kernel
def line_sums(
    segments: tensor, count: tensor, columns: tensor, values: tensor, weights: tensor, G: tensor, H: tensor,
    A: tensor, B: tensor, stride: tensor, out: tensor, SEGMENTS: constexpr, STEP: constexpr, WIDTH: constexpr,
) -> None:  # fmt: skip
    exists, slot, row, first, length = _own_segments(segments, count, SEGMENTS)
    step, k = tl.arange(0, STEP)[None, :, None], tl.arange(0, WIDTH)[None, None, :]
    g, along_g = _rows_of(G, stride, row, exists, k), _rows_of(A, stride, row, exists, k)
    zero = tl.zeros((SEGMENTS, STEP, 1), tl.float64)
    ra, aa, rb, ab, bb = zero, zero, zero, zero, zero
    for done in range(0, tl.max(length), STEP):
        entry, held = first + done + step, done + step < length
        column = tl.load(columns + entry, held, 0)
        h, along_h = _rows_of(H, stride, column, held, k), _rows_of(B, stride, column, held, k)
        a = tl.sum(along_g * h + g * along_h, 2, keep_dims=True).to(tl.float64)
        weighted_a = _weighted(a, weights, entry, held)
        aa += weighted_a * a
        if values is not None:
            r, b = _dots(g, h) - tl.load(values + entry, held, 0), _dots(along_g, along_h).to(tl.float64)
            weighted_b = _weighted(b, weights, entry, held)
            ra, rb, ab, bb = ra + weighted_a * r, rb + weighted_b * r, ab + weighted_b * a, bb + weighted_b * b
    sums = ra, aa, rb, ab, bb
    for which in tl.static_range(5):
        tl.store(out + 5 * slot + which, tl.sum(sums[which], 1, keep_dims=True), exists)


@triton.jit
def _packed(i: tensor, j: tensor) -> tensor:
    """Where a symmetric block keeps its entry (i, j)."""
    high = tl.maximum(i, j)
    return high * (high + 1) // 2 + tl.minimum(i, j)


@_kernel
def grams(
    segments: tensor, columns: tensor, weights: tensor, H: tensor, stride: tensor, out: tensor, size: tensor,
    STEP: constexpr, WIDTH: constexpr,
) -> None:  # fmt: skip
    """One square of one segment's Σ w h hᵀ, as a matrix product. The grid's other axes say which square."""
    if tl.program_id(2) > tl.program_id(1):
        return
    record = segments + 4 * tl.program_id(0).to(tl.int64)
    slot, first, length = tl.load(record), tl.load(record + 2), tl.load(record + 3).to(tl.int32)
    i, j = tl.program_id(1) * WIDTH + tl.arange(0, WIDTH), tl.program_id(2) * WIDTH + tl.arange(0, WIDTH)
    step, total = tl.arange(0, STEP)[:, None], tl.zeros((WIDTH, WIDTH), H.dtype.element_ty)
    for done in range(0, length, STEP):
        entry, held = first + done + step, done + step < length
        column = tl.load(columns + entry, held, 0)
        left = _weighted(_rows_of(H, stride, column, held, i[None, :]), weights, entry, held)
        right = _rows_of(H, stride, column, held, j[None, :])
        total = tl.dot(tl.trans(left), right, total, input_precision="ieee", out_dtype=total.dtype)
    i, j = i[:, None], j[None, :]
    tl.store(out + slot * (size * (size + 1) // 2) + _packed(i, j), total, (j <= i) & (i < size))


@_kernel
def invert_blocks(
    blocks: tensor, count: tensor, size: tensor, scales: tensor, shift: tensor, log_dets: tensor,
    EPSILON: constexpr, BLOCKS: constexpr, WIDTH: constexpr,
) -> None:  # fmt: skip
    """The sweep operator (Goodnight 1979), which turns A into −A⁻¹ one variable at a time, with Cholesky's pivots.

    A variable whose pivot is lost to rounding is dropped, so a singular block gives a generalized inverse.
    """
    block = tl.program_id(0).to(tl.int64) * BLOCKS + tl.arange(0, BLOCKS)[:, None, None]
    i, j = tl.arange(0, WIDTH)[None, :, None], tl.arange(0, WIDTH)[None, None, :]
    exists, kept, within = block < count, (j <= i) & (i < size), i * (i + 1) // 2 + j
    places = blocks + block * (size * (size + 1) // 2) + within
    A = _weighted(tl.load(places, exists & kept, 0), scales, block, exists) + tl.load(shift + within, kept, 0)
    A = tl.where(j <= i, A, tl.permute(A, 0, 2, 1))
    floors = tl.sum(tl.where(i == j, A, 0), 1, keep_dims=True) * (4 * size) * EPSILON
    log_det = tl.zeros((BLOCKS, 1, 1), A.dtype)
    for k in range(size):
        # Each thread holds a column, so a row costs no exchange between threads. By symmetry it is the column too.
        row = tl.sum(tl.where(i == k, A, 0), 1, keep_dims=True)
        pivot = tl.sum(tl.where((j == k) & (row > floors), row, 0), 2, keep_dims=True)
        usable = tl.where(pivot > 0, pivot, 1)
        log_det -= tl.log(usable)
        row = tl.where(j == k, -1, row) * tl.where(pivot > 0, 1 / tl.sqrt(usable), 0)
        A = tl.where((i == k) | (j == k), 0, A) - tl.permute(row, 0, 2, 1) * row
    tl.store(places, -A, exists & kept)
    tl.store(log_dets + block, log_det, exists)


@_kernel
def apply_blocks(blocks: tensor, vectors: tensor, count: tensor, size: tensor, out: tensor, OUTPUTS: constexpr) -> None:
    place = tl.program_id(0).to(tl.int64) * OUTPUTS + tl.arange(0, OUTPUTS)
    block, i, exists = place // size, (place % size).to(tl.int32), place // size < count
    total = tl.zeros((OUTPUTS,), out.dtype.element_ty)
    for j in range(size):
        entries = tl.load(blocks + block * (size * (size + 1) // 2) + _packed(i, j), exists, 0)
        total += entries * tl.load(vectors + block * size + j, exists, 0)
    tl.store(out + place, total, exists)
