"""`impute`: the gaps of a table, an array or a list of entries, filled with numbers that can be written down."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ...bayes import Support
from ...data import Labels, RowTimes, as_ids, from_array
from ...optim import pass_on_interrupt
from ..matrix import complete
from ..tensor import complete_tensor
from ._columns import categories_of, with_categories, with_indicators
from ._filler import Filler

# With fewer of their cells known, columns that have no text for names are one quantity, as a rating table's films are.
_SPARSE = 0.25
# A fill keeps this many digits, and more where the model is so sure that they mean something.
_DIGITS = 6


class Limits(NamedTuple):
    """What the user asked of one column's fills.

    They are whole if `round`, and by default if the column is. They keep to the sign and the scale that it shows if
    they are `bounded`, unless `low` or `high` says otherwise. `markers` stand for a gap, so no fill may be one.
    """

    low: float | None = None
    high: float | None = None
    round: bool | None = None
    bounded: bool = True
    markers: Sequence[float] = ()

    def is_whole(self, known: np.ndarray) -> bool:
        # Floats beyond 2⁵³ are all whole, whatever they measure.
        shown = bool((known == np.rint(known)).all() and np.abs(known).max(initial=0) < 2**53)
        return shown if self.round is None else self.round

    def applied(
        self, predictions: np.ndarray, deviations: np.ndarray, known: np.ndarray, possible: Sequence[float]
    ) -> np.ndarray:
        """The fills, in a column with these `known` values and this `possible` range."""
        (low, high), whole = possible if self.bounded else (-np.inf, np.inf), self.is_whole(known)
        if self.low is not None:
            low, high = self.low, max(high, self.low)
        if self.high is not None:
            low, high = min(low, self.high), self.high
        if whole and np.ceil(low) > np.floor(high):
            raise ValueError(f"no whole number lies between {low:g} and {high:g}; give --no-round")
        if whole:
            low, high = np.ceil(low), np.floor(high)
        fills = (np.rint(predictions) if whole else _shortened(predictions, deviations)).clip(low, high)
        # Zero is as impossible as a negative number for a population or a rank.
        if self.bounded and self.low is None and known.min() > 0:
            fills[fills <= 0] = min(np.ceil(known.min()) if whole else known.min(), high)
        if self.bounded and self.high is None and known.max() < 0:
            fills[fills >= 0] = max(np.floor(known.max()) if whole else known.max(), low)
        for place in np.flatnonzero(np.isin(fills, self.markers)):
            step = 1.0 if whole else max(abs(fills[place]), known.std()) * 10.0**-_DIGITS
            nearby = fills[place] + step * np.arange(-len(self.markers), len(self.markers) + 1)
            free = nearby[(nearby >= low) & (nearby <= high) & ~np.isin(nearby, self.markers)]
            fills[place] = min(free, key=lambda value: abs(value - predictions[place]), default=fills[place])
        return fills + 0.0  # Which turns −0 into 0.


def _shortened(predictions: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    sizes = np.abs(predictions).clip(np.finfo(float).tiny)
    digits = np.ceil(np.log10(sizes) - np.log10(np.maximum(deviations / 1000, sizes * 1e-15))).clip(_DIGITS, 15)
    return np.array([float(f"{value:.{int(count)}g}") for value, count in zip(predictions, digits, strict=True)])


class Imputed(NamedTuple):
    """The `values` with their gaps filled, the fills' `deviations`, which columns are `whole`, and `notes`."""

    values: Any
    deviations: np.ndarray
    whole: np.ndarray
    notes: list[str]


def impute(data: Any, rank: Any = None, limits: Sequence[Limits] = (), **settings: Any) -> Imputed:
    """Fill the gaps of `data`. A column with no value at all stays as it is.

    Args:
        data: a DataFrame of numbers and categories, an array with NaN for its gaps, or a tuple of each entry's ids
            along every axis and then the values.
        limits: one for all columns, or one for each.
        rank, settings: as in `complete`, or in `complete_tensor` for more than two axes. A table may also have each
            row's time in `times`, and in a panel the code of its subject in `subjects`.
    """
    import pandas as pd

    limits = limits or [Limits()]
    if isinstance(data, tuple):
        return _of_entries(data[:-1], data[-1], limits[0], rank, settings)
    if data.ndim > 2:
        return _of_one_quantity(data, np.nonzero(np.isnan(data)), data, limits[0], rank, settings)
    categories = categories_of(frame := pd.DataFrame(data))
    numbers, more = with_indicators(frame, categories)
    table, width = np.hstack([numbers.to_numpy(np.float64, na_value=np.nan), *more]), frame.shape[1]
    ids = [None if isinstance(axis, pd.RangeIndex) else as_ids(axis.to_flat_index(), "ids") for axis in frame.axes]
    if categories:  # Then the columns are neither times nor one quantity.
        ids[1] = np.array([f"column {place}" for place in range(table.shape[1])], object)
    each = {place: limits[place % len(limits)] for place in range(width) if place not in categories}
    values, deviations, whole, notes = _of_table(table, ids, each, rank, settings)
    filled, deviations[:, list(categories)] = with_categories(values, frame, categories)
    return Imputed(filled if isinstance(data, pd.DataFrame) else values, deviations[:, :width], whole[:width], notes)


