"""Regression and ranking on pairs, by the score xᵀ W z with a low-rank W. Meyer 2011, chapter 5."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, column_or_1d, validate_data
from torch import Tensor

from .._checks import check_integer
from ..linalg import reciprocal
from ..objectives import Penalized
from ..optim import damped_step
from ._bilinear_loss import BilinearLoss, Features, pair_scores
from ._fitting import as_double, make_generator, normal, report
from ._regressor import LowRankRegressor

_ARRAY = {"accept_sparse": "csr", "dtype": np.float64}
_HALF_LIFE = 10  # In samples for each parameter.


def _learns_online(estimator: "BilinearRegressor") -> bool:
    if estimator.rank is None or isinstance(estimator.alpha, str):
        raise AttributeError("online learning needs a rank, and a number for alpha")
    return True


@dataclass(eq=False, repr=False, kw_only=True)
class BilinearRegressor(LowRankRegressor):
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

    split: int | None = None
    batch_size: int = 64

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        # scikit-learn's own test problem is linear, which a bilinear form cannot fit.
        tags.input_tags.sparse = tags.regressor_tags.poor_score = True
        return tags

    @property
    def coef_(self) -> np.ndarray:
        return self.left_ @ self.right_.T

    def fit(self, X: Any, y: Any) -> "BilinearRegressor":
        return self._fit(*self._samples(X, y, reset=True))

    def fit_triplets(self, queries: Any, better: Any, worse: Any) -> "BilinearRegressor":
        """Learn to score each query with its `better` item at least 1 above its `worse` one (squared hinge)."""
        return self._fit(*self._triplets(queries, better, worse, reset=True))

    @available_if(_learns_online)
    def partial_fit(self, X: Any, y: Any) -> "BilinearRegressor":
        """One pass of stochastic gradient steps over these pairs, in their order."""
        return self._stream(*self._samples(X, y, reset=not hasattr(self, "left_")))

    @available_if(_learns_online)
    def partial_fit_triplets(self, queries: Any, better: Any, worse: Any) -> "BilinearRegressor":
        """The online form of `fit_triplets`."""
        return self._stream(*self._triplets(queries, better, worse, reset=not hasattr(self, "left_")))

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return (
            pair_scores(*self._pairs(X, reset=False), as_double(self.left_), as_double(self.right_)).numpy()
            + self.intercept_
        )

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

    def _samples(self, X: Any, y: Any, reset: bool) -> tuple[Features, Features, Tensor]:
        left, right = self._pairs(X, reset)
        if y is None:
            raise ValueError("BilinearRegressor requires y to be passed, but the target y is None")
        y = column_or_1d(check_array(y, dtype=np.float64, ensure_2d=False, input_name="y"), warn=True)
        check_consistent_length(left.matrix, y)
        return left, right, as_double(y)

    def _triplets(self, queries: Any, better: Any, worse: Any, reset: bool) -> tuple[Features, Features]:
        better, worse = check_array(better, **_ARRAY), check_array(worse, **_ARRAY)
        if better.shape != worse.shape:
            raise ValueError(f"better and worse must have one shape, got {better.shape} and {worse.shape}")
        return self._pairs((queries, better - worse), reset)

    def _fit(self, left: Features, right: Features, y: Tensor | None = None) -> "BilinearRegressor":
        def part(rows: Tensor) -> BilinearLoss:
            return BilinearLoss(left.take(rows), right.take(rows), None if y is None else y[rows], self.fit_intercept)

        loss = BilinearLoss(left, right, y, self.fit_intercept)
        G, H = self._minimize(loss, lambda train, held: (part(train), part(held)), left.shape[0])
        self.left_, self.right_, self.intercept_ = G.numpy(), H.numpy(), loss.intercept(G, H)
        self.n_samples_seen_, self._squares = left.shape[0], [left.squares, right.squares]
        report(self.result_)
        return self

    def _stream(self, left: Features, right: Features, y: Tensor | None = None) -> "BilinearRegressor":
        alpha, size = self._checked_alpha() or 0.0, check_integer("batch_size", self.batch_size)
        widths, count = [left.shape[1], right.shape[1]], left.shape[0]
        rank = min(check_integer("rank", self.rank), *widths)
        if not hasattr(self, "left_"):
            self.left_, self.right_, self.intercept_ = np.zeros((widths[0], 0)), np.zeros((widths[1], 0)), 0.0
            self.n_samples_seen_, self._squares = 0, [np.zeros(width) for width in widths]
        seen, intercept = self.n_samples_seen_, self.intercept_
        squares = [self._squares[0] + left.squares, self._squares[1] + right.squares]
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
        self.left_, self.right_, self.intercept_ = x[: widths[0]].numpy(), x[widths[0] :].numpy(), intercept
        self.rank_, self.alpha_, self.n_samples_seen_, self._squares = rank, alpha, seen, squares
        return self

    def _starting_point(self, rank: int, mean_squares: list[Tensor], size: float) -> Tensor:
        """The present factors, with random columns in place of any that are missing: zero ones never move.
        Their scores are small beside `size`."""
        x = as_double(np.concatenate([self.left_, self.right_]))[:, :rank]
        if (x := x[:, x.any(0)]).shape[1] == rank:
            return x
        scales = torch.cat([reciprocal((means * len(means)).sqrt()) for means in mean_squares]).unsqueeze(1)
        noise = normal(len(x), rank - x.shape[1], make_generator(self.random_state))
        return torch.cat([x, noise * scales * (0.3 * size / rank**0.5) ** 0.5], 1)
