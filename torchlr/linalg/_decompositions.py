"""torch's decompositions, each in the way that suits the device."""

import functools
import importlib
from typing import Any

import torch
from torch import Tensor

from ._devices import portably, runs_triton, to_double, widest_dtype

# One block of threads rotates a whole matrix, in a time that grows with the cube of its size.
_LARGEST_ROTATED = 32
# cuSOLVER's `eigh` can fail on twice as many matrices at once.
_LONGEST_STACK = 1 << 14
# Beyond this size cuSOLVER's default SVD has no batched form, and it loses digits as matrices grow.
_LARGEST_BATCHED = 32
_TALL = 2000


def _right_singular_vectors(A: Tensor) -> Tensor:
    return importlib.import_module("._jacobi", __package__).right_singular_vectors(A)


def _in_a_stack(_: Any, axes: tuple[int], A: Tensor) -> tuple[Tensor, int]:
    A = A.movedim(axes[0], 0)
    # `vmap` has hidden that a gradient is wanted, which the kernel cannot give.
    return torch.linalg.svd(A).Vh.mT if A.requires_grad else torch.ops.torchlr.right_singular_vectors(A), 0


# A kernel takes raw memory, so `torch.vmap` must know it as an operator.
torch.library.define("torchlr::right_singular_vectors", "(Tensor A) -> Tensor")
torch.library.impl("torchlr::right_singular_vectors", "default", _right_singular_vectors)
torch.library.register_vmap("torchlr::right_singular_vectors", _in_a_stack)


def can_rotate(A: Tensor) -> bool:
    """Whether Jacobi rotations decompose `A`, or each matrix of a stack, on its GPU and without a wait."""
    if A.is_complex() or torch.compiler.is_compiling() or not runs_triton(A):
        return False
    return A.numel() > 0 and min(A.shape[-2:]) <= _LARGEST_ROTATED and not A.requires_grad


def eigh(A: Tensor) -> tuple[Tensor, Tensor]:
    """Rising eigenvalues, and eigenvectors, of a symmetric matrix."""
    if can_rotate(A):
        S = to_double(A.tril() + A.tril(-1).mT)
        # The singular values of ‖S‖ I − S fall as the eigenvalues of S rise.
        shifts = S.abs().sum(-1).amax(-1, keepdim=True).expand(S.shape[:-1])
        V = torch.ops.torchlr.right_singular_vectors(shifts.diag_embed() - S)
        return (V * (S @ V)).sum(-2).to(A.dtype), V.to(A.dtype)
    if A.is_cpu or A.shape[:-2].numel() <= _LONGEST_STACK:
        return portably(torch.linalg.eigh, A)
    values, vectors = map(torch.cat, zip(*map(eigh, A.flatten(0, -3).split(_LONGEST_STACK)), strict=True))
    return values.view(A.shape[:-1]), vectors.view(A.shape)


def qr(A: Tensor, mode: str = "reduced") -> tuple[Tensor, Tensor]:
    return portably(functools.partial(torch.linalg.qr, mode=mode), A)


def _cholesky_qr(A: Tensor) -> tuple[Tensor, Tensor] | None:
    """QR through the Gram matrix, twice over, unless A's columns are too nearly dependent for that."""
    R, faults = (identity := torch.eye(A.shape[-1], dtype=A.dtype, device=A.device)), []
    for _ in range(2):
        square = A.mH @ A
        factor, failed = torch.linalg.cholesky_ex(square, upper=True)
        inverse = torch.linalg.solve_triangular(factor, identity, upper=True)
        condition = (square.diagonal(dim1=-2, dim2=-1).real * inverse.abs().square().sum(-1)).max()
        faults.append(failed.any() | ~(condition < 1e-3 / torch.finfo(A.dtype).eps))
        if A.is_cpu and faults[-1]:  # A GPU does better to finish both rounds than to wait twice.
            return None
        A, R = A @ inverse, factor @ R
    return None if faults[0] | faults[1] else (A, R)


def thin_qr(A: Tensor) -> tuple[Tensor, Tensor]:
    """A = Q R with R's diagonal non-negative, which makes Q a continuous function of A."""
    # Householder reflections are several times slower than matrix products on a tall, thin matrix. And CUDA
    # takes a stack one matrix at a time.
    is_slow = A.shape[0] >= _TALL > 4 * A.shape[1] if A.ndim == 2 else not A.is_cpu and A.shape[-2] >= A.shape[-1]
    if is_slow and A.numel() and (fast := _cholesky_qr(A)):
        return fast
    Q, R = qr(A)
    signs = torch.where(R.diagonal(dim1=-2, dim2=-1).real < 0, -1.0, 1.0).to(Q.dtype)
    return (Q * signs.unsqueeze(-2)).contiguous(), R * signs.unsqueeze(-1)


def svd(A: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The thin SVD (U, s, Vᵀ)."""
    # A Gram matrix in float64 keeps all digits of float32, which cuSOLVER's SVD loses as matrices grow.
    is_narrow = not A.is_cpu and A.dtype == torch.float32 != widest_dtype(A.device)
    may_square = is_narrow and A.numel() > 0 and not A.requires_grad
    if A.ndim > 2 or not (may_square or can_rotate(A)):  # CUDA's QR would take a stack one matrix at a time.
        driver = "gesvd" if A.is_cuda and not torch.version.hip and max(A.shape[-2:]) > _LARGEST_BATCHED else None
        return portably(functools.partial(torch.linalg.svd, full_matrices=False, driver=driver), A)
    if len(A) < A.shape[1]:
        V, s, Uh = svd(A.mT)
        return Uh.mT, s, V.mT
    X = to_double(A)
    if may_square:
        V = eigh(X.mT @ X)[1].flip(1)
    else:
        V = torch.ops.torchlr.right_singular_vectors(X if len(X) == X.shape[1] else qr(X, "r")[1])
    # The columns of X V are orthogonal already. A QR also finds a direction for those that are zero.
    U, R = qr(X @ V)
    return torch.where(R.diagonal() < 0, -U, U).to(A.dtype), R.diagonal().abs().to(A.dtype), V.mT.to(A.dtype)


def thin_svd(A: Tensor, digits: torch.dtype | None = None) -> tuple[Tensor, Tensor, Tensor]:
    """(U, s, V) with A = U diag(s) Vᵀ. They may have only the `digits` of a narrower dtype, if one is given."""
    if digits is not None and not A.is_cpu and A.ndim == 2:  # A GPU has a far quicker way for one matrix in float32.
        A = A.to(digits)
    Q, R = thin_qr(A) if A.shape[-2] >= _TALL else (None, A)
    U, s, Vh = svd(R)
    return (U if Q is None else Q @ U), s, Vh.mH


def matrix_exp(A: Tensor) -> Tensor:
    return portably(torch.linalg.matrix_exp, A.contiguous())
