"""A low-rank kernel matrix learned from constraints on distances. Meyer 2011, section 4.6.2."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.metrics.pairwise import pairwise_kernels
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted
from torch import Tensor

from .._checks import check_choice, check_number
from .._memory import require_memory
from ..linalg import sym
from ..optim import Result, Status
from ._embedding import Constraints, EmbeddingLearner
from ._embedding_losses import Projected
from ._fitting import as_double, check_rank_of, make_generator, normal, report

_DEFAULT_RANK = 10
_PAIRS_PER_SAMPLE = 50
_NUGGET = 0.1  # The variance that each sample has of its own, as a share of the base kernel's mean.


@dataclass(eq=False, repr=False, kw_only=True)
class KernelLearner(EmbeddingLearner):
    """Learns a kernel matrix K = Y Yᵀ on the samples given, starting from kernel PCA.

    It is transductive: there is `fit_transform`, but no `transform` of new samples. The penalty is the norm
    of Y in the base kernel, so samples without constraints move with their neighbours.

    Args:
        rank: the rank of K; by default 10, or the number of samples if that is less.
        kernel: the base kernel: "rbf", "linear", or "precomputed" if X is that matrix.
        gamma: the inverse squared width of "rbf"; by default one over the total variance of X.
        margin: where no distance is given, a similar pair is to come this share closer than it is under the
            base kernel, and a dissimilar pair to move this share away.
        alpha: the weight of the penalty, against a sum over pairs.
        geometry: "flat" or "polar".
        optimizer, max_iter, tol: as for `MetricLearner`.

    Attributes:
        embedding_: Y, centred, with shape (n_samples, rank).
        kernel_: K, formed on demand.
        result_: the optimizer's `Result`.
    """

    kernel: str = "rbf"
    gamma: float | None = None
    margin: float = 0.75
    alpha: float = 0.1
    max_iter: int = 1000
    tol: float = 1e-4

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.pairwise = self.kernel == "precomputed"
        return tags

    @property
    def kernel_(self) -> np.ndarray:
        check_is_fitted(self)
        return self.embedding_ @ self.embedding_.T

    def fit(
        self, X: Any, y: Any = None, *, pairs: Any = None, similar: Any = None, squared_distances: Any = None
    ) -> "KernelLearner":
        """Learn from labels `y`, where −1 means unlabelled, or from pairs as in `MetricLearner.fit`.

        With neither, the result is kernel PCA.
        """
        check_choice("geometry", self.geometry, ("flat", "polar"))
        if check_number("margin", self.margin) > 1:
            raise ValueError(f"margin must lie between 0 and 1, got {self.margin}")
        X, y, constraints = self._checked(X, y, pairs, similar, squared_distances)
        rank = min(_DEFAULT_RANK, len(X)) if self.rank is None else check_rank_of(self.rank, len(X), "n_samples")
        generator = make_generator(self.random_state)
        constraints = constraints if y is None else _from_labels(y, generator)
        values, vectors = self._base_spectrum(X)
        if constraints is None:
            Y, self.result_ = vectors[:, :rank] * values[:rank].sqrt(), Result(Status.CONVERGED, 0, 0.0, [])
        else:
            Y = self._learned(constraints, values, vectors, rank, generator)
        U, s, _ = torch.linalg.svd(Y - Y.mean(0), full_matrices=False)
        self.embedding_, self._n_features_out, self.n_iter_ = (U * s).numpy(), rank, max(self.result_.iterations, 1)
        report(self.result_)
        return self

    def fit_transform(self, X: Any, y: Any = None, **constraints: Any) -> np.ndarray:
        """`fit`, and return `embedding_`."""
        return self.fit(X, y, **constraints).embedding_

    def _learned(
        self, constraints: Constraints, values: Tensor, vectors: Tensor, rank: int, generator: torch.Generator
    ) -> Tensor:
        """Y, as a metric on the base kernel's eigenvectors. Its norm in that kernel weighs each by 1 / value."""
        if not constraints.measured:
            lengths = constraints.squared_lengths(vectors * values.sqrt())
            constraints = constraints._replace(bounds=lengths * (1 - self.margin * constraints.sides))
        n, count, unit = len(values), len(constraints.pairs), float(constraints.bounds.mean()) or 1.0
        # The base kernel is brought to the scale of the bounds: n · unit / 2 is then its trace.
        values = values * (n * unit / 2 / (float(values.sum()) or math.inf))
        variances = values + _NUGGET * unit / 2
        # Directions of large variance are whitened, because the constraints and not the penalty hold them.
        scale = (variances / (1 + variances / variances.mean())).sqrt()
        features, penalty = vectors * scale, self.alpha * scale.square() / variances / count
        # The start is kernel PCA. Noise lets columns and samples that start equal part ways.
        L = normal(n, rank, generator) * (1e-2 / math.sqrt(rank))
        L.diagonal().add_((values.sqrt() / scale)[:rank])
        loss = Projected(constraints.loss(n), features, 1 / (count * unit**2), penalty)
        return features @ self._descend(loss, L, self.max_iter)

    def _base_spectrum(self, X: np.ndarray) -> tuple[Tensor, Tensor]:
        """Eigenvalues, largest first, and eigenvectors of the centred base kernel."""
        require_memory(40.0 * len(X) ** 2, f"a base kernel on {len(X)} samples")
        options = {}
        if check_choice("kernel", self.kernel, ("rbf", "linear", "precomputed")) == "rbf":
            default = 1 / (X.var(0).sum() or 1.0)
            options["gamma"] = default if self.gamma is None else check_number("gamma", self.gamma, positive=True)
        elif self.gamma is not None:
            raise ValueError(f'gamma belongs to the "rbf" kernel, but kernel is {self.kernel!r}')
        samples = X if self.kernel == "precomputed" else X - X.mean(0)
        K = as_double(pairwise_kernels(samples, metric=self.kernel, **options))
        if (K - K.mT).abs().max() > 1e-5 * K.abs().max():
            raise ValueError("a precomputed kernel must be symmetric")
        values, vectors = torch.linalg.eigh(sym(K) - K.mean(0) - K.mean(1, keepdim=True) + K.mean())
        if -values[0] > max(float(values[-1]), 1e-9 * float(K.abs().max())):
            raise ValueError("a precomputed kernel must be positive semidefinite; this looks like distances")
        return values.flip(0).clamp_min(0), vectors.flip(1)


def _from_labels(y: np.ndarray, generator: torch.Generator) -> Constraints:
    known = y != -1
    check_classification_targets(y[known].astype(str) if y.dtype == object else y)
    if known.sum() < 2:
        raise ValueError("y must label at least two samples; -1 marks the others")
    classes = np.full(len(y), -1)
    classes[known] = np.unique(y[known], return_inverse=True)[1]
    return Constraints.sample(torch.from_numpy(classes), _PAIRS_PER_SAMPLE * int(known.sum()), generator)
