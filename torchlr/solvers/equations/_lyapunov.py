"""`lyapunov`: low-rank solutions of A X B + B X A = F Fᵀ. Mishra 2014, section 3.4.2."""

import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import refuse_gradients
from ..._memory import require_memory
from ...linalg import full_precision
from ...optim import Callbacks, Result, Run
from .._operator import as_columns
from ._energy import Side
from ._solver import Settings, positive_pencil, solve_equation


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
        require_memory(len(self.factor) ** 2 * self.factor.element_size(), "the dense solution")
        with full_precision(self.factor.device):
            return self.factor @ self.factor.mT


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
    if getattr(A, "shape", source.shape)[0] != len(source):
        raise ValueError(f"F must have as many rows as A, {A.shape[0]}, got shape {tuple(source.shape)}")
    pencil = positive_pencil(A, B, ("A", "B"), len(source), A.device if isinstance(A, Tensor) else source.device)
    sides = [Side(pencil, source.to(pencil.A.device))]
    settings = Settings.checked(sides, rank, max_rank, tol, metric, optimizer, init, seed)
    with Run(max_iter, callbacks, log_dir, progress) as run, torch.no_grad():
        (factor,), residual, converged, result = solve_equation(sides, settings, dtype, run)
    return LyapunovSolution(factor, residual, converged, result)
