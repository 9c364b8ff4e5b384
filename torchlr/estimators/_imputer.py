"""`LowRankImputer`: matrix completion as a scikit-learn transformer."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from ..completion import Filler, categories_of, fill_as_released, with_categories, with_codes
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
        return state

    def _with_gaps(self, X: Any, reset: bool) -> np.ndarray:
        """A checked copy of `X`, with codes for categories and NaN for every gap."""
        frame = _as_frame(X)
        if reset:
            self._categories = {} if frame is None else categories_of(frame)
        if self._categories:
            frame = pd.DataFrame(X) if frame is None else frame
            if not reset:
                validate_data(self, frame, reset=False, skip_check_array=True)
            X = with_codes(frame, self._categories)
        table = validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan", copy=True
        )
        if isinstance(self.missing_values, numbers.Real):
            is_number = ~np.isin(np.arange(table.shape[1]), list(self._categories))
            table[(table == table.dtype.type(self.missing_values)) & is_number] = np.nan
        elif not (self.missing_values is None or self.missing_values is pd.NA):
            raise TypeError(f"missing_values must be a number, got {self.missing_values!r}")
        return table

    def _bounds(self) -> np.ndarray:
        try:
            limits = self.min_value, self.max_value
            bounds = np.array([np.broadcast_to(limit, self.n_features_in_) for limit in limits], np.float64)
        except ValueError:
            raise ValueError(f"min_value and max_value must each be 1 or {self.n_features_in_} numbers") from None
        if not (bounds[0] <= bounds[1]).all():
            raise ValueError("min_value must not exceed max_value")
        bounds[:, list(self._categories)] = [[-np.inf], [np.inf]]
        return bounds

    def fit(self, X: Any, y: Any = None) -> "LowRankImputer":
        table = self._with_gaps(X, reset=True)
        self._bounds()
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        options: dict[str, Any] = {
            "regularization": self.regularization,
            "order": self.order,
            "max_iter": self.max_iter,
            "seed": seed,
        }
        labels = None if self.order is None else (_row_labels(X, len(table)), Labels(table.shape[1]))
        levels = {place: len(kept) for place, kept in self._categories.items()}
        filler = Filler.fit(table, levels, self.rank, labels=labels, **options)
        report(filler.model.result)
        self.model_, self._filler = filler.model, filler.state()
        self.rank_, self.n_iter_ = self.model_.rank, self.model_.result.iterations
        is_empty, is_text = np.isnan(table).all(0), np.isin(np.arange(table.shape[1]), list(levels))
        for chosen, problem in (
            (is_empty & ~is_text, "have no observed value, so theirs are guesses"),
            (is_empty & is_text, "repeat no value, so they are no categories and their gaps stay"),
        ):
            if chosen.any():
                warnings.warn(f"the columns {self.get_feature_names_out()[chosen].tolist()} {problem}", stacklevel=2)
        return self

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        table = self._with_gaps(X, reset=False)
        labels = Labels(len(table)) if self.model_.order is None else _row_labels(X, len(table))
        if not hasattr(self, "_filler"):
            filled = fill_as_released(self.model_, vars(self), table, labels)
        else:
            filler = Filler.restored(self.model_, self._filler)
            filled = (filler.fill(table) if self.model_.order is None else filler.fill_in_order(table, labels))[0]
        np.copyto(table, filled.clip(*self._bounds()), "same_kind", where=np.isnan(table))
        if isinstance(X, pd.DataFrame):
            return with_categories(pd.DataFrame(table, X.index, X.columns), X, self._categories)
        if self._categories:
            return with_categories(pd.DataFrame(table), pd.DataFrame(X), self._categories).to_numpy(object)
        return table


def _as_frame(X: Any) -> pd.DataFrame | None:
    """The data, if it may have categories."""
    has_text = (
        isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype == object and any(isinstance(x, str) for x in X.flat)
    )
    return pd.DataFrame(X) if has_text or isinstance(X, pd.DataFrame) else None


def _row_labels(X: Any, count: int) -> Labels:
    return (isinstance(X, pd.DataFrame) and time_labels(X.index.to_numpy(object))) or Labels(count)
