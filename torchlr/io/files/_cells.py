"""The columns of a text file: their cells as ids and as numbers.

Each distinct cell is examined once, and a column's cells are joined into one string wherever a single pass
of a regular expression can stand in for a Python loop.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from ...data import Labels, to_tensor
from ...data.tables import Column, Kind, number_kind, spread
from ._coded import Coded
from ._formulas import unescaped_ids
from ._numbers import COUNT, DRESSED, GROUPED, NOT_AN_INTEGER, SPACES, TIME, exactly, integer_ids, is_number, roughly


class FileColumn(Column):
    """A column of a text file, which has no index, so that one of its columns may have been that."""

    @property
    def could_be_index(self) -> bool:
        counts_up = len(self.sample) >= 10 and len(set(np.diff(self.sample))) == 1
        return self.name is not None and (counts_up or self.is_timestamp)

    @property
    def examples(self) -> list[str]:
        """Some cells that are not gaps, as they were written."""
        raise NotImplementedError


class TextColumn(FileColumn):
    """A column whose `cells` are strings. `markers` are those that stand for a gap."""

    def __init__(
        self, name: Any, position: int, coded: Coded, place: Callable[[int], str], markers: frozenset[str]
    ) -> None:
        super().__init__(name, position, coded.codes, place)
        self.written, self.markers = coded, markers

    @property
    def cells(self) -> np.ndarray:
        return self.written.distinct[self.written.codes]

    @cached_property
    def _trimmed(self) -> Coded:
        codes, distinct = self.written
        if len(f"x{''.join(distinct)}x".split(maxsplit=1)) == 1:  # There is not one blank to trim.
            return self.written
        merged, distinct = pd.factorize(np.fromiter(map(str.strip, distinct), object, len(distinct)))
        return Coded(merged.astype(np.int32)[codes], distinct)

    @cached_property
    def codes(self) -> np.ndarray:
        return self._trimmed.codes

    @property
    def distinct(self) -> np.ndarray:
        """The trimmed cells that occur, in order of first appearance."""
        return self._trimmed.distinct

    def _rows_with(self, among_distinct: np.ndarray) -> np.ndarray:
        return among_distinct[self.codes] if among_distinct.any() else np.zeros(self.size, bool)

    @cached_property
    def _marked(self) -> np.ndarray:
        return np.fromiter(map(self.markers.__contains__, self.distinct), bool, len(self.distinct))

    @cached_property
    def gaps(self) -> np.ndarray:
        return self._rows_with(self._marked)

    @cached_property
    def is_blank(self) -> np.ndarray:
        return self._rows_with(self.distinct == "")

    @cached_property
    def examples(self) -> list[str]:
        known = self.codes[~self.gaps] if self._marked.any() else self.codes
        return list(self.distinct[spread(known, 100)])

    @cached_property
    def sample(self) -> np.ndarray:
        cells = self.examples
        if any(map(str.isdecimal, cells)) and all(map(COUNT.fullmatch, cells)):
            cells = [cell.replace(",", "") for cell in cells]
        numbers = [roughly(cell) for cell in cells if is_number(cell) or DRESSED.fullmatch(cell)]
        return np.array(numbers if 2 * len(numbers) >= len(cells) else [])

    @cached_property
    def kind(self) -> Kind:
        if len(self.sample):
            return number_kind(self.sample)
        return "empty" if not self.examples else "time" if all(map(TIME.fullmatch, self.examples)) else "text"

    @cached_property
    def is_code(self) -> bool:
        """Zeros in front, an ISBN's final X, and letters before some of the numbers are signs too."""
        if re.search(r"(?m)^(0\d{2,}|\d{9}[Xx])$", self.joined) or super().is_code:
            return True
        return len(re.findall(r"(?m)^[A-Za-z].*\d$", self.joined)) >= 3

    @property
    def _holds_integers(self) -> bool:
        return all(map(str.isdecimal, self.examples))

    @property
    def could_be_index(self) -> bool:
        return super().could_be_index or any(re.fullmatch(r"0\d+", cell) for cell in self.examples)

    def where(self, cell: str) -> str:
        """The start of a message about the first occurrence of this cell."""
        row = int((self.distinct == cell)[self.codes].argmax())
        return f"{self.place(row)}: {self} holds {cell[:60]!r}"

    def _distinct_ids(self) -> np.ndarray:
        self.require_ids()
        if broken := next((cell for cell in self.distinct if "\n" in cell), None):
            raise ValueError(f"{self.where(broken)}, an id of several lines; is a quote left open?")
        if (integers := integer_ids(self.distinct)) is not None:
            return integers
        others = list(itertools.islice(filter(NOT_AN_INTEGER.match, self.distinct), 2))
        if len(others) == 1 and len(self.distinct) > 2 and not others[0].isdecimal():
            if others[0] in self.markers:
                raise ValueError(f"{self.where(others[0])} in place of an id")
            warnings.warn(f"{self.where(others[0])} among integers, so all its ids are text", stacklevel=2)
        return unescaped_ids(self.distinct)

    def ids(self) -> np.ndarray:
        return self._distinct_ids()[self.codes]

    def labelled(self, which: np.ndarray | slice) -> tuple[Labels, Tensor]:
        coded = Coded(self.codes, self._distinct_ids())
        codes, ids = coded if isinstance(which, slice) else coded.take(which)
        labels, positions = Labels.factorize(ids, str(self))
        return labels, to_tensor(positions.int().numpy()[codes])

    @cached_property
    def filled(self) -> np.ndarray:
        """The distinct cells that are not gaps."""
        return self.distinct[~self._marked]

    @cached_property
    def joined(self) -> str:
        return "\n".join(self.filled)

    def numbers(self, decimal: str = ".") -> np.ndarray:
        numbers = np.full(len(self.distinct), np.nan)
        try:
            # Python's own reading of a number is exact and quick, but it also takes 1_000.
            if "_" in self.joined or (decimal == "," and "." in self.joined):
                raise ValueError
            plain = self.filled if decimal == "." else [cell.replace(",", ".") for cell in self.filled]
            numbers[~self._marked] = np.fromiter(map(float, plain), np.float64, len(plain))
        except ValueError:
            numbers[~self._marked] = [self._number(cell, decimal) for cell in self.filled]
        return numbers[self.codes]

    def _number(self, cell: str, decimal: str) -> float:
        try:
            return exactly(cell, decimal)
        except ValueError:
            leave_out = f"set `ignore` to {self.key!r}"
            if is_number(cell):
                advice = f" with the decimal mark {decimal!r} of the other cells"
            elif DRESSED.fullmatch(cell):
                advice = f"; save the column as plain numbers, or {leave_out}"
            elif (words := sum(not is_number(other) for other in self.filled)) > 3:
                advice = f", like {words - 1} other kinds of cell; to leave the column out, {leave_out}"
            else:
                advice = f"; if it marks a gap, set `missing` to it, and to leave the column out, {leave_out}"
            raise ValueError(f"{self.where(cell)}, which is not a number{advice}") from None


