"""The sampled metric: each row of a factor is scaled by its own diagonal block of the Hessian.

The tuned metric scales every row of G by the same HᵀH. Here row i gets Σ h hᵀ over the columns observed in
it, which is what matters when rows have few or unequal numbers of entries. A ridge in proportion to the
residual keeps early steps out of the directions that the samples hardly see, and vanishes at a solution.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import FixedRank
from ..linalg import fetch, triangle
from ..sparse import ColumnView, Entries, Lines, RowSystems
from ._least_squares import LeastSquares

_DAMPING = 0.3

# Blocks are rebuilt when a component has moved, or the damping has changed, by these fractions.
_MOVEMENT, _REDAMPING = 0.1, 0.1

# Blocks are kept between uses if they take no more than this, or than the entries themselves.
_KEPT_BYTES = 1 << 28


def _column_squares(A: Tensor) -> Tensor:
    return (A.mT @ A).diagonal()  # Several times faster than a sum down a narrow matrix.


class InverseBlocks:
    """(Σ w h hᵀ + diag(ridge))⁻¹ for every row. At high rank they are rebuilt in slices at each use."""

    def __init__(self, entries: Lines, H: Tensor, ridge: Tensor) -> None:
        self.entries, self.H, self.shift = entries, H, ridge.diag()
        row_bytes = triangle(H.shape[1]) * H.element_size()
        self.step = max(1, max(_KEPT_BYTES, 8 * entries.count) // row_bytes)
        self.kept = self._build(0) if self.step >= entries.shape[0] else None

    def _build(self, start: int) -> RowSystems:
        rows = self.entries.row_range(start, min(start + self.step, self.entries.shape[0]))
        return RowSystems(rows.grams(self.H), self.shift)

    def __matmul__(self, vectors: Tensor) -> Tensor:
        if self.kept is not None:
            return self.kept.solve(vectors)
        starts = range(0, len(vectors), self.step)
        return torch.cat([self._build(start).solve(vectors[start : start + self.step]) for start in starts])


class SampledLeastSquares(LeastSquares):
    """Least squares on two factors, in the sampled metric.

    A metric and a step length need few digits, so they are found with the entries `coarse`, which may be a
    float32 copy. So are losses and gradients at first, while the residual is large and falling fast.
    """

    _has_own_metric = True

    def __init__(self, entries: Entries, coarse: Entries, space: FixedRank, **terms: Any) -> None:
        super().__init__(entries, space, **terms)
        self.coarse = coarse
        self._rough_loss = math.inf if coarse is not entries and not self.ridge else 0.0
        self._blocks: tuple[InverseBlocks, InverseBlocks] | None = None
        self._checked_at: Tensor | None = None
        self._built_from: tuple[Tensor, Tensor, float]
        self._drift: tuple[Tensor | None, dict[str, Any]] = None, {}

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        self._drift = x, (drift := self._drift_to(x))
        if self._rough_loss > 1e-10 * self.entries.sum_of_squares:
            loss, gradient = self._evaluate(x, self.coarse, drift)
            self._rough_loss = loss if loss < 0.9 * self._rough_loss else 0.0
            if self._rough_loss > 1e-11 * self.entries.sum_of_squares:
                return loss, gradient
        return self._evaluate(x, self.entries, drift)

    def _typical_block(self, squares: Tensor) -> Tensor:
        """The diagonal of an average block, from the squared lengths of the point's columns."""
        return squares * (self.entries.total_weight / (2 * math.prod(self.entries.shape)))

    def _drift_to(self, x: Tensor) -> dict[str, Any]:
        """Whether any component has `moved` much since the blocks were built, and their `weakest` typical diagonal."""
        if self._blocks is None:
            return {}
        built_at, squares, _ = self._built_from
        moved = _column_squares(self.split(x)[0].to(built_at) - built_at) > _MOVEMENT**2 * squares
        return {"moved": moved.any(), "weakest": self._typical_block(squares.min())}

    def _is_stale(self, x: Tensor, damping: float) -> bool:
        """Whether any component has moved, or its blocks' damping has changed, enough to matter."""
        fetch(drift := self._drift[1] if self._drift[0] is x else self._drift_to(x))
        change = abs(self._built_from[2] - damping)
        return drift["moved"] or change > _REDAMPING * (drift["weakest"] + self.ridge + damping)

    def _rebuild(self, matrix: Tensor, damping: float) -> None:
        self._blocks = None  # Freed first: the old and the new blocks may not both fit.
        entries, squares, (G, H) = self.coarse, _column_squares(matrix), self.space.pair(matrix)
        # The first term keeps a row with barely enough entries positive definite through rounding.
        ridge = 100 * torch.finfo(matrix.dtype).eps * self._typical_block(squares) + damping + self.ridge
        if self.offset is not None:
            G, H = (pad(factor, (0, 1), value=1.0) for factor in (G, H))
            ridge = pad(ridge, (0, 1), value=self.bias_ridge + _DAMPING * self.entries.mean_weight)
        # Blocks are rebuilt too seldom to repay a transposed copy of the entries.
        self._blocks = InverseBlocks(entries, H, ridge), InverseBlocks(ColumnView(entries), G, ridge)
        self._built_from, self._drift = (matrix, squares, damping), (None, {})

    def _refreshed(self, x: Tensor) -> tuple[InverseBlocks, InverseBlocks]:
        if x is not self._checked_at:
            loss, entries = self._latest[1] if self._latest else self.evaluate(x)[0], self.entries
            damping = 0.0 if self.ridge else _DAMPING * math.sqrt(2 * entries.mean_weight * loss / sum(entries.shape))
            if self._blocks is None or self._is_stale(x, damping):
                self._rebuild(self.split(x)[0].to(self.coarse.values.dtype), damping)
            self._checked_at = x
        assert self._blocks is not None
        return self._blocks

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        in_matrix, in_biases = self.split(covector)
        stacked = in_matrix if in_biases is None else torch.cat([in_matrix, in_biases.unsqueeze(1)], 1)
        sides = stacked.to(self.coarse.values.dtype).split_with_sizes(self.entries.shape)
        scaled = torch.cat([blocks @ side for blocks, side in zip(self._refreshed(x), sides, strict=True)]).to(x.dtype)
        return scaled if in_biases is None else self.join(scaled[:, :-1], scaled[:, -1])

    def _line_sums(self, x: Tensor, *pairs: Tensor) -> Tensor:
        # Once the residual is small, so are the steps, and the loss along them is all but quadratic.
        quartic = self.ridge > 0 or self._evaluated(x)[0] > 1e-3 * self.entries.sum_of_squares
        return self.coarse.line_sums(*(factor.to(self.coarse.values.dtype) for factor in pairs), quartic=quartic)
