"""The work of `torchlr impute`: find the gaps, fill them, write the result and report on it."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from .._memory import require_memory
from ..data.tables import AmbiguousTable, Layout, Panel, Table, is_identifier, named_ids
from ..io import files
from ._estimates import Filled, fill_entries, fill_matrix, fill_tensor
from ._fitting import reading_options
from ._messages import note, size
from ._rules import Rules, rules_for

_COLUMNS_SHOWN = 12
# So few values say nothing of how much a column varies, and hence of its fills' errors.
_FEW = 3


def impute(arguments: Namespace) -> int:
    files.check_output(arguments.output, arguments.file)
    if arguments.std is not None:
        files.check_output(arguments.std, arguments.file)
        if Path(arguments.std).resolve() == Path(arguments.output or "-").resolve():
            raise ValueError("--std needs a file of its own")
    options = reading_options(arguments)
    with files.about(arguments.file):
        file = files.load(arguments.file, options)
    if isinstance(file.content, Table):
        _impute_table(arguments, file, file.content, options)
    else:
        _impute_array(arguments, file, file.content, options)
    return 0


def _impute_table(arguments: Namespace, file: files.File, table: Table, options: files.Options) -> None:
    with files.about(arguments.file):
        layout = _layout(table, options, files.names_tensor(arguments.file) or len(arguments.rank or ()) > 2)
        matrix, table = layout.matrix, layout.table
        _require_values(matrix)
        ids = [files.column_ids(one, None) if layout.is_tensor else one.ids() for one in layout.ids * layout.is_long]
        rules = [rules_for(arguments, table.markers_in(column), table, column) for column in layout.values]
        for key, _ in (*(arguments.min or ()), *(arguments.max or ())):
            if key is not None and table.find(key) not in layout.values:
                raise ValueError(f"{table.find(key)} has a bound, but is not among the columns to fill")
    note(arguments, files.describe(arguments.file, file, layout))
    files.warn_of_markers(layout, options)
    gaps, names = np.isnan(matrix), [str(column.key) for column in layout.values]
    _warn_of_empty(gaps, names)
    left = [one for one in table.columns if one not in layout.values and one.is_numeric and one.gaps.any()]
    if left and options.columns is None:
        why = "they look like ids" if all(map(is_identifier, left)) else "they are not among the values"
        warnings.warn(
            f"the gaps in {', '.join(map(str, left))} stay, since {why}; list the columns to fill in `columns`",
            stacklevel=2,
        )

    if layout.is_long and gaps.any():
        values, deviations, whole = fill_entries(arguments, ids, matrix[:, 0], rules[0])
        filled = Filled(values[:, None], deviations[:, None], whole)
    else:
        filled = _fill_wide(arguments, layout, rules, np.array(names, object))
    changed = gaps & ~np.isnan(filled.values)
    fills = [
        files.Fill(column, rows, filled.values[rows, place], bool(filled.whole[place]))
        for place, column in enumerate(layout.values)
        if len(rows := np.flatnonzero(changed[:, place]))
    ]
    files.write_filled(file, layout, fills, arguments.output, arguments.escape)
    if arguments.std is not None:
        _write_deviations(arguments, layout, filled.deviations)
    note(arguments, _report(matrix, filled, names))


def _fill_wide(arguments: Namespace, layout: Layout, rules: Sequence[Rules], names: np.ndarray) -> Filled:
    is_named = isinstance(layout.values[-1].name, str)
    if arguments.order == "none" or (panel := Panel.of(layout)) is None:
        return fill_matrix(arguments, layout.matrix, rules, is_named, (layout.row_times().ids, names))
    note(arguments, f"panel       {panel}")
    rows = panel.times.argsort()  # Numbers count as times only if they rise.
    values, deviations, whole = fill_matrix(arguments, layout.matrix[rows], rules, is_named, (panel.times[rows], names))
    back = rows.argsort()
    return Filled(values[back], deviations[back], whole)


def _impute_array(
    arguments: Namespace, file: files.File, content: np.ndarray | files.Coordinates, options: files.Options
) -> None:
    with files.about(arguments.file):
        array = _dense(files.without_gaps(content, options))
        if array.ndim < 2:
            raise ValueError("its array has one dimension, and a matrix has 2")
        _require_values(array)
    if array.ndim > 2 and not all(map(files.holds_array, [arguments.output, *filter(None, [arguments.std])])):
        raise ValueError("a tensor needs -o with a name that ends in .npy or .npz")
    rules, gaps = rules_for(arguments, [marker for _, marker in options.number_markers]), np.isnan(array)
    note(arguments, files.describe(arguments.file, file, None))
    if options.missing is None:
        files.warn_of_marker(array)
    if array.ndim == 2:
        _warn_of_empty(gaps, list(map(str, range(array.shape[1]))))
        filled = fill_matrix(arguments, array, [rules] * array.shape[1], named=False)
    else:
        filled = fill_tensor(arguments, array, rules) if gaps.any() else Filled(array, np.zeros(array.shape), gaps)
    changed, original = gaps & ~np.isnan(filled.values), content if isinstance(content, np.ndarray) else array
    files.write_filled_array(file, original, changed, filled.values[changed], arguments.output)
    if arguments.std is not None:
        files.write_array(filled.deviations, arguments.std)
    note(arguments, _report(array.reshape(-1, 1), Filled(*(part.reshape(-1, 1) for part in filled)), ["all"]))


def _layout(table: Table, options: files.Options, is_tensor: bool) -> Layout:
    """A table is long if that is stated, or if its gaps are among its values. Any other is imputed as wide."""
    if options.layout == "long" or (is_tensor and options.layout is None):
        layout = files.layout_of(table, files.for_tensor(options, table) if is_tensor else options)
        assert layout is not None
        return layout
    try:
        roles = table.roles(options.layout or ("wide" if options.columns else None))
    except AmbiguousTable:
        roles = None
    if roles and roles[0].repeats and roles[1].repeats:
        layout = Layout.long(table, roles)
        others = [column for column in layout.others if column.is_numeric and not is_identifier(column)]
        is_named = all(named_ids(layout.ids)) and np.isnan(layout.matrix).any()
        gappy = any(column.gaps.any() for column in layout.ids if column.is_numeric)
        elsewhere = (np.isnan(table.matrix([one])) if table.markers else one.gaps for one in others)
        if not gappy and (is_named or not any(gaps.any() for gaps in elsewhere)):
            return layout
    return files.wide_layout(table, options)


def _require_values(array: np.ndarray) -> None:
    if np.isnan(array).all():
        raise ValueError("there are no observations")


def _warn_of_empty(gaps: np.ndarray, names: Sequence[str]) -> None:
    counts = (~gaps).sum(0)
    for chosen, message in (
        (counts == 0, "columns with no value at all stay empty"),
        ((counts > 0) & (counts < _FEW) & gaps.any(0), f"columns with fewer than {_FEW} values get guesses"),
    ):
        if found := [names[place] for place in np.flatnonzero(chosen).tolist()]:
            listed = ", ".join(found[:_COLUMNS_SHOWN]) + ", ..." * (len(found) > _COLUMNS_SHOWN)
            warnings.warn(f"{message}: {listed}", stacklevel=2)
    if gaps.shape[1] > 1 and (rows := int(gaps.all(1).sum())):
        warnings.warn(f"rows with no value at all get guesses: {rows} of {len(gaps)}", stacklevel=2)


def _write_deviations(arguments: Namespace, layout: Layout, deviations: np.ndarray) -> None:
    """Beside the ids or labels, and zero for observed cells."""
    columns, index = [*layout.ids, *layout.values], layout.table.index
    frame = pd.DataFrame(dict(enumerate([*(column.cells for column in layout.ids), *deviations.T])), index)
    frame = frame.set_axis([column.position if column.name is None else column.name for column in columns], axis=1)
    if files.holds_array(arguments.std):
        files.write_array(deviations, arguments.std)
    else:
        named = columns[0].name is not None
        files.write_frame(frame, arguments.std, header=named, index=index is not None, escape=arguments.escape)


def _report(matrix: np.ndarray, filled: Filled, names: Sequence[str]) -> str:
    """The expected error is the root mean square of the fills' deviations."""
    changed = np.isnan(matrix) & ~np.isnan(filled.values)
    places = np.flatnonzero(changed.any(0))
    shown = np.sort(places[np.argsort(-changed.sum(0)[places], kind="stable")[:_COLUMNS_SHOWN]])
    rows = [("column", "filled", "from", "to", "expected error", "column's deviation")]
    for place in shown:
        fills, deviations = filled.values[changed[:, place], place], filled.deviations[changed[:, place], place]
        errors = f"{np.sqrt(np.mean(deviations**2)):.3g}", f"{np.nanstd(matrix[:, place], dtype=float):.3g}"
        errors = errors if np.count_nonzero(~np.isnan(matrix[:, place])) >= _FEW else ("unknown", "")
        rows.append((names[place][:40], str(len(fills)), f"{fills.min():.6g}", f"{fills.max():.6g}", *errors))
    more = f"\nand {len(places) - len(shown)} columns with fewer gaps" * (len(places) > len(shown))
    return f"filled {changed.sum()} of {changed.size} cells" + f"\n{files.aligned(rows)}{more}" * bool(len(places))


def _dense(content: np.ndarray | files.Coordinates) -> np.ndarray:
    if isinstance(content, np.ndarray):
        return content
    if content.shape is None:
        raise ValueError("it lists entries with no shape, so it has no gaps to fill; use complete and predict")
    require_memory(96.0 * np.prod(content.shape, dtype=float), f"a dense {size(content.shape)} array")
    positions = np.ravel_multi_index(content.ids, content.shape)
    sums, counts = (np.bincount(positions, weights, np.prod(content.shape)) for weights in (content.values, None))
    return (sums / np.where(counts, counts, np.nan)).reshape(content.shape)
