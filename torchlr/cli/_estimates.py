"""Fills and their deviations for the gaps in a matrix, or in a list of entries."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from ..completion import Columns, Filler
from ..data import Labels, as_ids, from_array, to_tensor
from ._fitting import fit, fit_settings, warn_unless_converged, was_interrupted
from ._messages import note
from ._rules import Rules

# With fewer of their cells known, columns without names are taken for one quantity, as the films of a rating table are.
_SPARSE = 0.25
_OF_ORDER = "order", "periods"

Ids = tuple[np.ndarray | None, np.ndarray | None]


class Filled(NamedTuple):
    """The `values` with their gaps filled, the `deviations` of the fills, and for each column whether it is `whole`."""

    values: np.ndarray
    deviations: np.ndarray
    whole: np.ndarray


def fill_matrix(
    arguments: Namespace, matrix: np.ndarray, rules: Sequence[Rules], named: bool, ids: Ids = (None, None)
) -> Filled:
    """A column with no value at all stays as it is. The `ids` of rows and columns serve as times."""
    filled = Filled(matrix.astype(np.float64), np.where(np.isnan(matrix), np.nan, 0.0), np.zeros(len(rules), bool))
    used = np.flatnonzero(~np.isnan(matrix).all(0))
    table = filled.values[:, used]
    if not (gaps := np.isnan(table)).any():
        return filled
    pooled = not named and 1 - gaps.mean() < _SPARSE
    everything = table[~gaps]
    overall = _columns(everything[:, None])
    (rows, cols), columns = np.nonzero(gaps), overall if pooled else _columns(table)
    labels = Labels(len(table), ids[0]), Labels(len(used), used if ids[1] is None else ids[1][used])
    if pooled or isinstance(arguments.regularization, float) or arguments.likelihood in ("binary", "lognormal"):
        model, filler = fit(arguments, from_array(table)._labelled(*labels), tensor=False), None
    else:
        rank, settings = fit_settings(arguments, tensor=False)
        model, columns, _ = filler = Filler.fit(table, rank, labels=labels, **settings)
        warn_unless_converged(_finished(model))
    if model.order is not None:
        note(arguments, "\n".join(line for line in model.summary().splitlines() if line.startswith(_OF_ORDER)))
    if filler is None or model.order is not None:
        estimates, deviations = table.copy(), np.zeros(table.shape)
        found = _finished(model)._predicted(*(to_tensor(index).to(model._like.device) for index in (rows, cols)))
        # Columns that are times are all one quantity.
        ranges = (overall, 0 * cols) if pooled or model.order == "columns" else (columns, cols)
        estimates[gaps], deviations[gaps] = _in_range(arguments, found, *ranges)
    else:
        estimates, deviations = (filler if arguments.bounds else Filler.plain(model)).fill(table, bounded=False)
    for place, column in enumerate(used.tolist()):
        if (own := gaps[:, place]).any():
            known = everything if pooled else table[~own, place]
            possible = columns.possible[:, 0 if pooled else place]
            filled.whole[column] = rules[column].is_whole(known)
            # A column with few values may not show the ends of a scale that the whole table shows.
            possible = possible.clip(*overall.possible[:, 0]) if filled.whole[column] else possible
            filled.values[own, column] = rules[column].applied(
                estimates[own, place], deviations[own, place], known, possible
            )
            filled.deviations[own, column] = deviations[own, place]
    return filled


def fill_entries(arguments: Namespace, ids: Sequence[np.ndarray], values: np.ndarray, rules: Rules) -> Filled:
    """For a long table, of a matrix or a tensor."""
    gaps = np.isnan(values)
    if len(ids) == 2 and (cells := _as_table(ids, gaps)) is not None:
        # Its columns may be different quantities, as in a table of countries and indicators.
        matrix = np.full([index.max() + 1 for index in cells], np.nan)
        matrix[cells] = values
        rows, cols = (as_ids(pd.factorize(axis, sort=axis.dtype != object)[1], "ids") for axis in ids)
        filled = fill_matrix(arguments, matrix, [rules] * matrix.shape[1], True, (rows, cols))
        return Filled(filled.values[cells], filled.deviations[cells], filled.whole[cells[1][gaps]].all(keepdims=True))
    known = tuple(axis[~gaps] for axis in ids)
    data = (*known, values[~gaps]) if len(ids) == 2 else (known, values[~gaps], [int(axis.max()) + 1 for axis in ids])
    return _one_quantity(arguments, fit(arguments, data, len(ids) > 2), [axis[gaps] for axis in ids], values, rules)


def fill_tensor(arguments: Namespace, array: np.ndarray, rules: Rules) -> Filled:
    return _one_quantity(arguments, fit(arguments, array, tensor=True), np.nonzero(np.isnan(array)), array, rules)


def _as_table(ids: Sequence[np.ndarray], gaps: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Each entry's row and column, if the entries fill much of a table and no cell has two."""
    rows, cols = (pd.factorize(axis, sort=axis.dtype != object)[0] for axis in ids)
    n, m = rows.max() + 1, cols.max() + 1
    is_full = (~gaps).sum() >= 2 * _SPARSE * n * m and np.bincount(cols, ~gaps).min() >= 10
    return (rows, cols) if is_full and np.bincount(rows * m + cols).max() == 1 else None


def _one_quantity(
    arguments: Namespace, model: Any, ids: Sequence[np.ndarray], values: np.ndarray, rules: Rules
) -> Filled:
    gaps = np.isnan(values)
    known = values[~gaps].astype(np.float64)
    columns = _columns(known[:, None])
    found = _finished(model).predict(*ids, return_std=True)
    estimates, deviations = _in_range(arguments, found, columns, np.zeros(gaps.sum(), int))
    filled = Filled(values.astype(np.float64), np.zeros(values.shape), np.array([rules.is_whole(known)]))
    filled.values[gaps] = rules.applied(estimates, deviations, known, columns.possible[:, 0])
    filled.deviations[gaps] = deviations
    return filled


def _columns(table: np.ndarray) -> Columns:
    return Columns.of(table, np.ones(table.shape[1], bool), np.nanstd(table, 0))


def _in_range(
    arguments: Namespace, predicted: Sequence[Tensor], columns: Columns, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means, deviations = (part.cpu().double().numpy() for part in predicted)
    return columns.in_range(cols, means, deviations.clip(1e-150)) if arguments.bounds else means, deviations


def _finished(model: Any) -> Any:
    """Half a fit's fills would look like any others, so Ctrl-C ends the command."""
    if was_interrupted(model):
        raise KeyboardInterrupt
    return model
