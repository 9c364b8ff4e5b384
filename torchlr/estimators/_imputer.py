"""`LowRankImputer`: matrix completion as a scikit-learn transformer."""

import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data
from torch import Tensor
from torch.nn.functional import pad

from ..completion import CompletionModel, complete
from ..data import Observations, Units, column_units, from_array
from ._columns import Columns
from ._fitting import report


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the gaps in a table from a low-rank model of it. Columns need no scaling beforehand.

    `fit` learns the columns' factors, and `transform` infers each row from its own observed cells, which it
    leaves as they are. A column whose values are never negative, or show the ends of a scale, is filled within
    those bounds. A DataFrame comes back as a DataFrame.

    Args:
        rank, regularization, max_iter: as in `torchlr.complete`; by default the first two are learned.
        missing_values: a number that marks a gap, as NaN always does.
        min_value, max_value: bounds on the imputed values, one for all columns or one for each.
        random_state: the seed of the fit.

    Attributes:
        model_: the `CompletionModel` of the training table.
        rank_, n_iter_: its rank, and the iterations that it took.
    """

    def __init__(
        self,
        rank: int | None = None,
        *,
        regularization: float | str = "auto",
        missing_values: float = np.nan,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        max_iter: int = 1000,
        random_state: Any = 0,
    ) -> None:
        self.rank = rank
        self.regularization = regularization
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

    def _with_gaps(self, X: Any, reset: bool) -> np.ndarray:
        """A checked copy of `X`, with NaN for every gap."""
        table = validate_data(
            self, X, reset=reset, dtype=[np.float64, np.float32], ensure_all_finite="allow-nan", copy=True
        )
        if isinstance(self.missing_values, numbers.Real):
            table[table == table.dtype.type(self.missing_values)] = np.nan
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
        return bounds

    def fit(self, X: Any, y: Any = None) -> "LowRankImputer":
        table = self._with_gaps(X, reset=True)
        self._bounds()
        seed = self.random_state
        if not isinstance(seed, numbers.Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        data = from_array(table.astype(np.float64, copy=False))
        units, varies = column_units(data._entries())
        model = self._completed(data, units, varies, seed)
        report(model.result)
        self.model_, self.rank_, self.n_iter_ = model, model.rank, model.result.iterations
        self._columns = Columns.of(table, varies.numpy(), model._surprise(_observed(table, varies.numpy(), 0)).numpy())
        if (empty := np.isnan(table).all(0)).any():
            names = self.get_feature_names_out()[empty].tolist()
            warnings.warn(f"the columns {names} have no observed value, so theirs are guesses", stacklevel=2)
        return self

    def _completed(self, data: Observations, units: Units, varies: Tensor, seed: Any) -> CompletionModel:
        options = {"regularization": self.regularization, "max_iter": self.max_iter, "seed": seed}
        data._is_table = True
        if isinstance(self.regularization, str):
            return complete(data, self.rank, **options)
        # A given penalty weighs all columns alike. Without one there are no biases, and so no centres either.
        scales = units.scale.where(pad(varies, (0, 1)), units.centre.abs().where(units.centre != 0, 1.0))
        units = Units(units.centre * bool(self.regularization), scales)
        data = Observations(
            data.rows, data.cols, (data.values - units.centre[data.cols]) / units.scale[data.cols], data.shape
        )
        data._is_table = True
        return complete(data, self.rank, **options)._in_units(units)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "model_") and not hasattr(self, "_columns"):  # 0.1 kept nothing of the columns' ranges.
            self._columns = Columns.unknown(self.n_features_in_)

    def transform(self, X: Any) -> Any:
        check_is_fitted(self)
        table = self._with_gaps(X, reset=False)
        if len(incomplete := np.flatnonzero(np.isnan(table).any(1))):
            part = table[incomplete]
            table[incomplete] = np.where(np.isnan(part), self._infer(part).clip(*self._bounds()), part)
        return pd.DataFrame(table, X.index, X.columns) if isinstance(X, pd.DataFrame) else table

    def _infer(self, table: np.ndarray) -> np.ndarray:
        """These rows with their gaps as the model sees them once they are appended to its own."""
        data = _observed(table, self._columns.varies, n := self.model_.shape[0])
        model, filled, (rows, cols) = self.model_.fold_in(data), table.astype(np.float64), np.nonzero(np.isnan(table))
        mean, deviation = (part.numpy() for part in model.predict(n + rows, cols, return_std=True))
        filled[rows, cols] = self._columns.tempered(cols, mean, deviation, model._surprise(data).numpy()[n + rows])
        return filled


def _observed(table: np.ndarray, varies: np.ndarray, first_row: int) -> Observations:
    """The known cells of the columns that vary, in rows numbered from `first_row`."""
    known = ~np.isnan(table) & varies
    listed = known.copy()
    listed[0, 0] = True  # Observations cannot be empty, but they can be weightless.
    rows, cols = np.nonzero(listed)
    values = np.nan_to_num(table[listed]).astype(np.float64)
    return Observations(first_row + rows, cols, values, (first_row + len(table), table.shape[1]), weights=known[listed])
