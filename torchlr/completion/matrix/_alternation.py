"""Alternating least squares for data that may be exact: the quickest way down, as long as the loss keeps falling.

Rows and columns take turns. Each component has a ridge, the present residual over its own strength, which minimizes
the log determinant of the matrix as reweighted least squares does (Mohan and Fazel 2012). So a weak component cannot
fit the errors of the strong ones, and conditioning hardly matters. The ridges vanish with the residual.

Near a solution this is Gauss-Seidel on two blocks, for which Young's theory gives the best overrelaxation. One sweep
then gains as much as two steps of conjugate gradients, and needs no line search.
"""

import dataclasses
import math

import torch
from torch import Tensor

from ...geometry import Geometry, TwoFactor
from ...linalg import dot, gram, numbers, positive_eigh, svd
from ...objectives import Estimate, InverseBlocks
from ...optim import Stall, State, Status, When
from ...sparse import ColumnView
from ._descent import Outcome, Task

# A component is kept alive at this fraction of the strength that the residual, as pure noise, would give it.
_ALIVE = 0.3
# The rows' systems are kept once the residual is below this fraction of the weakest component.
_SETTLED = 0.1
_MOST_RELAXATION = 1.8
# Where the task allows it, float32 serves until the loss is this fraction of the zero matrix's.
_COARSE = 1e-10
# So many sweeps must lower the loss by this fraction of what is left. Otherwise conjugate gradients do better.
_BRISK = Stall(3, 0.5, Status.NO_DESCENT)


class Alternated(State):
    """The `factors` after a sweep, with the loss's `gradient` in the rows' factor."""

    def __init__(self, factors: list[Tensor], loss: Tensor, gradient: Tensor, step: float, dtype: torch.dtype) -> None:
        value, self._square = numbers(loss, dot(gradient, gradient))
        super().__init__(value, {})
        self.factors, self.gradient, self.step, self._dtype = factors, gradient, step, dtype

    @property
    def gradient_norm(self) -> float:
        # A sweep leaves the columns all but stationary.
        return math.sqrt(self._square)

    def points(self) -> list[tuple[Geometry, Tensor]]:
        G, H = self.factors
        space = TwoFactor(len(G), len(H), G.shape[1])
        return [(space, space.pack(G, H).to(self._dtype))]

    def outcome(self, status: Status = Status.STOPPED) -> Outcome:
        return Outcome(Estimate(self.factors[0], self.factors[1]).to(self._dtype), self.loss, status)


def alternate(task: Task, start: Estimate, target: float) -> Outcome:
    """Sweep until the loss meets `target`, or else end as `NO_DESCENT` when it no longer falls briskly."""
    sweeps = _Sweeps(task, start.rank)
    rules = [When(lambda state: state.loss <= target), _BRISK]
    stage = task.run.iterate(sweeps.state([start.G, start.H], 0.0, math.inf), sweeps.step, rules)
    return stage.current.outcome(stage.status)


class _Sweeps:
    def __init__(self, task: Task, rank: int) -> None:
        self._entries, self._coarse = task.entries, task.coarse
        # The transposed copy is to last only as long as these sweeps.
        self._columns = dataclasses.replace(task.entries).by_columns
        self._systems: list[InverseBlocks] = []
        self._strengths, self._is_settled = task.entries.values.new_empty(0), False
        # For a random pattern, the Jacobi radius is the largest cosine between two random subspaces of these shares.
        a, b = (min(side * rank / task.entries.count, 0.5) for side in task.entries.shape)
        self._relaxation = _best_relaxation((math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a))) ** 2)

    def state(self, factors: list[Tensor], step: float, expected: float) -> Alternated:
        """In the precision that the `expected` loss calls for, unless the loss turns out far smaller."""
        coarse = _COARSE * self._entries.sum_of_squares
        entries = self._coarse if expected > coarse else self._entries
        G, H = (factor.to(entries.values.dtype) for factor in factors)
        loss, gradient = entries.row_error(G, H)
        state = Alternated([G, H], loss, gradient, step, self._entries.values.dtype)
        return self.state(factors, step, 0.0) if entries is not self._entries and state.loss < coarse / 100 else state

    def step(self, current: Alternated) -> Alternated:
        noise, was_settled = current.loss / self._entries.count, self._is_settled
        factors, gradient = (list(current.factors), current.gradient) if was_settled else self._rebalanced(current)
        for axis in (0, 1):
            own, other = factors[axis], factors[1 - axis]
            ridge = (noise * len(own) / self._strengths).to(own)
            if not was_settled:
                self._systems.append(self._inverse(axis, other, ridge))
            if axis:
                gradient = self._columns.to(own.dtype).row_error(own, other)[1]
            change = self._systems[axis] @ torch.addcmul(gradient, own, 2 * ridge).to(self._coarse.values.dtype)
            factors[axis] = torch.add(own, change.to(own.dtype), alpha=-self._relaxation / 2)
        following = self.state(factors, self._relaxation, current.loss)
        if was_settled:
            self._adapt(math.sqrt(following.loss / current.loss))
        return following

    def _rebalanced(self, current: Alternated) -> tuple[list[Tensor], Tensor]:
        """Factors with orthogonal components, none so weak that it could not grow again; and the gradient there."""
        entries, (n, m), (G, H) = self._entries, self._entries.shape, current.factors
        (P, A), (Q, B) = _whitening(G), _whitening(H)
        U, s, Vh = svd(A @ B.mT)
        residual, weakest = math.sqrt(current.loss / entries.total_weight * n * m), float(s[-1])
        least = _ALIVE * residual * math.sqrt((n + m) / entries.count)
        self._strengths, self._is_settled, self._systems = s.clamp_min(least), residual < _SETTLED * weakest, []
        left, right = ((basis * self._strengths.sqrt()).to(G) for basis in (P @ U, Q @ Vh.mT))
        G, H = G @ left, H @ right
        return [G, H], current.gradient @ right if weakest >= least else entries.to(G.dtype).row_error(G, H)[1]

    def _inverse(self, axis: int, other: Tensor, ridge: Tensor) -> InverseBlocks:
        entries, dtype = self._coarse, self._coarse.values.dtype
        typical = self._strengths * (entries.total_weight / math.prod(entries.shape))
        # The second term keeps a row with barely enough entries positive definite through rounding.
        ridge = ridge + 100 * torch.finfo(dtype).eps * typical
        return InverseBlocks(ColumnView(entries) if axis else entries, other.to(dtype), ridge.to(dtype))

    def _adapt(self, contraction: float) -> None:
        """Infer the Jacobi radius from how fast the residual fell (Hageman and Young 1981, chapter 9)."""
        omega = self._relaxation
        # At the best relaxation the contraction is ω − 1. One that is near that says nothing of the radius.
        if (omega - 1) ** 0.75 < contraction < 1:
            self._relaxation = max(omega, _best_relaxation((contraction + omega - 1) ** 2 / (contraction * omega**2)))


def _best_relaxation(squared_radius: float) -> float:
    return min(2 / (1 + math.sqrt(max(1 - squared_radius, 0.0))), _MOST_RELAXATION)


def _whitening(G: Tensor) -> tuple[Tensor, Tensor]:
    """Small P and A with G = (G P) A, where G P is orthonormal. Columns count alike, whatever their lengths."""
    square = gram(G)
    lengths = square.diagonal().sqrt().clamp_min(torch.finfo(G.dtype).tiny ** 0.5)
    values, vectors = positive_eigh(square / lengths / lengths.unsqueeze(1))
    return vectors / values.sqrt() / lengths.unsqueeze(1), (vectors * values.sqrt()).mT * lengths
