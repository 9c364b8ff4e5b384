"""A table with a role for each column, and the matrix that it then holds."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._labels import Labels, as_ids
from .._matrices import from_array
from .._observations import Observations
from .._times import time_labels
from ._column import Column
from ._keys import could_be_ids, is_identifier, labels_rows
from ._names import PERIOD_NAMES, SERIAL_NAMES, TIME_NAMES, VALUE_NAMES, named_ids, names_key, stem_of, word_of
from ._roles import AmbiguousTable, is_pivot
from ._table import Table, counts_up

Make = Callable[..., Observations]

# From so many lines on, the two columns of ids are numbered side by side.
_MANY_LINES = 1 << 20
_TOTALS = "total", "totals", "grand total", "sum"


@dataclass(frozen=True)
class Layout:
    """A long table has `ids` for each axis and one column of `values`. In a wide one, any `ids` label the rows."""

    table: Table
    ids: list[Column]
    values: list[Column]
    is_long: bool

    @classmethod
    def long(cls, table: Table, roles: Sequence[Column]) -> "Layout":
        return cls(table, list(roles[:-1]), [roles[-1]], True)

    @classmethod
    def pairs(cls, table: Table, layout: str | None = None, keys: Sequence[Any] | None = None) -> "Layout | None":
        """A log of choices, which has two columns of ids and no values; or None if the table is not one."""
        if layout == "wide" or not table.size:
            return None
        if keys is not None:
            return cls(table, table.find_all(keys), [], True) if len(keys) == 2 else None
        rest = [column for column in table.columns if not _says_no_amount(column)]
        ids = list(filter(None, named_ids(table.columns)))
        ids = ids if len(ids) == 2 else table.columns[:2]
        # With an index of its own, as `stack` or `pivot` leave it, a frame's columns are not ids.
        is_labelled = table.index is not None and (table.index.name is not None or table.index.dtype.kind != "i")
        is_bare = len(ids) == 2 and set(rest) <= set(ids) and all(map(could_be_ids, ids)) and not is_labelled
        return cls(table, ids, [], True) if is_bare else None

    @classmethod
    def wide(cls, table: Table, keys: Sequence[Any] | None = None) -> "Layout":
        """The columns that `keys` name, or else all that hold measurements."""
        columns, first = table.columns, table.columns[0]
        numbered = labels_rows(first) or (first.kind == "whole" and is_pivot(columns))
        # Without a header, a count of the rows shows itself by the words that follow it.
        numbered = numbered or (first.name is None and _counts_rows(first) and any(map(_is_words, columns[1:])))
        if numbered and len(columns) > 1 and table.index is None:
            labels = [first]
        else:
            labels = list(itertools.takewhile(_is_label, columns))
            # In a panel, the period completes the label.
            period = [column for column in columns[len(labels) :][:1] if word_of(column.name) in PERIOD_NAMES]
            if labels and period and all(label.repeats for label in labels) and not period[0].gaps.any():
                labels += period
        if keys is not None:
            chosen = table.find_all(keys)
        elif not (chosen := [column for column in columns[len(labels) :] if not _is_label(column)]):
            if ids := [column for column in columns[numbered:] if column.is_numeric]:
                raise ValueError(f"its only numbers look like ids, as in {ids[0]}; to fit them, list them in `columns`")
            raise ValueError(f"no column holds real numbers: {first} begins with {first.cells[:1].tolist()[0]!r}")
        elsewhere = (column for column in columns if _is_words(column) and not column.repeats)
        labels = [column for column in labels or itertools.islice(elsewhere, 1) if column not in chosen]
        return cls(table, labels if table.index is None else [], chosen, False)

    @property
    def is_tensor(self) -> bool:
        return self.is_long and len(self.ids) > 2

    @property
    def others(self) -> list[Column]:
        used = {*self.ids, *self.values}
        return [column for column in self.table.columns if column not in used]

    def roles(self) -> dict[Column, str]:
        """Each column's role in words, in the table's order."""
        roles = dict.fromkeys(self.table.ignored, "ignored")
        if self.is_long:
            axes = ["indices"] * len(self.ids) if self.is_tensor else ["row ids", "column ids"]
            roles |= dict.fromkeys(self.others, "not used") | dict(zip(self.ids, axes, strict=True))
        else:
            for column in self.others:
                roles[column] = "text" if _is_words(column) else "ids" if is_identifier(column) else "not used"
            roles |= dict.fromkeys(self.ids, "row labels")
        roles |= dict.fromkeys(self.values, "values")
        return dict(sorted(roles.items(), key=lambda item: item[0].position))

    @cached_property
    def matrix(self) -> np.ndarray:
        """The numbers of the `values` side by side, with NaN in the gaps."""
        return self.table.matrix(self.values)

    def listed(self) -> tuple[np.ndarray, np.ndarray | slice]:
        """A long table's values, and which lines have one. Bare pairs each count 1."""
        if not self.values:
            return np.ones(self.table.size, np.float32), slice(None)
        (column,), values = self.values, self.matrix[:, 0]
        if not (absent := np.isnan(values)).any():
            return values, slice(None)
        if not (self.table.markers or absent.all()):
            warnings.warn(
                f"{absent.sum()} of {len(values)} entries have no value in {column} and are left out, "
                f"the first at {column.place(int(absent.argmax()))}",
                stacklevel=2,
            )
        return values[~absent], ~absent

    @property
    def source(self) -> dict[str, Any]:
        """What a model remembers of its table, so that it can find its ids in another: the names and positions of
        the columns for each axis and for the values, and the number of columns."""
        columns = [*self.ids, *self.values] if self.is_long else self.ids[:1] * (len(self.ids) == 1)
        names = [column.name if isinstance(column.name, str) and column.name else None for column in columns]
        return {"names": names, "positions": [one.position for one in columns], "width": len(self.table.all_columns)}

    def row_times(self) -> Labels:
        """A wide table's rows by their dates, from its index or its columns; or by their years; or by position."""
        dated = [column for column in self.table.columns if column.kind == "time" and not column.is_blank.any()]
        candidates = [column.ids() for column in dated[:1]]
        if len(dated) > 1:  # A date beside a time of day.
            candidates.insert(
                0, (pd.Index(candidates[0]).astype(str) + " " + pd.Index(dated[1].ids()).astype(str)).to_numpy(object)
            )
        if self.table.index is not None:
            candidates.insert(0, self.table.index.to_numpy(object))
        if found := next(filter(None, map(time_labels, candidates)), None):
            return found
        if len(self.ids) == 1 and self.ids[0].is_numeric and not (self.ids[0].gaps.any() or self.ids[0].repeats):
            return Labels(self.table.size, self.ids[0].ids())
        return Labels(self.table.size)

    def warn_of_others(self) -> None:
        """Name the columns that a wide table's matrix lacks."""
        for words, reason in ((True, "not numeric"), (False, "ids")):
            if left := [column for column in self.others if _is_words(column) == words]:
                warnings.warn(f"left out, as {reason}: {', '.join(map(str, left))}", stacklevel=2)

    def observations(self, make: Make = Observations) -> Observations:
        observations = self._long(make) if self.is_long else self._wide(make)
        observations._source = self.source
        return observations

    def _long(self, make: Make) -> Observations:
        for column in self.ids:
            column.require_ids()
        values, present = self.listed()
        if not len(values):
            return make([], [], [])
        with ThreadPoolExecutor(2 if len(values) > _MANY_LINES else 1) as pool:
            (row_labels, rows), (col_labels, cols) = pool.map(lambda column: column.labelled(present), self.ids)
        return make(rows, cols, values, (row_labels.size, col_labels.size))._labelled(row_labels, col_labels)

    def _wide(self, make: Make) -> Observations:
        names = pd.Index([column.name for column in self.values], tupleize_cols=False)
        if self.values[0].name is None:
            names = pd.RangeIndex(len(self.values))
        index = _row_labels(self.ids) if self.ids else self.table.index
        if index is not None and str(index[-1]).lower() in _TOTALS:
            warnings.warn(f"the last row, {index[-1]!r}, is taken as data like any other", stacklevel=2)
        # Without a header, triples may have been taken for a matrix, of which `from_array` warns.
        observations = (from_array if self.values[0].name is None else _known_cells)(self.matrix, make)
        n, m = observations.shape
        return observations._labelled(_labels(index, n, "row"), _labels(names, m, "column"))


