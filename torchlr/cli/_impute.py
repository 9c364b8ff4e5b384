"""`torchlr impute`: it reads, calls the library's imputer, writes and reports."""

import math
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import completion
from .._memory import require_memory
from ..data.tables import AmbiguousTable, Column, Layout, Table, listed, named_ids
from ..io import files
from ._filled import filled_array, write_filled
from ._fit import fit_settings
from ._inputs import column_ids, reading_options
from ._inspect import aligned, describe, size
from ._main import note
from ._outputs import check_output, holds_array, write_array, write_frame


def impute(arguments: Namespace) -> None:
    for path in (arguments.output, arguments.std):
        check_output(path, arguments.file)
    if arguments.std and Path(arguments.std).resolve() == Path(arguments.output or "-").resolve():
        raise ValueError("--std needs a file of its own")
    with files.opened(arguments.file, reading_options(arguments)) as file:
        layout = _layout(file, len(arguments.rank or ()) > 2)
        if np.isnan(known := _dense(file.known())).all() or known.ndim < 2:
            raise ValueError("there are no observations of a matrix or a tensor")
        if known.ndim > 2 and not all(map(holds_array, [arguments.output, *filter(None, [arguments.std])])):
            raise ValueError("a tensor needs -o with a name that ends in .npy or .npz")
        data, columns = _data(layout, file.options) if layout else (known, [])
        limits = [_limits(arguments, file, column) for column in columns] or [_limits(arguments, file, None)]
    note(arguments, describe(file))
    rank, settings = fit_settings(arguments, file.order > 2)
    settings |= layout.panel.rows._asdict() if layout and layout.panel else {}
    filled = completion.impute(data, rank, limits=limits, **settings)
    if layout is None:
        changed = np.isnan(known) & ~np.isnan(filled.values)
        original = file.content if isinstance(file.content, np.ndarray) else known
        write_array(filled_array(original, changed, filled.values[changed]), arguments.output, file)
        fills = _fills(pd.DataFrame(before := known.reshape(-1, 1)), filled.values.reshape(-1, 1), [False])
    else:
        fills = _fills(pd.DataFrame(before := data[-1] if layout.is_long else data), filled.values, filled.whole)
        write_filled(file, {columns[place]: new for place, new in fills.items()}, arguments.output, arguments.escape)
    if arguments.std and layout and not holds_array(arguments.std):
        cells = [*(one.cells.array for one in layout.ids), *filled.deviations.reshape(layout.table.size, -1).T]
        frame = pd.DataFrame(dict(enumerate(cells)), layout.table.index)
        frame.columns = [one.position if one.name is None else one.name for one in (*layout.ids, *columns)]
        write_frame(frame, arguments.std, arguments.escape, columns[0].name is not None)
    elif arguments.std:
        write_array(filled.deviations, arguments.std)
    report = _report(pd.DataFrame(before), fills, filled.deviations, [column.key for column in columns] or ["all"])
    note(arguments, "\n".join([*filled.notes, report]))


def _fills(before: pd.DataFrame, after: Any, whole: Any) -> dict[int, pd.Series]:
    """By the column's place, the values that went into its gaps."""
    after = pd.DataFrame(after).reset_index(drop=True)
    new = (cells[before.iloc[:, k].isna().to_numpy()].dropna() for k, (_, cells) in enumerate(after.items()))
    return {k: cells.map(int) if whole[k] else cells for k, cells in enumerate(new) if len(cells)}


def _report(before: pd.DataFrame, fills: dict[int, pd.Series], deviations: np.ndarray, names: list[Any]) -> str:
    """The expected error is the root mean square of the fills' deviations."""
    rows = [["column", "filled", "from", "to", "expected error", "column's deviation"]]
    for place in sorted(sorted(fills, key=lambda place: -len(fills[place]))[:12]):
        old, new = before.iloc[:, place], fills[place]
        errors = deviations.reshape(before.shape)[new.index, place]
        figures = ["", "", f"{errors.mean():.0%} wrong", ""]
        if old.dtype != "category":
            figures = [f"{new.min():.6g}", f"{new.max():.6g}", f"{np.mean(errors**2) ** 0.5:.3g}", f"{old.std():.3g}"]
        rows.append([names[place], str(len(new)), *figures])
    more = f"\nand {len(fills) - 12} columns with fewer gaps" * (len(fills) > 12)
    return f"filled {sum(map(len, fills.values()))} of {before.size} cells" + f"\n{aligned(rows)}{more}" * bool(fills)


