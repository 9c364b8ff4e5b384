"""Functions of stacks of matrices for which the host never waits, since no result is looked at."""

import torch
from torch import Tensor

from ._dense import identity_like

# The quintic of Jordan et al. 2024 (Muon). It is steep at zero, at the price of not converging to one exactly.
_QUINTIC = (3.4445, -4.7750, 2.0315)


def normalized(A: Tensor) -> Tensor:
    """Each matrix at a Frobenius norm of one. Zero stays zero, and a matrix whose norm overflows becomes zero."""
    return A / torch.linalg.matrix_norm(A, keepdim=True).clamp_min_(torch.finfo(A.dtype).tiny ** 0.5)


def cholesky_pair(A: Tensor, damping: float | Tensor) -> tuple[Tensor, Tensor]:
    """(R, R⁻¹) with RᵀR = A + damping · I. The damping must exceed the rounding errors in a semidefinite `A`."""
    identity = identity_like(A)
    damped = A.addcmul(identity, damping) if isinstance(damping, Tensor) else A.add(identity, alpha=damping)
    R = torch.linalg.cholesky_ex(damped, upper=True).L
    return R, torch.linalg.solve_triangular(R, identity, upper=True)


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
