"""`read_observations`: the known entries of a matrix, from a file."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ...data import Observations, from_array
from ...data.tables import Layout, Table
from ._arrays import Coordinates
from ._load import Content, File, about, load
from ._markers import warn_of_marker, without_gaps
from ._options import Options
from ._text import TextTable


def read_observations(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    columns: Sequence[str | int] | None = None,
    missing: float | str | Sequence[float | str] | Mapping[Any, Any] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    key: str | None = None,
    skip: int | None = None,
    ignore: Sequence[str | int] | None = None,
    header_lines: int | None = None,
) -> Observations:
    """Read a text table, Excel, Parquet, Feather, JSON Lines, Matrix Market, ARFF, NumPy or MATLAB file.

    Whatever is not stated is found from the file. An ambiguous or broken file raises `ValueError`, with the
    cause and the line. Ids that are all plain integers become integers, and any others stay text.

    Args:
        layout: `"long"` for one entry to a line, or `"wide"` for the matrix itself.
        columns: by name or by position from 0, a long table's row ids, column ids and values; or, with
            `layout="wide"`, the columns to keep.
        missing: a number or text that marks a gap, or several, besides empty cells, `NA`, `NaN` and the like.
            A dict gives the numbers for single columns.
        header: whether the table's first line names its columns.
        separator: what stands between cells; `" "` is any run of blanks.
        decimal: `"."` or `","`.
        encoding: of a text file that is not UTF-8 and has no byte-order mark.
        key: which sheet of a workbook, array of an `.npz` or `.mat` file, or file of a zip archive.
        skip: how many lines stand above the table and its header.
        ignore: columns to give no role, by name or by position.
        header_lines: how many lines the header takes.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    options = Options(layout, columns, missing, header, separator, decimal, encoding, key, skip, ignore, header_lines)
    with about(path):
        file, found = load_layout(path, options)
        return observations_of(file.content, found, options)


def read_choices(path: str | os.PathLike[str], options: Options) -> tuple[File, Layout | None]:
    """As `load_layout`, for a file that may hold bare pairs."""
    content = (file := load(path, options)).content
    pairs = Layout.pairs(content, options.layout, options.columns) if isinstance(content, Table) else None
    return file, pairs or layout_of(content, options)


def layout_of(content: Content, options: Options) -> Layout | None:
    """The roles of a table's columns, or None if the content is no table."""
    if not isinstance(content, Table):
        return None
    if not (roles := content.roles(options.layout, options.columns)):
        return wide_layout(content, options)
    if len(roles) < 3:
        raise ValueError(
            f"`columns` must name the row ids, column ids and values, but names {len(roles)} columns; "
            "to choose among a wide table's columns, set `layout` to 'wide'"
        )
    return Layout.long(content, roles)


def wide_layout(table: Table, options: Options) -> Layout:
    table.roles("wide")  # An empty table is refused.
    layout = Layout.wide(table, options.columns)
    # Without labels a row is known by its position, which dropping a row of gaps would shift.
    if not layout.ids and isinstance(table, TextTable) and (fuller := table.with_empty_rows()) is not table:
        positions = {column.position for column in layout.values}
        return Layout(fuller, [], [column for column in fuller.columns if column.position in positions], False)
    return layout


def for_tensor(options: Options, content: Content) -> Options:
    """The options for a table that is known to list a tensor, in all its columns unless some are named."""
    if not isinstance(content, Table) or options.columns is not None or options.layout == "wide":
        return options
    return dataclasses.replace(options, columns=[column.position for column in content.columns])


def load_layout(path: str | os.PathLike[str], options: Options, *, tensor: bool = False) -> tuple[File, Layout | None]:
    """A file and the roles of its columns. `tensor` says that a table lists one, as the ending `.tns` does."""
    file = load(path, options)
    return file, layout_of(file.content, for_tensor(options, file.content) if tensor or names_tensor(path) else options)


def names_tensor(path: str | os.PathLike[str]) -> bool:
    return ".tns" in Path(os.fspath(path).lower()).suffixes


def observations_of(content: Content, layout: Layout | None, options: Options) -> Observations:
    if layout is not None:
        return _from_table(layout, options)
    assert not isinstance(content, Table)
    known = without_gaps(content, options)
    if (order := known.ndim if isinstance(known, np.ndarray) else len(known.ids)) != 2:
        advice = "; a tensor is for complete_tensor" * (order > 2)
        raise ValueError(f"its array has {order} dimension{'s' * (order != 1)}, and a matrix has 2{advice}")
    if isinstance(known, Coordinates):
        shape: Any = known.shape
        return Observations(known.ids[0], known.ids[1], known.values, shape, known.weights)
    if options.missing is None:
        warn_of_marker(known)
    return from_array(known)


def warn_of_markers(layout: Layout, options: Options) -> None:
    if options.missing is None and layout.values:
        warn_of_marker(layout.matrix, layout.values)


def _from_table(layout: Layout, options: Options) -> Observations:
    if layout.is_tensor:
        raise ValueError(
            f"it lists a tensor, with {len(layout.ids)} indices on each line, which is for complete_tensor or "
            "`torchlr complete`. For a matrix set `columns` to its row ids, column ids and values, "
            "or set `layout` to 'wide'"
        )
    if not layout.is_long and options.columns is None:
        layout.warn_of_others()
    observations = layout.observations()
    warn_of_markers(layout, options)
    return observations
