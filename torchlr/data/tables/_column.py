"""A table, from a DataFrame or a file, and its columns: what each holds, as ids or as numbers."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._labels import Labels
from .._times import as_dates
from ._names import COLUMN_NAMES, PERIOD_NAMES, ROW_NAMES, SERIAL_NAMES, TIME_NAMES, YEARS, names_key, stem_of, word_of

# Unix times from 1990 to 2049, in seconds; files also hold them in smaller units.
_EPOCH_RANGE = 6.3e8, 2.5e9
# So many rows decide the roles, and about so many cells tell what a column holds.
_HEAD, _EXAMPLES = 1 << 16, 100
NUMERIC = "integer", "floating", "mixed-integer-float", "decimal", "boolean"  # As pandas infers types.
_TIME_OF_DAY = re.compile(r"\d\d?(:\d\d.*|\.\d\d\.\d\d)")


class Column:
    """Cells under a `name` (None without a header). `place` words a row's position for messages."""

    # Whether it may be the index of the table that a file was saved from. A DataFrame still has its own.
    could_be_index = False

    def __init__(self, name: Any, position: int, cells: Any, place: Callable[[int], str]) -> None:
        self.name, self.position, self._cells, self.place, self.size = name, position, cells, place, len(cells)
        self.key = position if name is None or name == "" else name  # What a user calls it.
        self.word, self.stem = word_of(name), stem_of(name)
        self.names_time = self.word in PERIOD_NAMES + TIME_NAMES

    def __str__(self) -> str:
        return f"column {self.key!r}"

    @cached_property
    def cells(self) -> pd.Series:
        """Made at first use, since a Series for each of many columns takes longer than reading them."""
        return pd.Series(self._cells, dtype=self._cells.dtype, copy=False)

    @cached_property
    def gaps(self) -> np.ndarray:
        return self.cells.isna().to_numpy()

    @property
    def is_blank(self) -> np.ndarray:
        """Where there is no id. A file's `NA` is a gap among numbers, but a fair id."""
        return self.gaps

    @cached_property
    def codes(self) -> np.ndarray:
        """For the first rows, small integers that are equal where the cells are."""
        try:
            return self.cells.iloc[:_HEAD].factorize(use_na_sentinel=False)[0]
        except (TypeError, NotImplementedError):  # Cells may be lists or records.
            return self.cells.iloc[:_HEAD].map(repr).factorize()[0]

    @property
    def repeats(self) -> bool:
        return bool(self.codes.max() + 1 < len(self.codes))

    @property
    def example_rows(self) -> np.ndarray:
        """Some rows that are not gaps, from all over the column."""
        known = (~self.gaps).nonzero()[0]
        return known[:: max(1, len(known) // _EXAMPLES)]

    @cached_property
    def examples(self) -> np.ndarray:
        chosen = np.zeros(self.size, bool)
        chosen[self.example_rows] = True  # To take by position, Arrow would copy the column.
        return self.cells.array[chosen].to_numpy(object)

    @cached_property
    def sample(self) -> np.ndarray:
        """The examples as numbers; none if it is not a column of numbers."""
        return self.examples.astype(float) if pd.api.types.infer_dtype(self.examples) in NUMERIC else np.empty(0)

    @cached_property
    def kind(self) -> str:
        """One of "whole", "real", "empty", "time" and "text"."""
        if len(self.sample):  # A mistyped id must not make a column of ids look like one of measurements.
            share = np.count_nonzero(self.sample == np.rint(self.sample)) / len(self.sample)
            return "whole" if share >= 0.95 else "real"
        if not len(self.examples):
            return "empty"
        is_time = as_dates(self.examples) or all(_TIME_OF_DAY.fullmatch(str(cell)) for cell in self.examples)
        return "time" if is_time else "text"

    @property
    def is_numeric(self) -> bool:
        return self.kind in ("whole", "real")

    @property
    def is_words(self) -> bool:
        return self.kind in ("text", "time")

    @cached_property
    def is_timestamp(self) -> bool:
        if not self.is_numeric or self.sample[0] < _EPOCH_RANGE[0]:
            return self.kind == "time"
        (low, high), smallest, largest = _EPOCH_RANGE, self.sample.min(), self.sample.max()
        return any(low * unit < smallest and largest < high * unit for unit in (1, 1e3, 1e6, 1e9))

    @cached_property
    def is_code(self) -> bool:
        """Whether its whole numbers are ids by their look: ISBNs, too long to be measured, or with zeros or letters."""
        spelled = "\n".join(map(str, self.examples))
        if re.search(r"(?m)^(0\d{2,}|\d{9}[Xx])$", spelled) or len(re.findall(r"(?m)^[A-Za-z].*\d$", spelled)) >= 3:
            return True
        low, high = self.sample.min(), self.sample.max()
        is_long = low >= 1e15 and high < 10 * low and spelled.replace("\n", "").isdecimal()
        return bool(is_long or 978e10 <= low <= high < 980e10)

    @property
    def is_even(self) -> bool:
        return len(self.sample) >= 10 and len(set(np.diff(self.sample))) == 1

    @property
    def is_serial(self) -> bool:
        """Whether it holds large numbers that count upward, skipping a few."""
        if self.name is None or len(self.sample) < 10 or self.sample[0] <= YEARS[-1]:
            return False
        return bool((steps := np.diff(self.sample)).min() > 0 and np.median(steps) <= 2 * self.size / len(self.sample))

    @cached_property
    def is_identifier(self) -> bool:
        """Whether it holds numbers that are keys, postcodes or the like, which are neither fitted nor filled."""
        if self.kind != "whole" or not isinstance(self.name, str | None):
            return False
        is_time = self.word in TIME_NAMES and self.is_timestamp
        counts_rows = (self.word == "index" and self.is_even) or (self.is_serial and bool(self.gaps.any()))
        return names_key(self.name) or self.is_code or is_time or counts_rows

    @property
    def is_category(self) -> bool:
        """Whether it holds a few words again and again, as answers do, and names and remarks do not."""
        is_free = names_key(self.name) or self.word.removesuffix("s") in ("note", "comment", "remark", "name")
        known = self.codes[~self.is_blank[: len(self.codes)]]
        return self.kind == "text" and not is_free and 1 < len(set(known)) <= min(30, len(known) / 5)

    @property
    def labels_rows(self) -> bool:
        """Whether as a wide table's first column, although numeric, it names the rows."""
        if self.kind != "whole" or self.repeats or self.gaps.any():
            return False
        is_id = len(self.word) > 1 and self.stem in (*ROW_NAMES, *COLUMN_NAMES)
        is_named = is_id or self.word in (*SERIAL_NAMES, *TIME_NAMES, "year")
        return is_named or self.is_identifier or self.could_be_index or self.is_serial

    @property
    def could_be_ids(self) -> bool:
        return self.kind != "real" and self.gaps.sum() <= max(1, self.size // 100)

    def complaint(self, cell: Any, what: str) -> str:
        """A message about the first place where this cell stands."""
        row = next((row for row, own in enumerate(self.cells.tolist()) if str(own) == str(cell)), 0)
        return f"{self.place(row)}: {self} holds {cell[:60] if isinstance(cell, str) else cell!r}{what}"

    def _factorized(self, rows: Any) -> tuple[Labels, Any]:
        codes, ids = self.cells.iloc[rows].factorize()
        labels, positions = Labels.factorize(ids, str(self))
        return labels, positions.int()[codes]

    def labelled(self, rows: np.ndarray | slice = slice(None)) -> tuple[Labels, Tensor]:
        """The labels that occur in these rows, and each row's position among them."""
        if (blank := self.is_blank)[rows].any():
            raise ValueError(f"{self.place(int(blank.argmax()))}: the id in {self} is missing")
        labels, positions = self._factorized(rows)
        return labels, torch.as_tensor(positions, dtype=torch.int32, device="cpu")

    def ids(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        labels, positions = self.labelled(rows)
        return labels.all_ids()[positions.numpy()]

    def numbers(self, decimal: str = ".") -> np.ndarray:
        """The cells as floats, with NaN in the gaps. Only a file's text has a `decimal` mark."""
        if self.cells.dtype in (np.float32, np.float64):
            return self.cells.to_numpy()
        mixed = self.cells[~self.gaps] if self.is_words or self.cells.dtype == object else []
        if stray := [cell for cell in mixed if isinstance(cell, str | complex)] or list(self.examples) * self.is_words:
            raise TypeError(self.complaint(stray[0], ", which is not a real number"))
        numbers = np.full(self.size, np.nan)
        numbers[~self.gaps] = self.cells[~self.gaps].to_numpy()
        return numbers


@dataclass
class Table:
    """All columns, those among them that are `ignored`, and any `index` of row labels that came apart from them.

    `markers` are the numbers that stand for a gap: everywhere, or in one column.
    """

    all_columns: list[Column]
    index: pd.Index | None = None
    ignored: list[Column] = field(default_factory=list)
    markers: list[tuple[Column | None, float]] = field(default_factory=list)
    decimal: str | None = None

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        if frame.index.nlevels == 2 and frame.shape[1] == 1:
            frame = frame.reset_index(allow_duplicates=True)  # As `stack` and `groupby` leave a long table.
        index = frame.index
        columns = [
            Column(name, position, cells, lambda row: f"row {index[row : row + 1].tolist()[0]!r}")
            for position, (name, cells) in enumerate(frame.items())
        ]
        return cls(columns, None if index.name is None and counts_up(index) else index)

    @property
    def columns(self) -> list[Column]:
        return [column for column in self.all_columns if column not in self.ignored]

    @property
    def size(self) -> int:
        """The number of rows."""
        return self.all_columns[0].size if self.all_columns else 0

    def find(self, key: Any) -> Column:
        """The column with this name or, failing that, at this position. A command line gives either as text."""
        number = int(key) if str(key).isdecimal() else key
        for attribute, wanted in (("name", key), ("name", number), ("position", number)):
            if len(found := [column for column in self.columns if getattr(column, attribute) == wanted]) > 1:
                raise ValueError(f"{len(found)} columns are named {key!r}; choose by position, from 0")
            if found:
                return found[0]
        if similar := self.named(key):
            return similar
        raise ValueError(f"there is no column {key!r}; the columns are {listed(self.columns)}")

    def named(self, name: Any) -> Column | None:
        """The one column with this name, or else with this name but for case and punctuation."""
        similar = [one for one in self.columns if one.word == word_of(name) not in ("", "?")]
        found = [one for one in self.columns if name and one.name == name] or similar
        return found[0] if len(found) == 1 else None

    def find_all(self, keys: Sequence[Any]) -> list[Column]:
        if len(set(chosen := [self.find(key) for key in keys])) < len(chosen):
            raise ValueError(f"columns names one column twice: {list(keys)}")
        return chosen

    def markers_in(self, column: Column) -> list[float]:
        return [marker for own, marker in self.markers if own in (None, column)]

    def matrix(self, columns: Sequence[Column]) -> np.ndarray:
        """These columns' numbers side by side, with NaN in the gaps. One error names all that hold anything else."""
        parsed, faults = [], {}
        for column in columns:
            try:
                cells = column.numbers(self.decimal or ".")
                for marker in self.markers_in(column):
                    cells = np.where(cells == cells.dtype.type(marker), np.nan, cells)
                if (infinite := np.isinf(cells)).any():
                    raise ValueError(f"{column.place(int(infinite.argmax()))}: {column} holds an infinite value")
                parsed.append(cells)
            except ValueError as error:
                faults[column] = str(error)
        if faults:
            first, *rest = faults
            raise ValueError(faults[first] + f"; there are faults in {listed(rest)} too" * bool(rest))
        return np.stack(parsed).T if len(parsed) > 1 else parsed[0][:, None]


def counts_up(index: pd.Index) -> bool:
    return index.dtype.kind in "iu" and index.equals(pd.RangeIndex(len(index)))


def listed(columns: Sequence[Column]) -> str:
    return ", ".join(repr(column.key) for column in columns[:12]) + ", ..." * (len(columns) > 12)