def _known_cells(matrix: np.ndarray, make: Make) -> Observations:
    """As `from_array`, in half the memory: the matrix is checked already, and positions fit in 32 bits."""
    known = ~np.isnan(matrix)
    rows, cols = (np.arange(size, dtype=np.int32) for size in matrix.shape)
    return make(rows.repeat(known.sum(1)), np.broadcast_to(cols, known.shape)[known], matrix[known], known.shape)


def _counts_rows(column: Column) -> bool:
    steps = np.diff(column.sample)
    return len(steps) >= 9 and column.sample[0] in (0, 1) and len(set(steps)) == 1 and not column.repeats


def _is_words(column: Column) -> bool:
    return column.kind in ("text", "time")


def _says_no_amount(column: Column) -> bool:
    """Whether a log could have it beside its ids, as it has times, line numbers and words."""
    if stem_of(column.name) in VALUE_NAMES:
        return False
    is_named = word_of(column.name) in (*TIME_NAMES, *SERIAL_NAMES)
    return is_named or not column.is_numeric or column.is_timestamp or names_key(column.name)


def _is_label(column: Column) -> bool:
    return _is_words(column) or is_identifier(column)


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
    if index is None or counts_up(index):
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
    if roles and len(roles) > 3:
        raise ValueError(
            f"this DataFrame lists a tensor, with {len(roles) - 1} indices on each line, which is for complete_tensor. "
            "If it is a wide table, pass frame.to_numpy()"
        )
    if roles:
        return Layout.long(table, roles).observations(make)
    layout = Layout.wide(table)
    if words := [column for column in layout.others if _is_words(column)]:
        raise TypeError(
            f"{words[0]} of this wide table is not numeric: drop it, or move it to the index with set_index"
        )
    layout.warn_of_others()
    return layout.observations(make)
