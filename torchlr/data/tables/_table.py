"""Tables as `Observations`: long ones list (row, column, value), and wide ones are the matrix."""

import itertools
import numbers
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._labels import Labels, as_ids
from .._matrices import from_array
from .._observations import Observations
from ._column import Column
from ._roles import AmbiguousTable, is_pivot, labels_rows, long_roles

Make = Callable[..., Observations]

_TOTALS = "total", "totals", "grand total", "sum"


@dataclass
class Table:
    """Columns, with any row labels that came apart from them, and the numbers that stand for a gap."""

    columns: list[Column]
    index: pd.Index | None = None
    markers: tuple[float, ...] = ()

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, markers: tuple[float, ...] = ()) -> "Table":
        if frame.index.nlevels == 2 and frame.shape[1] == 1:
            frame = frame.reset_index(allow_duplicates=True)  # As `stack` and `groupby` leave a long table.
        index = frame.index

        def place(row: int) -> str:
            return f"row {index[row : row + 1].tolist()[0]!r}"

        columns = [
            Column(name, position, _cells(series), place) for position, (name, series) in enumerate(frame.items())
        ]
        return cls(columns, None if index.name is None and _counts_up(index) else index, markers)

    def find(self, key: Any) -> Column:
        """The column with this name or, failing that, at this position."""
        named = [column for column in self.columns if column.name == key]
        if len(named) > 1:
            raise ValueError(f"{len(named)} columns are named {key!r}; choose by position, from 0")
        if not named and isinstance(key, numbers.Integral):
            named = [column for column in self.columns if column.position == key]
        if not named:
            known = [column.position if column.name is None else column.name for column in self.columns]
            raise ValueError(f"there is no column {key!r}; the columns are {_listed(known)}")
        return named[0]

    def roles(self, layout: str | None = None, keys: Sequence[Any] | None = None) -> list[Column] | None:
        """The columns of ids and then the values if the table is long, and None if it is wide."""
        if not self.columns or not len(self.columns[0].cells):
            raise ValueError("there are no observations: the table is empty")
        if layout == "wide":
            return None
        if keys is not None:
            chosen = [self.find(key) for key in keys]
            if len(set(chosen)) < len(chosen):
                raise ValueError(f"columns names one column twice: {list(keys)}")
            return chosen
        # Filtering or shuffling a long frame leaves integers in its index, but no name.
        labelled = self.index is not None and (self.index.name is not None or self.index.dtype.kind != "i")
        return long_roles(self.columns, known_long=layout == "long", labelled=labelled)

    def _parse(self, columns: Sequence[Column]) -> list[np.ndarray]:
        return [column.numbers() for column in columns]

    def matrix(self, columns: Sequence[Column]) -> np.ndarray:
        """These columns' numbers side by side, with NaN in the gaps."""
        matrix = np.stack(self._parse(columns), axis=1)
        for marker in self.markers:
            matrix[matrix == marker] = np.nan
        if (infinite := np.isinf(matrix)).any():
            row, position = map(int, np.argwhere(infinite)[0])
            raise ValueError(f"{columns[position].place(row)}: {columns[position]} holds an infinite value")
        return matrix

    def values(self, column: Column) -> tuple[np.ndarray, np.ndarray | slice]:
        """A long table's values, and which lines have one."""
        values = self.matrix([column])[:, 0]
        if not (absent := np.isnan(values)).any():
            return values, slice(None)
        if not (self.markers or absent.all()):
            warnings.warn(
                f"{absent.sum()} of {len(values)} entries have no value in {column} and are left out, "
                f"the first at {column.place(int(absent.argmax()))}",
                stacklevel=2,
            )
        return values[~absent], ~absent

    def long(self, roles: Sequence[Column], make: Make = Observations) -> Observations:
        rows, cols = roles[0].ids(), roles[1].ids()
        values, present = self.values(roles[2])
        return make(rows[present], cols[present], values)

    def split(self, keys: Sequence[Any] | None = None) -> tuple[list[Column], list[Column]]:
        """A wide table's leading columns that label its rows, and its columns of numbers."""
        chosen = None if keys is None else [self.find(key) for key in keys]
        first = self.columns[0]
        numbered = labels_rows(first) or (first.kind == "whole" and is_pivot(self.columns))
        numbered = numbered and len(self.columns) > 1 and self.index is None
        labels = [first] if numbered else list(itertools.takewhile(_is_words, self.columns))
        if chosen is None:
            chosen = [column for column in self.columns[len(labels) :] if not _is_words(column)]
        if not chosen:
            raise ValueError(f"no column holds real numbers: {first} begins with {first.cells[:1].tolist()[0]!r}")
        elsewhere = (column for column in self.columns if _is_words(column) and not column.repeats)
        labels = [column for column in labels or itertools.islice(elsewhere, 1) if column not in chosen]
        return labels if self.index is None else [], chosen

    def wide(self, labels: Sequence[Column], chosen: Sequence[Column], make: Make = Observations) -> Observations:
        names = pd.Index([column.name for column in chosen], tupleize_cols=False)
        if chosen[0].name is None:
            names = pd.RangeIndex(len(chosen))
        index = _row_labels(labels) if labels else self.index
        if index is not None and str(index[-1]).lower() in _TOTALS:
            warnings.warn(f"the last row, {index[-1]!r}, is taken as data like any other", stacklevel=2)
        observations = from_array(self.matrix(chosen), make)
        n, m = observations.shape
        return observations._labelled(_labels(index, n, "row"), _labels(names, m, "column"))


