"""One column of a table, from a DataFrame or a file: what it holds, as ids or as numbers."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd
from torch import Tensor

from .._labels import Labels, as_ids

Kind = Literal["empty", "whole", "real", "text", "time"]

# Unix times from 1990 to 2049, in seconds; files also hold them in smaller units.
_EPOCH_RANGE = 6.3e8, 2.5e9


def spread(cells: np.ndarray, count: int = 500) -> np.ndarray:
    """About `count` cells from all over a column: enough to tell what it holds."""
    return cells[:: max(1, len(cells) // count)]


def number_kind(numbers: np.ndarray) -> Kind:
    # A mistyped id must not make a column of ids look like one of measurements.
    return "whole" if np.mean(numbers == np.rint(numbers)) >= 0.95 else "real"


class Column:
    """Cells under a `name` (None without a header). `place` words a row's position for messages."""

    def __init__(self, name: Any, position: int, cells: np.ndarray, place: Callable[[int], str]) -> None:
        self.name, self.position, self._cells, self.place = name, position, cells, place

    def __str__(self) -> str:
        return f"column {self.key!r}"

    @property
    def key(self) -> Any:
        """What a user calls it: its name, or else its position."""
        return self.position if self.name in (None, "") else self.name

    @property
    def cells(self) -> np.ndarray:
        return self._cells

    @property
    def size(self) -> int:
        return len(self._cells)

    @cached_property
    def gaps(self) -> np.ndarray:
        return pd.isna(self.cells)

    @property
    def is_blank(self) -> np.ndarray:
        """Where there is no id. A file's `NA` is a gap among numbers, but a fair id."""
        return self.gaps

    @cached_property
    def codes(self) -> np.ndarray:
        """Small integers that are equal where the cells are."""
        try:
            return pd.factorize(self.cells, use_na_sentinel=False)[0]
        except TypeError:  # Cells may be lists or records.
            return pd.factorize(np.fromiter(map(repr, self.cells), object))[0]

    @cached_property
    def sample(self) -> np.ndarray:
        """Some of the column's numbers; none if it is not a column of numbers."""
        known = spread(self.cells[~self.gaps])
        numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean")
        return known.astype(np.float64) if pd.api.types.infer_dtype(known) in numeric else np.empty(0)

    @cached_property
    def kind(self) -> Kind:
        if len(self.sample):
            return number_kind(self.sample)
        if self.gaps.all():
            return "empty"
        return "time" if self._holds_times(spread(self.cells[~self.gaps])) else "text"

    def _holds_times(self, cells: np.ndarray) -> bool:
        return pd.api.types.infer_dtype(cells).startswith(("date", "time", "period"))

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("whole", "real")

    @property
    def is_timestamp(self) -> bool:
        if not self.is_numeric:
            return self.kind == "time"
        (low, high), smallest, largest = _EPOCH_RANGE, self.sample.min(), self.sample.max()
        return any(low * unit < smallest and largest < high * unit for unit in (1, 1e3, 1e6, 1e9))

    @property
    def is_code(self) -> bool:
        """Whether its whole numbers are ids by their very look: all as long, and too long to be measurements."""
        low, high = self.sample.min(), self.sample.max()
        is_isbn = low >= 978e10 and high < 980e10
        return bool(is_isbn or (low >= 1e15 and high < 10 * low and self._holds_integers))

    @property
    def _holds_integers(self) -> bool:
        return pd.api.types.infer_dtype(spread(self.cells[~self.gaps])) == "integer"

    @property
    def could_be_index(self) -> bool:
        """Whether it looks like the index of the table that a file was saved from. A DataFrame still has its own."""
        return False

    @property
    def repeats(self) -> bool:
        return bool(int(self.codes.max()) + 1 < self.size)

    def require_ids(self) -> None:
        if (blank := self.is_blank).any():
            raise ValueError(f"{self.place(int(blank.argmax()))}: the id in {self} is missing")

    def ids(self) -> np.ndarray:
        self.require_ids()
        return as_ids(self.cells, str(self))

    def labelled(self, which: np.ndarray | slice) -> tuple[Labels, Tensor]:
        """The labels that occur on these lines, and each line's position among them."""
        return Labels.factorize(self.ids()[which], str(self))

    def numbers(self) -> np.ndarray:
        """The cells as floats, with NaN in the gaps."""
        if self.cells.dtype.kind == "f":
            return self.cells
        known = self.cells[~self.gaps]
        stray = [isinstance(cell, str | complex) for cell in known] if known.dtype.kind in "Oc" else []
        if any(stray) or self.kind in ("text", "time"):
            row = int(np.flatnonzero(~self.gaps)[np.argmax(stray) if stray else 0])
            raise TypeError(f"{self.place(row)}: {self} holds {self.cells[row]!r}, which is not a real number")
        numbers = np.full(len(self.cells), np.nan)
        numbers[~self.gaps] = known
        return numbers
