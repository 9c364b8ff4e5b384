"""Multivariate regression with a low-rank coefficient matrix. Mishra 2014, section 5.6.3."""

from typing import Any

import numpy as np
from sklearn.base import MultiOutputMixin
from sklearn.metrics import r2_score
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data
from torch import Tensor

from ..solvers import RegressionLoss
from ._fitting import as_double, report
from ._regressor import LowRankRegressor


class ReducedRankRegressor(MultiOutputMixin, LowRankRegressor):
    """Minimizes ‖Y − X W − b‖² + alpha ‖W‖_* over W of at most one rank.

    NaN in a two-dimensional Y marks a missing target, so each task may have its own samples.

    Args:
        rank: the most that W's rank may be. By default the trace norm decides.
        alpha: the weight of the trace norm, or "auto" to choose it on a held-out fifth of the samples.
            By default it is 0 if `rank` is given, and "auto" otherwise.
        tol: the relative duality gap, or at alpha 0 the relative size of the last step.

    Attributes:
        coef_, intercept_: Wᵀ and b, shaped as in scikit-learn's linear models.
        rank_, alpha_, result_: the rank found, the weight used, and the optimizer's `Result`.
    """

    def fit(self, X: Any, y: Any) -> "ReducedRankRegressor":
        for_targets = {"dtype": np.float64, "ensure_2d": False, "ensure_all_finite": "allow-nan"}
        X, y = validate_data(self, X, y, validate_separately=({"dtype": np.float64}, for_targets))
        check_consistent_length(X, y)
        features, targets = as_double(X), as_double(y).reshape(len(y), -1)
        if (empty := targets.isnan().all(0)).any():
            raise ValueError(f"Input y contains NaN throughout target {int(empty.nonzero()[0])}")
        labelled = ~targets.isnan().all(1)
        features, targets = features[labelled], targets[labelled]

        def split(train: Tensor, held: Tensor) -> tuple[RegressionLoss, Any]:
            loss = RegressionLoss(features[train], targets[train], intercept=self.fit_intercept)
            return loss, (features[held], targets[held])

        loss = RegressionLoss(features, targets, intercept=self.fit_intercept)
        G, H = self._minimize(loss, split, len(features))
        coef, intercept = (H @ G.mT).numpy(), loss._intercepts(G, H).numpy()
        self.coef_: np.ndarray = coef if y.ndim == 2 else coef[0]
        self.intercept_: np.ndarray | float = intercept if y.ndim == 2 else float(intercept[0])
        report(self.result_)
        return self

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, dtype=np.float64, reset=False) @ self.coef_.T + self.intercept_

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """The mean of the targets' R², each over the samples where it is known."""
        targets = np.asarray(y, dtype=np.float64)
        if not np.isnan(targets).any():
            return super().score(X, y, sample_weight)
        predicted = self.predict(X)
        check_consistent_length(predicted, targets, sample_weight)
        weights = np.ones(len(targets)) if sample_weight is None else np.asarray(sample_weight)
        columns = zip(targets.reshape(len(targets), -1).T, predicted.reshape(len(targets), -1).T, strict=True)
        scores = [
            r2_score(true[known], guess[known], sample_weight=weights[known])
            for true, guess in columns
            if (known := ~np.isnan(true)).sum() > 1
        ]
        if not scores:
            raise ValueError("R² needs a target that is known for at least two samples")
        return float(np.mean(scores))
