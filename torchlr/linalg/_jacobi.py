"""One-sided Jacobi rotations (Hestenes 1958) in Triton: small eigenproblems and SVDs for which a GPU need not stop.

torch's own `eigh` and `svd` make the host wait, to learn whether they succeeded.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor
from triton.language import constexpr, tensor


@triton.jit
def _dots(left: tensor, right: tensor) -> tensor:
    return tl.sum(left * right, 1, keep_dims=True)


@triton.jit
def _round(W: tensor, V: tensor, size: tensor, number: tensor, WIDTH: constexpr) -> tensor:
    """Make the rows of W orthogonal in pairs, and turn those of V alike. Returns which pairs were not orthogonal yet.

    The pairs are those of a round-robin tournament, in which the last player stays seated while the others circle.
    """
    pair, i, last = tl.arange(0, WIDTH // 2)[:, None], tl.arange(0, WIDTH)[None, :], size + size % 2 - 1
    first, second = (number + pair) % last, tl.where(pair == 0, last, (number + last - pair) % last)
    inside = (2 * pair < last) & (second < size) & (i < size)
    first, second = first * size + i, second * size + i
    a, b = tl.load(W + first, inside, 0), tl.load(W + second, inside, 0)
    u, v = tl.load(V + first, inside, 0), tl.load(V + second, inside, 0)
    aa, bb, ab = _dots(a, a), _dots(b, b), _dots(a, b)
    # A row that is far below rounding would shrink for ever, and never look orthogonal.
    is_due = (ab * ab > aa * bb * WIDTH * 2.0**-104) & (tl.minimum(aa, bb) > 2.0**-120)
    gap = tl.where(is_due, (bb - aa) / 2, 1)
    tangent = tl.where(is_due, tl.where(gap < 0, -ab, ab) / (tl.abs(gap) + tl.sqrt(gap * gap + ab * ab)), 0)
    cosine = 1 / tl.sqrt(1 + tangent * tangent)
    tl.debug_barrier()
    tl.store(W + first, cosine * (a - tangent * b), inside)
    tl.store(W + second, cosine * (b + tangent * a), inside)
    tl.store(V + first, cosine * (u - tangent * v), inside)
    tl.store(V + second, cosine * (v + tangent * u), inside)
    tl.debug_barrier()
    return is_due


@triton.jit(do_not_specialize=["size"])
def rotate(matrices: tensor, out: tensor, size: tensor, WIDTH: constexpr) -> None:
    """For each matrix A, `out` gets W and V, whose row j is column j of a multiple of A V, and of V."""
    j, i = tl.arange(0, WIDTH)[:, None], tl.arange(0, WIDTH)[None, :]
    start, inside = tl.program_id(0).to(tl.int64) * size * size, (i < size) & (j < size)
    A, W, V = tl.load(matrices + start + i * size + j, inside, 0), out + 2 * start, out + 2 * start + size * size
    tl.store(W + j * size + i, A / tl.maximum(tl.max(tl.abs(A)), 2.0**-1000), inside)
    tl.store(V + j * size + i, (i == j).to(tl.float64), inside)
    tl.debug_barrier()
    sweeps_left = 40  # About eight are needed.
    while sweeps_left > 0:
        turns = tl.zeros((WIDTH // 2, 1), tl.int32)
        for number in range(size + size % 2 - 1):
            turns += _round(W, V, size, number, WIDTH).to(tl.int32)
        sweeps_left = tl.where(tl.max(turns) > 0, sweeps_left - 1, 0)


def right_singular_vectors(A: Tensor) -> Tensor:
    """Those of each square float64 matrix in a stack, the largest singular value's first."""
    size, out = A.shape[-1], A.new_empty(*A.shape[:-2], 2, *A.shape[-2:])
    width = max(8, triton.next_power_of_2(size))
    # With fused multiply-adds, the threads that share a row would each round its dot products in their own way. Where
    # two singular values are close, they would then turn their parts of the row by different angles.
    options = {"WIDTH": width, "num_warps": width**2 // 256 or 1, "enable_fp_fusion": False}
    with torch.cuda.device_of(A):
        rotate[(A.numel() // size**2,)](A.contiguous(), out, size, **options)
    W, V = out.unbind(-3)
    order = torch.linalg.vector_norm(W, dim=-1, keepdim=True).argsort(dim=-2, descending=True, stable=True)
    return V.gather(-2, order.expand_as(V)).mT
