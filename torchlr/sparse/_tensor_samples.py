"""The entries of a Tucker tensor at given indices, and the adjoint of that map.

Sorted indices form a tree: level k has a node for each distinct prefix (i₁, …, i_k). The core is contracted
with one factor per level, so entries of one slice or fibre share all work above them. From one level to the
next this is a sampled matrix product, which the matrix kernels do.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..linalg import add_at, squared_norm
from ._entries import Entries
from ._pattern import Pattern

# Entries are split into blocks until no level of a block's tree holds more numbers than this.
_BLOCK_NUMBERS = 1 << 21
# A call of a sparse kernel costs about as much as this many cells of a dense product.
_CALL_CELLS = 8000

Tensors = Sequence[Tensor]


def sort_keys(indices: Tensor, sizes: Sequence[int]) -> Tensor:
    """An integer for each column of `indices` that orders columns as their indices do."""
    keys, bound = indices.new_zeros(indices.shape[1], dtype=torch.int64), 1
    for index, size in zip(indices, sizes, strict=True):
        if bound * size >= 2**63:
            present, keys = keys.unique(return_inverse=True)
            bound = len(present)
        keys, bound = keys * size + index, bound * size
    return keys


def sum_of_squares(values: Tensor) -> float:
    return float(squared_norm(values))


def _reversed(core: Tensor) -> Tensor:
    return core.permute(*reversed(range(core.ndim)))


class _Level:
    """Contracts a state (width, parents, rank) with one factor's rows, giving (width, children)."""

    def __init__(self, parents: Tensor, columns: Tensor, size: int, like: Tensor) -> None:
        self.children, count = len(columns), int(parents[-1]) + 1
        present = torch.bincount(columns, minlength=size) > 0
        self.used = present.nonzero().squeeze(1)
        self.cells = count * len(self.used)
        self.sparse: Entries | None = None
        if self.cells <= 2 * self.children + _CALL_CELLS:
            self.places = parents * len(self.used) + (present.cumsum(0) - 1)[columns]
        else:
            pointers = torch.nn.functional.pad(torch.bincount(parents).cumsum(0), (1, 0))
            self.sparse = Entries(Pattern((count, size), pointers, columns.int()), like)

    def forward(self, state: Tensor, U: Tensor) -> Tensor:
        if self.sparse is None:
            return (state @ U[self.used].mT).flatten(1).index_select(1, self.places)
        return torch.stack([self.sparse.sample(G, U) for G in state])

    def adjoint(self, U: Tensor, weights: Tensor, state: Tensor | None, in_U: Tensor | None) -> Tensor:
        """The gradient of ⟨weights, forward(state, U)⟩ in the state. That in U is added to `in_U`, if it is given."""
        if self.sparse is None:
            grid = add_at(weights.new_zeros(len(weights), self.cells), self.places, weights, 1)
            grid = grid.view(-1, len(self.used))
            if state is not None and in_U is not None:
                add_at(in_U, self.used, grid.mT @ state.flatten(0, 1))
            return (grid @ U[self.used]).view(len(weights), -1, U.shape[1])
        if state is not None and in_U is not None:
            for G, row in zip(state, weights, strict=True):
                in_U += self.sparse.multiply_transposed(row, G)
        return torch.stack([self.sparse.multiply(row, U) for row in weights])


def _regrouped(flat: Tensor, rank: int) -> Tensor:
    """(width · rank, nodes) as a state (width, nodes, rank)."""
    return flat.reshape(-1, rank, flat.shape[1]).mT.contiguous()


class _Tree:
    """The levels of the sorted entries in `span`."""

    def __init__(self, indices: Tensor, span: slice, sizes: Sequence[int], like: Tensor) -> None:
        self.span, self.levels = span, []
        block = indices[:, span]
        starts = torch.arange(block.shape[1], device=block.device) == 0
        for mode, (index, size) in enumerate(zip(block, sizes, strict=True)):
            parents = starts.cumsum(0) - 1
            # A repeated index is a repeated measurement, and keeps a leaf of its own.
            starts[1:] |= True if mode == len(sizes) - 1 else index.diff() != 0
            self.levels.append(_Level(parents[starts], index[starts].long(), size, like))

    def numbers(self, ranks: Sequence[int]) -> int:
        return max(level.children * math.prod(ranks[mode + 1 :]) for mode, level in enumerate(self.levels))

    def forward(self, core: Tensor, frames: Tensors) -> tuple[Tensor, list[Tensor]]:
        """The entries, and the state that entered each level. A last mode with no frame gives the entries' rows."""
        flat, states = _reversed(core).reshape(-1, 1), []
        for level, U in zip(self.levels, frames, strict=True):
            states.append(_regrouped(flat, U.shape[1]))
            flat = level.forward(states[-1], U)
        return flat.squeeze(0) if core.ndim == len(frames) else flat, states

    def adjoint(
        self, ranks: Sequence[int], frames: Tensors, flat: Tensor, states: Tensors = (), in_frames: Tensors = ()
    ) -> Tensor:
        """The gradient of ⟨flat, forward(core, frames)⟩ in the core. Given `states`, it adds to those `in_frames`."""
        for level, U, state, in_U in reversed(list(itertools.zip_longest(self.levels, frames, states, in_frames))):
            flat = level.adjoint(U, flat.contiguous(), state, in_U).mT.flatten(0, 1)
        return _reversed(flat.reshape(ranks[::-1]))

    def velocity(self, factors: Tensors, velocities: Tensors) -> Tensor:
        flat, moving = (_reversed(C).reshape(-1, 1) for C in (factors[0], velocities[0]))
        for level, U, u_U in zip(self.levels, factors[1:], velocities[1:], strict=True):
            state = _regrouped(flat, U.shape[1])
            moving = level.forward(_regrouped(moving, U.shape[1]), U).add_(level.forward(state, u_U))
            if level is not self.levels[-1]:
                flat = level.forward(state, U)
        return moving[0]


