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
from .._observations import Observations, from_array
from ._column import Column, Table, counts_up
from ._panel import Panel
from ._roles import AmbiguousTable, is_pivot, long_roles

Make = Callable[..., Observations]


@dataclass(frozen=True)
class Layout:
    """A long table has `ids` for each axis and one column of `values`, or none if it is a log of choices.

    In a wide one, any `ids` label the rows, and the `panel` has their times.
    """

    table: Table
    ids: list[Column]
    values: list[Column]
    is_long: bool = True
    panel: Panel | None = None

    @classmethod
    def of(
        cls, table: Table, layout: str | None = None, keys: Sequence[Any] | None = None, is_log: bool = False
    ) -> "Layout":
        """The roles that `layout` and `keys` state, or else those that the table shows."""
        if not (table.size and table.columns):
            raise ValueError("there are no observations: the table is empty")
        roles = None
        if layout != "wide" and keys is not None and len(roles := table.find_all(keys)) < 3 - is_log:
            raise ValueError(
                f"`columns` must name the row ids, column ids and values, but names {len(keys)} columns; "
                "to choose among a wide table's columns, set `layout` to 'wide'"
            )
        if layout != "wide" and keys is None:
            # Filtering or shuffling a long frame leaves integers in its index, but no name.
            labelled = table.index is not None and (table.index.name is not None or table.index.dtype.kind != "i")
            roles = long_roles(table.columns, is_long=layout == "long", is_log=is_log, labelled=labelled)
            if is_log and roles and len(roles) == 3 and roles[1].kind == "time":
                raise AmbiguousTable(f"{roles[1]} holds times, which are hardly what is to be recommended")
        if roles is None:
            return cls._wide(table, keys)
        return cls(table, roles[:2], []) if len(roles) == 2 else cls(table, roles[:-1], roles[-1:])

    @classmethod
    def _wide(cls, table: Table, keys: Sequence[Any] | None) -> "Layout":
        columns, first, index = table.columns, table.columns[0], table.index
        chosen = [] if keys is None else table.find_all(keys)
        levels = [] if index is None else [index.get_level_values(level) for level in range(index.nlevels)]
        levels = [Column(one.name, k - len(levels), pd.Series(one), first.place) for k, one in enumerate(levels)]
        panel = Panel.of([*levels, *(column for column in columns if column not in chosen)])
        timing = [one for one in (*panel.subject, *panel.period) if one not in levels] if panel else []
        numbered = first.labels_rows or (first.kind == "whole" and is_pivot(columns))
        # Without a header, a count of the rows shows itself by the words that follow it.
        numbered = numbered or (first.name is None and _counts_rows(first) and any(one.is_words for one in columns))
        if numbered and len(columns) > 1 and index is None:
            labels = [first]
        else:
            labels = list(itertools.takewhile(lambda one: one.is_words or one.is_identifier, columns))
        labels += [column for column in timing if column not in labels]
        if keys is None:
            chosen = [one for one in columns if one not in labels and not (one.is_words or one.is_identifier)]
        if not chosen and (ids := [column for column in columns[numbered:] if column.is_numeric]):
            raise ValueError(f"its only numbers look like ids, as in {ids[0]}; to fit them, list them in `columns`")
        if not chosen and table.size == 1 and first.name is None:
            raise ValueError("there are no observations: its one line is a header, with no rows below it")
        if not chosen:
            raise ValueError(f"no column holds real numbers: {first} begins with {first.cells[:1].tolist()[0]!r}")
        labels = labels or [column for column in columns if column.is_words and not column.repeats][:1]
        return cls(
            table, [one for one in labels if one not in chosen] if index is None else timing, chosen, False, panel
        )

    @property
    def others(self) -> list[Column]:
        used = {*self.ids, *self.values}
        return [column for column in self.table.columns if column not in used]

    @cached_property
    def matrix(self) -> np.ndarray:
        """The numbers of the `values` side by side, with NaN in the gaps. Bare pairs each count 1."""
        return self.table.matrix(self.values) if self.values else np.ones((self.table.size, 1), np.float32)

    @cached_property
    def entries(self) -> np.ndarray | slice:
        """The rows of a long table that have their ids and a value. A warning counts the others."""
        absent = np.zeros(self.table.size, bool)
        for column in (*self.ids, *self.values):
            own, what = (column.is_blank, "id") if column in self.ids else (np.isnan(self.matrix[:, 0]), "value")
            if own.any() and not (what == "value" and (self.table.markers or own.all())):
                where = f"in {column} and are left out, the first at {column.place(int(own.argmax()))}"
                warnings.warn(f"{own.sum()} of {len(own)} entries have no {what} {where}", stacklevel=2)
            absent |= own
        return ~absent if absent.any() else slice(None)

    @property
    def source(self) -> dict[str, Any]:
        """What a model remembers of its table, so that it can find its ids in another: the names and positions of
        the columns for each axis and for the values, and the number of columns."""
        columns = [*self.ids, *self.values] if self.is_long else self.ids[:1] * (len(self.ids) == 1)
        names = [column.name if isinstance(column.name, str) and column.name else None for column in columns]
        return {"names": names, "positions": [one.position for one in columns], "width": len(self.table.all_columns)}

    def observations(self, make: Make = Observations, is_log: bool = False) -> Observations:
        if not (self.values or is_log):
            raise AmbiguousTable("it looks like pairs of ids, with no third column of values")
        if self.is_long and len(self.ids) > 2:
            raise AmbiguousTable(f"it lists a tensor, with {len(self.ids)} indices, which is for complete_tensor")
        observations = self._long(make) if self.is_long else self._cells(make)
        observations._source, observations._rows = self.source, self.panel.rows if self.panel else None
        return observations

    def warn_of_others(self) -> None:
        """Name the columns that a wide table's matrix lacks."""
        for words, reason in ((True, "not numeric"), (False, "ids")):
            if not self.is_long and (left := [column for column in self.others if column.is_words == words]):
                warnings.warn(f"left out, as {reason}: {', '.join(map(str, left))}", stacklevel=2)

    def _long(self, make: Make) -> Observations:
        if not len(values := self.matrix[self.entries, 0]):
            return make([], [], [])
        with ThreadPoolExecutor(2) as pool:  # Numbering the ids takes the most time, and needs no interpreter.
            (row_labels, rows), (col_labels, cols) = pool.map(lambda column: column.labelled(self.entries), self.ids)
        return make(rows, cols, values, (row_labels.size, col_labels.size))._labelled(row_labels, col_labels)

    def _cells(self, make: Make) -> Observations:
        names = pd.Index([column.name for column in self.values], tupleize_cols=False)
        index = _row_labels(self.ids) if self.ids and self.table.index is None else self.table.index
        # Without a header, triples may have been taken for a matrix, of which `from_array` warns.
        found = from_array(self.matrix, make) if names[0] is None else _known_cells(self.matrix, make)
        n, m = found.shape
        return found._labelled(_labels(index, n, "row"), _labels(None if names[0] is None else names, m, "column"))


