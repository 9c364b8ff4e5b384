"""Mahalanobis distances learned from labels or from pairs. Meyer 2011, sections 2.1.1 and 4.6.3."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor

from .._checks import check_choice, check_integer
from ..linalg import compact_svd, reciprocal
from ..objectives import gram_objective
from ..optim import METHODS, Epochs, Iterate, Objective, Run, Status, pass_on_interrupt
from ._embedding import Constraints, EmbeddingLearner, levelled_off
from ._embedding_losses import NeighbourLoss, Projected
from ._fitting import as_double, check_rank_of, make_generator, report

_PAIRS_PER_SAMPLE = 20
_EPOCHS = 10
_SCOUT_SAMPLES, _SCOUT_ITERATIONS, _SPARE_COLUMNS = 2048, 15, 16

Batches = Callable[[Tensor | None], Projected]


@dataclass(eq=False, repr=False, kw_only=True)
class MetricLearner(EmbeddingLearner):
    """Learns W = LᵀL so that (x − z)ᵀ W (x − z) is small within classes and large between them.

    Features are scaled by their ranges internally, so their units do not matter.

    Args:
        rank: the rank of W and the width of `transform`; by default the number of features.
        loss: "neighbors" rewards nearest neighbours of the right class, and needs labels. "hinge" is the
            squared violation of bounds on pairs. "auto" takes the first for labels and the second for pairs.
        alpha: the weight of the penalty on the trace of W, which keeps it from fitting noise.
        geometry: "flat", "polar", or "spd" for full rank with the affine-invariant metric.
        optimizer: "rlbfgs", "rcg", "rgd" or "rtr", for batch training.
        batch_size: train by stochastic gradients on this many samples at a time (pairs, for "hinge").
        max_iter: the most iterations, 200 by default; with `batch_size` the number of passes, 10 by default.
        tol: batch training ends when five iterations gain less than this share of the loss each.

    Attributes:
        components_: L, with shape (rank, n_features). Its rows are ordered by the variance that they give.
        result_: the optimizer's `Result`.
    """

    loss: str = "auto"
    alpha: float = 0.5
    batch_size: int | None = None
    max_iter: int | None = None
    tol: float = 1e-3

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def fit(
        self, X: Any, y: Any = None, *, pairs: Any = None, similar: Any = None, squared_distances: Any = None
    ) -> "MetricLearner":
        """Learn from class labels `y`, or from `pairs` of row numbers of X.

        `similar` says whether each pair should be close. `squared_distances` are targets, or with `similar`
        upper and lower bounds.
        """
        X, y, constraints = self._checked(X, y, pairs, similar, squared_distances)
        rank, generator = self._check_options(X.shape[1], y is not None), make_generator(self.random_state)
        if constraints is None:
            constraints = Constraints.sample(classes := _class_numbers(y), _PAIRS_PER_SAMPLE * len(X), generator)
        elif not constraints.measured and (constraints.sides > 0).all():
            raise ValueError("every pair is similar, which the zero metric satisfies; add dissimilar pairs")
        features, to_features, penalty = _whitened(as_double(X))
        L = _discriminants(features, constraints, penalty)
        if self.loss == "hinge" or y is None:
            L, size, batches = _hinge_problem(features, L[:, :rank], constraints, self.alpha * penalty)
        else:
            size, batches = len(X), _neighbour_batches(features, classes, self.alpha * penalty, generator)
            L = _scouted(batches(torch.randperm(size, generator=generator, device="cpu")[:_SCOUT_SAMPLES]), L, rank)
        L = self._optimize(L, size, batches, generator)
        axes = torch.linalg.svd(features @ L, full_matrices=False).Vh
        self.components_ = np.zeros((rank, X.shape[1]))
        self.components_[: len(axes)] = (axes @ (to_features @ L).mT).numpy()
        self._n_features_out, self.n_iter_ = rank, max(self.result_.iterations, 1)
        if self.batch_size is None or self.result_.status is not Status.MAX_ITERATIONS:
            report(self.result_)
        return self

    def _check_options(self, n_features: int, has_labels: bool) -> int:
        rank = n_features if self.rank is None else check_rank_of(self.rank, n_features, "n_features")
        if check_choice("loss", self.loss, ("auto", "neighbors", "hinge")) == "neighbors" and not has_labels:
            raise ValueError('loss="neighbors" needs labels y')
        if check_choice("geometry", self.geometry, ("flat", "polar", "spd")) == "spd" and rank < n_features:
            raise ValueError(f'geometry="spd" has full rank, {n_features}, but rank is {rank}')
        if self.batch_size is not None:
            check_integer("batch_size", self.batch_size, 1 if self.loss == "hinge" or not has_labels else 3)
            if self.optimizer != "rlbfgs":
                raise ValueError("batch_size selects stochastic gradients, so it takes no optimizer")
        return rank

    def _optimize(self, L: Tensor, size: int, batches: Batches, generator: torch.Generator) -> Tensor:
        if self.batch_size is None:
            return self._descend(batches(None), L, 200 if self.max_iter is None else self.max_iter)
        count = -(-size // self.batch_size)

        def shuffled() -> Iterator[Objective]:
            for batch in torch.randperm(size, generator=generator, device="cpu").tensor_split(count):
                yield gram_objective(batches(batch), self.geometry, *L.shape)

        passes = _EPOCHS if self.max_iter is None else self.max_iter
        return self._descend(batches(None), L, passes, Epochs(shuffled, count, annealed=True))

    def transform(self, X: Any) -> np.ndarray:
        """Coordinates whose Euclidean distances are the learned ones."""
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.components_.T

    def get_mahalanobis_matrix(self) -> np.ndarray:
        """W, with shape (n_features, n_features)."""
        check_is_fitted(self)
        return self.components_.T @ self.components_


def _class_numbers(y: Any) -> Tensor:
    check_classification_targets(y)
    names, classes = np.unique(y, return_inverse=True)
    if len(names) < 2:
        raise ValueError("y has 1 class; a metric is learned from at least two")
    return torch.from_numpy(classes).long()


def _whitened(X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Principal coordinates of the range-scaled features, the matrix that gives them, and the weights that
    turn the squares of a factor's rows into the trace of its metric.

    Only directions above the mean variance are shrunk to it: in the others the penalty is what curves.
    """
    ranges = X.amax(0) - X.amin(0)
    units = reciprocal(torch.where(ranges > 1e-13 * X.abs().amax(0), ranges, 0.0))
    if not units.any():  # One feature of zeros stands in, and the metric comes out as zero.
        return X.new_zeros(len(X), 1), X.new_zeros(X.shape[1], 1), X.new_ones(1)
    P, d, Q = compact_svd((X - X.mean(0)) * units)
    spread = d / math.sqrt(len(X))
    total = spread.norm()
    scale = (spread.square() + spread.square().mean()).rsqrt()
    return P * (d * scale), units.unsqueeze(1) * Q * scale, (total * scale).square()


