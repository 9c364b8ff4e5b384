"""A matrix of rank r in r (n + m − r) numbers: r of its rows, and the coefficients that give the others from them.

This is an interpolative decomposition. The layer's `pivots` mark where those rows stand.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ...geometry import Euclidean, FixedRank, Geometry
from ...linalg import gram, identity_like, portably, positive_inverse

# Pivots are swapped until no coefficient is larger. Each swap multiplies the pivot rows' volume by at least this.
_LARGEST_COEFFICIENT = 1.05
# Along a small singular value of H, an undamped step would make the coefficients huge.
_DAMPING = 0.01
# For each layer's `pivots`, a copy of them and their places. On one token, finding those costs as much as a product.
_PLACES = WeakTensorKeyDictionary()


@dataclass(frozen=True)
class Pivoted(FixedRank):
    """Matrices [I; C] Hᵀ, whose first rows span the others, stored as [C; H]. The metric is `TwoFactor`'s, damped."""

    @property
    def _parts(self) -> tuple[Geometry, ...]:
        return Euclidean(self.n - self.rank, self.rank), Euclidean(self.m, self.rank)

    def pair(self, x: Tensor) -> tuple[Tensor, Tensor]:
        C, H = self.factors(x)
        return torch.cat([identity_like(H[: self.rank]), C]), H

    def from_svd(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        top, rest = U[: self.rank], U[self.rank :]
        return self.pack(rest @ portably(torch.linalg.inv, top), V * s @ top.mT)

    def _grams(self, x: Tensor) -> Tensor:
        A, B = map(gram, self.pair(x))
        return torch.stack([B + _DAMPING * B.diagonal().mean() * identity_like(B), A])

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return self.pack(*map(torch.matmul, self.factors(u), self._grams(x).to(u)))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self.pack(*map(torch.matmul, self.factors(egrad), positive_inverse(self._grams(x)).to(egrad)))


def choose_pivots(U: Tensor) -> Tensor:
    """Ones at rows of the orthonormal U that give all others with coefficients of at most about 1.

    Larger ones would magnify the rounding of a narrow dtype. Gaussian elimination gives a start, which swaps
    improve: the maxvol algorithm of Goreinov et al. 2010.
    """
    rows = list(range(len(U)))
    for place, other in enumerate(portably(torch.linalg.lu_factor, U)[1].tolist()):
        rows[place], rows[other - 1] = rows[other - 1], rows[place]
    rows = rows[: U.shape[1]]
    C = U @ portably(torch.linalg.inv, U[rows])
    while (largest := C.abs().amax(1).max(0))[0] > _LARGEST_COEFFICIENT:
        row = int(largest[1])
        place = int(C[row].abs().argmax())
        change = C[row].clone()
        change[place] -= 1
        C.addr_(C[:, place] / C[row, place], change, alpha=-1)
        rows[place] = row
    return U.new_zeros(len(U), dtype=torch.uint8).index_fill_(0, torch.tensor(rows, device=U.device), 1)


def check_pivots(saved: Tensor | None, rank: int, prefix: str) -> None:
    if saved is None or saved.count_nonzero() != rank or saved.sum() != rank:
        raise ValueError(f"the checkpoint's '{prefix}pivots' is missing or damaged: it must mark {rank} rows")


def places_of(pivots: Tensor, rank: int) -> Tensor:
    """Where each row of the layer's matrix stands in [I; C].

    Layers keep marks and not this index, which averaging a model's buffers in floating point would garble.
    """
    return _places(pivots, rank) if torch.jit.is_scripting() else _cached_places(pivots, rank)


@torch.jit.unused
def _cached_places(pivots: Tensor, rank: int) -> Tensor:
    if torch.compiler.is_compiling() or torch.is_grad_enabled() or not pivots.is_cpu:  # A GPU would wait to compare.
        return _places(pivots, rank)
    if (known := _PLACES.get(pivots)) is None or not torch.equal(known[0], pivots):
        known = _PLACES[pivots] = pivots.clone(), _places(pivots, rank)
    return known[1]


def _places(pivots: Tensor, rank: int) -> Tensor:
    before = pivots.cumsum(0)
    later = torch.arange(rank, rank + pivots.shape[0], device=pivots.device).sub_(before)
    return torch.where(pivots.to(torch.bool), before - 1, later)


def in_order(kept: Tensor, others: Tensor, places: Tensor, axis: int) -> Tensor:
    """What belongs to the pivot rows, and to the others, in the order of the layer's matrix."""
    both = torch.cat([kept, others], axis)
    # Along the last axis, `gather` is several times faster.
    return both.gather(-1, places.expand_as(both)) if axis == -1 else both.index_select(axis, places)
