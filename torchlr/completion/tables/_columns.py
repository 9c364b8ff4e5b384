"""The forms in which a table's columns are fitted: categories as indicators, and skewed numbers as logarithms."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ...data import from_array, table_units
from ._mixture import Mixtures, log_likelihood

if TYPE_CHECKING:
    from pandas import DataFrame

# A column's most frequent categories are fitted. The others say nothing, and no gap is filled with one.
_MOST_CATEGORIES = 32
# A logarithm is of the value plus one of these multiples of the column's mean. A large one is nearly no transform.
_SHIFTS = np.array([[0.0], [0.1], [0.3], [1.0]])
# A logarithm must make each value more likely by so many nats.
_GAIN = 0.1
# So many rows tell whether the table as a whole gains.
_COMPARED = 512

# For each column of categories, by its position: those that are fitted, the most frequent first.
Categories = dict[int, list[Any]]


def categories_of(frame: "DataFrame") -> Categories:
    """Columns of text, of truth values or of pandas' categories. A value that occurs once is no category."""
    found = {}
    for place, (_, column) in enumerate(frame.items()):
        kind = column.dtype.kind
        if kind == "b" or column.dtype == "category" or (kind == "O" and not _is_numbers(column)):
            counts = column.value_counts()
            found[place] = counts.index[counts > 1][:_MOST_CATEGORIES].tolist()
    return found


def _is_numbers(column: Any) -> bool:
    """Whether a column of objects holds numbers, perhaps as text. One stray word must not make categories of those."""
    from pandas import to_numeric

    known = column.dropna()
    is_word = to_numeric(known, errors="coerce").isna() | known.map(type).isin([bool, np.bool_])
    if 0 < 2 * is_word.sum() < len(known):
        raise ValueError(
            f"the column {column.name!r} holds numbers, but also {known[is_word].iloc[0]!r}: "
            "replace that with NaN, or give the column the dtype 'category'"
        )
    return not is_word.any()


def with_indicators(frame: "DataFrame", categories: Categories) -> tuple["DataFrame", list[np.ndarray]]:
    """Categories as columns of 0 and 1, one for each but the most frequent: the frame with the second's in the column's
    place, and those of the others, which are to follow it."""
    frame, more = frame.copy(), []
    for place, kept in categories.items():
        codes = {category: code for code, category in enumerate(kept)}
        found = np.array([codes.get(cell, np.nan) for cell in frame.iloc[:, place]], float)[:, None]
        indicators = np.where(np.isnan(found), np.nan, found == np.arange(1, max(len(kept), 2)))
        frame.isetitem(place, indicators[:, 0])
        more.append(indicators[:, 1:])
    return frame, more


def with_categories(filled: np.ndarray, frame: "DataFrame", categories: Categories) -> tuple["DataFrame", np.ndarray]:
    """The inverse, for the `filled` table of a `frame`; and the chances that its filled categories are wrong."""
    start = frame.shape[1]
    result, risks = type(frame)(filled[:, :start], *frame.axes), np.zeros((len(frame), len(categories)))
    for risk, (place, kept) in zip(risks.T, categories.items(), strict=True):
        column, own = frame.iloc[:, place].copy(), [place, *range(start, start := start + max(len(kept) - 2, 0))]
        if kept and (gaps := column.isna().to_numpy()).any():
            chances = filled[gaps][:, own]
            chances = np.c_[1 - chances.sum(1), chances].clip(0)[:, : len(kept)]
            if column.dtype == "category":
                column = column.cat.add_categories([one for one in kept if one not in column.cat.categories])
            elif column.dtype.kind == "f":  # As pandas reads a column that is all gaps.
                column = column.astype(object)
            column.iloc[gaps] = [kept[code] for code in chances.argmax(1)]
            risk[gaps] = 1 - chances.max(1) / chances.sum(1)
        result.isetitem(place, column)
    return result, risks


def shifts_of(table: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """For each column the c that makes log(value + c) likeliest to be Gaussian, or infinity for no logarithm.

    This is Box and Cox's criterion. Logarithms would spoil a sum of skewed columns, so the first rows of a random
    `sample` must become likelier as a whole too.
    """
    shifts = np.full(table.shape[1], np.inf)
    for place, column in enumerate(table.T):
        if len(np.unique(values := column[~np.isnan(column)])) > 2 and values.min() >= 0:
            # A smaller shift would set zeros far apart from all else, and gain only by that.
            tried = np.maximum(_SHIFTS * values.mean(), 0 if values.min() else np.quantile(values[values > 0], 0.25))
            gains = _gains(values, tried)
            # A few gross outliers are no skew, so the bulk of the values must gain too.
            if _GAIN + 1 / len(values) < gains.max() < np.inf:
                shift, bulk = tried[gains.argmax()], values[values <= np.quantile(values, 0.95)]
                shifts[place] = np.inf if _gains(bulk, shift[None])[0] < 0 else shift[0]
    if np.isinf(shifts).all() or not Mixtures.sizes_for(2**30, table.shape[1]):
        return shifts
    table = table[sample[:_COMPARED]]
    logged, is_logged = table.copy(), np.isfinite(shifts)
    # Rows of very different sizes get scales of their own, which logarithms of only some columns would spoil.
    if not is_logged.all() and table_units(from_array(table)._entries())[0].axis == 0:
        return np.full_like(shifts, np.inf)
    logged[:, is_logged] = np.log(table[:, is_logged] + shifts[is_logged])
    is_likelier = _log_density(logged) - np.nansum(logged[:, is_logged]) > _log_density(table)
    return shifts if is_likelier else np.full_like(shifts, np.inf)


def _gains(values: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """The Gaussian log likelihood that each value gains through a logarithm, for a column of `shifts`."""
    logs = np.log(values + shifts)
    with np.errstate(all="ignore"):
        return np.log(values.std() / logs.std(1)) - logs.mean(1)


def _log_density(table: np.ndarray) -> float:
    table = table[:, np.fmax.reduce(table) > np.fmin.reduce(table)]
    centre, scale = np.nanmean(table, 0), np.nanstd(table, 0)
    return log_likelihood(torch.from_numpy((table - centre) / scale)) - (~np.isnan(table)).sum(0) @ np.log(scale)
