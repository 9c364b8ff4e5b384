"""A table with a role for each column, a wide one's times and subjects included, and the matrix that it then holds."""

import itertools
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._labels import Labels, as_ids
from .._observations import Observations, RowTimes, from_array
from .._times import as_dates
from ._column import Column, Table, counts_up, listed
from ._names import PERIOD_NAMES, TIME_NAMES, names_key
from ._roles import AmbiguousTable, is_pivot, long_roles

Make = Callable[..., Observations]
# A few times may repeat, as when the clocks go back.
_DISTINCT = 0.95


class Panel(NamedTuple):
    """The columns that give each row's time, that of its `subject` if there are several, and what they say."""

    period: list[Column]
    subject: list[Column]
    rows: RowTimes

    @classmethod
    def of(cls, columns: Sequence[Column]) -> "Panel | None":
        """None unless the times tell the rows apart, alone or with a column of subjects that recur."""
        complete = [one for one in columns if (one.kind != "real" or one.names_time) and not one.is_blank.any()]
        period, times = _dates(complete) or _periods(complete)
        if not period:
            return None
        distinct, steps = np.unique(times, return_inverse=True)
        size, start, is_dated = len(times), min(one.position for one in period), times.dtype.kind == "M"
        is_shared, is_uneven = 1 < len(distinct) <= size / 2, len(np.unique(np.diff(distinct))) > 4
        is_first = not any(one.is_numeric and not one.is_identifier for one in columns if one.position < start)
        for column in complete:
            if column.kind not in ("whole", "text") or column.names_time or not column.repeats:
                continue
            # Any word recurs by chance beside times that are all different, so it must then stand out as an id.
            is_text, is_named = column.kind == "text", names_key(column.name)
            leads = is_text and is_dated and is_uneven and is_first and column.position < start
            if is_named or leads or (is_shared and (is_text or column.position <= start + 1)):
                subjects = column.cells.map(str).factorize()[0].astype(np.int64)
                pairs = len(pd.unique(subjects * size + steps))
                if 0 < subjects.max() < size / 2 and pairs >= (_DISTINCT if is_named else 1) * size:
                    return cls(period, [column], RowTimes(times, subjects))
        # A lone `year` or `time` among the measurements is one of them.
        is_time = is_dated or len(period) > 1 or (is_first and period[0].kind == "whole")
        return cls(period, [], RowTimes(times)) if is_time and len(distinct) > _DISTINCT * size else None

    def __str__(self) -> str:
        series = f"a series for each {self.subject[0].key}" if self.subject else "one series"
        return f"{series}, along {', '.join(str(column.key) for column in self.period)}"


def _dates(columns: Sequence[Column]) -> tuple[list[Column], np.ndarray] | None:
    """The first column of dates, with any time of day beside it."""
    timed = [column for column in columns if column.kind == "time"][:2]
    for period in filter(None, (timed[: 2 * (len(timed) > 1)], timed[:1], timed[1:])):
        if len(period) == 1 and period[0].cells.dtype.kind == "M":
            return period, pd.to_datetime(period[0].cells, utc=True).dt.tz_localize(None).to_numpy()
        cells = period[0].cells if len(period) == 1 else period[0].cells.map(str) + " " + period[1].cells.map(str)
        if dated := as_dates(cells.to_numpy(object)):
            return period, np.rint(1e6 * dated[0]).astype("datetime64[us]")
    return None


def _periods(columns: Sequence[Column]) -> tuple[list[Column], np.ndarray]:
    """Times that are numbers: a calendar's in several columns, dates such as 20240305, serial dates, or any count."""
    numeric = [column for column in columns if column.names_time and column.is_numeric and not column.gaps.any()]
    named = {column.word: column for column in numeric}
    names = [name for name in TIME_NAMES if name in named and name != "time"][:1]
    names = names or [name for name in PERIOD_NAMES if name in named] or ["time"] * ("time" in named)
    if not names:
        return [], np.empty(0)
    parts = pd.DataFrame({name: named[name].numbers() for name in names})
    if {"year", "month", "day"} <= set(names) <= {"year", "month", "day", "hour", "minute"}:
        times = pd.to_datetime(parts, errors="coerce")
    elif names == ["date"] and parts["date"].between(1e7, 3e7).all():
        times = pd.to_datetime(parts["date"].astype(int).astype(str), format="%Y%m%d", errors="coerce")
    else:
        times = parts.groupby(names).ngroup().astype(float) if len(names) > 1 else parts.sum(axis=1)
    return [named[name] for name in names if not times.hasnans], times.to_numpy()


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
            advice = "to choose among a wide table's columns, set `layout` to 'wide'"
            raise ValueError(f"`columns` names {len(keys)} columns, not the row ids, column ids and values; {advice}")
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
        counts = first.name is None and first.is_even and first.sample[0] in (0, 1) and not first.repeats
        numbered = numbered or (counts and any(one.is_words for one in columns))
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
        labels = [one for one in labels if one not in chosen] if index is None else timing
        return cls(table, labels, chosen, False, panel)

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
            if make is Observations:  # Only one process's share may be empty.
                raise ValueError(f"there are no observations: each row lacks one of {listed(self.ids + self.values)}")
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
            raise TypeError(f"{words[0]} of this wide table is not numeric: drop it, or use set_index to label rows")
        layout.warn_of_others()
        return layout.observations(make, is_log), not layout.values
    except AmbiguousTable as error:
        advice = "Pass (frame[rows], frame[cols], frame[values]) for a long table, or frame.to_numpy() for a wide one"
        raise ValueError(f"this DataFrame is ambiguous: {error.reason}. {advice}") from None
