"""The fit: alternating least squares over all cells, which never forms them. Hu, Koren and Volinsky 2008.

It minimizes Σ (1 + α [ij is an entry]) (yᵢⱼ − gᵢ·hⱼ)² + λ (‖G‖² + ‖H‖²), where y is zero away from the entries. So a
row's system is the shared HᵀH + λ I, plus α h hᵀ for each of its entries. The loss is the same if both factors are
rotated alike, so the one that is held still gets orthogonal columns, which makes the shared part diagonal.
"""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._memory import chunks
from ...linalg import gram, positive_eigh, reciprocal
from ...sparse import Entries, Pattern
from ._pools import Pools

# Without confidence, λ over the largest singular value of y. It only steadies the fit.
_RIDGE = 0.03
# Steps of conjugate gradients in a sweep. Rows start from their last solution, so few are enough.
_STEPS = 2
# The most that rows get when they are to be solved in full. They seldom need half as many.
_MOST_STEPS = 30


def _orthogonalized(factor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factor times the rotation that makes its columns orthogonal; their squared lengths; and that rotation."""
    squares, rotation = positive_eigh(gram(factor))
    return factor @ rotation.to(factor), squares, rotation.to(factor)


class Factors(NamedTuple):
    """G and H, both with the Gram matrix diag(`strengths`), which are the singular values of G Hᵀ in falling order."""

    G: Tensor
    H: Tensor
    strengths: Tensor

    def truncated(self, rank: int) -> "Factors":
        return Factors(*(part[..., :rank].contiguous() for part in self))


def shared_system(H: Tensor, ridge: float) -> Tensor:
    """HᵀH + λ I, in double precision."""
    system = gram(H)
    system.diagonal().add_(ridge)
    return system


def solve_rows(entries: Entries, H: Tensor, ridge: float, confidence: float) -> Tensor:
    """Every row's best factor for any H. A few new rows meet few columns, so only those are rotated."""
    squares, rotation = positive_eigh(gram(H))
    met, places = entries.pattern.columns.unique(return_inverse=True)
    narrow = Entries(Pattern((entries.shape[0], len(met)), entries.pattern.pointers, places.int()), entries.values)
    return _solve_rows(narrow, H[met] @ rotation.to(H), squares + ridge, confidence) @ rotation.mT.to(H)


def _solve_rows(
    entries: Entries,
    H: Tensor,
    shared: Tensor,
    confidence: float,
    start: Tensor | None = None,
    steps: int | None = None,
) -> Tensor:
    """The same, where the `shared` system is diagonal. With `confidence` the rows' systems differ, and get `steps` of
    conjugate gradients from `start`, or else go on until they are solved: forming them would take r² operations for
    each entry, and r² numbers for each row."""
    shared = shared.to(H)
    if not confidence:
        return entries.multiply(entries.values, H).div_(shared)
    G, squares = H.new_empty(entries.shape[0], H.shape[1]), H.square()
    for part in chunks(len(G), H.shape[1], H):
        rows = entries.row_range(part.start, part.stop)
        x = G[part].zero_() if start is None else G[part].copy_(start[part])
        scaling = rows.multiply(None, squares).mul_(confidence).add_(shared).reciprocal_()
        misfit = rows.sample(x, H).mul_(-confidence).add_(rows.values, alpha=1 + confidence)
        residual, direction, previous = rows.multiply(misfit, H).addcmul_(x, shared, value=-1), 0 * x, 0 * x[:, :1]
        for step in range(steps or _MOST_STEPS):
            scaled = residual * scaling
            size = (residual * scaled).sum(1, keepdim=True)
            if not step:
                rounding = size * torch.finfo(size.dtype).eps ** 2
            elif steps is None and (size <= rounding).all():
                break
            direction, previous = scaled.addcmul_(direction, size * _inverse(previous)), size
            image = rows.multiply(rows.sample(direction, H).mul_(confidence), H).addcmul_(direction, shared)
            length = size * _inverse((direction * image).sum(1, keepdim=True))
            x.addcmul_(direction, length)
            residual.addcmul_(image, length, value=-1)
    return G


def _inverse(sizes: Tensor) -> Tensor:
    """Zero for a row that is solved already, where the reciprocal would overflow."""
    return reciprocal(sizes * (sizes > torch.finfo(sizes.dtype).tiny ** 0.5))


class Sweeps:
    """The problems that `entries`, with their y, pose at any `confidence` α."""

    def __init__(self, entries: Entries) -> None:
        self.entries, self._size, self._noise = entries, _largest_singular_value(entries), _typical_norm(entries)
        self.noise_level = self._noise / self._size  # It is at most 1.

    def ridge(self, confidence: float) -> float:
        """Confidence multiplies the entries' noise too, so λ grows with it, or the fit would learn them by heart. A
        component dies out unless 1 + α times its singular value in y exceeds λ, which the strongest always does."""
        return _RIDGE * self._size + confidence * self._noise

    @cached_property
    def pools(self) -> Pools:
        return Pools(self.entries)

    def _balanced(self, G: Tensor, squares: Tensor, H: Tensor) -> Factors:
        """From the pools' factors. The columns of G are orthogonal, and their lengths have these `squares`."""
        lengths = squares.sqrt().unsqueeze(1)
        squares, rotation = (part.flip(-1) for part in positive_eigh(lengths * gram(H) * lengths.mT))
        G, H = G @ (rotation / lengths * squares**0.25).to(G), H @ (rotation * lengths / squares**0.25).to(H)
        return Factors(self.pools.spread(G, 0), self.pools.spread(H, 1), squares.sqrt().to(G))

    def start(self, rank: int, generator: torch.Generator) -> Factors:
        """One step of subspace iteration from random columns. The full ridge would shrink so poor a start away."""
        entries, like = self.pools.entries, self.entries.values
        H = torch.randn(self.entries.shape[1], rank, generator=generator, dtype=like.dtype, device="cpu").to(like)
        H = self.pools.gathered(H.div_(math.sqrt(self._size * len(H))), 1)
        G, squares, _ = _orthogonalized(entries.multiply(entries.values, H))
        return self._balanced(G, squares, _solve_rows(entries.T, G, squares + 1e-6 * self._size, 0.0))

    def loss(self, factors: Factors, confidence: float) -> float:
        entries, (G, H, strengths) = self.entries, factors
        fitted = entries.sample(G, H)
        fitted *= torch.add(confidence * fitted, entries.values, alpha=-2 * (1 + confidence))
        change = entries.sum_on_device(fitted) + strengths @ (strengths + 2 * self.ridge(confidence))
        return (1 + confidence) * entries.sum_of_squares + float(change)

    def step(self, last: Factors, confidence: float) -> Factors:
        entries, ridge = self.pools.entries, self.ridge(confidence)
        G, H = map(self.pools.gathered, last, (0, 1))
        G = _solve_rows(entries, H, last.strengths + ridge, confidence, G, _STEPS)
        G, squares, rotation = _orthogonalized(G)
        # Only conjugate gradients need a start, which must turn with G.
        H = _solve_rows(entries.T, G, squares + ridge, confidence, H @ rotation if confidence else None, _STEPS)
        return self._balanced(G, squares, H)

    def last_rows(self, factors: Factors, confidence: float) -> Tensor:
        """G solved once more, so that a known row and a basket of its columns get the same list."""
        G, H, strengths = factors
        return _solve_rows(self.entries, H, strengths + self.ridge(confidence), confidence, G, 2 * _STEPS)


def _typical_norm(entries: Entries) -> float:
    """The norm of a typical entry's row and that of its column, averaged. The singular values of a matrix without
    structure reach about twice this. It is taken over entries, so nearly empty rows do not dilute it."""
    squares = entries.values.square()
    totals = entries.row_sums(squares), entries.column_sums(squares)
    return sum(math.sqrt(float(own @ own) / entries.sum_of_squares) for own in totals) / 2


def _largest_singular_value(entries: Entries) -> float:
    """No value is negative, so the power method has a good start in a vector of ones."""
    vector = entries.values.new_ones(entries.shape[1], 1)
    for _ in range(4):
        vector = entries.multiply_transposed(entries.values, entries.multiply(entries.values, vector / vector.norm()))
    return math.sqrt(float(vector.norm()))
