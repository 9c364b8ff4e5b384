"""`trace_norm`: the minimum of F(X) + λ‖X‖_*, with its certificate. Mishra 2014, chapter 5."""

import dataclasses
import math
import os
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_number, refuse_gradients
from ..._memory import require_memory
from ...linalg import full_precision
from ...objectives import Loss
from ...optim import Callbacks, Result, Run, Status
from ._certificate import Point, Triples
from ._rounds import Solver


@dataclass(frozen=True, eq=False)
class TraceNormSolution:
    """X = U diag(`singular_values`) Vᵀ at one `lam`, with the proof of how good it is.

    Attributes:
        objective: F(X) + λ‖X‖_*.
        lower_bound: no matrix has a smaller objective. None if the loss has no conjugate.
        duality_gap: (objective − lower_bound) / |lower_bound|, or None likewise.
        spectral_excess: a bound on (σ₁ − λ) / λ, for the largest singular value σ₁ of the gradient of F.
            It is at most 0 at the minimum.
    """

    lam: float
    U: Tensor = field(repr=False)
    singular_values: Tensor = field(repr=False)
    V: Tensor = field(repr=False)
    rank: int
    objective: float
    lower_bound: float | None = field(repr=False)
    duality_gap: float | None
    spectral_excess: float
    result: Result
    _loss: Loss = field(repr=False)

    @property
    def converged(self) -> bool:
        return self.result.converged

    def factors(self) -> tuple[Tensor, Tensor]:
        """Balanced G and H with X = G Hᵀ."""
        return self._point.balanced()

    def dense(self) -> Tensor:
        n, m = self._loss.shape
        require_memory(8.0 * n * m, f"a dense {n} x {m} matrix")
        return (self.U * self.singular_values) @ self.V.mT

    def predict(self, *inputs: Any) -> Tensor:
        """`predict(rows, cols)` for a completion, where an unknown id gives 0; `predict(X)` for a regression."""
        return self._loss._predict(*self.factors(), *inputs)

    @property
    def _point(self) -> Triples:
        return Triples(self.U, self.singular_values, self.V)


def trace_norm(
    loss: Loss,
    lam: float | Tensor,
    *,
    tol: float = 1e-6,
    max_rank: int | None = None,
    init: TraceNormSolution | None = None,
    max_iter: int = 1000,
    seed: int = 0,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> TraceNormSolution:
    """The global minimum of F(X) + `lam` ‖X‖_*. The rank is found on the way, and the answer is in float64.

    Args:
        loss: a `CompletionLoss`, `RegressionLoss` or `SmoothLoss`.
        tol: the relative duality gap at which to stop. Without a conjugate, the bound on (σ₁ − λ) / λ.
        max_rank: the rank is not raised beyond this. If the minimum needs more, the status says so.
        init: a solution to start from, such as that for a nearby `lam`.
        callbacks, log_dir, progress: see `optim.minimize`. Records have the metrics `rank` and `lam`, which
            starts high and falls to the one asked for.
    """
    refuse_gradients("trace_norm", lam)
    lam = check_number("lam", lam.item() if isinstance(lam, Tensor) and lam.numel() == 1 else lam, positive=True)
    with Run(max_iter, callbacks, log_dir, progress) as run, torch.no_grad():
        solver = Solver(loss, run, tol, max_rank, seed)
        if init is not None and not isinstance(init, TraceNormSolution):
            raise TypeError(f"init must be a TraceNormSolution, got {type(init).__name__}")
        if init is not None and (init._loss.shape != loss.shape or init.rank > solver.max_rank):
            raise ValueError(
                f"init has shape {init._loss.shape} and rank {init.rank}, but the problem has shape "
                f"{loss.shape} and rank at most {solver.max_rank}"
            )
        start = solver.zero if init is None else init._point.to(loss._like)
        with full_precision(loss._like.device):
            stage = solver.solve(lam, start, math.inf if init is None else init.lam)
            solution = run.conclude(
                lambda: solution_at(solver, lam, stage.current, stage.status),
                lambda point: solution_at(solver, lam, point, stage.status),
            )
        run.result(solution.result.status, solution.objective)
        return solution


def solution_at(solver: Solver, lam: float, point: Point, status: Status, first: int = 0) -> TraceNormSolution:
    """The solution at a `point`, with the history from record `first` on. A halt takes the place of `status`."""
    run, point = solver.run, point if point.lam == lam else Point(solver.loss, point.X, lam)
    bound, gap, excess = point.certificate(point.outside(solver.tol, solver.generator))
    history = [dataclasses.replace(record, iteration=place) for place, record in enumerate(run.history[first:])]
    result = Result(run.halt or status, max(len(history) - 1, 0), point.objective, history)
    (U, s, V), gap_if_known = point.X, None if bound is None else gap
    return TraceNormSolution(lam, U, s, V, len(s), point.objective, bound, gap_if_known, excess, result, solver.loss)
