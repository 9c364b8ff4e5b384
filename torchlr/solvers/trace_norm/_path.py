"""Solutions for many values of λ, each predicted from those before it. Mishra 2014, section 5.5."""

import dataclasses
import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_integer, check_number
from ...data import as_real
from ...linalg import full_precision, pair_svd
from ...objectives import Loss
from ...optim import Callbacks, Run, Status
from ._certificate import Point, Triples
from ._rounds import Solver
from ._solver import TraceNormSolution, solution_at

_GRID_RATIO = 0.7
_GRID_LENGTH = 20
_VALIDATED_GRID_LENGTH = 60
_PATIENCE = 2


@dataclass(frozen=True, eq=False)
class TraceNormPath(Sequence[TraceNormSolution]):
    """A sequence of `solutions`, with their `validation_errors` if there was validation data."""

    solutions: list[TraceNormSolution]
    validation_errors: list[float] | None

    def __len__(self) -> int:
        return len(self.solutions)

    def __getitem__(self, index: Any) -> Any:
        return self.solutions[index]

    def __repr__(self) -> str:
        lams, ranks = self.lams, self.ranks
        return f"TraceNormPath({len(self)} values, lam {lams[0]:.3g} to {lams[-1]:.3g}, rank {ranks[0]} to {ranks[-1]})"

    @property
    def lams(self) -> list[float]:
        return [solution.lam for solution in self]

    @property
    def ranks(self) -> list[int]:
        return [solution.rank for solution in self]

    @property
    def iterations(self) -> int:
        """Corrector iterations over the whole path."""
        return sum(solution.result.iterations for solution in self)

    @property
    def best(self) -> TraceNormSolution:
        """The solution with the least validation error."""
        if self.validation_errors is None:
            raise ValueError("choosing the best solution needs trace_norm_path(..., validation=...)")
        return self[self.validation_errors.index(min(self.validation_errors))]


def trace_norm_path(
    loss: Loss,
    lams: Iterable[float] | Tensor | None = None,
    *,
    validation: Any = None,
    predictor: bool = True,
    tol: float = 1e-6,
    max_rank: int | None = None,
    max_iter: int = 1000,
    seed: int = 0,
    callbacks: Callbacks = (),
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> TraceNormPath:
    """`trace_norm` at each of `lams`, in their order. They are solved from the largest down.

    Args:
        lams: by default 20 values that fall by the factor 0.7 from the least λ whose solution is zero. With
            `validation`, that grid goes on for as long as the error falls, and no longer.
        validation: held-out entries for a completion, (X, Y) for a regression, or a function like the loss
            for a `SmoothLoss`. It gives the path's `validation_errors` and its `best` solution.
        predictor: start from an extrapolation of the last solutions. False gives warm restarts.
        max_iter: the limit for each λ.
        callbacks: one that stops the run ends the path, as does Ctrl-C; the solutions so far are returned.
    """
    given = None if lams is None else _checked_lams(lams)
    budget = check_integer("max_iter", max_iter, 0)
    with Run(budget, callbacks, log_dir, progress) as run, torch.no_grad():
        solver = Solver(loss, run, tol, max_rank, seed)
        score = None if validation is None else loss._score(validation)
        length = _GRID_LENGTH if score is None else _VALIDATED_GRID_LENGTH
        solutions: list[TraceNormSolution] = []
        errors: dict[float, float] = {}
        with run.interruptible(), full_precision(loss._like.device):
            for lam in _default_grid(solver, length) if given is None else sorted(set(given), reverse=True):
                run.renew(budget)
                first, stage = len(run.history), solver.solve(lam, *_start(solver, solutions, lam, predictor))
                solution = solution_at(solver, lam, stage.current, stage.status, first)
                if score is not None:
                    errors[lam] = score(*solution.factors())
                    if math.isnan(errors[lam]):
                        raise ValueError(f"the validation error is NaN at lam={lam}")
                solutions.append(solution)
                if run.halt not in (None, Status.MAX_ITERATIONS) or (given is None and _has_turned([*errors.values()])):
                    break
        if not solutions:
            raise KeyboardInterrupt
        # Ctrl-C between two values of λ shows in the last solution, as one within it does.
        last = solutions[-1]
        status = run.result(last.result.status, last.objective).status
        solutions[-1] = dataclasses.replace(last, result=dataclasses.replace(last.result, status=status))
    solved = {solution.lam: solution for solution in solutions}
    order = [lam for lam in given or solved if lam in solved]
    return TraceNormPath([solved[lam] for lam in order], None if score is None else [errors[lam] for lam in order])


def _checked_lams(lams: Any) -> list[float]:
    values = as_real(list(lams) if isinstance(lams, Iterator) else lams, "lams")
    if values.ndim != 1 or not len(values):
        raise ValueError(f"lams must be a list of at least one number, got shape {tuple(values.shape)}")
    return [check_number("each of lams", lam, positive=True) for lam in values.tolist()]


def _default_grid(solver: Solver, length: int) -> list[float]:
    """From the least λ whose solution is zero. If zero is the solution at every λ, one value will do."""
    largest = 0.0
    for _ in range(2):  # Refining towards its own value makes the estimate of σ₁ sharp.
        largest = Point(solver.loss, solver.zero, largest).outside(1e-6, solver.generator)
    return [largest * _GRID_RATIO**place for place in range(length)] if largest else [1.0]


def _has_turned(errors: list[float]) -> bool:
    """Whether the last validation errors are clearly above the least."""
    return len(errors) > _PATIENCE and min(errors[-_PATIENCE:]) > min(errors) + 1e-3 * abs(min(errors))


def _start(solver: Solver, solutions: list[TraceNormSolution], lam: float, predictor: bool) -> tuple[Triples, float]:
    """The better of the last solution and its extrapolation to `lam`, and the λ that it suits."""
    if not solutions:
        return solver.zero, math.inf
    before, last = solutions[-2:][0], solutions[-1]
    # The path is smooth only between changes of rank.
    if not predictor or before is last or not 0 < last.rank == before.rank:
        return last._point, last.lam
    # Unlike a line through the factors, one through the matrices does not depend on the representatives.
    share = (lam - last.lam) / (last.lam - before.lam)
    left = torch.cat([last.U * ((1 + share) * last.singular_values), before.U * (-share * before.singular_values)], 1)
    predicted = Triples(*pair_svd(left, torch.cat([last.V, before.V], 1))).take(slice(last.rank))
    return min(last._point, predicted, key=lambda X: Point(solver.loss, X, lam).objective), last.lam
