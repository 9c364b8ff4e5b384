"""Alternating least squares as a `Method`: the quickest way down on exact data, as long as the loss keeps falling.

Rows and columns take turns at a Newton step in the sampled metric. Its ridges also pull on the factors here, which
minimizes the log determinant of the matrix as reweighted least squares does (Mohan and Fazel 2012). So a weak
component cannot fit the errors of the strong ones, and conditioning hardly matters.

Near a solution this is Gauss-Seidel on two blocks, for which Young's theory gives the best overrelaxation. One sweep
then gains as much as two steps of conjugate gradients, and needs no line search.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...linalg import cast, gram, positive_eigh, svd
from ...objectives import SampledLeastSquares
from ...optim import Iterate, Memory, Method, Objective

_MOST_RELAXATION = 1.8


class Swept(Iterate):
    """An iterate that finds only the rows' gradient, since a sweep leaves the columns all but stationary. Its point
    has the precision in which that was found."""

    objective: SampledLeastSquares

    def __init__(self, objective: Objective, x: Tensor, step: float = 0.0) -> None:
        assert isinstance(objective, SampledLeastSquares)
        self.loss, self.in_rows = objective.evaluate_rows(x)
        self.objective, self.geometry, self.step = objective, objective.geometry, step
        self.x, self.metrics, self.scalars, self.ahead = cast(x, self.in_rows.dtype), {}, {}, None

    @cached_property
    def egrad(self) -> Tensor:  # type: ignore[override]
        return pad(self.in_rows, (0, 0, 0, self.objective.space.m))

    @cached_property
    def gradient_norm(self) -> float:
        return float(torch.linalg.vector_norm(self.in_rows))


class Alternation(Method):
    """For `Swept` iterates of plain least squares."""

    def step(self, current: Iterate, memory: Memory) -> Iterate:
        assert isinstance(current, Swept)
        problem, gradient, is_settled = current.objective, current.in_rows, memory.get("is_settled")
        entries, factors = problem.entries, list(problem.space.pair(current.x))
        if not memory:
            # For a random pattern, the Jacobi radius is the largest cosine between random subspaces of these shares.
            a, b = (min(side * problem.space.rank / entries.count, 0.5) for side in entries.shape)
            memory["relaxation"] = _best_relaxation((math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a))) ** 2)
        if not is_settled:
            factors, gradient = _rebalanced(current, factors, memory)
        omega = memory["relaxation"]
        for axis in (0, 1):
            own, other = factors[axis], factors[1 - axis]
            if not is_settled:
                problem.rebuild(axis, other, memory["strengths"], current.loss)
            if axis:
                gradient = entries.by_columns.to(own.dtype).row_error(own, other)[1]
            pull = torch.addcmul(
                gradient, own, problem.ridges(axis, memory["strengths"], current.loss).to(own), value=2
            )
            factors[axis] = torch.add(own, problem.solve(axis, pull), alpha=-omega / 2)
        following = Swept(problem, torch.cat(factors), omega)
        # The rate gives the Jacobi radius (Hageman and Young 1981, chapter 9), unless it is near its best, ω − 1.
        if is_settled and (omega - 1) ** 0.75 < (rate := math.sqrt(following.loss / current.loss)) < 1:
            memory["relaxation"] = max(omega, _best_relaxation((rate + omega - 1) ** 2 / (rate * omega**2)))
        return following


def _rebalanced(current: Swept, factors: list[Tensor], memory: Memory) -> tuple[list[Tensor], Tensor]:
    """Factors with orthogonal components, none so weak that it could not grow again; and the rows' gradient there."""
    problem, (G, H) = current.objective, factors
    (P, A), (Q, B) = _whitening(G), _whitening(H)
    U, s, Vh = svd(A @ B.mH)
    least, weakest = problem.faintest(current.loss), float(s[-1])
    memory.update(strengths=s.clamp_min(least), is_settled=problem.is_settled(weakest, current.loss))
    left, right = ((basis * memory["strengths"].sqrt()).to(G) for basis in (P @ U, Q @ Vh.mH))
    G, H = G @ left, H @ right
    return [G, H], current.in_rows @ right if weakest >= least else problem.entries.to(G.dtype).row_error(G, H)[1]


def _best_relaxation(squared_radius: float) -> float:
    return min(2 / (1 + math.sqrt(max(1 - squared_radius, 0.0))), _MOST_RELAXATION)


def _whitening(G: Tensor) -> tuple[Tensor, Tensor]:
    """Small P and A with G = (G P) A, where G P is orthonormal. Columns count alike, whatever their lengths."""
    square = gram(G)
    lengths = square.diagonal().real.sqrt().clamp_min(torch.finfo(G.dtype).tiny ** 0.5)
    values, vectors = positive_eigh(square / lengths / lengths.unsqueeze(1))
    return vectors / values.sqrt() / lengths.unsqueeze(1), (vectors * values.sqrt()).mH * lengths
