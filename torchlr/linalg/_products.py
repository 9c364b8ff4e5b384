"""Functions of stacks of matrices for which the host never waits, since no result is looked at."""

import math

import torch
from torch import Tensor

from ._decompositions import eigh
from ._dense import identity_like

# The quintic of Jordan et al. 2024 (Muon). It is steep at zero, at the price of not converging to one exactly.
_QUINTIC = (3.4445, -4.7750, 2.0315)
_BLOCK_ROWS = 256
# Rows of so few entries leave a CPU's vector registers half empty, so a product is three times faster transposed.
_NARROW = 8


def norms(A: Tensor) -> Tensor:
    """Each matrix's Frobenius norm, kept far enough from zero to divide by."""
    return torch.linalg.matrix_norm(A, keepdim=True).clamp_min_(torch.finfo(A.dtype).tiny ** 0.5)


def normalized(A: Tensor) -> Tensor:
    """Each matrix at a Frobenius norm of one. Zero stays zero, and a matrix whose norm overflows becomes zero."""
    return A / norms(A)


def cholesky_pair(A: Tensor, damping: float | Tensor) -> tuple[Tensor, Tensor]:
    """(R, R⁻¹) with RᵀR = A + damping · I. The damping must exceed the rounding errors in a semidefinite `A`."""
    identity = identity_like(A)
    damped = A.addcmul(identity, damping) if isinstance(damping, Tensor) else A.add(identity, alpha=damping)
    R = torch.linalg.cholesky_ex(damped, upper=True).L
    return R, torch.linalg.solve_triangular(R, identity, upper=True)


def side_grams(A: Tensor, B: Tensor, n: int) -> Tensor:
    """AᵀB over the first `n` rows of each matrix in a 3-D stack, and over the others: (2, count, columns, columns)."""
    (count, rows, left), right = A.shape, B.shape[2]
    # cuBLAS gives a small product to one block of threads, however long its sums. So they are cut into short ones.
    if not A.is_cpu and (height := math.gcd(n, rows, _BLOCK_ROWS)) >= max(left, right):
        parts = torch.bmm(A.reshape(-1, height, left).mH, B.reshape(-1, height, right)).unflatten(0, (count, -1))
        return torch.stack([side.sum(1) for side in parts.tensor_split([n // height], 1)])
    out = A.new_empty(2, count, left, right)
    for a, b, part in zip(A.tensor_split([n], 1), B.tensor_split([n], 1), out, strict=True):
        torch.bmm(a.mH, b, out=part)
    return out


def side_products(A: Tensor, small: Tensor, n: int) -> Tensor:
    """The first `n` rows of each matrix in a 3-D stack times one of the first half of `small`, above the other rows
    times one of the second half."""
    pairs = zip(A.tensor_split([n], 1), small.chunk(2), strict=True)
    if A.is_cpu and small.shape[2] <= _NARROW:
        return torch.cat([torch.bmm(b.mT, a.mT) for a, b in pairs], 2).mT
    return torch.cat([torch.bmm(a, b) for a, b in pairs], 1)


def inverse_root(A: Tensor, damping: float) -> Tensor:
    """(A + damping · I)^(−1/2) for a stack of semidefinite matrices, whose eigenvalues are about one on average."""
    if A.is_cpu:
        values, vectors = eigh(A)
        return (vectors * (values.clamp_min(0) + damping).rsqrt().unsqueeze(-2)) @ vectors.mH
    # cuSOLVER would decompose them one at a time. Each coupled Newton–Schulz iteration more than doubles the small
    # eigenvalues of Z Y, and near one it squares their errors.
    identity = identity_like(A)
    size = torch.linalg.matrix_norm(Y := A.flatten(0, -3).add(identity, alpha=damping), keepdim=True)
    Y, Z = Y / size, identity.expand_as(Y)
    for _ in range(math.ceil(math.log2(len(identity) / damping)) + 5):
        T = torch.baddbmm(identity, Z, Y, beta=1.5, alpha=-0.5)
        Y, Z = torch.bmm(Y, T), torch.bmm(T, Z)
    return (Z * size.rsqrt()).view(A.shape)


def rough_polar(A: Tensor) -> Tensor:
    """Each matrix of a 3-D stack, with its singular values from 0.002 ‖A‖ upward taken to between 0.68 and 1.21.

    Five Newton–Schulz iterations do it, which are stable even in bfloat16.
    """
    if A.shape[1] > A.shape[2]:
        return rough_polar(A.mH).mH
    (a, b, c), A = _QUINTIC, normalized(A)
    for _ in range(5):
        square = torch.bmm(A, A.mH)
        A = torch.baddbmm(A, torch.baddbmm(square, square, square, beta=b, alpha=c), A, beta=a)
    return A
