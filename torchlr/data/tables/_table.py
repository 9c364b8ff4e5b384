"""A table: its columns, which of them a name or a position means, and their numbers."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ._column import Column
from ._roles import long_roles


@dataclass
class Table:
    """Columns, with any row labels that came apart from them, and the `frame` that they came from.

    `markers` are the numbers that stand for a gap: everywhere, or in the column at a position.
    """

    columns: list[Column]
    index: pd.Index | None = None
    frame: pd.DataFrame | None = None
    markers: list[tuple[int | None, float]] = field(default_factory=list)
    ignored: list[Column] = field(default_factory=list)

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, place: Callable[[int], str] | None = None) -> "Table":
        if frame.index.nlevels == 2 and frame.shape[1] == 1:
            frame = frame.reset_index(allow_duplicates=True)  # As `stack` and `groupby` leave a long table.
        index = frame.index

        def labelled(row: int) -> str:
            return f"row {index[row : row + 1].tolist()[0]!r}"

        columns = [
            Column(name, position, _cells(series), place or labelled)
            for position, (name, series) in enumerate(frame.items())
        ]
        return cls(columns, None if index.name is None and counts_up(index) else index, frame)

    def find(self, key: Any) -> Column:
        """The column with this name or, failing that, at this position."""
        named = [column for column in self.columns if column.name == key]
        if len(named) > 1:
            raise ValueError(f"{len(named)} columns are named {key!r}; choose by position, from 0")
        # A command line gives text, whether it means a name, a number that is a name, or a position.
        if not named and isinstance(key, str) and key.isdecimal():
            return self.find(int(key))
        if not named and isinstance(key, numbers.Integral):
            named = [column for column in self.columns if column.position == key]
        if not named:
            known = [column.key for column in self.columns]
            raise ValueError(f"there is no column {key!r}; the columns are {_listed(known)}")
        return named[0]

    def find_all(self, keys: Sequence[Any]) -> list[Column]:
        chosen = [self.find(key) for key in keys]
        if len(set(chosen)) < len(chosen):
            raise ValueError(f"columns names one column twice: {list(keys)}")
        return chosen

    def ignore(self, keys: Sequence[Any]) -> None:
        """Give these columns no role."""
        self.ignored = self.find_all(keys)
        self.columns = [column for column in self.columns if column not in self.ignored]

    @property
    def all_columns(self) -> list[Column]:
        return sorted([*self.columns, *self.ignored], key=lambda column: column.position)

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.columns[0].size if self.columns else 0

    def roles(self, layout: str | None = None, keys: Sequence[Any] | None = None) -> list[Column] | None:
        """The columns of ids and then the values if the table is long, and None if it is wide."""
        if not self.size:
            raise ValueError("there are no observations: the table is empty")
        if layout == "wide":
            return None
        return self._guess_roles(layout == "long") if keys is None else self.find_all(keys)

    def _guess_roles(self, known_long: bool) -> list[Column] | None:
        # Filtering or shuffling a long frame leaves integers in its index, but no name.
        labelled = self.index is not None and (self.index.name is not None or self.index.dtype.kind != "i")
        return long_roles(self.columns, known_long=known_long, labelled=labelled)

    def _parse(self, columns: Sequence[Column]) -> list[np.ndarray]:
        return [column.numbers() for column in columns]

    def markers_in(self, column: Column) -> list[float]:
        return [marker for position, marker in self.markers if position in (None, column.position)]

    def matrix(self, columns: Sequence[Column]) -> np.ndarray:
        """These columns' numbers side by side, with NaN in the gaps. It may share their memory."""
        parsed = self._parse(columns)
        for place, (column, cells) in enumerate(zip(columns, parsed, strict=True)):
            if markers := self.markers_in(column):
                parsed[place] = np.where(np.isin(cells, np.array(markers, cells.dtype)), np.nan, cells)
        matrix = np.stack(parsed).T if len(parsed) > 1 else parsed[0][:, None]
        if (infinite := np.isinf(matrix)).any():
            row, place = map(int, np.argwhere(infinite)[0])
            raise ValueError(f"{columns[place].place(row)}: {columns[place]} holds an infinite value")
        return matrix


def _cells(series: pd.Series) -> np.ndarray:
    # Nullable integers with a gap would become floats, which round large ids.
    return series.to_numpy(object if series.hasnans and series.dtype.kind in "iub" else None)


def counts_up(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def _listed(items: Sequence[Any]) -> str:
    return ", ".join(map(repr, items[:12])) + (", ..." if len(items) > 12 else "")