def _discriminants(features: Tensor, constraints: Constraints, penalty: Tensor) -> Tensor:
    """Directions in which similar pairs are short for the data's spread, best first: Fisher's, with a ridge.

    Each is scaled so that similar pairs have about unit length along it.
    """
    close = constraints.take(constraints.sides > 0)
    total = 2 * features.mT @ features / len(features)
    within = total
    if len(close.pairs):
        within = features.mT @ close.loss(len(features)).laplacian(close.sides, features) / len(close.pairs)
    root = torch.linalg.cholesky(within + (penalty / (2 * len(penalty))).diag()).mT.inverse()
    return root @ torch.linalg.eigh(root.mT @ total @ root).eigenvectors.flip(1)


def _neighbour_batches(features: Tensor, classes: Tensor, penalty: Tensor, generator: torch.Generator) -> Batches:
    def batches(batch: Tensor | None) -> Projected:
        X, labels = (features, classes) if batch is None else (features[batch], classes[batch])
        return Projected(NeighbourLoss(labels, generator), X, 1 / len(X), penalty / len(features))

    return batches


def _scouted(loss: Projected, directions: Tensor, rank: int) -> Tensor:
    """A start of this rank. The leading `directions` miss classes that differ in shape and not in mean, and
    would lead to a poor local minimum. A short run with spare columns finds those."""
    plain, wide = directions[:, :rank], directions[:, : rank + _SPARE_COLUMNS].contiguous()
    if wide.shape == plain.shape:
        return plain
    objective = gram_objective(loss, "flat", *wide.shape)
    stage = Run(_SCOUT_ITERATIONS).descend(Iterate(objective, wide), METHODS["rlbfgs"], [levelled_off(1e-2)])
    pass_on_interrupt(stage.status)
    axes = torch.linalg.svd(loss.X @ stage.kept.x, full_matrices=False).Vh[:rank]
    return min(plain, stage.kept.x @ axes.mT, key=lambda L: loss.evaluate(L)[0])


def _hinge_problem(
    features: Tensor, L: Tensor, constraints: Constraints, penalty: Tensor
) -> tuple[Tensor, int, Batches]:
    lengths = constraints.squared_lengths(features @ L)
    # Each measured distance is evidence against the penalty; marks of similarity count by the sample.
    evidence = len(lengths) if constraints.measured else min(len(lengths), len(features))
    if not constraints.measured:
        # Davis, Kulis, Jain, Sra and Dhillon 2007 take these percentiles of the first distances.
        near, far = np.percentile(lengths.numpy(), [5, 95])
        constraints = constraints._replace(bounds=near + (far - near) * (constraints.sides < 0).double())
    unit, size = float(constraints.bounds.mean()) or 1.0, len(lengths)
    if lengths.any():
        L = L * math.sqrt(unit / float(lengths.mean()))

    def batches(batch: Tensor | None) -> Projected:
        X, part = features, constraints
        if batch is not None:
            part = constraints.take(batch)
            rows, pairs = part.pairs.unique(return_inverse=True)
            X, part = features[rows], part._replace(pairs=pairs)
        return Projected(part.loss(len(X)), X, 1 / (len(part.pairs) * unit**2), penalty / (evidence * unit))

    return L, size, batches
