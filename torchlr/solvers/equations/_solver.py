"""Low-rank solutions of a matrix equation: descend at one rank, and raise the rank until the residual is met."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer, check_number, check_rank
from ..._memory import require_memory
from ...linalg import svd, sym
from ...optim import METHODS, Iterate, Result, Run, Status, Steps, When
from .._operator import as_operator
from .._pencil import Pencil, check_definite
from ._energy import Energy, Factor, Side, nearest_powers, paired, small_residual

# A rank has given what it can when this share of the residual is left in the tangent space.
_ROUGH, _FINE = 0.3, 1e-4
_ROUGH_ITERATIONS = 10
_MAX_RANK = 500


def positive_pencil(A: Any, B: Any, names: tuple[str, str], n: int, device: torch.device | str | None) -> Pencil:
    operator = as_operator(A, names[0], (n, n), device).symmetric()
    check_definite(operator, f"; if it is the matrix of a stable system x' = {names[0]} x, pass its negative")
    return Pencil(operator, B, names[1])


@dataclass(frozen=True)
class Settings:
    rank: int | None
    max_rank: int
    tol: float | None
    tuned: bool
    optimizer: str
    init: str
    seed: int

    @classmethod
    def checked(
        cls,
        sides: Sequence[Side],
        rank: Any,
        max_rank: Any,
        tol: Any,
        metric: Any,
        optimizer: Any,
        init: Any,
        seed: Any,
    ) -> "Settings":
        shape = sides[0].pencil.n, sides[-1].pencil.n
        if rank is not None and max_rank is not None:
            raise ValueError("give rank or max_rank, not both")
        if check_choice("init", init, ("grow", "random")) == "random" and rank is None:
            raise ValueError("init='random' needs a rank")
        rank = None if rank is None else check_rank(rank, *shape)
        return cls(
            rank,
            rank or min(_MAX_RANK if max_rank is None else check_integer("max_rank", max_rank), *shape),
            (None if rank else 1e-6) if tol is None else check_number("tol", tol),
            check_choice("metric", metric, ("tuned", "euclidean")) == "tuned",
            check_choice("optimizer", optimizer, METHODS),
            init,
            check_integer("seed", seed, 0),
        )


def _residual_directions(factors: Sequence[Factor], count: int) -> list[Tensor]:
    """The residual's dominant singular vectors on each side, not normalized."""
    left, values, right = svd(small_residual(factors))
    count, rank = min(count, int((values >= 0.01 * values[0]).sum())), factors[0].V.shape[1]
    sides = zip(factors, factors[::-1], (right.mT, left), strict=False)
    return [own.terms @ (paired(other.triangle, rank).mT @ vectors[:, :count]) for own, other, vectors in sides]


def _enlarged(factors: Sequence[Factor], directions: Sequence[Tensor]) -> list[Factor]:
    """B-orthonormal bases of the factors and of the directions, solved at shifts across the spectrum."""
    spans = []
    for factor, Z in zip(factors, directions, strict=True):
        pencil = factor.side.pencil
        spans.append(Factor(factor.side, pencil.orthonormal(torch.cat([factor.V, Z], 1))))
    bases = []
    for span, other, Z in zip(spans, spans[::-1], directions, strict=True):
        low, high = nearest_powers(other.ritz[0][[0, -1]]).tolist()
        solved = torch.cat([span.side.solve(power, Z) for power in range(low, high + 1)], 1)
        fresh = span.side.pencil.orthonormal(solved, (span.V, span.BV))
        bases.append(Factor(span.side, torch.cat([span.V, fresh], 1)))
    return bases


def _galerkin(bases: Sequence[Factor], rank: int) -> list[Tensor]:
    """Factors of the equation's exact solution within the bases, cut to at most `rank`."""
    (a, P), (b, Q) = bases[0].ritz, bases[-1].ritz
    solution = (bases[0].c @ P).mT @ (bases[-1].c @ Q) / (a.unsqueeze(1) + b)
    # The energy weighs an entry by a + b. Weights of √(a b) come close, and leave a problem for the SVD.
    left, right = (values.abs().unsqueeze(1) ** 0.25 for values in (a, b))
    weighted = left * solution * right.mT
    U, s, Vh = svd(sym(weighted) if len(bases) == 1 else weighted)
    rank = max(min(rank, int((s > torch.finfo(s.dtype).eps * s[0]).sum())), 1)
    turns = [P @ (U[:, :rank] / left), Q @ (Vh[:rank].mT / right)]
    return [basis.V @ (turn * s[:rank].sqrt()) for basis, turn in zip(bases, turns, strict=False)]


def _next_rank(trail: list[tuple[int, float]], target: float) -> int:
    """Double the rank, or go to where the residual's geometric fall so far would meet the target."""
    (earlier, then), (rank, now) = trail[-2:]
    if not (target > 0 and now < then and earlier < rank):
        return 2 * rank
    return rank + min(rank, max(1, math.ceil((rank - earlier) * math.log(now / target) / math.log(then / now))))


class _Outcome(NamedTuple):
    factors: list[Factor]
    status: Status
    loss: float


def _outcome(iterate: Iterate, status: Status = Status.STOPPED) -> _Outcome:
    assert isinstance(iterate.objective, Energy)
    return _Outcome(iterate.objective.factors(iterate.x), status, iterate.loss)


