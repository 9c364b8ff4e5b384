"""Cells of text as ids and as numbers.

Each distinct cell is examined once, and a column's cells are joined into one string wherever a single pass
of a regular expression can stand in for a Python loop.
"""

import re
import unicodedata
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...data.tables import Column, spread

_GAPS = "na", "n/a", "n.a.", "nan", "-nan", "null", "none", "#n/a", "<na>", "\\n", "missing"
GAPS = frozenset(
    [form for gap in _GAPS for form in (gap, gap.upper(), gap.title())]
    + ["", "NaN", "?", ".", "..", "-", "--", "–", "—"]
)

_SPACES = " \u00a0\u202f\u2009'’"
# Thousands come in threes, or in the Indian way, with twos before the last three.
_GROUPED = r"[+-]?[1-9]\d{{0,2}}(?:[{0}]\d{{2,3}})*[{0}]\d{{3}}"
_COUNT = re.compile(rf"\d+|{_GROUPED.format(',')}")
_NUMBER = re.compile(
    rf"[+\-−]?(?:(?:\d+(?:[{_SPACES},.]\d{{3}})*(?:[.,]\d*)?|[.,]\d+)(?:[ed][+\-−]?\d+)?|inf|infinity)", re.I
)
# A number in a dress that is not read: a column of these is a column of numbers with a fault, not of labels.
_DRESSED = re.compile(r"\(?[+\-−]?[$€£¥]\s?[+\-−]?[\d.,]+\)?|[+\-−]?[\d.,\s]+[%$€£¥-]|\([\d.,]+\)")
_TIME = re.compile(r"\d{1,4}([-/.])\w{1,3}\1\d{2,4}([ T].*)?|\d{4}-\d\d|\d\d?:\d\d.*")
_NOT_AN_INTEGER = re.compile(r"^(?!(?:0|-?[1-9][0-9]{0,18})$)", re.M)
_ZERO_FRACTION = re.compile(r"-?(?:0|[1-9]\d*)[.,]0+|-?\d\.\d{6,}e\+\d\d")


def is_number(cell: str) -> bool:
    """Whether the cell is a number with either decimal mark."""
    return _NUMBER.fullmatch(cell) is not None


def _roughly(cell: str) -> float:
    """The cell's number, before the decimal mark is known. Only its size and wholeness are used."""
    plain = re.sub(f"[{_SPACES}]" if len(re.findall("[.,]", cell)) < 2 else r"\D(?=\d{3}\b)", "", cell)
    try:
        return float(plain.replace(",", ".").replace("−", "-"))
    except ValueError:
        return 0.5


def integer_ids(cells: np.ndarray) -> np.ndarray | None:
    """Distinct cells as integers, if that loses nothing: `7` is one, but `007` and `+7` are not."""
    if not _NOT_AN_INTEGER.search("\n".join(cells)):
        try:
            return cells.astype(np.int64)
        except OverflowError:
            return None
    # Programs that hold a whole table as floats write 7 as 7.0.
    if all(map(_ZERO_FRACTION.fullmatch, cells)):
        numbers = np.array([_roughly(cell) for cell in cells])
        if (numbers == np.rint(numbers)).all() and np.abs(numbers).max() < 2**53:
            return numbers.astype(np.int64)
    return None


