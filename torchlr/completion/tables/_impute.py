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
from ._columns import categories_of, with_categories, with_codes
from ._filler import Filler
from ._limits import Limits

# With fewer of their cells known, columns that have no text for names are one quantity, as a rating table's films are.
_SPARSE = 0.25


class Imputed(NamedTuple):
    """The `values` with their gaps filled, the fills' `deviations`, which columns are `whole`, and `notes`."""

    values: Any
    deviations: np.ndarray
    whole: np.ndarray
    notes: list[str]


def impute(
    data: Any,
    rank: Any = None,
    *,
    limits: Limits | Sequence[Limits] | None = None,
    times: np.ndarray | None = None,
    subjects: np.ndarray | None = None,
    **settings: Any,
) -> Imputed:
    """Fill the gaps of `data`. A column with no value at all stays as it is.

    Args:
        data: a DataFrame of numbers and categories, an array with NaN for its gaps, or a tuple of each entry's ids
            along every axis and then the values.
        limits: for all columns, or for each.
        times, subjects: each row's time, and in a panel the code of its subject.
        rank, settings: as in `complete`, or in `complete_tensor` for more than two axes.
    """
    import pandas as pd

    each = [limits or Limits()] if limits is None or isinstance(limits, Limits) else list(limits)
    if isinstance(data, tuple):
        return _of_entries(data[:-1], data[-1], each[0], rank, settings)
    if data.ndim > 2:
        gaps = np.nonzero(np.isnan(data))
        return _of_one_quantity(data, gaps, data, each[0], complete_tensor, rank, settings)
    frame = pd.DataFrame(data)
    categories, order = categories_of(frame), None if times is None else RowTimes(times, subjects)
    table = with_codes(frame, categories).to_numpy(np.float64, na_value=np.nan)
    levels = {place: len(kept) for place, kept in categories.items()}
    ids = [None if isinstance(axis, pd.RangeIndex) else as_ids(axis.to_flat_index(), "ids") for axis in frame.axes]
    found = _of_table(table, levels, ids, order, each * (table.shape[1] // len(each)), rank, settings)
    if not isinstance(data, pd.DataFrame):
        return found
    for place in categories:
        found.deviations[frame.iloc[:, place].notna(), place] = 0
    return found._replace(values=with_categories(pd.DataFrame(found.values, *frame.axes), frame, categories))


def _of_table(
    whole_table: np.ndarray,
    levels: dict[int, int],
    ids: Sequence[np.ndarray | None],
    times: RowTimes | None,
    limits: Sequence[Limits],
    rank: Any,
    settings: dict[str, Any],
) -> Imputed:
    """The `ids` of rows and columns may serve as times."""
    found = Imputed(whole_table.copy(), 0 * whole_table, np.zeros(len(limits), bool), [])
    used = np.flatnonzero(~np.isnan(whole_table).all(0))
    table = whole_table[:, used]
    if not (gaps := np.isnan(table)).any():
        return found
    labels = Labels(len(table), ids[0]), Labels(len(used), used if ids[1] is None else ids[1][used])
    if (ids[1] is None or ids[1].dtype != object) and not levels and 1 - gaps.mean() < _SPARSE:
        cells = [own.all_ids()[index] for own, index in zip(labels, np.nonzero(gaps), strict=True)]
        pooled = _of_one_quantity(
            from_array(table)._labelled(*labels), cells, table, limits[0], complete, rank, settings
        )
        found.values[:, used], found.deviations[:, used], found.whole[used] = pooled[:3]
        return found._replace(notes=pooled.notes)
    own_levels = {place: levels[column] for place, column in enumerate(used.tolist()) if column in levels}
    filler = Filler.fit(table, own_levels, rank, labels=labels, times=times, **settings)
    notes, support = _notes(filler.model), filler.model._common.support
    # Each column's limits say whether it is bounded.
    filler = filler._replace(model=filler.model._with_support(support and support.unbounded()))
    fills, deviations = filler.fill(table) if filler.model.order is None else filler.fill_in_order(table, None)
    order, overall = filler.model.order, _possible(table[~gaps], filler.model.order)
    for place, column in enumerate(used.tolist()):
        if (own := gaps[:, place]).any():
            known, predictions, spreads = table[~own, place], fills[own, place], deviations[own, place]
            if column not in levels:
                # Columns that are times are all one quantity.
                possible = overall if order == "columns" else _possible(known, order)
                found.whole[column] = limits[column].is_whole(known)
                if found.whole[column]:  # A column with few values may not show the ends that the whole table shows.
                    possible = np.clip(possible, overall[0], overall[1]).tolist()
                predictions = limits[column].applied(predictions, spreads, known, possible)
            found.values[own, column], found.deviations[own, column] = predictions, spreads
    return found._replace(notes=notes)


def _of_entries(
    ids: Sequence[np.ndarray], values: np.ndarray, limits: Limits, rank: Any, settings: dict[str, Any]
) -> Imputed:
    import pandas as pd

    gaps = np.isnan(values)
    known, wanted = tuple(axis[~gaps] for axis in ids), [axis[gaps] for axis in ids]
    if len(ids) > 2:
        data = known, values[~gaps], [int(axis.max()) + 1 for axis in ids]
        return _of_one_quantity(data, wanted, values, limits, complete_tensor, rank, settings)
    (rows, row_ids), (cols, col_ids) = (pd.factorize(axis, sort=axis.dtype != object) for axis in ids)
    shape = len(row_ids), len(col_ids)
    is_full = (~gaps).sum() >= 2 * _SPARSE * shape[0] * shape[1] and np.bincount(cols, ~gaps).min() >= 10
    if not (gaps.any() and is_full and np.bincount(rows * shape[1] + cols).max() == 1):
        return _of_one_quantity((*known, values[~gaps]), wanted, values, limits, complete, rank, settings)
    # The columns of entries that fill much of a table may be different quantities, such as indicators.
    table, labels = np.full(shape, np.nan), [as_ids(axis, "ids") for axis in (row_ids, col_ids)]
    table[rows, cols] = values
    found = _of_table(table, {}, labels, None, [limits] * shape[1], rank, settings)
    whole = found.whole[cols[gaps]].all(keepdims=True)
    return Imputed(found.values[rows, cols], found.deviations[rows, cols], whole, found.notes)


def _of_one_quantity(
    data: Any, wanted: Sequence[np.ndarray], values: np.ndarray, limits: Limits, solve: Any, rank: Any, settings: Any
) -> Imputed:
    """The `values` of `data`, whose gaps have the ids `wanted`."""
    gaps = np.isnan(values)
    known = values[~gaps].astype(np.float64)
    found = Imputed(values.astype(np.float64), np.zeros(values.shape), np.array([limits.is_whole(known)]), [])
    if gaps.any():
        model = solve(data, rank, **settings)
        found.notes.extend(_notes(model))
        model = model._with_support(None) if solve is complete else model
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
