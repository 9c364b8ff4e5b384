"""Following the dominant subspace of a stream on the Grassmann manifold. Meyer 2011, section 2.5.3."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, validate_data
from torch import Tensor

from .._checks import check_integer, check_number
from ..geometry import Grassmann
from ..linalg import floored, gram, orthonormal, pack, partial_svd, unpack
from ..sparse import RowSystems
from ._fitting import as_double, check_rank_of, make_generator, normal

_PASSES_WITH_GAPS = 10


@dataclass(eq=False, repr=False)
class SubspaceTracker(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Online principal components, from samples that may have NaN for missing entries.

    Each step is Oja's: along the gradient of the reconstruction error on the Grassmann manifold. Scaling it by
    the inverse of the running covariance within the subspace leaves no step size to choose.

    Args:
        rank: the dimension of the subspace.
        memory: about how many recent samples count, for a subspace that moves. By default all do, the later
            ones more, since they met a better subspace.
        center: follow the mean too. Otherwise the subspace passes through the origin.
        batch_size: the samples in each step.

    Attributes:
        components_: an orthonormal basis, with shape (rank, n_features), by falling `explained_variance_`.
        noise_variance_: the variance of one feature about the subspace.
        mean_, n_samples_seen_: the running mean, and how many samples were given.
    """

    rank: int = 2
    _: KW_ONLY
    memory: float | None = None
    center: bool = True
    batch_size: int = 64
    random_state: Any = 0

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _samples(self, X: Any, reset: bool) -> Tensor:
        return as_double(validate_data(self, X, dtype=np.float64, ensure_all_finite="allow-nan", reset=reset))

    def fit(self, X: Any, y: Any = None) -> "SubspaceTracker":
        """Start afresh. Without gaps or a `memory` this is PCA; with gaps it makes several passes."""
        return self._learn(self._samples(X, reset=True), fresh=True, passes=_PASSES_WITH_GAPS)

    def partial_fit(self, X: Any, y: Any = None) -> "SubspaceTracker":
        """Take in more samples, in their order. A single one will do."""
        fresh = not hasattr(self, "components_")
        return self._learn(self._samples(X, reset=fresh), fresh, passes=1)

    def _learn(self, X: Tensor, fresh: bool, passes: int) -> "SubspaceTracker":
        rank, size = (check_rank_of(self.rank, X.shape[1], "n_features"), check_integer("batch_size", self.batch_size))
        if self.memory is not None:
            size = min(size, math.ceil(check_number("memory", self.memory, positive=True)))
        if not fresh and rank != len(self.components_):
            raise ValueError(f"rank has changed from {len(self.components_)} to {rank}; call fit to start afresh")
        seen, has_gaps = (0 if fresh else self.n_samples_seen_) + len(X), bool(X.isnan().any())
        if fresh:
            self._start(X, rank)
        if not fresh or has_gaps or self.memory is not None:
            for _ in range(passes if has_gaps else 1):
                if fresh:  # These very samples made the present estimate, so it must not outweigh them.
                    self._count = len(X) // 4 + 1
                for batch in X[~X.isnan().all(1)].split(size):
                    self._step(batch)
        self.n_samples_seen_: int = seen
        self._n_features_out = rank
        return self

    def _start(self, X: Tensor, rank: int) -> None:
        """The principal components of the first samples, with the mean in their gaps."""
        mean = X.nanmean(0).nan_to_num() if self.center else X.new_zeros(X.shape[1])
        centred, generator = (X - mean).nan_to_num(), make_generator(self.random_state)
        options: dict[str, Any] = {"generator": generator, "dtype": X.dtype, "tol": 1e-10, "max_iter": 100}
        _, s, V = partial_svd(centred.matmul, centred.mT.matmul, (len(X), len(mean)), min(rank, len(X)), **options)
        spare = normal(len(V), rank - len(s), generator)
        variances = torch.cat([s.square() / len(X), spare.new_zeros(spare.shape[1])])
        self._keep(orthonormal(torch.cat([V, spare], 1)), variances.diag(), mean)
        self._count, left = len(X), float(centred.square().sum() / len(X) - variances.sum())
        self.noise_variance_ = max(left, 0.0) / max(len(V) - rank, 1)

    def _step(self, X: Tensor) -> None:
        if not len(X):
            return
        U, mean = as_double(self.components_.T), as_double(self.mean_)
        # The batch's share of the running averages. Without a memory, weights grow linearly with time.
        share = 1 - (self._count / (self._count + len(X))) ** 2
        if self.memory is not None:
            share = max(share, -math.expm1(-len(X) / self.memory))
        known, (A, covariance) = ~X.isnan(), self._coordinates(X)
        X = torch.where(known, X - mean, A @ U.mT)
        squares = (X - A @ U.mT).square().sum() + len(X) * covariance.trace() * known.double().mean()
        self.noise_variance_ += share * (float(squares / known.sum()) - self.noise_variance_)
        shift = share * X.mean(0) if self.center else torch.zeros_like(mean)
        if self.center:  # The old samples' mean is now off centre, which counts as one more sample.
            X = torch.cat([X - shift, -shift.unsqueeze(0) * math.sqrt(len(X) * (1 - share) / share)])
        weight, past = share / len(known), (1 - share) * as_double(self.explained_variance_).diag()
        A, space = X @ U, Grassmann(*U.shape)
        # Each feature was known in only a part of the past, which holds it that much less firmly.
        curvature = known.double().mean() * past + weight * gram(A)
        ascent = space.horizontal(U, weight * X.mT @ A)
        moved = space.retract(U, ascent @ torch.linalg.pinv(curvature, rtol=1e-12, hermitian=True))
        turn = moved.mT @ U
        self._keep(moved, turn @ (past + share * covariance) @ turn.mT + weight * gram(X @ moved), mean + shift)
        self._count += len(known)

    def _keep(self, U: Tensor, covariance: Tensor, mean: Tensor) -> None:
        values, Q = (part.flip(-1) for part in torch.linalg.eigh(covariance))
        # Of the two signs, each axis keeps the one nearer to where it was.
        Q = Q * torch.where(Q.diagonal() < 0, -1.0, 1.0)
        self.components_, self.mean_ = (U @ Q).mT.numpy(), mean.numpy()
        self.explained_variance_ = values.clamp_min(0).numpy()

    def _coordinates(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Projections, and the mean covariance that gaps leave in them.

        A sample with gaps gets its mean under probabilistic PCA. Least squares on its known entries would fly
        off along any axis that they barely see, and feed that axis.
        """
        U, gaps = as_double(self.components_.T), X.isnan()
        A = (X - as_double(self.mean_)).nan_to_num() @ U
        variances, covariance = as_double(self.explained_variance_), U.new_zeros(U.shape[1], U.shape[1])
        ridge = (self.noise_variance_ / floored(variances) + 1e-10).diag()
        for rows in gaps.any(1).nonzero().squeeze(1).split(max(1, (1 << 22) // U.numel())):
            systems = RowSystems(pack((U.mT * ~gaps[rows].unsqueeze(1)) @ U), ridge)
            A[rows] = systems.solve(A[rows])
            covariance += self.noise_variance_ * unpack(systems.inverses.sum(0)) / len(X)
        return A, covariance

    def transform(self, X: Any) -> np.ndarray:
        """Coordinates in the subspace."""
        check_is_fitted(self)
        return self._coordinates(self._samples(X, reset=False))[0].numpy()

    def inverse_transform(self, X: Any) -> np.ndarray:
        """The samples with these coordinates. After `transform`, that fills their gaps."""
        check_is_fitted(self)
        return check_array(X, dtype=np.float64) @ self.components_ + self.mean_
