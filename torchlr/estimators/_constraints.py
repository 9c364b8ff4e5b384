"""Constraints on the distances between pairs of samples. Meyer 2011, section 2.1.1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..data import as_positions, as_real
from ..objectives import DistanceLoss
from ..sparse import Entries


@dataclass(frozen=True)
class Constraints:
    """For each of the `pairs`, a bound on its squared distance: from above where its side is 1, from below
    where it is −1, and exactly where it is 0. Without `bounds`, the estimator chooses them."""

    pairs: Tensor
    sides: Tensor
    bounds: Tensor | None = None

    @classmethod
    def read(cls, n: int, pairs: Any, similar: Any, squared_distances: Any) -> "Constraints":
        shape = np.shape(pairs)
        if len(shape) != 2 or shape[1] != 2 or not shape[0]:
            raise ValueError(f"pairs must hold row numbers of X, with shape (n_pairs, 2), got {shape}")
        positions = as_positions(np.asarray(pairs), n, "pairs").long()
        if similar is None and squared_distances is None:
            raise ValueError("pairs need similar, squared_distances or both")
        sides, bounds = torch.zeros(len(positions), dtype=torch.float64, device="cpu"), None
        if similar is not None:
            marks = _per_pair(similar, "similar", len(positions))
            if not (set(marks.tolist()) <= {0, 1} or set(marks.tolist()) <= {-1, 1}):
                raise ValueError("similar must hold True and False, or 1 and -1")
            sides = 2 * (marks > 0).double() - 1
        if squared_distances is not None:
            bounds = _per_pair(squared_distances, "squared_distances", len(positions))
            if (bounds < 0).any():
                raise ValueError("squared_distances must not be negative")
        return cls(positions, sides, bounds)

    @classmethod
    def sample(cls, classes: Tensor, count: int, generator: torch.Generator) -> "Constraints":
        """About `count` random pairs of the samples whose class is not −1, half of them within a class."""
        known = (classes >= 0).nonzero().squeeze(1)
        known = known[classes[known].argsort(stable=True)]
        sizes = torch.bincount(classes[known])
        first, anywhere = torch.randint(len(known), (2, count), generator=generator, device="cpu")
        own = classes[known[first]]
        within = (sizes.cumsum(0) - sizes)[own] + (
            torch.rand(count, generator=generator, device="cpu") * sizes[own]
        ).long()
        second = torch.where(torch.arange(count, device="cpu") % 2 == 0, within, anywhere)
        pairs = known[torch.stack([first, second], 1)[first != second]]
        return cls(pairs, 2 * (classes[pairs[:, 0]] == classes[pairs[:, 1]]).double() - 1)

    def take(self, which: Tensor) -> "Constraints":
        return Constraints(self.pairs[which], self.sides[which], None if self.bounds is None else self.bounds[which])

    def loss(self, n: int) -> DistanceLoss:
        """The sum of the squared violations, among `n` samples."""
        assert self.bounds is not None
        first, second = self.pairs.mT.contiguous()
        # Sorting moves weights along with values, so the sides travel as weights.
        edges = Entries.from_triples(first, second, self.bounds, (n, n), self.sides)
        return DistanceLoss(Entries(edges.pattern, edges.values), edges.weights)


def given_constraints(n: int, y: Any, pairs: Any, similar: Any, squared_distances: Any) -> Constraints | None:
    """The constraints among the arguments of `fit`, or None if there are labels instead."""
    if pairs is None and (similar is not None or squared_distances is not None):
        raise ValueError("similar and squared_distances describe pairs, but no pairs were given")
    if pairs is not None and y is not None:
        raise ValueError("give either labels y or pairs, not both")
    return None if pairs is None else Constraints.read(n, pairs, similar, squared_distances)


def squared_lengths(Y: Tensor, pairs: Tensor) -> Tensor:
    pieces = pairs.split(max(1, (1 << 20) // Y.shape[1]))
    return torch.cat([(Y[piece[:, 0]] - Y[piece[:, 1]]).square().sum(1) for piece in pieces])


def _per_pair(values: Any, name: str, count: int) -> Tensor:
    tensor = as_real(values, name).double()
    if tensor.shape != (count,) or not tensor.isfinite().all():
        raise ValueError(f"{name} must hold one finite value for each of the {count} pairs")
    return tensor
