"""Solves with a large positive definite matrix, dense or sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._devices import to_double

Solve = Callable[[Tensor], Tensor]


def factorize_positive(B: Tensor, name: str = "B") -> Solve:
    """Factorize B once and return Y ↦ B⁻¹Y. Raises `ValueError` unless B is symmetric positive definite."""
    if B.ndim != 2 or B.shape[0] != B.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {tuple(B.shape)}")
    tolerance = 100 * torch.finfo(B.dtype if B.is_floating_point() or B.is_complex() else torch.float64).eps
    B = to_double(B.detach() if B.layout == torch.strided else B.detach().to_sparse_coo().coalesce())
    if not asymmetry(B) <= tolerance:
        raise ValueError(f"{name} must be symmetric and finite")
    if (solve := try_factorize(B)) is None:
        raise ValueError(f"{name} is not positive definite")
    return solve


def asymmetry(A: Tensor) -> float:
    """How far a dense or coalesced matrix is from its conjugate transpose, relative to its largest entry."""
    matrix: Any = _transposed_to_scipy(A) if A.is_sparse else A
    difference, entries = matrix - matrix.T.conj(), A.values() if A.is_sparse else A
    if A.is_sparse and not difference.nnz:
        return 0.0
    return float(abs(difference).max()) / (float(entries.abs().max()) or 1.0)


def try_factorize(B: Tensor, is_definite: bool = False) -> Solve | None:
    """Y ↦ B⁻¹Y for a symmetric B, dense or coalesced, or None unless it is positive definite.

    `is_definite` says that it is known to be, which spares the check.
    """
    if (solve := _sparse_solver(B, is_definite) if B.is_sparse else _dense_solver(B)) is None or B.is_complex():
        return solve
    return lambda Y: torch.complex(solve(Y.real), solve(Y.imag)) if Y.is_complex() else solve(Y)


def _transposed_to_scipy(A: Tensor) -> Any:
    """The rows of a coalesced matrix, as they lie, are the columns of its transpose."""
    from scipy.sparse import csc_matrix

    (rows, cols), values = A.indices().cpu().int().numpy(), A.values().numpy(force=True)
    return csc_matrix((values, cols, np.searchsorted(rows, np.arange(len(A) + 1, dtype=rows.dtype))), tuple(A.shape))


def _dense_solver(B: Tensor) -> Solve | None:
    factor, failed = torch.linalg.cholesky_ex(B)
    return None if failed else lambda Y: torch.cholesky_solve(Y.to(factor), factor).to(Y)


def _sparse_solver(B: Tensor, is_definite: bool) -> Solve | None:
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    try:
        lu = splu(_transposed_to_scipy(B.conj_physical()), "MMD_AT_PLUS_A", 0, relax=1, panel_size=4, options=options)
    except RuntimeError:
        return None
    if not is_definite:
        # With diagonal pivots the LU factors are an LDLᵀ, whose signs are those of the eigenvalues.
        if (lu.perm_r != lu.perm_c).any() or not (lu.U.diagonal().real > 0).all():
            return None
        # Looking at U made SuperLU keep a second copy of both factors, which solves never read.
        for copy in (lu.L, lu.U):
            copy.data = copy.indices = None
    dtype = B.dtype
    return lambda Y: torch.from_numpy(lu.solve(Y.to("cpu", dtype).numpy(force=True))).to(Y)