class TensorSamples:
    """`values` at `indices` (d x count), which must be sorted. `factors` below are (core, U₁, …, U_d)."""

    def __init__(self, indices: Tensor, values: Tensor, sizes: tuple[int, ...]) -> None:
        self.indices, self.values, self.sizes = indices, values, sizes
        self._trees = [_Tree(indices, slice(0, len(values)), sizes, values)] if len(values) else []

    @classmethod
    def sorted(cls, indices: Tensor, values: Tensor, sizes: tuple[int, ...]) -> "TensorSamples":
        keys = sort_keys(indices, sizes)
        order = keys.argsort(stable=True) if (keys.diff() < 0).any() else slice(None)
        return cls(indices[:, order].contiguous(), values[order].contiguous(), sizes)

    def __len__(self) -> int:
        return len(self.values)

    @property
    def fraction(self) -> float:
        return len(self) / math.prod(self.sizes)

    def select(self, keep: Tensor) -> "TensorSamples":
        return TensorSamples(self.indices[:, keep], self.values[keep], self.sizes)

    def _blocks(self, ranks: Sequence[int]) -> Iterator[_Tree]:
        """The trees, after halving those that are too large for these ranks."""
        limit, place = max(_BLOCK_NUMBERS, 16 * math.prod(ranks)), 0
        while place < len(self._trees):
            tree = self._trees[place]
            if tree.numbers(ranks) > limit:
                middle = (tree.span.start + tree.span.stop) // 2
                halves = slice(tree.span.start, middle), slice(middle, tree.span.stop)
                self._trees[place : place + 1] = [_Tree(self.indices, half, self.sizes, self.values) for half in halves]
            else:
                place += 1
                yield tree

    def sample(self, factors: Tensors) -> Tensor:
        out = torch.empty_like(self.values)
        for tree in self._blocks(factors[0].shape):
            out[tree.span] = tree.forward(factors[0], factors[1:])[0]
        return out

    def misfit(self, factors: Tensors) -> float:
        """The sum of squared residuals."""
        return sum_of_squares(self.sample(factors) - self.values)

    def error(self, factors: Tensors) -> Tensor:
        """Their root mean square, for which the host need not wait yet."""
        return (squared_norm(self.sample(factors) - self.values) / len(self)).sqrt()

    def velocity(self, factors: Tensors, velocities: Tensors) -> Tensor:
        """The derivative of `sample` as the factors move."""
        return torch.cat([tree.velocity(factors, velocities) for tree in self._blocks(factors[0].shape)])

    def pull_back(self, factors: Tensors) -> tuple[Tensor, list[Tensor]]:
        """The residuals, and the adjoint of `velocity` applied to them."""
        residual, totals = torch.empty_like(self.values), [factor.new_zeros(factor.shape) for factor in factors]
        for tree in self._blocks(factors[0].shape):
            sampled, states = tree.forward(factors[0], factors[1:])
            residual[tree.span] = sampled - self.values[tree.span]
            totals[0] += tree.adjoint(factors[0].shape, factors[1:], residual[None, tree.span], states, totals[1:])
        return residual, totals


def distinct(indices: Tensor, sizes: Sequence[int], modes: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The distinct columns of `indices` in these `modes`, sorted, and each column's number among them."""
    indices, sizes = torch.stack([indices[mode] for mode in modes]), [sizes[mode] for mode in modes]
    keys = sort_keys(indices, sizes)
    if math.prod(sizes) <= 4 * len(keys):  # Counting is then much faster than sorting.
        numbers = (torch.bincount(keys) > 0).cumsum(0).sub_(1)[keys]
    else:
        numbers = keys.unique(return_inverse=True)[1]
    examples = keys.new_empty(int(numbers.max()) + 1)
    examples[numbers] = torch.arange(len(keys), device=keys.device)
    return indices[:, examples], numbers


class Fibres:
    """The fibres along `mode` that hold some of the `indices`. `numbers` tells each entry's fibre.

    An entry is the product of its row of that mode's factor with its fibre's row of the `design`.
    """

    def __init__(self, indices: Tensor, sizes: Sequence[int], mode: int, like: Tensor) -> None:
        self.mode, self.others = mode, [other for other in range(len(sizes)) if other != mode]
        across = tuple(sizes[other] for other in self.others)
        self.indices, self.numbers = distinct(indices, sizes, self.others)
        self._places = TensorSamples(self.indices, like.new_zeros(self.indices.shape[1]), across)

    def design(self, core: Tensor, frames: Tensors) -> Tensor:
        """The core contracted with each fibre's rows of the other `frames`: (fibres, rank)."""
        core, used = core.movedim(self.mode, -1), [frames[other] for other in self.others]
        return torch.cat([tree.forward(core, used)[0].mT for tree in self._places._blocks(core.shape)]).contiguous()

    def design_adjoint(self, weights: Tensor, frames: Tensors) -> Tensor:
        """The gradient of ⟨weights, design(core, frames)⟩ in the core."""
        used = [frames[other] for other in self.others]
        ranks = [*(U.shape[1] for U in used), weights.shape[1]]
        parts = (tree.adjoint(ranks, used, weights[tree.span].mT) for tree in self._places._blocks(ranks))
        return functools.reduce(torch.add, parts).movedim(-1, self.mode)

    def products(self, numbers: Tensors) -> Tensor:
        """For one number on each slice of each mode, their product over the slices that cross in each fibre."""
        crossing = (numbers[other][index] for other, index in zip(self.others, self.indices, strict=True))
        return functools.reduce(torch.mul, crossing)
