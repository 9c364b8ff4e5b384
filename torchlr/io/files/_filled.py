"""A file with its gaps filled and all else as it was: in its own format exactly, and in another as nearly as it can."""

import contextlib
import io
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data.tables import Column, Layout, Table, is_identifier
from ._arrow import FEATHER, PARQUET, arrow_bytes, fill_arrow
from ._cells import DeferredColumn, TextColumn, with_text
from ._excel import BREAK, EXCEL, fill_sheet
from ._fills import Fill, cast_fills
from ._formulas import Escaper, computes, is_live
from ._json_lines import JSON_LINES, fill_json_lines
from ._load import NPZ, TEXT, File
from ._numbers import NOT_AN_INTEGER, integer_ids
from ._output import SEPARATORS, ending, format_for, holds_array, write_bytes
from ._splice import fill_text, with_separator
from ._text import TextTable
from ._write import write_array, write_frame


def write_filled(
    file: File, layout: Layout, fills: Sequence[Fill], path: str | None, escape: bool | None = None
) -> None:
    table, target = layout.table, format_for(path)
    if isinstance(table, TextTable) and target == TEXT:
        _write_text(file, table, fills, path, escape)
    elif isinstance(table, TextTable) and file.format == target == EXCEL:
        write_bytes(fill_sheet(file.origin, table, fills), path)
    elif file.format == JSON_LINES and (target == JSON_LINES or not ending(path)):
        write_bytes(fill_json_lines(file.origin, fills), path)
    elif {file.format, target} <= {PARQUET, FEATHER} and table.frame is not None and _is_whole_frame(file, table.frame):
        write_bytes(arrow_bytes(fill_arrow(file.origin, fills), target), path)
    elif holds_array(path):
        _write_numbers(file, layout, fills, path)
    else:
        by_column, columns = {fill.column: fill for fill in fills}, table.all_columns
        cells = [
            _with_fill(_typed(file, table, column, column in layout.values), by_column.get(column))
            for column in columns
        ]
        frame = pd.concat(cells, axis=1).set_axis(
            [one.key if one.name is None else one.name for one in columns], axis=1
        )
        named = columns[0].name is not None and not _is_bare_array(file)
        frame = frame if table.index is None else frame.set_axis(table.index)
        write_frame(frame, path, header=named, index=table.index is not None, escape=escape)


def write_filled_array(file: File, array: np.ndarray, cells: Any, values: np.ndarray, path: str | None) -> None:
    """Write `array` with `values` at these `cells`, in its own dtype if that can hold them."""
    values = cast_fills(values, array.dtype, bool((values == np.rint(values)).all()))
    filled = array.astype(values.dtype)
    filled[cells] = values
    _write_among_others(file, filled, path)


def _write_among_others(file: File, array: np.ndarray, path: str | None) -> None:
    if file.format == format_for(path) == NPZ and file.key is not None:
        write_array(array, path, dict(np.load(io.BytesIO(file.origin[1].read()))), file.key)
    else:
        write_array(array, path)


def _is_bare_array(file: File) -> bool:
    return isinstance(file.origin, tuple) and file.origin[0].dtype.names is None


def _is_whole_frame(file: File, frame: pd.DataFrame) -> bool:
    """False if the frame's columns are not the file's, because its index was taken for two columns of ids."""
    index = (file.origin.schema.pandas_metadata or {}).get("index_columns", ())
    return frame.shape[1] == sum(name not in index for name in file.origin.column_names)


def _write_numbers(file: File, layout: Layout, fills: Sequence[Fill], path: str | None) -> None:
    """An array that was read as a table stays that array. Of any other table, only the fitted columns fit in one."""
    if not isinstance(file.origin, tuple):
        matrix, places = layout.matrix.copy(), {column: place for place, column in enumerate(layout.values)}
        for fill in fills:
            matrix[fill.rows, places[fill.column]] = fill.values
        write_array(matrix, path)
        return
    array = file.origin[0]
    dtypes = {name: array.dtype[name] for name in array.dtype.names or ()}
    if dtypes:
        dtypes |= {fill.column.name: fill.as_dtype(dtypes[fill.column.name]).dtype for fill in fills}
        filled = array.astype(list(dtypes.items()))
    else:
        filled = array.astype(array.dtype if array.dtype.kind == "f" or all(fill.whole for fill in fills) else float)
    for fill in fills:
        cells = filled[fill.column.name] if dtypes else filled[:, fill.column.position]
        cells[fill.rows] = fill.as_dtype(cells.dtype)
    _write_among_others(file, filled, path)


def _write_text(file: File, table: TextTable, fills: Sequence[Fill], path: str | None, escape: bool | None) -> None:
    # What stood in a text file was as live there, so only formulas in earnest are worth changing it for.
    escaper = Escaper.of(escape, computes if file.format == TEXT and escape is None else is_live)
    text, old = fill_text(table, fills, escaper), table.dialect.separator
    # Where the decimal mark is a comma, a .csv file has semicolons.
    new = old if (ending(path), old) == (".csv", ";") else SEPARATORS.get(ending(path), old)
    if new != old or file.format != TEXT:
        text = with_separator(text.replace(BREAK, "\n") if file.format == EXCEL else text, old, new)
    write_bytes(text.encode(table.text.encoding), path)
    escaper.notify()


def _typed(file: File, table: Table, column: Column, is_fitted: bool) -> pd.Series:
    """A column in the dtype that it had, or, from text, in the one that loses nothing."""
    if not isinstance(table, TextTable):
        assert table.frame is not None
        return table.frame.iloc[:, column.position].reset_index(drop=True)
    if file.format == EXCEL and not column.is_numeric:
        cells = [file.origin.rows[line - 1][column.position] for line in table.lines.tolist()]
        return pd.Series(cells, dtype=object)
    if isinstance(column, DeferredColumn) and column.is_exact:
        return pd.Series(column.cells, dtype=np.int64)
    if isinstance(column, DeferredColumn) and column.is_parsed and not (np.abs(column.cells) >= 2**53).any():
        is_whole = not NOT_AN_INTEGER.search("\n".join(column.examples)) and not np.nansum(column.cells % 1)
        return pd.Series(column.cells).astype("Int64" if is_whole else float)
    text = with_text(column)
    assert isinstance(text, TextColumn)
    if text.is_numeric and not NOT_AN_INTEGER.search(text.joined) and integer_ids(text.filled) is not None:
        integers = np.where(np.isin(text.distinct, text.filled), text.distinct, "0").astype(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers[text.codes], text.gaps.copy()))
    if is_fitted or (text.is_numeric and not is_identifier(text)):
        with contextlib.suppress(ValueError):
            return pd.Series(text.numbers(table.decimal or "."))
    return pd.Series(text.cells, dtype=object).mask(text.is_blank, None)


def _with_fill(series: pd.Series, fill: Fill | None) -> pd.Series:
    if fill is not None:
        values: Any
        if series.dtype.kind == "O":
            series, values = series.astype(object), fill.as_objects()
        else:
            values = fill.as_dtype(getattr(series.dtype, "numpy_dtype", series.dtype))
            series = series.astype(series.dtype if values.dtype.kind == series.dtype.kind else float)
        series = series.copy()
        series.iloc[fill.rows] = values
    # Nullable integers are only needed where gaps remain.
    return series.astype(np.int64) if series.dtype == "Int64" and not series.hasnans else series
