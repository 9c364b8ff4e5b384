"""The sampled metric: each row of a factor is scaled by its own diagonal block of the Hessian.

The tuned metric scales every row of G by the same HᵀH. Here row i gets Σ h hᵀ over the columns observed in
it, which is what matters when rows have few or unequal numbers of entries. A ridge in proportion to the
residual keeps early steps out of the directions that the samples hardly see, and vanishes at a solution.
"""

import math

import torch
from torch import Tensor

from ..sparse._backend import kernels_for
from ..sparse._entries import Entries
from ..sparse._packed import pack, triangle
from ._problem import LeastSquares

_DAMPING = 0.3

# Blocks are rebuilt when a component has moved, or the damping has changed, by these fractions.
_MOVEMENT, _REDAMPING = 0.1, 0.1

# Blocks are kept between uses if they take no more than this, or than the entries themselves.
_KEPT_BYTES = 1 << 28


class InverseBlocks:
    """(Σ w h hᵀ + diag(ridge))⁻¹ for every row. At high rank they are rebuilt in slices at each use."""

    def __init__(self, entries: Entries, H: Tensor, ridge: Tensor) -> None:
        self.entries, self.H, self.shift = entries, H, pack(ridge.diag())
        row_bytes = triangle(H.shape[1]) * H.element_size()
        self.step = max(1, max(_KEPT_BYTES, 8 * entries.count) // row_bytes)
        self.kept = self._build(0) if self.step >= entries.shape[0] else None

    def _build(self, start: int) -> Tensor:
        blocks = self.entries.row_range(start, min(start + self.step, self.entries.shape[0])).grams(self.H)
        kernels_for(blocks).invert_blocks(blocks, self.H.shape[1], None, self.shift)
        return blocks

    def __matmul__(self, vectors: Tensor) -> Tensor:
        apply = kernels_for(self.H).apply_blocks
        if self.kept is not None:
            return apply(self.kept, vectors)
        starts = range(0, len(vectors), self.step)
        return torch.cat([apply(self._build(start), vectors[start : start + self.step]) for start in starts])


class SampledLeastSquares(LeastSquares):
    """Least squares on two factors, in the sampled metric."""

    _blocks: tuple[InverseBlocks, InverseBlocks] | None = None
    _checked_at: Tensor | None = None
    _built_from: tuple[Tensor, float]

    def _is_stale(self, matrix: Tensor, damping: float) -> bool:
        """Whether any component has moved, or its blocks' damping has changed, enough to matter."""
        (built_at, old_damping), (n, m) = self._built_from, self.entries.shape
        squares = built_at.square().sum(0)
        block_size = squares * (self.entries.total_weight / (2 * n * m)) + self.ridge + damping
        moved = (matrix - built_at).square().sum(0) > _MOVEMENT**2 * squares
        return bool((moved | (abs(old_damping - damping) > _REDAMPING * block_size)).any())

    def _refresh(self, x: Tensor) -> tuple[InverseBlocks, InverseBlocks]:
        assert self._latest is not None
        entries, matrix = self.entries, self.split(x)[0]
        mean_weight = entries.total_weight / entries.count
        damping = (
            0.0
            if self.ridge
            else _DAMPING * math.sqrt(mean_weight * self._latest[1] / (sum(entries.shape) / 2))
        )
        if self._blocks is None or (x is not self._checked_at and self._is_stale(matrix, damping)):
            self._blocks = None  # Freed first: the old and the new blocks may not both fit.
            (G, H), ridge = self.space.pair(matrix), x.new_full((self.space.rank,), damping + self.ridge)
            if self.offset is not None:
                G, H = (torch.nn.functional.pad(factor, (0, 1), value=1.0) for factor in (G, H))
                ridge = torch.nn.functional.pad(ridge, (0, 1), value=self.bias_ridge + _DAMPING * mean_weight)
            self._blocks = InverseBlocks(entries, H, ridge), InverseBlocks(entries.T, G, ridge)
            self._built_from = matrix, damping
        self._checked_at = x
        return self._blocks

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        in_matrix, in_biases = self.split(covector)
        stacked = in_matrix if in_biases is None else torch.cat([in_matrix, in_biases.unsqueeze(1)], 1)
        sides = zip(self._refresh(x), stacked.split_with_sizes(self.entries.shape), strict=True)
        scaled = torch.cat([blocks @ side for blocks, side in sides])
        return scaled if in_biases is None else self.join(scaled[:, :-1], scaled[:, -1])
