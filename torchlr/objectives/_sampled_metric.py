"""The sampled metric: each row of a factor is scaled by its own diagonal block of the Hessian.

The tuned metric scales every row of G by the same HᴴH. Here row i gets Σ h hᴴ over the columns observed in it, which
is what matters when rows have few or unequal numbers of entries. Each component has a ridge, the residual's variance
over its own. That keeps early steps out of the directions that the samples hardly see, and vanishes at a solution.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..geometry import FixedRank
from ..linalg import cast, real_product, triangle
from ..sparse import ColumnView, Entries, RowSystems, RowView
from ._least_squares import LeastSquares

# No component counts as weaker than this fraction of one that the residual, as pure noise, would show.
_FAINTEST = 0.3
# Blocks are rebuilt when the loss has changed by the first fraction. Once the residual is that fraction of the weakest
# component, the factors have settled, and the blocks serve until the loss has fallen to the second.
_STALE, _STALE_IF_SETTLED = 0.1, 1e-4
# Where there is a float32 copy, it serves until the loss is this fraction of the zero matrix's.
_COARSE = 1e-10
# Blocks are kept between uses if they take no more than this, or than the entries themselves.
_KEPT_BYTES = 1 << 28


class InverseBlocks:
    """(Σ w h hᴴ + diag(ridge))⁻¹ for every row. At high rank they are rebuilt in slices at each use."""

    def __init__(self, entries: RowView, H: Tensor, ridge: Tensor) -> None:
        self.entries, self.H, self.shift = entries, H, ridge.to(H).diag()
        self.step = max(1, max(_KEPT_BYTES, 8 * entries.count) // (triangle(H.shape[1]) * H.element_size()))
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
    """Least squares on two factors, in the sampled metric. A component's strength is its singular value.

    A metric and a step length need few digits, so they are found with the entries `coarse`, which may be a
    float32 copy. So are losses and gradients at first, while the residual is large and falling fast.
    """

    _has_own_metric = True

    def __init__(self, entries: Entries, space: FixedRank, coarse: Entries, **terms: Any) -> None:
        super().__init__(entries, space, **terms)
        self.coarse, self._coarse_loss = coarse, math.inf if coarse is not entries and not self.ridge else 0.0
        self._blocks: dict[int, InverseBlocks] = {}
        self._built_at: tuple[Tensor | None, float, float] = None, 0.0, 0.0

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        if self._coarse_loss > (limit := _COARSE * self.entries.sum_of_squares):
            loss, gradient = self._evaluate(x, self.coarse)
            self._coarse_loss = loss if loss < (1 - _STALE) * self._coarse_loss else 0.0
            if self._coarse_loss > limit / 100:  # Or else it may be mere rounding.
                return loss, gradient
        return self._evaluate(x, self.entries)

    def _residual_norm(self, loss: float) -> float:
        """That of the whole matrix, as the entries show it."""
        return math.sqrt(loss / self.entries.total_weight * math.prod(self.entries.shape))

    def faintest(self, loss: float) -> float:
        return _FAINTEST * self._residual_norm(loss) * math.sqrt(sum(self.entries.shape) / self.entries.count)

    def strengths(self, factors: Tensor, loss: float) -> Tensor:
        """Those of stacked, balanced factors."""
        return (real_product(factors).sum(0) / 2).clamp_min(self.faintest(loss))

    def is_settled(self, weakest: float, loss: float) -> bool:
        return self._residual_norm(loss) < _STALE * weakest

    def ridges(self, axis: int, strengths: Tensor, loss: float) -> Tensor:
        """Each component's, for the rows (axis 0) or the columns. A penalty takes their place."""
        if self.ridge:
            return torch.full_like(strengths, self.ridge)
        return loss / self.entries.count * self.entries.shape[axis] / strengths

    def rebuild(self, axis: int, other: Tensor, strengths: Tensor, loss: float) -> None:
        """The blocks of the rows (axis 0) or of the columns, from the `other` factor."""
        self._blocks.pop(axis, None)  # Freed first: the old and the new blocks may not both fit.
        entries, dtype = self.coarse, self.coarse.values.dtype
        # This keeps a row with barely enough entries positive definite through rounding.
        rounding = 100 * torch.finfo(dtype).eps * entries.total_weight / math.prod(entries.shape)
        ridge = self.ridges(axis, strengths, loss).add_(strengths, alpha=rounding)
        if self.offset is not None:
            other = pad(other, (0, 1), value=1.0)
            ridge = pad(ridge, (0, 1), value=self.bias_ridge + _FAINTEST * entries.mean_weight)
        # Blocks are rebuilt too seldom to repay a transposed copy of the entries.
        self._blocks[axis] = InverseBlocks(ColumnView(entries) if axis else entries, cast(other, dtype), ridge)

    def solve(self, axis: int, vectors: Tensor) -> Tensor:
        return cast(self._blocks[axis] @ cast(vectors, self.coarse.values.dtype), vectors.dtype)

    def _refresh(self, x: Tensor) -> None:
        loss, (point, built_loss, weakest) = self._latest[1] if self._latest else self.evaluate(x)[0], self._built_at
        kept = _STALE_IF_SETTLED if self.is_settled(weakest, built_loss) else 1 - _STALE
        if point is None or (point is not x and not kept * built_loss <= loss <= built_loss / kept):
            matrix = self.split(x)[0]
            strengths = self.strengths(matrix, loss)
            for axis, other in enumerate(self.space.pair(matrix)[::-1]):
                self.rebuild(axis, other, strengths, loss)
            self._built_at = x, loss, float(strengths.min())

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        self._refresh(x)
        in_matrix, in_biases = self.split(covector)
        stacked = in_matrix if in_biases is None else torch.cat([in_matrix, in_biases.unsqueeze(1)], 1)
        scaled = torch.cat([self.solve(*side) for side in enumerate(stacked.split_with_sizes(self.entries.shape))])
        return scaled if in_biases is None else self.join(scaled[:, :-1], scaled[:, -1])
