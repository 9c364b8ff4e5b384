"""Fills and their deviations for the gaps in a matrix, or in a list of entries."""

from argparse import Namespace
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..completion import Columns, Filler
from ._fitting import fit, fit_settings, warn_unless_converged, was_interrupted
from ._rules import Rules

# With fewer of their cells known, columns without names are taken for one quantity, as the films of a rating table are.
_SPARSE = 0.25


class Filled(NamedTuple):
    """The `values` with their gaps filled, the `deviations` of the fills, and for each column whether it is `whole`."""

    values: np.ndarray
    deviations: np.ndarray
    whole: np.ndarray


def fill_matrix(arguments: Namespace, matrix: np.ndarray, rules: Sequence[Rules], named: bool) -> Filled:
    """A column with no value at all stays as it is."""
    filled = Filled(matrix.astype(np.float64), np.where(np.isnan(matrix), np.nan, 0.0), np.zeros(len(rules), bool))
    used = np.flatnonzero(~np.isnan(matrix).all(0))
    table = filled.values[:, used]
    if not (gaps := np.isnan(table)).any():
        return filled
    pooled = not named and 1 - gaps.mean() < _SPARSE
    everything = table[~gaps]
    overall = _columns(everything[:, None])
    if pooled or isinstance(arguments.regularization, float) or arguments.likelihood in ("binary", "lognormal"):
        rows, cols = np.nonzero(gaps)
        columns, estimates, deviations = overall if pooled else _columns(table), table.copy(), np.zeros(table.shape)
        model = fit(arguments, table, tensor=False)
        estimates[gaps], deviations[gaps] = _predicted(arguments, model, (rows, cols), columns, cols * (not pooled))
    else:
        rank, settings = fit_settings(arguments, tensor=False)
        filler = Filler.fit(table, rank, **settings)
        warn_unless_converged(_finished(filler.model))
        columns, filler = filler.columns, filler if arguments.bounds else Filler.plain(filler.model)
        estimates, deviations = filler.fill(table, bounded=False)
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
        filled = fill_matrix(arguments, matrix, [rules] * matrix.shape[1], named=True)
        return Filled(filled.values[cells], filled.deviations[cells], filled.whole[cells[1][gaps]].all(keepdims=True))
    known = tuple(axis[~gaps] for axis in ids)
    data = (*known, values[~gaps]) if len(ids) == 2 else (known, values[~gaps], [int(axis.max()) + 1 for axis in ids])
    return _one_quantity(arguments, fit(arguments, data, len(ids) > 2), [axis[gaps] for axis in ids], values, rules)


def fill_tensor(arguments: Namespace, array: np.ndarray, rules: Rules) -> Filled:
    return _one_quantity(arguments, fit(arguments, array, tensor=True), np.nonzero(np.isnan(array)), array, rules)


def _as_table(ids: Sequence[np.ndarray], gaps: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """Each entry's row and column, if the entries fill much of a table and no cell has two."""
    rows, cols = (pd.factorize(axis)[0] for axis in ids)
    n, m = rows.max() + 1, cols.max() + 1
    is_full = (~gaps).sum() >= 2 * _SPARSE * n * m and np.bincount(cols, ~gaps).min() >= 10
    return (rows, cols) if is_full and np.bincount(rows * m + cols).max() == 1 else None


def _one_quantity(
    arguments: Namespace, model: Any, ids: Sequence[np.ndarray], values: np.ndarray, rules: Rules
) -> Filled:
    gaps = np.isnan(values)
    known = values[~gaps].astype(np.float64)
    columns = _columns(known[:, None])
    estimates, deviations = _predicted(arguments, model, ids, columns, np.zeros(gaps.sum(), int))
    filled = Filled(values.astype(np.float64), np.zeros(values.shape), np.array([rules.is_whole(known)]))
    filled.values[gaps] = rules.applied(estimates, deviations, known, columns.possible[:, 0])
    filled.deviations[gaps] = deviations
    return filled


def _columns(table: np.ndarray) -> Columns:
    return Columns.of(table, np.ones(table.shape[1], bool), np.nanstd(table, 0))


def _predicted(
    arguments: Namespace, model: Any, ids: Sequence[np.ndarray], columns: Columns, cols: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    means, deviations = (part.double().cpu().numpy() for part in _finished(model).predict(*ids, return_std=True))
    return columns.in_range(cols, means, deviations.clip(1e-150)) if arguments.bounds else means, deviations


def _finished(model: Any) -> Any:
    """Half a fit's fills would look like any others, so Ctrl-C ends the command."""
    if was_interrupted(model):
        raise KeyboardInterrupt
    return model
