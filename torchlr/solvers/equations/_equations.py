"""`lyapunov` and `sylvester`: low-rank solutions of matrix equations. Mishra 2014, section 3.4."""

import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_choice, refuse_gradients
from ..._memory import require_memory
from ...linalg import full_precision, svd
from ...optim import Callbacks, Result, Run
from .._operator import as_columns, as_matrix
from ._energy import Side
from ._solver import Solver


@dataclass(frozen=True, eq=False)
class LyapunovSolution:
    """X = `factor` `factor`ᵀ, and its `residual` ‖A X B + B X A − F Fᵀ‖ / ‖F Fᵀ‖ in the Frobenius norm."""

    factor: Tensor = field(repr=False)
    residual: float
    converged: bool
    result: Result

    @property
    def rank(self) -> int:
        return self.factor.shape[1]

    def dense(self) -> Tensor:
        return _dense(self.factor, self.factor)


@dataclass(frozen=True, eq=False)
class SylvesterSolution:
    """X = `left` `right`ᵀ, and the Frobenius norm of its `residual` relative to that of C."""

    left: Tensor = field(repr=False)
    right: Tensor = field(repr=False)
    residual: float
    converged: bool
    result: Result

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    def dense(self) -> Tensor:
        return _dense(self.left, self.right)


def _dense(left: Tensor, right: Tensor) -> Tensor:
    require_memory(len(left) * len(right) * left.element_size(), "the dense solution")
    with full_precision(left.device):
        return left @ right.mT


def lyapunov(
    A: Any,
    F: Any,
    B: Any = None,
    rank: int | None = None,
    tol: float | None = None,
    *,
    max_rank: int | None = None,
    metric: str = "tuned",
    optimizer: str = "rcg",
    init: str = "grow",
    max_iter: int = 1000,
    seed: int = 0,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> LyapunovSolution:
    """Solve A X B + B X A = F Fᵀ for X = Y Yᵀ of low rank. It warns if it does not converge.

    Args:
        A, B: symmetric positive definite, in any form that `eigenspace` takes. B defaults to the identity.
        F: an (n, q) matrix with few columns, or a vector.
        rank: fixes the rank. Left out, the rank grows until the residual meets `tol`.
        tol: the relative residual to stop at. The default is 1e-6, or with a `rank` the best X of that rank.
        max_rank: where growth ends; 500 by default.
        metric: "tuned", which solves with A + σ B, or "euclidean".
        optimizer: "rcg", "rgd", "rlbfgs" or "rtr".
        init: "grow" rises to `rank` in stages, and "random" starts there, from `seed`.
        callbacks, log_dir, progress: see `optim.minimize`.
    """
    refuse_gradients("lyapunov", A, F, B)
    source, dtype = as_columns(F, "F")
    side = Side(A, B, ("A", "B"), source.to(A.device if isinstance(A, Tensor) else source.device))
    solver = Solver([side], rank, max_rank, tol, metric, optimizer, init, seed)
    with Run(max_iter, callbacks, log_dir, progress) as run:
        (factor,), residual, converged, result = solver.solve(run, dtype)
    return LyapunovSolution(factor, residual, converged, result)


def _factored(C: Any) -> tuple[Tensor, Tensor, torch.dtype]:
    """(L, R) with C = L Rᵀ, and C's own dtype."""
    if isinstance(C, tuple):
        if len(C) != 2:
            raise ValueError(f"a factored C must be a pair (L, R), got {len(C)} items")
        (L, left_dtype), (R, right_dtype) = as_columns(C[0], "L"), as_columns(C[1], "R")
        if L.shape[1] != R.shape[1]:
            raise ValueError(f"the factors of C need equally many columns, got {L.shape[1]} and {R.shape[1]}")
        return L, R, torch.promote_types(left_dtype, right_dtype)
    matrix, dtype = as_matrix(C, "C")
    require_memory(32.0 * matrix.shape[0] * matrix.shape[1], "factorizing C, which can be given as a pair (L, R),")
    U, s, Vh = svd(matrix.to_dense())
    rank = max(int((s > 10 * torch.finfo(s.dtype).eps * s[0]).sum()), 1)
    return U[:, :rank] * s[:rank], Vh[:rank].mT, dtype


def sylvester(
    A: Any,
    B: Any,
    C: Any,
    rank: int | None = None,
    tol: float | None = None,
    *,
    form: str = "sum",
    max_rank: int | None = None,
    metric: str = "tuned",
    optimizer: str = "rcg",
    init: str = "grow",
    max_iter: int = 1000,
    seed: int = 0,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> SylvesterSolution:
    """Solve A X + X B = C for an n x m matrix X = G Hᵀ of low rank. It warns if it does not converge.

    Args:
        A, B: symmetric positive definite, n x n and m x m, in any form that `eigenspace` takes.
        C: a matrix, or a pair (L, R) that stands for L Rᵀ.
        form: "sum", or "product" for A X B = C. With a `rank`, that minimizes ½ tr(Xᵀ A X B) − tr(Xᵀ C).

    The other arguments are those of `lyapunov`.
    """
    refuse_gradients("sylvester", A, B, C)
    product = check_choice("form", form, ("sum", "product")) == "product"
    L, R, dtype = _factored(C)
    device = A.device if isinstance(A, Tensor) else L.device
    # A X B = C is the sum (A X N + M X B) / 2 with M = A and N = B.
    M, N, scale = (A, B, 2**0.5) if product else (None, None, 1.0)
    sides = [Side(A, M, ("A", "A"), scale * L.to(device)), Side(B, N, ("B", "B"), scale * R.to(device))]
    solver = Solver(sides, rank, max_rank, tol, metric, optimizer, init, seed)
    with Run(max_iter, callbacks, log_dir, progress) as run:
        (left, right), residual, converged, result = solver.solve(run, dtype)
    return SylvesterSolution(left, right, residual, converged, result)