class TextColumn(Column):
    """A column of a text file, whose `cells` are strings. `markers` are those that stand for a gap."""

    def __init__(
        self, name: Any, position: int, cells: np.ndarray, place: Callable[[int], str], markers: frozenset[str]
    ) -> None:
        super().__init__(name, position, cells, place)
        self.markers = markers

    @cached_property
    def _factorized(self) -> tuple[np.ndarray, np.ndarray]:
        codes, distinct = pd.factorize(self.cells)
        if len(f"x{''.join(distinct)}x".split(maxsplit=1)) == 1:  # There is not one blank to trim.
            return codes, distinct
        merged, distinct = pd.factorize(np.fromiter(map(str.strip, distinct), object, len(distinct)))
        return merged[codes], distinct

    @cached_property
    def codes(self) -> np.ndarray:
        return self._factorized[0]

    @property
    def distinct(self) -> np.ndarray:
        """The trimmed cells that occur, in order of first appearance."""
        return self._factorized[1]

    @cached_property
    def _marked(self) -> np.ndarray:
        return np.fromiter(map(self.markers.__contains__, self.distinct), bool, len(self.distinct))

    @cached_property
    def gaps(self) -> np.ndarray:
        return self._marked[self.codes]

    @cached_property
    def is_blank(self) -> np.ndarray:
        return (self.distinct == "")[self.codes]

    @cached_property
    def _some(self) -> list[str]:
        some = [cell for cell in map(str.strip, spread(self.cells, 100)) if cell not in self.markers]
        return some if len(some) > 20 else list(spread(self.cells[~self.gaps], 100))

    @cached_property
    def sample(self) -> np.ndarray:
        cells = [cell.strip() for cell in self._some]
        if any(map(str.isdecimal, cells)) and all(map(_COUNT.fullmatch, cells)):
            cells = [cell.replace(",", "") for cell in cells]
        numbers = [_roughly(cell) for cell in cells if is_number(cell) or _DRESSED.fullmatch(cell)]
        return np.array(numbers if 2 * len(numbers) >= len(cells) else [])

    def _holds_times(self, cells: np.ndarray) -> bool:
        return all(_TIME.fullmatch(cell.strip()) for cell in cells)

    @property
    def is_code(self) -> bool:
        counts_up = len(self.sample) >= 10 and len(set(np.diff(self.sample))) == 1
        if self.name is not None and (counts_up or self.is_timestamp):
            return True
        return any(re.fullmatch(r"0\d+", cell) for cell in self._some)

    def where(self, cell: str) -> str:
        """The start of a message about the first occurrence of this cell."""
        row = int((self.distinct == cell)[self.codes].argmax())
        return f"{self.place(row)}: {self} holds {cell[:60]!r}"

    def _as_ids(self) -> np.ndarray:
        if broken := next((cell for cell in self.distinct if "\n" in cell), None):
            raise ValueError(f"{self.where(broken)}, an id of several lines; is a quote left open?")
        if (integers := integer_ids(self.distinct)) is not None:
            return integers[self.codes]
        others = [cell for cell in self.distinct if _NOT_AN_INTEGER.match(cell)]
        if len(others) == 1 and len(self.distinct) > 2 and not others[0].isdecimal():
            if others[0] in self.markers:
                raise ValueError(f"{self.where(others[0])} in place of an id")
            warnings.warn(f"{self.where(others[0])} among integers, so all its ids are text", stacklevel=2)
        return self.distinct[self.codes]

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
        # Full-width digits, a true minus sign, and Fortran's 1D3.
        plain = unicodedata.normalize("NFKC", cell).replace("−", "-").lower().replace("d", "e")
        whole, mark, fraction = plain.partition(decimal)
        grouping = _SPACES + ("," if decimal == "." else ".")
        if re.fullmatch(_GROUPED.format(grouping), whole):
            whole = re.sub(f"[{grouping}]", "", whole)
        try:
            if "_" in cell or (decimal == "," and "." in whole):
                raise ValueError
            return float(whole + "." * len(mark) + fraction)
        except ValueError:
            if is_number(cell):
                advice = f" with the decimal mark {decimal!r} of the other cells"
            elif _DRESSED.fullmatch(cell):
                advice = "; save the column as plain numbers"
            else:
                advice = "; if it marks a gap, set `missing` to it"
            raise ValueError(f"{self.where(cell)}, which is not a number{advice}") from None


def _proofs(columns: Sequence[TextColumn], mark: str) -> int:
    """How many distinct cells can only have `mark` as their decimal mark."""
    other = "," if mark == "." else "."
    grouped = _GROUPED.format(mark)
    proof = re.compile(
        rf"^(?!{grouped}$)[+\-−]?[\d{other}{_SPACES}]*[{mark}]\d+(?:[eE][+-]?\d+)?$"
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
        if doubtful := re.search(f"^{_GROUPED.format(mark)}$", column.joined, re.M):
            raise ValueError(
                f"{column.where(doubtful[0])}, where {mark!r} could mark decimals or thousands; "
                "set `decimal` to '.' or ','"
            )
    return "."
