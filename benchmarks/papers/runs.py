"""One solve, as the papers set it up: plain least squares at a fixed rank, from a random start."""

import math
from dataclasses import dataclass
from typing import Any

import torch

import torchlr
from torchlr.datasets import CompletionProblem
from torchlr.geometry import FixedRank
from torchlr.objectives import LeastSquares
from torchlr.optim import Snapshot

R2MC = {"geometry": "two_factor", "metric": "tuned"}
R3MC = {"geometry": "three_factor", "metric": "tuned"}
POLAR = {"geometry": "polar"}
LRGEOM = {"geometry": "embedded"}
PAPERS = {"regularization": 0, "optimizer": "rcg", "init": "random", "rank_strategy": "fixed"}


@dataclass
class Trace:
    """A callback that keeps the relative residual, the relative error on the test entries, and the rank."""

    problem: CompletionProblem
    tol: float

    def __post_init__(self) -> None:
        self.residuals: list[float] = []
        self.errors: list[float] = []
        self.ranks: list[int] = []
        self.hessian_products = 0
        self._norm = float(self.problem.train.values.norm())

    def __call__(self, snapshot: Snapshot) -> bool:
        (space, x), test = snapshot.points[0], self.problem.test
        self.residuals.append(math.sqrt(snapshot.loss) / self._norm)
        self.errors.append(float(test.squared_error(*space.pair(x)).sqrt() / test.values.norm()))
        self.ranks.append(space.rank)
        self.hessian_products += snapshot.metrics.get("hessian_products", 0)
        return self.converged

    @property
    def iterations(self) -> int:
        return len(self.residuals) - 1

    @property
    def converged(self) -> bool:
        return self.residuals[-1] <= self.tol

    def __str__(self) -> str:
        """The iterations that it took or, if it did not converge, the residual that it reached."""
        return str(self.iterations) if self.converged else f"({self.residuals[-1]:.0e})"


def solve(
    problem: CompletionProblem, rank: int, *, tol: float = 1e-10, max_iter: int = 500, until: Any = None, **options: Any
) -> Trace:
    """Run `torchlr.complete`. `until` is one more reason to stop, as a function of the trace."""
    trace = Trace(problem, tol)
    callbacks = [trace] if until is None else [trace, lambda _: until(trace)]
    torchlr.complete(problem.train, rank, tol=tol, max_iter=max_iter, callbacks=callbacks, **PAPERS | options)
    return trace


def solve_from(
    problem: CompletionProblem,
    space: FixedRank,
    x: torch.Tensor,
    method: str,
    tol: float,
    max_iter: int,
    **options: Any,
) -> Trace:
    """The same objective and method as `solve`, from a point that `complete` cannot be given."""
    trace, objective = Trace(problem, tol), LeastSquares(problem.train._entries(), space)
    start = torchlr.ManifoldParameter(x.clone(), geometry=space)
    torchlr.optim.minimize(objective, [start], method, tol=0, max_iter=max_iter, callbacks=[trace], **options)
    return trace


def summary(traces: list[Trace]) -> str:
    """The mean iterations over instances, with any failures counted apart."""
    solved = [trace.iterations for trace in traces if trace.converged]
    if not solved:
        return f"({min(trace.residuals[-1] for trace in traces):.0e})"
    mean = f"{round(sum(solved) / len(solved), 1):g}"
    return mean if len(solved) == len(traces) else f"{mean}, in {len(solved)} of {len(traces)}"
