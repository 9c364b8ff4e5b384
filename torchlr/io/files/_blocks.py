"""One block of a text table's lines, through pandas' parser.

The parser pads short lines, and reads 007 as 7. Cheap counts show whether either can have happened in a block.
"""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from ._dialect import Dialect
from ._records import simplify, without_comments

# How a column may be read. Besides these, "S8", "S16" and so on keep its text in so many bytes, which is far quicker
# than making a string of each cell. Where a block does not fit `INTEGERS` or such a width, it is kept as text.
TEXT, INTEGERS, NUMBERS, UNREAD = "object", "integers", "numbers", "S1"
MOST_BYTES = 48


class Contradiction(Exception):
    """A column that was to be read as numbers holds something else."""


class Block(NamedTuple):
    """`length` lines of standard CSV, with their `columns` or else the `error` that the parser met.

    If it `is_plain`, each line is certain to be one record with all its cells and something in them.
    """

    text: str
    delimiter: str
    length: int
    columns: list[np.ndarray]
    is_plain: bool
    error: Exception | None = None


@dataclass(frozen=True)
class Parser:
    """`ways` say how to read each column. The other fields are for those that are read as numbers."""

    dialect: Dialect
    ways: Sequence[str]
    gaps: frozenset[str] = frozenset()
    decimal: str = "."
    long_numbers: bool = False

    def parse(self, lines: str, width: int = 0) -> Block:
        """Cells beyond the table's own are dropped if there are at most `width` in all, and are otherwise an error."""
        text, delimiter = simplify(without_comments(lines), self.dialect.separator)
        # A first line of the right width keeps pandas from taking extra cells for an index.
        content = (delimiter.join("0" * max(width, self.dialect.width)) + "\n" + text).encode()
        octets = np.frombuffer(content, np.uint8)
        count, ways = int(np.count_nonzero(octets == ord("\n"))) - content.endswith(b"\n"), self.ways
        if INTEGERS in ways and may_pad_integers(content, delimiter):
            ways = ["S8" if way == INTEGERS else way for way in ways]
        try:
            columns = self._split(content, delimiter, ways)
        except (pd.errors.ParserError, Contradiction) as error:
            return Block(text, delimiter, count, [], False, error)
        is_plain = len(columns[0]) == count and _is_plain(columns, octets, delimiter)
        return Block(text, delimiter, count, columns, is_plain)

    def _split(self, content: bytes, delimiter: str, ways: Sequence[str]) -> list[np.ndarray]:
        columns = [cells[1:] for cells in self._columns(content, delimiter, ways)[: len(ways)]]
        if (fitting := list(map(_fitting_way, ways, columns))) != list(ways):
            return self._split(content, delimiter, fitting)
        return list(map(_compact, ways, columns))

    def _columns(self, content: bytes, delimiter: str, ways: Sequence[str]) -> list[np.ndarray]:
        """What `pandas.read_csv` makes of `content`, unchecked."""
        gaps = {place: self.gaps for place, way in enumerate(ways) if way == NUMBERS}
        frame = pd.read_csv(
            io.BytesIO(content),
            sep=delimiter,
            header=None,
            dtype={place: way for place, way in enumerate(ways) if way not in (INTEGERS, NUMBERS)},
            na_filter=bool(gaps),
            # One set for all columns is quicker, but would also be applied to strings.
            na_values=gaps if TEXT in ways or not gaps else self.gaps,
            keep_default_na=False,
            decimal=self.decimal,
            # The quicker reading of numbers is exact up to 15 digits.
            float_precision="round_trip" if self.long_numbers else None,
            skip_blank_lines=False,
            skipinitialspace=delimiter != "\t" and b" " in content,
            low_memory=False,
        )
        in_bytes = {place: way for place, way in enumerate(ways) if way[0] == "S"}
        # Unlike `to_numpy`, `array` does not make them read-only, which would cost a copy later.
        return [np.ascontiguousarray(series.array, in_bytes.get(place)) for place, series in frame.items()]


def _fitting_way(way: str, cells: np.ndarray) -> str:
    """The way that lost nothing, or else the next to try."""
    if way == NUMBERS and cells.dtype.kind not in "if":
        raise Contradiction
    if way == INTEGERS and (cells.dtype.kind != "i" or cells.min(initial=0) < 0):
        return "S8"
    # A cell that fills all its bytes may have been cut short.
    if way[0] == "S" and way != UNREAD and cells.view(np.uint8)[cells.itemsize - 1 :: cells.itemsize].any():
        return f"S{2 * cells.itemsize}" if 2 * cells.itemsize <= MOST_BYTES else TEXT
    return way


def _compact(way: str, cells: np.ndarray) -> np.ndarray:
    """Ids take half the memory, where they can."""
    if way == INTEGERS:
        return cells.astype(np.int32 if cells.max(initial=0) < 2**31 else np.int64)
    return cells.astype(np.float64, copy=False) if way == NUMBERS else cells


def may_pad_integers(content: bytes, delimiter: str) -> bool:
    """Whether any cell begins like 007, +7 or -0, which a parser reads as another cell's integer."""
    octets, mark = np.frombuffer(content, np.uint8), ord(delimiter)
    # Line ends, blanks, quotes and most separators come no later than the comma.
    is_edge = octets <= ord(",")
    if mark > ord(","):
        is_edge |= octets == mark
    leads = octets[1:-1] == ord("0")
    leads &= octets[2:] >= ord("0")
    if mark > ord("0"):
        leads &= ~is_edge[2:]
    if b"+" in content:
        leads |= octets[1:-1] == ord("+")
    if b"-" in content:
        leads |= (octets[1:-1] == ord("-")) & (octets[2:] == ord("0")) & np.append(octets[3:] != ord("."), True)
    leads &= is_edge[:-2]
    # A blank inside a cell, as before the hour of a date, starts nothing.
    edges = np.flatnonzero(leads)
    return bool((is_edge[edges - 1] | (octets[edges] != ord(" ")) | (delimiter == " ")).any())


def _may_be_blank(cells: np.ndarray) -> np.ndarray:
    if cells.dtype.kind == "S":
        return cells.view(np.uint8)[:: cells.itemsize] <= ord(" ")
    return cells < "!" if cells.dtype == object else np.isnan(cells)


def _none_blank(columns: Sequence[np.ndarray]) -> bool:
    if any(column.dtype.kind == "i" for column in columns):
        return True
    rows = np.flatnonzero(_may_be_blank(columns[0]))
    for column in columns[1:]:
        rows = rows[_may_be_blank(column[rows])]
    return not len(rows)


def _is_plain(columns: Sequence[np.ndarray], octets: np.ndarray, delimiter: str) -> bool:
    if not _may_be_blank(columns[-1]).any():
        return True
    between = octets == ord(delimiter)
    if (quotes := octets == ord('"')).any():
        between &= ~np.logical_xor.accumulate(quotes)
    return _none_blank(columns) and bool(np.count_nonzero(between) == (len(columns) - 1) * (len(columns[0]) + 1))
