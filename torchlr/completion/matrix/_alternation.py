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

from ...linalg import cast, numbers, pair_svd
from ...objectives import SampledLeastSquares
from ...optim import Iterate, Memory, Method
from ...sparse import Entries

_MOST_RELAXATION = 1.8


class RowLeastSquares(SampledLeastSquares):
    """Plain least squares with the gradient in G alone, in the precision in which it was found. Only `Alternation`
    can do with that, since its sweeps leave the columns all but stationary."""

    def _evaluate(self, x: Tensor, entries: Entries) -> tuple[float, Tensor]:
        loss, in_rows = entries.row_error(*self.space.pair(cast(x, entries.values.dtype)))
        return float(loss), in_rows


class Swept(Iterate):
    """An iterate of `RowLeastSquares`."""

    @cached_property
    def gradient_norm(self) -> float:
        return float(torch.linalg.vector_norm(self.egrad))


class Alternation(Method):
    def step(self, current: Iterate, memory: Memory) -> Iterate:
        problem, x, loss = current.objective, cast(current.x, current.egrad.dtype), current.loss
        assert isinstance(problem, RowLeastSquares)
        entries, factors, gradient = problem.entries, list(problem.space.pair(x)), current.egrad
        if not memory:
            # For a random pattern, the Jacobi radius is the largest cosine between random subspaces of these shares.
            a, b = (min(side * problem.space.rank / entries.count, 0.5) for side in entries.shape)
            memory["relaxation"] = _best_relaxation((math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a))) ** 2)
        omega, was_settled = memory["relaxation"], memory.get("is_settled")
        if not was_settled:
            memory["strengths"] = problem.strengths(x, loss)
        for axis in (0, 1):
            own, other, strengths = factors[axis], factors[1 - axis], memory["strengths"]
            if not was_settled:
                problem.rebuild(axis, other, strengths, loss)
            if axis:
                latest_loss, gradient = entries.by_columns.to(own.dtype).row_error(own, other)
            pull = torch.addcmul(gradient, own, problem.ridges(axis, strengths, loss).to(own), value=2)
            factors[axis] = torch.add(own, problem.solve(axis, pull), alpha=-omega / 2)
        if not was_settled:
            U, s, V = pair_svd(*factors)
            weakest, lower_loss = numbers(s[-1], latest_loss)
            memory["is_settled"] = problem.is_settled(weakest, loss)
            if not memory["is_settled"]:  # Orthogonal components, none so weak that it could not grow again.
                roots = s.clamp_min(problem.faintest(lower_loss)).sqrt()
                factors = [U * roots, V * roots]
        following = Swept(problem, torch.cat(factors), omega)
        # The rate gives the Jacobi radius (Hageman and Young 1981, chapter 9), unless it is near its best, ω − 1.
        if was_settled and (omega - 1) ** 0.75 < (rate := math.sqrt(following.loss / loss)) < 1:
            memory["relaxation"] = max(omega, _best_relaxation((rate + omega - 1) ** 2 / (rate * omega**2)))
        return following


def _best_relaxation(squared_radius: float) -> float:
    return min(2 / (1 + math.sqrt(max(1 - squared_radius, 0.0))), _MOST_RELAXATION)