def _of_table(
    table: np.ndarray, ids: Sequence[np.ndarray | None], limits: dict[int, Limits], rank: Any, settings: dict[str, Any]
) -> Imputed:
    """The `ids` of rows and columns may serve as times. Columns without `limits` get the bare predictions."""
    times = RowTimes(settings.pop("times"), settings.pop("subjects", None)) if "times" in settings else None
    found, gaps = Imputed(table.copy(), 0 * table, np.zeros(table.shape[1], bool), []), np.isnan(table)
    if not gaps[:, used := np.flatnonzero(~gaps.all(0))].any():
        return found
    labels = Labels(len(table), ids[0]), Labels(len(used), used if ids[1] is None else ids[1][used])
    if labels[1].all_ids().dtype != object and 1 - gaps[:, used].mean() < _SPARSE:
        cells = [own.all_ids()[index] for own, index in zip(labels, np.nonzero(gaps[:, used]), strict=True)]
        data = from_array(table[:, used])._labelled(*labels)
        pooled = _of_one_quantity(data, cells, table[:, used], limits[0], rank, settings)
        found.values[:, used], found.deviations[:, used], found.whole[used] = pooled[:3]
        return found._replace(notes=pooled.notes)
    filler = Filler.fit(table[:, used], rank, labels, times, **settings)
    notes, support, order = _notes(filler.model), filler.model._common.support, filler.model.order
    # Each column's limits say whether it is bounded.
    filler = filler._replace(model=filler.model._with_support(support and support.unbounded()))
    found.values[:, used], found.deviations[:, used] = filler.fill(table[:, used])
    overall = _possible(table[~gaps], order)
    for column in limits.keys() & used[gaps[:, used].any(0)].tolist():
        own, known = (gaps[:, column], column), table[~gaps[:, column], column]
        possible = overall if order == "columns" else _possible(known, order)  # Times are all one quantity.
        found.whole[column] = limits[column].is_whole(known)
        if found.whole[column]:  # A column with few values may not show the ends that the whole table shows.
            possible = np.clip(possible, overall[0], overall[1]).tolist()
        found.values[own] = limits[column].applied(found.values[own], found.deviations[own], known, possible)
    return found._replace(notes=notes)


def _of_entries(
    ids: Sequence[np.ndarray], values: np.ndarray, limits: Limits, rank: Any, settings: dict[str, Any]
) -> Imputed:
    import pandas as pd

    gaps = np.isnan(values)
    known, wanted = tuple(axis[~gaps] for axis in ids), [axis[gaps] for axis in ids]
    if len(ids) > 2:
        data = known, values[~gaps], [int(axis.max()) + 1 for axis in ids]
        return _of_one_quantity(data, wanted, values, limits, rank, settings)
    (rows, row_ids), (cols, col_ids) = (pd.factorize(axis, sort=axis.dtype != object) for axis in ids)
    shape = len(row_ids), len(col_ids)
    is_full = (~gaps).sum() >= 2 * _SPARSE * shape[0] * shape[1] and np.bincount(cols, ~gaps).min() >= 10
    if not (gaps.any() and is_full and np.bincount(rows * shape[1] + cols).max() == 1):
        return _of_one_quantity((*known, values[~gaps]), wanted, values, limits, rank, settings)
    # The columns of entries that fill much of a table may be different quantities, such as indicators.
    table, labels = np.full(shape, np.nan), [as_ids(axis, "ids") for axis in (row_ids, col_ids)]
    table[rows, cols] = values
    found = _of_table(table, labels, dict.fromkeys(range(shape[1]), limits), rank, settings)
    whole = found.whole[cols[gaps]].all(keepdims=True)
    return Imputed(found.values[rows, cols], found.deviations[rows, cols], whole, found.notes)


def _of_one_quantity(data: Any, wanted: Any, values: np.ndarray, limits: Limits, rank: Any, settings: Any) -> Imputed:
    """The `values` of `data`, whose gaps have the ids `wanted`."""
    gaps = np.isnan(values)
    known = values[~gaps].astype(np.float64)
    found = Imputed(values.astype(np.float64), np.zeros(values.shape), np.array([limits.is_whole(known)]), [])
    if gaps.any():
        model: Any = (complete_tensor if len(wanted) > 2 else complete)(data, rank, **settings)
        found.notes.extend(_notes(model))
        model = model if len(wanted) > 2 else model._with_support(None)
        means, deviations = (part.cpu().double().numpy() for part in model.predict(*wanted, return_std=True))
        possible = _possible(known, model.order)
        found.values[gaps], found.deviations[gaps] = limits.applied(means, deviations, known, possible), deviations
    return found


def _possible(values: np.ndarray, order: str | int | None) -> list[float]:
    return [float(end) for end in Support.of(from_array(values[:, None])._entries(), False, order is not None)[:2]]


def _notes(model: Any) -> list[str]:
    """Half a fit's fills would look like any others, so Ctrl-C is passed on."""
    pass_on_interrupt(model.result.status)
    if not model.result.converged:
        warnings.warn(model.result.status.advice, stacklevel=4)
    lines = model.summary().splitlines() if isinstance(model.order, str) else []
    return [line for line in lines if line.startswith(("order", "periods"))]
