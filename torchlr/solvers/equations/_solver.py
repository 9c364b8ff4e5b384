"""Low-rank solutions of a matrix equation: descend at one rank, and raise the rank until the residual is met."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._checks import check_choice, check_integer, check_number, check_rank
from ..._memory import require_memory
from ...linalg import svd, sym, to_double
from ...optim import METHODS, Iterate, Result, Run, Stage, Status, Steps, When
from ._energy import Energy, Factor, Side, nearest_powers, paired, small_residual

# A rank has given what it can when this share of the residual is left in the tangent space.
_ROUGH, _FINE = 0.3, 1e-4
_ROUGH_ITERATIONS = 10
_MAX_RANK = 500


def _residual_directions(factors: Sequence[Factor], count: int) -> list[Tensor]:
    """The residual's dominant singular vectors on each side, not normalized."""
    left, values, right = svd(small_residual(factors))
    count, rank = min(count, int((values >= 0.01 * values[0]).sum())), factors[0].V.shape[1]
    sides = zip(factors, factors[::-1], (right.mT, left), strict=False)
    return [own.terms @ (paired(other.triangle, rank).mT @ vectors[:, :count]) for own, other, vectors in sides]


def _enlarged(factors: Sequence[Factor], directions: Sequence[Tensor]) -> list[Factor]:
    """B-orthonormal bases of the factors and of the directions, solved at shifts across the spectrum."""
    pairs = zip(factors, directions, strict=True)
    spans = [Factor(own.side, own.side.orthonormal(torch.cat([own.V, Z], 1))) for own, Z in pairs]
    bases = []
    for span, other, Z in zip(spans, spans[::-1], directions, strict=True):
        low, high = nearest_powers(other.ritz[0][[0, -1]]).tolist()
        solved = torch.cat([span.side.solve(power, Z) for power in range(low, high + 1)], 1)
        fresh = span.side.orthonormal(solved, (span.V, span.BV))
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


def _grown(factors: Sequence[Factor], rank: int) -> list[Tensor]:
    require_memory(200.0 * rank * sum(own.side.n for own in factors), f"a solution of rank {rank}")
    added = max(rank - factors[0].V.shape[1], 1)
    return _galerkin(_enlarged(factors, _residual_directions(factors, added)), rank)


def _rounding(factors: Sequence[Factor]) -> float:
    """The residual that rounding in the products explains."""
    total = 0.0
    for own, other in zip(factors, factors[::-1], strict=True):
        total += own.side.eps * float((own.side.A.row_norms * own.V).norm(dim=0) @ other.BV.norm(dim=0))
    return 10 * total


def _next_rank(trail: list[tuple[int, float]], target: float) -> int:
    """Double the rank, or go to where the residual's geometric fall so far would meet the target."""
    (earlier, then), (rank, now) = trail[-2:]
    if not (target > 0 and now < then and earlier < rank):
        return 2 * rank
    return rank + min(rank, max(1, math.ceil((rank - earlier) * math.log(now / target) / math.log(then / now))))


