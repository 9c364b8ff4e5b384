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


def matrix_exp(A: Tensor) -> Tensor:
    return portably(torch.linalg.matrix_exp, A.contiguous())
