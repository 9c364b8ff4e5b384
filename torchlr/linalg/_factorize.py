"""Solves with a large positive definite matrix, dense or sparse."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._devices import to_double


def factorize_positive(B: Tensor, name: str = "B") -> Callable[[Tensor], Tensor]:
    """Factorize B once and return Y ↦ B⁻¹Y. Raises `ValueError` unless B is symmetric positive definite."""
    if B.ndim != 2 or B.shape[0] != B.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {tuple(B.shape)}")
    tolerance = 100 * torch.finfo(B.dtype if B.is_floating_point() or B.is_complex() else torch.float64).eps
    matrix: Any = to_double(B.detach()) if B.layout == torch.strided else _to_scipy(B)
    if not abs(matrix - matrix.T.conj()).max() <= tolerance * abs(matrix).max():
        raise ValueError(f"{name} must be symmetric and finite")
    solve = _dense_solver(matrix) if B.layout == torch.strided else _sparse_solver(matrix)
    if solve is None:
        raise ValueError(f"{name} is not positive definite")
    # A real factorization takes the real and imaginary parts of Y as separate columns.
    return lambda Y: solve(Y) if B.is_complex() or not Y.is_complex() else torch.complex(solve(Y.real), solve(Y.imag))


def _to_scipy(B: Tensor) -> Any:
    from scipy.sparse import csc_matrix

    entries = B.detach().cpu().to_sparse_coo().coalesce()
    return csc_matrix((to_double(entries.values()).numpy(force=True), entries.indices().numpy()), shape=tuple(B.shape))


def _dense_solver(B: Tensor) -> Callable[[Tensor], Tensor] | None:
    factor, failed = torch.linalg.cholesky_ex(B)
    return None if failed else lambda Y: torch.cholesky_solve(Y.to(factor), factor).to(Y)


def _sparse_solver(B: Any) -> Callable[[Tensor], Tensor] | None:
    from scipy.sparse.linalg import splu

    try:
        lu = splu(B, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    # With diagonal pivots the LU factors are an LDLᵀ, whose signs are those of the eigenvalues.
    if (lu.perm_r != lu.perm_c).any() or not (lu.U.diagonal().real > 0).all():
        return None
    # Looking at U made SuperLU keep a second copy of both factors, which solves never read.
    for copy in (lu.L, lu.U):
        copy.data = copy.indices = None
    return lambda Y: torch.from_numpy(lu.solve(to_double(Y.cpu()).numpy(force=True))).to(Y)
