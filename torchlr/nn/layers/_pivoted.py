"""A matrix of rank r in r (n + m − r) numbers: r of its rows, and the coefficients that give the others from them.

This is an interpolative decomposition. The layer's `pivots` mark where those rows stand.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ...geometry import Euclidean, FixedRank, Geometry
from ...linalg import gram, identity_like, portably, positive_inverse

# Pivots are swapped until no coefficient is larger. Each swap multiplies the pivot rows' volume by at least this.
_LARGEST_COEFFICIENT = 1.05
# Along a small singular value of H, an undamped step would make the coefficients huge.
_DAMPING = 0.01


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
    # On CUDA a tall matrix goes to a routine for small ones, which is slow and prints a warning.
    for place, other in enumerate(torch.linalg.lu_factor(U.cpu())[1].tolist()):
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


def places_of(pivots: Tensor | None, rank: int) -> Tensor:
    """Where each row of the layer's matrix stands in [I; C].

    Layers keep marks and not this index, which averaging a model's buffers in floating point would garble.
    """
    assert pivots is not None  # TorchScript asks for it.
    # With c marks up to and including it, row i stands at c − 1 if it is marked, and else at rank + i − c.
    ends = torch.arange(rank, rank + pivots.shape[0], device=pivots.device).masked_fill(pivots.to(torch.bool), 1)
    return ends.sub_(pivots.cumsum(0, dtype=torch.long)).abs_()


def in_order(kept: Tensor, others: Tensor, places: Tensor, axis: int) -> Tensor:
    """What belongs to the pivot rows, and to the others, in the order of the layer's matrix."""
    both = torch.cat([kept, others], axis)
    # Along the last axis, `gather` is several times faster.
    return both.gather(-1, places.expand_as(both)) if axis == -1 else both.index_select(axis, places)
