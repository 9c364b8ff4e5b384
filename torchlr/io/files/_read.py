"""`read_observations`: the known entries of a matrix, from a file."""

import os
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...data import Observations, from_array
from ...data.tables import Column, Table
from ._arrays import Coordinates
from ._load import Content, about, load
from ._options import Options
from ._text import TextTable


def read_observations(
    path: str | os.PathLike[str],
    *,
    layout: str | None = None,
    columns: Sequence[str | int] | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    header: bool | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    key: str | None = None,
) -> Observations:
    """Read a text table, Parquet, Matrix Market, ARFF, `.npy`, `.npz` or `.mat` file, compressed or not.

    Whatever is not stated is found from the file. An ambiguous or broken file raises `ValueError`, with the
    cause and the line. Ids that are all plain integers become integers, and any others stay text.

    Args:
        layout: `"long"` for one entry to a line, or `"wide"` for the matrix itself.
        columns: by name or by position from 0, a long table's row ids, column ids and values; or, with
            `layout="wide"`, the columns to keep.
        missing: a number or text that marks a gap, or several, besides empty cells, `NA`, `NaN` and the like.
        header: whether the table's first line names its columns.
        separator: what stands between cells; `" "` is any run of blanks.
        decimal: `"."` or `","`.
        encoding: of a text file that is not UTF-8 and has no byte-order mark.
        key: which array of an `.npz` or `.mat` file, or which file of a zip archive.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, got {type(path).__name__}")
    options = Options(layout, columns, missing, header, separator, decimal, encoding, key)
    with about(path):
        return observations_of(load(path, options), options)


def observations_of(content: Content, options: Options) -> Observations:
    if isinstance(content, Table):
        observations = _from_table(content, options)
    else:
        known = without_gaps(content, options)
        if (order := known.ndim if isinstance(known, np.ndarray) else len(known.ids)) != 2:
            advice = "; a tensor is for complete_tensor" * (order > 2)
            raise ValueError(f"its array has {order} dimension{'s' * (order != 1)}, and a matrix has 2{advice}")
        if isinstance(known, np.ndarray):
            observations = from_array(known)
        else:
            shape: Any = known.shape
            observations = Observations(known.ids[0], known.ids[1], known.values, shape, known.weights)
    if options.missing is None and not isinstance(content, Coordinates):
        warn_of_marker(observations.values.numpy())
    return observations


def _from_table(table: Table, options: Options) -> Observations:
    if roles := table.roles(options.layout, options.columns):
        if len(roles) != 3:
            raise ValueError(
                f"`columns` must name the row ids, column ids and values, but names {len(roles)} columns; "
                "to choose among a wide table's columns, set `layout` to 'wide'"
            )
        return table.long(roles)
    table, labels, chosen = wide_parts(table, options)
    others = [column for column in table.columns if column not in {*labels, *chosen}]
    if others and options.columns is None:
        warnings.warn(f"left out, as not numeric: {', '.join(map(str, others))}", stacklevel=2)
    return table.wide(labels, chosen)


def wide_parts(table: Table, options: Options) -> tuple[Table, list[Column], list[Column]]:
    """A wide table, its columns of labels, and its columns of numbers."""
    labels, chosen = table.split(options.columns)
    if not labels and isinstance(table, TextTable) and table.with_empty_rows:
        # Without labels a row is known by its position, which dropping a row of gaps would shift.
        table = table.with_empty_rows()
        chosen = [column for column in table.columns if column.position in {one.position for one in chosen}]
    return table, labels, chosen


def without_gaps(content: np.ndarray | Coordinates, options: Options) -> np.ndarray | Coordinates:
    """An array with NaN for the stated markers, or coordinates without those entries."""
    values = content if isinstance(content, np.ndarray) else content.values
    if values.dtype.kind not in "biuf":
        raise ValueError(f"it holds {values.dtype.name} values, and only real numbers can be completed")
    gaps = np.isnan(values) | np.isin(values, np.array(options.number_markers, _floats(values)))
    if (infinite := np.isinf(values) & ~gaps).any():
        place = np.argwhere(infinite)[0]
        place = place if isinstance(content, np.ndarray) else np.array([ids[place[0]] for ids in content.ids])
        raise ValueError(
            f"it holds an infinite value at {tuple(place.tolist())}, counting from 0; "
            f"if that marks a gap, set `missing` to {values[infinite][0]}"
        )
    if not gaps.any():
        return content
    return np.where(gaps, np.nan, content) if isinstance(content, np.ndarray) else content.take(~gaps)


def _floats(values: np.ndarray) -> np.dtype:
    """The precision in which a marker such as −99.9 was stored."""
    return values.dtype if values.dtype.kind == "f" else np.dtype(np.float64)


def warn_of_marker(values: np.ndarray) -> None:
    """Instruments write −200 or −9999 for a gap, which would ruin a fit if it passed for a measurement."""
    lowest = np.nanmin(values)
    count = np.count_nonzero(values == lowest)
    if not re.fullmatch(r"-(9{2,}(\.9+)?|[1-9]0{2,})", f"{lowest:g}") or count < max(3, values.size / 200):
        return
    if (above := values[values > lowest]).size and above.min() > lowest / 4:
        warnings.warn(
            f"{lowest:g} occurs {count} times, far below all other values; "
            f"if it marks a gap, set `missing` to {lowest:g}",
            stacklevel=2,
        )
