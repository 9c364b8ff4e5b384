"""What learning a metric and a kernel share: constraints on distances, and a descent. Meyer 2011, section 2.1.1."""

from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import validate_data
from torch import Tensor

from .._checks import check_choice, check_number
from ..data import as_positions, as_real
from ..objectives import DistanceLoss, FactorLoss, gram_objective
from ..optim import METHODS, Iterate, Method, Run, Stall
from ..sparse import Entries


class Constraints(NamedTuple):
    """For each of the `pairs`, a bound on its squared distance: from above where its side is 1, from below
    where it is −1, and exactly where it is 0. Unless the `bounds` are `measured`, the estimator chooses them."""

    pairs: Tensor
    sides: Tensor
    bounds: Tensor
    measured: bool = False

    @classmethod
    def read(cls, n: int, pairs: Any, similar: Any, squared_distances: Any) -> "Constraints":
        shape = np.shape(pairs)
        if len(shape) != 2 or shape[1] != 2 or not shape[0]:
            raise ValueError(f"pairs must hold row numbers of X, with shape (n_pairs, 2), got {shape}")
        positions = as_positions(np.asarray(pairs), n, "pairs").long()
        if similar is None and squared_distances is None:
            raise ValueError("pairs need similar, squared_distances or both")
        sides = bounds = torch.zeros(len(positions), dtype=torch.float64, device="cpu")
        if similar is not None:
            marks = _per_pair(similar, "similar", len(positions))
            if not (set(marks.tolist()) <= {0, 1} or set(marks.tolist()) <= {-1, 1}):
                raise ValueError("similar must hold True and False, or 1 and -1")
            sides = 2 * (marks > 0).double() - 1
        if squared_distances is not None:
            bounds = _per_pair(squared_distances, "squared_distances", len(positions))
            if (bounds < 0).any():
                raise ValueError("squared_distances must not be negative")
        return cls(positions, sides, bounds, squared_distances is not None)

    @classmethod
    def sample(cls, classes: Tensor, count: int, generator: torch.Generator) -> "Constraints":
        """About `count` random pairs of the samples whose class is not −1, half of them within a class."""
        known = (classes >= 0).nonzero().squeeze(1)
        known = known[classes[known].argsort(stable=True)]
        sizes = torch.bincount(classes[known])
        first, anywhere = torch.randint(len(known), (2, count), generator=generator, device="cpu")
        own = classes[known[first]]
        places = (torch.rand(count, generator=generator, device="cpu") * sizes[own]).long()
        within = (sizes.cumsum(0) - sizes)[own] + places
        second = torch.where(torch.arange(count, device="cpu") % 2 == 0, within, anywhere)
        pairs = known[torch.stack([first, second], 1)[first != second]]
        sides = 2 * (classes[pairs[:, 0]] == classes[pairs[:, 1]]).double() - 1
        return cls(pairs, sides, torch.zeros_like(sides))

    def take(self, which: Tensor) -> "Constraints":
        return self._replace(pairs=self.pairs[which], sides=self.sides[which], bounds=self.bounds[which])

    def squared_lengths(self, Y: Tensor) -> Tensor:
        pieces = self.pairs.split(max(1, (1 << 20) // Y.shape[1]))
        return torch.cat([(Y[piece[:, 0]] - Y[piece[:, 1]]).square().sum(1) for piece in pieces])

    def loss(self, n: int) -> DistanceLoss:
        """The sum of the squared violations, among `n` samples."""
        first, second = self.pairs.mT.contiguous()
        # Sorting moves weights along with values, so the sides travel as weights.
        edges = Entries.from_triples(first, second, self.bounds, (n, n), self.sides)
        return DistanceLoss(Entries(edges.pattern, edges.values), edges.weights)


def _per_pair(values: Any, name: str, count: int) -> Tensor:
    tensor = as_real(values, name).double()
    if tensor.shape != (count,) or not tensor.isfinite().all():
        raise ValueError(f"{name} must hold one finite value for each of the {count} pairs")
    return tensor


@dataclass(eq=False, repr=False)
class EmbeddingLearner(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Learns a factor L of a positive semidefinite matrix, from labels or from pairs."""

    rank: int | None = None
    _: KW_ONLY
    alpha: float
    tol: float
    geometry: str = "flat"
    optimizer: str = "rlbfgs"
    random_state: Any = 0

    def _checked(
        self, X: Any, y: Any, pairs: Any, similar: Any, squared_distances: Any
    ) -> tuple[np.ndarray, np.ndarray | None, Constraints | None]:
        """The samples, with their labels or their constraints. It checks the shared options too."""
        check_choice("optimizer", self.optimizer, METHODS)
        check_number("alpha", self.alpha)
        check_number("tol", self.tol)
        if pairs is None and (similar is not None or squared_distances is not None):
            raise ValueError("similar and squared_distances describe pairs, but no pairs were given")
        if pairs is not None and y is not None:
            raise ValueError("give either labels y or pairs, not both")
        data = validate_data(self, X, y if pairs is None else "no_validation", dtype=np.float64, ensure_min_samples=2)
        X, y = (data, None) if y is None else data
        return X, y, None if pairs is None else Constraints.read(len(X), pairs, similar, squared_distances)

    def _descend(self, loss: FactorLoss, L: Tensor, max_iter: int, epochs: Method | None = None) -> Tensor:
        """From L until the loss has levelled off, or through all `epochs`. It keeps the `result_`."""
        objective = gram_objective(loss, self.geometry, *L.shape)
        method, rules = (epochs, []) if epochs else (METHODS[self.optimizer], [levelled_off(self.tol)])
        with Run(max_iter) as run:
            stage = run.descend(Iterate(objective, objective.point(L)), method, rules)
            self.result_ = run.result(stage.status, stage.kept.loss)
        return objective.factor(stage.kept.x)


def levelled_off(tol: float) -> Stall:
    """Converged when five iterations gained less than the share `tol` of the loss, on average."""
    return Stall(5, 5 * tol, floor=tol**2)