class DeferredColumn(FileColumn):
    """A column of a large file whose text was not kept, and is read again only if it proves to be needed.

    The parser has turned it into `parsed` numbers, or has passed it over, and then its `first` lines speak for it.
    """

    def __init__(
        self,
        first: TextColumn,
        size: int,
        parsed: np.ndarray | None,
        read: Callable[[], TextColumn],
        place: Callable[[int], str],
    ) -> None:
        super().__init__(first.name, first.position, np.broadcast_to(np.nan, size) if parsed is None else parsed, place)
        self._first, self.is_parsed, self._read = first, parsed is not None, read

    @cached_property
    def text(self) -> TextColumn:
        return self._read()

    @property
    def cells(self) -> np.ndarray:
        return self._cells if self.is_parsed else self.text.cells

    @cached_property
    def gaps(self) -> np.ndarray:
        if self.is_exact:
            return np.broadcast_to(False, self.size)
        return np.isnan(self._cells) if self.is_parsed else self.text.gaps

    @property
    def examples(self) -> list[str]:
        return self._first.examples

    @cached_property
    def sample(self) -> np.ndarray:
        if not self.is_parsed:
            return self._first.sample
        return spread(self._cells if self.is_exact or not self.gaps.any() else self._cells[~self.gaps], 100).astype(
            float
        )

    @cached_property
    def kind(self) -> Kind:
        return super().kind if self.is_parsed else self._first.kind

    def require_ids(self) -> None:
        if not self.is_exact:
            super().require_ids()

    def ids(self) -> np.ndarray:
        return self._cells if self.is_exact else self.text.ids()

    @property
    def is_exact(self) -> bool:
        """Whether it was parsed as plain integers, which say all that its text would."""
        return self._cells.dtype.kind == "i"


def with_text(column: Column) -> Column:
    """The column itself, with its cells as they were written."""
    return column.text if isinstance(column, DeferredColumn) and not column.is_exact else column


def _proofs(columns: Sequence[TextColumn], mark: str) -> int:
    """How many distinct cells can only have `mark` as their decimal mark."""
    other = "," if mark == "." else "."
    grouped = GROUPED.format(mark)
    proof = re.compile(
        rf"^(?!{grouped}$)[+\-−]?[\d{other}{SPACES}]*[{mark}]\d+(?:[eE][+-]?\d+)?$"
        rf"|^[+-]?\d+(?:[{other}]\d{{3}}){{2,}}$",
        re.M,
    )
    return sum(len(proof.findall(column.joined)) for column in columns)


def decimal_mark(columns: Sequence[TextColumn], separator: str) -> str:
    """The decimal mark of these columns of numbers. `1,234` alone could be either, and is refused."""
    commas = any("," in column.joined for column in columns)
    if not commas and separator != ";":
        return "."
    votes = {mark: _proofs(columns, mark) for mark in ".,"}
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    mark = "," if commas else "."
    marked = [column for column in columns if mark in column.joined]
    # Where every cell has three digits after the mark, that is a fixed precision, and not thousands.
    if (
        separator != ","
        and all(mark in cell for column in marked for cell in column.filled)
        and (mark == "." or separator == ";")
    ):
        return mark
    for column in marked:
        if doubtful := re.search(f"^{GROUPED.format(mark)}$", column.joined, re.M):
            raise ValueError(
                f"{column.where(doubtful[0])}, where {mark!r} could mark decimals or thousands; "
                "set `decimal` to '.' or ','"
            )
    return "."