def _cells(series: pd.Series) -> np.ndarray:
    # Nullable integers with a gap would become floats, which round large ids.
    return series.to_numpy(object if series.hasnans and series.dtype.kind in "iub" else None)


def _is_words(column: Column) -> bool:
    return column.kind in ("text", "time")


def _counts_up(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _listed(items: Sequence[Any]) -> str:
    return ", ".join(map(repr, items[:12])) + (", ..." if len(items) > 12 else "")


def _row_labels(columns: Sequence[Column]) -> pd.Index | None:
    """The fewest leading columns that tell the rows apart, such as a date and a time, joined by spaces."""
    joined = None
    for column in columns:
        if column.is_blank.any():
            break
        ids = pd.Index(column.ids(), tupleize_cols=False)
        joined = ids if joined is None else joined.astype(str) + " " + ids.astype(str)
        if joined.is_unique:
            return joined
    row = int((column.is_blank if joined is None else joined.duplicated()).argmax())
    warnings.warn(
        f"rows are numbered from 0, since {columns[0]} cannot label them: "
        f"{column.place(row)} has {'no label' if joined is None else 'the label of an earlier row'}",
        stacklevel=2,
    )
    return None


def _labels(index: pd.Index | None, size: int, side: str) -> Labels:
    if index is None or _counts_up(index):
        return Labels(size)
    if not index.is_unique:
        advice = ", or number the rows with reset_index(drop=True)" if side == "row" else ""
        raise ValueError(
            f"the {side} label {index[index.duplicated()].tolist()[0]!r} is repeated; give each {side} its own{advice}"
        )
    return Labels(size, as_ids(index, f"the {side} labels"))


def from_frame(frame: pd.DataFrame, make: Make = Observations) -> Observations:
    if not len(frame):
        return make([], [], [])
    table = Table.from_frame(frame)
    try:
        # `pivot` names the axis of columns.
        roles = table.roles("wide" if frame.columns.name is not None and frame.shape[1] > 1 else None)
    except AmbiguousTable as error:
        raise ValueError(
            f"this DataFrame is ambiguous: {error}. Pass (frame[rows], frame[cols], frame[values]) "
            "for a long table, or frame.to_numpy() for a wide one"
        ) from None
    if roles:
        return table.long(roles, make)
    labels, chosen = table.split()
    if others := [column for column in table.columns if _is_words(column) and column not in labels]:
        raise TypeError(
            f"{others[0]} of this wide table is not numeric: drop it, or move it to the index with set_index"
        )
    return table.wide(labels, chosen, make)
