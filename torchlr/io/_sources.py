"""Every form that a matrix's data may take, as `Observations`. The readers need pandas, so they load at first use."""

import os
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ..data import Observations, as_ids, from_array, is_array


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
    from .files import Options, opened

    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    options = Options(layout, columns, missing, header, separator, decimal, encoding, key, skip, ignore, header_lines)
    with opened(path, options) as file:
        return file.with_roles().observations()


def as_observations(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """From triples, an array, a DataFrame or a file. `make` is `Observations.shard` if there may be no entries."""
    return _converted(data, make, is_log=False)[0]


def as_choices(data: Any, make: Callable[..., Observations] = Observations) -> tuple[Observations, bool]:
    """As `as_observations`, and whether the data was bare pairs of ids, which get the value 1."""
    if isinstance(data, tuple) and len(data) == 2:
        return make(rows := as_ids(data[0], "rows"), data[1], np.ones(rows.shape, np.float32)), True
    return _converted(data, make, is_log=True)


def _converted(data: Any, make: Callable[..., Observations], is_log: bool) -> tuple[Observations, bool]:
    if isinstance(data, tuple) and len(data) != 3:
        raise ValueError(f"a tuple of data must be (rows, cols, values), got {len(data)} items")
    if isinstance(data, Observations | tuple):
        return data if isinstance(data, Observations) else make(*data), False
    if is_array(data):
        return from_array(data, make), False
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        from ..data.tables import from_frame

        return from_frame(data, make, is_log)
    from . import files

    if isinstance(data, str | os.PathLike):
        with files.opened(data) as file:
            return file.with_roles(is_log=is_log).observations(is_log), bool(file.layout and not file.layout.values)
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        return _converted(files.as_frame(data), make, is_log)
    tables = "a pandas, polars or Arrow table" + " (call its collect() first)" * hasattr(data, "collect")
    forms = f"Observations, a (rows, cols, values) tuple, a sparse matrix, an array with NaN, {tables}, or a path"
    raise TypeError(f"data must be {forms}, got {type(data).__name__}")