def _known_cells(matrix: np.ndarray, make: Make) -> Observations:
    """As `from_array`, in half the memory: the matrix is checked already, and positions fit in 32 bits."""
    known = ~np.isnan(matrix)
    rows, cols = (np.arange(size, dtype=np.int32) for size in matrix.shape)
    return make(rows.repeat(known.sum(1)), np.broadcast_to(cols, known.shape)[known], matrix[known], known.shape)


def _counts_rows(column: Column) -> bool:
    steps = np.diff(column.sample)
    return len(steps) >= 9 and column.sample[0] in (0, 1) and len(set(steps)) == 1 and not column.repeats


def _row_labels(columns: Sequence[Column]) -> pd.Index | None:
    """The fewest leading columns that tell the rows apart, such as a date and a time, joined by spaces."""
    joined = None
    for column in itertools.takewhile(lambda one: not one.is_blank.any(), columns):
        ids = pd.Index(column.ids(), tupleize_cols=False)
        if (joined := ids if joined is None else joined.astype(str) + " " + ids.astype(str)).is_unique:
            return joined
    row = int((columns[0].is_blank if joined is None else joined.duplicated()).argmax())
    fault = f"{columns[0].place(row)} has {'no label' if joined is None else 'the label of an earlier row'}"
    warnings.warn(f"rows are numbered from 0, since {columns[0]} cannot label them: {fault}", stacklevel=2)
    return None


def _labels(index: pd.Index | None, size: int, side: str) -> Labels:
    if index is None or counts_up(index):
        return Labels(size)
    if not index.is_unique:
        advice = ", or number the rows with reset_index(drop=True)" if side == "row" else ""
        repeated = index[index.duplicated()].tolist()[0]
        raise ValueError(f"the {side} label {repeated!r} is repeated; give each {side} its own{advice}")
    return Labels(size, as_ids(index, f"the {side} labels"))


def from_frame(frame: pd.DataFrame, make: Make = Observations, is_log: bool = False) -> tuple[Observations, bool]:
    """The frame's entries, and whether they are bare pairs, which only a caller that expects a log takes."""
    if not len(frame):
        return make([], [], []), False
    try:
        is_pivoted = frame.columns.name is not None and frame.shape[1] > 1
        layout = Layout.of(Table.from_frame(frame), "wide" if is_pivoted else None, is_log=is_log)
        if not layout.is_long and (words := [column for column in layout.others if column.is_words]):
            raise TypeError(
                f"{words[0]} of this wide table is not numeric: drop it, or make it the index with set_index"
            )
        layout.warn_of_others()
        return layout.observations(make, is_log), not layout.values
    except AmbiguousTable as error:
        raise ValueError(
            f"this DataFrame is ambiguous: {error.reason}. Pass (frame[rows], frame[cols], frame[values]) "
            "for a long table, or frame.to_numpy() for a wide one"
        ) from None