def _layout(file: files.File, is_tensor: bool) -> Layout | None:
    """The roles that every command finds. Where those leave the table's gaps out, or are in doubt, it is wide."""
    if not isinstance(file.content, Table) or file.options.layout or is_tensor:
        return file.with_roles(is_tensor=is_tensor).layout
    try:
        layout = None if file.options.columns else file.with_roles().layout
    except AmbiguousTable:
        layout = None
    if layout and layout.is_long:
        rest = (one for one in (*layout.ids, *layout.others) if one.is_numeric)
        lacking = [one for one in rest if one.gaps.any() or np.isin(one.sample, layout.table.markers_in(one)).any()]
        is_named = all(named_ids(layout.ids)) and np.isnan(layout.matrix).any()
        is_plain = layout.values and all(one.repeats for one in layout.ids[:2])
        layout = layout if is_plain and (is_named or all(one.is_identifier for one in lacking)) else None
    return layout or file.with_roles(layout="wide").layout


def _data(layout: Layout, options: files.Options) -> tuple[Any, list[Column]]:
    """What the imputer takes, and the columns that it fills: the values, and in a wide table any categories."""
    others = [] if options.columns else layout.others
    if left := [one for one in (*layout.ids, *others) if one.is_numeric and one.gaps.any()]:
        why = "they look like ids" if all(one.is_identifier for one in left) else "they are not among the values"
        warnings.warn(f"the gaps in {listed(left)} stay, since {why}; list those to fill in `columns`", stacklevel=2)
    if layout.is_long:
        ids = [column_ids(one, None) if len(layout.ids) > 2 else one.ids() for one in layout.ids]
        return (*ids, layout.matrix[:, 0]), layout.values
    gaps = np.isnan(layout.matrix)
    for counts, what in (((0,), "no value at all stay empty"), ((1, 2), "fewer than 3 values get guesses")):
        if few := [one for one, own in zip(layout.values, gaps.T, strict=True) if own.any() and (~own).sum() in counts]:
            warnings.warn(f"columns with {what}: {listed(few)}", stacklevel=2)
    if gaps.shape[1] > 1 and (count := gaps.all(1).sum()):
        warnings.warn(f"rows with no value at all get guesses: {count} of {len(gaps)}", stacklevel=2)
    frame, categories = pd.DataFrame(layout.matrix, dtype=float), [one for one in others if one.is_category]
    # `NA` or `None` may be a category. It is a gap only in a file whose numbers have gaps that are spelled so.
    spelled = (cell for one in layout.values if categories for cell in one.cells[one.gaps].dropna().unique())
    markers = {"", *(str(one) for key, one in options.markers if key is None), *spelled}
    for column in categories:
        frame[frame.shape[1]] = pd.Categorical(column.cells.mask(column.cells.isin(markers)).to_numpy(object))
    columns = [*layout.values, *categories]
    return frame if columns[0].name is None else frame.set_axis([one.name for one in columns], axis=1), columns


def _limits(arguments: Namespace, file: files.File, column: Column | None) -> Any:
    def bound(given: Any) -> float | None:
        for key in (key for key, _ in given if key is not None):
            if file.layout is None or file.content.find(key) not in file.layout.values:
                raise ValueError(f"{key!r} has a bound, but is not among the columns to fill")
        found = {key and file.content.find(key): value for key, value in given}
        return found.get(column, found.get(None))

    low, high = bound(arguments.min or ()), bound(arguments.max or ())
    if low is not None and high is not None and low > high:
        raise ValueError(f"--min {low:g} is above --max {high:g}" + f" for {column}" * (column is not None))
    markers = file.content.markers_in(column) if column else [marker for _, marker in file.options.number_markers]
    return completion.Limits(low, high, arguments.round, arguments.bounds, tuple(markers))


def _dense(content: np.ndarray | files.Coordinates) -> np.ndarray:
    if isinstance(content, np.ndarray):
        return content
    if content.shape is None:
        raise ValueError("it lists entries with no shape, so it has no gaps to fill; use complete and predict")
    require_memory(96.0 * (cells := math.prod(content.shape)), f"a dense {size(content.shape)} array")
    positions = np.ravel_multi_index(content.ids, content.shape)
    sums, counts = (np.bincount(positions, weights, cells) for weights in (content.values, None))
    return (sums / np.where(counts, counts, np.nan)).reshape(content.shape)