class _Solver:
    def __init__(self, sides: Sequence[Side], settings: Settings, run: Run) -> None:
        self.sides, self.settings, self.run = sides, settings, run
        self.zero = [Factor(side, side.source[:, :0]) for side in sides]
        self.size = float(small_residual(self.zero).norm())
        self.target = settings.tol or 0.0

    def residual(self, factors: Sequence[Tensor]) -> float:
        return float(small_residual(list(map(Factor, self.sides, factors))).norm()) / self.size

    def descend(self, start: Sequence[Tensor]) -> _Outcome:
        rank = start[0].shape[1]
        energy, last = Energy(self.sides, rank, self.settings.tuned), rank == self.settings.rank

        def observe(current: Iterate) -> None:
            current.metrics.update(residual=energy.residual(current.x) / self.size, rank=rank)

        def is_spent(current: Iterate) -> bool:
            share = energy.tangential_residual(current.x) / (current.metrics["residual"] * self.size)
            return share <= (_FINE if last else _ROUGH)

        rules = [
            When(lambda current: current.metrics["residual"] <= self.target),
            When(is_spent, Status.RANK_LIMIT),
            Steps(math.inf if last else _ROUGH_ITERATIONS),
        ]
        method = METHODS[self.settings.optimizer]
        stage = self.run.descend(Iterate(energy, energy.geometry.pack(*start)), method, rules, observe)
        return _outcome(stage.kept, stage.status)

    def random_start(self) -> list[Tensor]:
        """Gaussian factors, as long as those of a first approximation."""
        generator = torch.Generator().manual_seed(self.settings.seed)
        draws = [side.pencil.A.normal(self.settings.max_rank, generator) for side in self.sides]
        return [V * (like.norm() / V.norm()) for V, like in zip(draws, self.grown(self.zero, 1), strict=True)]

    def grown(self, factors: Sequence[Factor], rank: int) -> list[Tensor]:
        require_memory(200.0 * rank * sum(side.pencil.n for side in self.sides), f"a solution of rank {rank}")
        added = max(rank - factors[0].V.shape[1], 1)
        return _galerkin(_enlarged(factors, _residual_directions(factors, added)), rank)

    def solve(self) -> _Outcome:
        """The residual certifies each rank, and its fall predicts the next, so no ranks need comparing."""
        settings, trail, failures = self.settings, [(0, 1.0)], 0
        first = min(self.sides[0].source.shape[1], 4, settings.max_rank)
        start = self.random_start() if settings.init == "random" else self.grown(self.zero, first)
        while True:
            factors, status, _ = outcome = self.descend(start)
            rank, residual = factors[0].V.shape[1], float(small_residual(factors).norm()) / self.size
            failures = failures + 1 if rank <= trail[-1][0] and residual > 0.9 * trail[-1][1] else 0
            if status is Status.CONVERGED:
                return outcome
            if residual <= self._rounding(factors) or failures == 3:
                return outcome._replace(status=Status.PRECISION_LIMIT)
            if rank == settings.max_rank:
                return outcome._replace(status=status if settings.rank else Status.RANK_LIMIT)
            if not self.run.may_continue():
                return outcome
            trail.append((rank, residual))
            start = self.grown(factors, min(_next_rank(trail, self.target), settings.max_rank))

    def _rounding(self, factors: Sequence[Factor]) -> float:
        """The relative residual that rounding in the products explains."""
        total = 0.0
        for own, other in zip(factors, factors[::-1], strict=True):
            pencil = own.side.pencil
            total += pencil.eps * float((pencil.A.row_norms * own.V).norm(dim=0) @ other.BV.norm(dim=0))
        return 10 * total / self.size


def solve_equation(
    sides: Sequence[Side], settings: Settings, dtype: torch.dtype, run: Run
) -> tuple[list[Tensor], float, bool, Result]:
    """The factors, their relative residual, whether that is what was asked for, and the result.

    The factors come in the widest of the operators' dtypes and the right-hand side's `dtype`.
    """
    for side in sides:
        dtype = torch.promote_types(dtype, side.pencil.dtype)
    solver = _Solver(sides, settings, run)
    if solver.size == 0:
        zeros = [side.source.new_zeros(side.pencil.n, settings.rank or 0, dtype=dtype) for side in sides]
        return zeros, 0.0, True, run.result(Status.CONVERGED, 0.0)
    outcome = run.conclude(solver.solve, _outcome)
    found, status = [factor.V for factor in outcome.factors], run.halt or outcome.status
    factors = [torch.nn.functional.pad(V, (0, (settings.rank or V.shape[1]) - V.shape[1])).to(dtype) for V in found]
    residual = solver.residual([V.to(found[0]) for V in factors])
    if settings.tol is None:
        status = Status.CONVERGED if status is Status.RANK_LIMIT else status
        converged = status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    else:
        converged = residual <= settings.tol
        status = Status.CONVERGED if converged else Status.PRECISION_LIMIT if status is Status.CONVERGED else status
    if not converged and not run.was_asked_to_stop:
        warnings.warn(
            f"the solver did not converge: the relative residual is {residual:.1e} at rank "
            f"{factors[0].shape[1]}. {status.advice}",
            RuntimeWarning,
            stacklevel=4,
        )
    return factors, residual, converged, run.result(status, outcome.loss)