class Solver:
    """For the equation of these `sides`, with the options of `lyapunov`."""

    def __init__(
        self, sides: list[Side], rank: Any, max_rank: Any, tol: Any, metric: str, optimizer: str, init: str, seed: int
    ) -> None:
        if rank is not None and max_rank is not None:
            raise ValueError("give rank or max_rank, not both")
        if check_choice("init", init, ("grow", "random")) == "random" and rank is None:
            raise ValueError("init='random' needs a rank")
        self.sides, self.init, shape = sides, init, (sides[0].n, sides[-1].n)
        self.rank = None if rank is None else check_rank(rank, *shape)
        self.max_rank = self.rank or min(_MAX_RANK if max_rank is None else check_integer("max_rank", max_rank), *shape)
        self.tol = (None if rank else 1e-6) if tol is None else check_number("tol", tol)
        self.tuned = check_choice("metric", metric, ("tuned", "euclidean")) == "tuned"
        self.method = METHODS[check_choice("optimizer", optimizer, METHODS)]
        self.generator = torch.Generator().manual_seed(check_integer("seed", seed, 0))

    @torch.no_grad()
    def solve(self, run: Run, dtype: torch.dtype) -> tuple[list[Tensor], float, bool, Result]:
        """The factors, their relative residual, whether that is what was asked for, and the result.

        The factors come in the widest of the operators' dtypes and the right-hand side's `dtype`.
        """
        dtype = torch.promote_types(dtype, torch.promote_types(self.sides[0].dtype, self.sides[-1].dtype))
        zero = [Factor(side, side.source[:, :0]) for side in self.sides]
        self.size = float(small_residual(zero).norm())
        if self.size == 0:
            zeros = [side.source.new_zeros(side.n, self.rank or 0, dtype=dtype) for side in self.sides]
            return zeros, 0.0, True, run.result(Status.CONVERGED, 0.0)
        last, status = run.conclude(lambda: self._search(run, zero), lambda state: (state, Status.STOPPED))
        spare, status = self.rank - last.x.shape[1] if self.rank else 0, run.halt or status
        factors = [torch.nn.functional.pad(V, (0, spare)).to(dtype) for V in last.geometry.factors(last.x)]
        residual = float(small_residual(list(map(Factor, self.sides, map(to_double, factors)))).norm()) / self.size
        if self.tol is None:
            status = Status.CONVERGED if status is Status.RANK_LIMIT else status
            converged = status in (Status.CONVERGED, Status.PRECISION_LIMIT)
        elif converged := residual <= self.tol:
            status = Status.CONVERGED
        elif status is Status.CONVERGED:  # Rounding the factors to their dtype has lifted the residual.
            status = Status.PRECISION_LIMIT
        if not converged and not run.was_asked_to_stop:
            figures = f"the relative residual is {residual:.1e} at rank {factors[0].shape[1]}"
            warnings.warn(f"the solver did not converge: {figures}. {status.advice}", RuntimeWarning, stacklevel=4)
        return factors, residual, converged, run.result(status, last.loss)

    def _search(self, run: Run, zero: list[Factor]) -> tuple[Iterate, Status]:
        """The residual certifies each rank, and its fall predicts the next, so no ranks need comparing."""
        trail, failures = [(0, 1.0)], 0
        start = _grown(zero, 1 if self.init == "random" else min(self.sides[0].source.shape[1], 4, self.max_rank))
        if self.init == "random":  # Gaussian factors, as long as those of that first approximation.
            draws = [side.A.normal(self.max_rank, self.generator) for side in self.sides]
            start = [V * (like.norm() / V.norm()) for V, like in zip(draws, start, strict=True)]
        while True:
            energy = Energy(self.sides, rank := start[0].shape[1], self.tuned)
            stage = self._descend(run, energy, torch.cat(start), rank == self.rank)
            last, status = stage.kept, stage.status
            factors, residual = energy.factors(last.x), energy.residual(last.x) / self.size
            failures = failures + 1 if rank <= trail[-1][0] and residual > 0.9 * trail[-1][1] else 0
            if status is Status.CONVERGED:
                return last, status
            if residual <= _rounding(factors) / self.size or failures == 3:
                return last, Status.PRECISION_LIMIT
            if rank == self.max_rank or not run.may_continue():
                return last, status if self.rank else Status.RANK_LIMIT
            trail.append((rank, residual))
            start = _grown(factors, min(_next_rank(trail, self.tol or 0.0), self.max_rank))

    def _descend(self, run: Run, energy: Energy, start: Tensor, is_last: bool) -> Stage[Iterate]:
        def observe(current: Iterate) -> None:
            current.metrics.update(residual=energy.residual(current.x) / self.size, rank=start.shape[1])

        def is_spent(current: Iterate) -> bool:
            share = energy.tangential_residual(current.x) / (current.metrics["residual"] * self.size)
            return share <= (_FINE if is_last else _ROUGH)

        is_solved = When(lambda current: current.metrics["residual"] <= (self.tol or 0.0))
        rules = [is_solved, When(is_spent, Status.RANK_LIMIT), Steps(math.inf if is_last else _ROUGH_ITERATIONS)]
        return run.descend(Iterate(energy, start), self.method, rules, observe)
