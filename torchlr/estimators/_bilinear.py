"""Regression and ranking on pairs, by the score xᵀ W z with a low-rank W. Meyer 2011, chapter 5."""

from typing import Any

import numpy as np
import torch
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from .._checks import check_integer
from ..linalg import reciprocal
from ..objectives import Penalized
from ..optim import damped_step
from ._bilinear_loss import BilinearLoss, Features, pair_scores
from ._fitting import as_double, make_generator, report
from ._low_rank_fit import checked_alpha, fit_low_rank

_ARRAY = {"accept_sparse": "csr", "dtype": np.float64}
_HALF_LIFE = 10  # In samples for each parameter.


def _learns_online(estimator: "BilinearRegressor") -> bool:
    if estimator.rank is None or isinstance(estimator.alpha, str):
        raise AttributeError("online learning needs a rank, and a number for alpha")
    return True


class BilinearRegressor(RegressorMixin, BaseEstimator):
    """Minimizes Σ (xᵀ W z + b − y)² + alpha ‖W‖_* over W of at most one rank.

    Wherever X is taken, it is a tuple (left, right) of dense or sparse matrices with a row for each pair.
    It may also be one matrix, as pipelines and cross-validation need: its first `split` columns are x and
    the rest z, and without `split` the whole row is both.

    Args:
        rank, alpha, tol: as for `ReducedRankRegressor`.
        batch_size: the pairs in each step of `partial_fit`.

    Attributes:
        left_, right_: the factors of W, which embed x and z so that the score is a dot product.
        coef_: W itself, formed on demand.
        intercept_, rank_, alpha_: b, the rank found, and the weight used.
        result_: the optimizer's `Result`, after a batch fit.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        alpha: float | str | None = None,
        split: int | None = None,
        fit_intercept: bool = True,
        batch_size: int = 64,
        tol: float = 1e-6,
        max_iter: int = 1000,
        random_state: Any = 0,
    ) -> None:
        self.rank, self.alpha, self.split, self.fit_intercept = rank, alpha, split, fit_intercept
        self.batch_size, self.tol, self.max_iter, self.random_state = batch_size, tol, max_iter, random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's own test problem is linear, which a bilinear form cannot fit.
        tags.input_tags.sparse = tags.regressor_tags.poor_score = True
        return tags

    @property
    def coef_(self) -> np.ndarray:
        return self.left_ @ self.right_.T

    def fit(self, X: Any, y: Any) -> "BilinearRegressor":
        left, right = self._pairs(X, reset=True)
        return self._fit(left, right, _targets(y, left))

    def fit_triplets(self, queries: Any, better: Any, worse: Any) -> "BilinearRegressor":
        """Learn to score each query with its `better` item at least 1 above its `worse` one (squared hinge)."""
        return self._fit(*self._triplets(queries, better, worse, reset=True), None)

    @available_if(_learns_online)
    def partial_fit(self, X: Any, y: Any) -> "BilinearRegressor":
        """One pass of stochastic gradient steps over these pairs, in their order."""
        left, right = self._pairs(X, reset=not hasattr(self, "left_"))
        return self._stream(left, right, _targets(y, left))

    @available_if(_learns_online)
    def partial_fit_triplets(self, queries: Any, better: Any, worse: Any) -> "BilinearRegressor":
        """The online form of `fit_triplets`."""
        return self._stream(*self._triplets(queries, better, worse, reset=not hasattr(self, "left_")), None)

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return pair_scores(*self._pairs(X, reset=False), *self._factors()).numpy() + self.intercept_

    def _factors(self) -> tuple[Tensor, Tensor]:
        return as_double(self.left_), as_double(self.right_)

    def _pairs(self, X: Any, reset: bool) -> tuple[Features, Features]:
        if isinstance(X, tuple) or (isinstance(X, list) and X and np.ndim(X[0]) == 2):
            if len(X) != 2:
                raise ValueError(f"a tuple X must be (left, right), got {len(X)} items")
            left, right = (check_array(side, **_ARRAY) for side in X)
            check_consistent_length(left, right)
            if self.split not in (None, left.shape[1]):
                raise ValueError(f"split is {self.split}, but the left features have {left.shape[1]} columns")
            if reset:
                self.__dict__.pop("feature_names_in_", None)
                self.n_features_in_ = left.shape[1] + right.shape[1]
        else:
            left = right = validate_data(self, X, reset=reset, **_ARRAY)
            if self.split is not None:
                if check_integer("split", self.split) >= left.shape[1]:
                    raise ValueError(f"split {self.split} leaves nothing of n_features = {left.shape[1]} for z")
                left, right = left[:, : self.split], left[:, self.split :]
        if not reset and (left.shape[1], right.shape[1]) != (len(self.left_), len(self.right_)):
            raise ValueError(
                f"the model takes {len(self.left_)} left and {len(self.right_)} right features, "
                f"got {left.shape[1]} and {right.shape[1]}"
            )
        return Features(left), Features(right)

    def _triplets(self, queries: Any, better: Any, worse: Any, reset: bool) -> tuple[Features, Features]:
        better, worse = check_array(better, **_ARRAY), check_array(worse, **_ARRAY)
        if better.shape != worse.shape:
            raise ValueError(f"better and worse must have one shape, got {better.shape} and {worse.shape}")
        return self._pairs((queries, better - worse), reset)

    def _fit(self, left: Features, right: Features, y: Tensor | None) -> "BilinearRegressor":
        def part(rows: Tensor) -> BilinearLoss:
            return BilinearLoss(left.take(rows), right.take(rows), None if y is None else y[rows], self.fit_intercept)

        loss = BilinearLoss(left, right, y, self.fit_intercept)
        G, H, alpha, self.result_ = fit_low_rank(
            self, loss, lambda train, held: (part(train), part(held)), left.shape[0]
        )
        self._keep(torch.cat([G, H]), len(G), loss.intercept(G, H), alpha)
        self.n_samples_seen_, self._squares = left.shape[0], [left.squares.numpy(), right.squares.numpy()]
        self.n_iter_ = max(self.result_.iterations, 1)
        report(self.result_)
        return self

    def _keep(self, x: Tensor, split: int, intercept: float, alpha: float) -> None:
        self.left_, self.right_, self.intercept_ = x[:split].numpy(), x[split:].numpy(), intercept
        self.rank_, self.alpha_ = x.shape[1], alpha

    def _stream(self, left: Features, right: Features, y: Tensor | None) -> "BilinearRegressor":
        alpha, size = (checked_alpha(self.alpha, self.rank) or 0.0, check_integer("batch_size", self.batch_size))
        assert self.rank is not None
        widths, count = [left.shape[1], right.shape[1]], left.shape[0]
        rank = min(self.rank, *widths)
        if not hasattr(self, "left_"):
            self._keep(as_double(np.zeros((sum(widths), 0))), widths[0], 0.0, alpha)
            self.n_samples_seen_, self._squares = 0, [np.zeros(width) for width in widths]
        seen, intercept = self.n_samples_seen_, self.intercept_
        squares = [old + side.squares.numpy() for old, side in zip(self._squares, (left, right), strict=True)]
        means = [as_double(total / (seen + count)) for total in squares]
        x = self._starting_point(rank, means, 1.0 if y is None else float(y.square().mean().sqrt()))
        half_life = _HALF_LIFE * x.numel()
        for batch in torch.arange(count, device="cpu").split(size):
            share, seen = half_life / (half_life + seen), seen + len(batch)
            sides = left.take(batch, means[0]), right.take(batch, means[1])
            if y is not None and self.fit_intercept:
                errors = y[batch] - pair_scores(*sides, *x.split(widths)) - intercept
                # A running mean that leans on the later, better models.
                intercept += min(4 * len(batch) / (seen + 3), 1.0) * float(errors.mean())
            loss = BilinearLoss(*sides, None if y is None else y[batch] - intercept, intercept=False)
            x = damped_step(Penalized(loss, alpha * len(batch) / seen, rank), x, share)
        self._keep(x, widths[0], intercept, alpha)
        self.n_samples_seen_, self._squares = seen, squares
        return self

    def _starting_point(self, rank: int, mean_squares: list[Tensor], size: float) -> Tensor:
        """The present factors, with random columns in place of any that are missing: zero ones never move.
        Their scores are small beside `size`."""
        x = torch.cat(self._factors())[:, :rank]
        x = x[:, x.any(0)]
        if x.shape[1] == rank:
            return x
        scales = torch.cat([reciprocal((means * len(means)).sqrt()) for means in mean_squares]).unsqueeze(1)
        noise = torch.randn(
            len(x), rank - x.shape[1], generator=make_generator(self.random_state), dtype=x.dtype, device="cpu"
        )
        return torch.cat([x, noise * scales * (0.3 * size / rank**0.5) ** 0.5], 1)


def _targets(y: Any, features: Features) -> Tensor:
    if y is None:
        raise ValueError("BilinearRegressor requires y to be passed, but the target y is None")
    y = column_or_1d(check_array(y, dtype=np.float64, ensure_2d=False, input_name="y"), warn=True)
    check_consistent_length(features.matrix, y)
    return as_double(y)
