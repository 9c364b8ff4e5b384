"""`LowRankImputer`: matrix completion as a scikit-learn transformer."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..completion import Filler, categories_of, fill_as_released, with_categories, with_indicators
from ..data import Labels, time_labels
from ._fitting import report


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps in a table from a low-rank model of it. Columns need no scaling beforehand.

    `fit` learns the columns' factors, and `transform` infers each row from its own observed cells, which it
    leaves as they are. Mixtures refine the fills where rows form clusters or curves. A column whose values are never
    negative, or show the ends of a scale, is filled within those bounds. A DataFrame comes back as a DataFrame, and a
    column of text, truth values or categories is filled with its likeliest category. A pickle holds no training row.

    Args:
        rank, regularization, max_iter: as in `torchlr.complete`; by default the first two are learned.
        order: as in `torchlr.complete`, but off by default: with it, a row's fills depend on the other rows. The times
            of rows are a DataFrame's index if that holds dates, and otherwise their positions.
        missing_values: a number that marks a gap, as NaN always does.
        min_value, max_value: bounds on the imputed values, one for all columns or one for each.
        random_state: the seed of the fit.

    Attributes:
        model_: the `CompletionModel` of the training table. After pickling it has the columns alone.
        rank_, n_iter_: its rank, and the iterations that it took.
    """

    # For pickles from before there were these.
    order: str | None = None
    _categories: dict[int, list[Any]] = {}  # noqa: RUF012

    def __init__(
        self,
        rank: int | None = None,
        *,
        regularization: float | str = "auto",
        order: str | None = None,
        missing_values: float = np.nan,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        max_iter: int = 1000,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.regularization = regularization
        self.order = order
        self.missing_values = missing_values
        self.min_value = min_value
        self.max_value = max_value
        self.max_iter = max_iter
        self.random_state = random_state

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """The rows' factors would give the rows away, and `transform` has no use for them."""
        state = dict(super().__getstate__())
        if "_filler" in state:
            state["model_"] = self.model_._without_rows()
            state["_filler"] = self._filler._replace(model=state["model_"])
        return state

    @property
    def _is_number(self) -> np.ndarray:
        return ~np.isin(np.arange(self.n_features_in_), list(self._categories))

    def _with_gaps(self, X: Any, reset: bool) -> np.ndarray:
        """A checked copy of `X`, with indicators for categories and NaN for every gap."""
        if reset:
            self._categories = categories_of(pd.DataFrame(X)) if _may_have_categories(X) else {}
        elif self._categories:
            validate_data(self, pd.DataFrame(X), reset=False, skip_check_array=True)
        X, more = with_indicators(pd.DataFrame(X), self._categories) if self._categories else (X, [])
        table = validate_data(self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan")
        if isinstance(self.missing_values, numbers.Real):
            table = np.where((table == table.dtype.type(self.missing_values)) & self._is_number, np.nan, table)
        elif not (self.missing_values is None or self.missing_values is pd.NA):
            raise TypeError(f"missing_values must be a number, got {self.missing_values!r}")
        return np.hstack([table, *more])

    def _bounds(self) -> np.ndarray:
        try:
            limits = self.min_value, self.max_value
            bounds = np.array([np.broadcast_to(limit, self.n_features_in_) for limit in limits], np.float64)
        except ValueError:
            raise ValueError(f"min_value and max_value must each be 1 or {self.n_features_in_} numbers") from None
        if not (bounds[0] <= bounds[1]).all():
            raise ValueError("min_value must not exceed max_value")
        return np.where(self._is_number, bounds, [[-np.inf], [np.inf]])

    def fit(self, X: Any, y: Any = None) -> "LowRankImputer":
        table = self._with_gaps(X, reset=True)
        self._bounds()
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        options = {name: getattr(self, name) for name in ("regularization", "order", "max_iter")}
        labels = self._row_labels(X, len(table)), Labels(table.shape[1])
        self._filler = Filler.fit(table, self.rank, labels, None, seed=seed, **options)
        self.model_ = self._filler.model
        report(self.model_.result)
        self.rank_, self.n_iter_ = self.model_.rank, self.model_.result.iterations
        is_empty = np.isnan(table[:, : self.n_features_in_]).all(0)
        for chosen, problem in (
            (is_empty & self._is_number, "have no observed value, so theirs are guesses"),
            (is_empty & ~self._is_number, "repeat no value, so they are no categories and their gaps stay"),
        ):
            if chosen.any():
                warnings.warn(f"the columns {self.get_feature_names_out()[chosen].tolist()} {problem}", stacklevel=2)
        return self

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        table = self._with_gaps(X, reset=False)
        labels, width = self._row_labels(X, len(table)), self.n_features_in_
        if hasattr(self, "_filler"):
            filled = self._filler.fill(table, labels)[0]
        else:
            filled = fill_as_released(self.model_, vars(self), table, labels)
        filled[:, :width] = filled[:, :width].clip(*self._bounds())
        np.copyto(table, filled, "same_kind", where=np.isnan(table))
        if isinstance(X, pd.DataFrame):
            return with_categories(table, X, self._categories)[0]
        if self._categories:
            return with_categories(table, pd.DataFrame(X), self._categories)[0].to_numpy(object)
        return table

    def _row_labels(self, X: Any, count: int) -> Labels:
        may_have_dates = self.order is not None and isinstance(X, pd.DataFrame)
        return (may_have_dates and time_labels(X.index.to_numpy(object))) or Labels(count)


def _may_have_categories(X: Any) -> bool:
    is_objects = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype == object
    return any(isinstance(cell, str) for cell in X.flat) if is_objects else isinstance(X, pd.DataFrame)
