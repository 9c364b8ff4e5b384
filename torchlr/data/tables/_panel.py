"""`Panel`: a table that stacks the series of several subjects, with a row for each country and year, say."""

from typing import NamedTuple

import numpy as np

from .._times import as_dates
from ._column import Column
from ._layout import Layout
from ._names import PERIOD_NAMES, TIME_NAMES, word_of

# Subjects are put on one time line, so many periods apart: far more than any autoregression remembers.
_APART = 2**18


class Panel(NamedTuple):
    """The columns that name the `subject` and the `period`, and each row's place in `times`."""

    subject: Column
    period: list[Column]
    times: np.ndarray

    @classmethod
    def of(cls, layout: Layout) -> "Panel | None":
        """None unless periods and subjects each have two rows or more on average, and no pair of them has two."""
        period, keys = _period(layout.table.columns)
        if not period:
            return None
        distinct, steps = np.unique(np.column_stack(keys), axis=0, return_inverse=True)
        if not 1 < len(distinct) <= layout.table.size / 2:
            return None
        for column in (*layout.ids, *layout.others):
            if column.codes.max() < layout.table.size / 2 and not _tells_time(column):
                times = column.codes.astype(np.int64) * (len(distinct) + _APART) + steps.ravel()
                if len(np.unique(times)) == len(times):
                    return cls(column, period, times)
        return None

    def __str__(self) -> str:
        return f"a series for each {self.subject.key}, along {' and '.join(str(one.key) for one in self.period)}"


def _tells_time(column: Column) -> bool:
    return column.kind == "time" or word_of(column.name) in (*PERIOD_NAMES, *TIME_NAMES)


def _period(columns: list[Column]) -> tuple[list[Column], list[np.ndarray]]:
    """A column of dates, or else the numbered periods from the longest to the shortest; and their numbers."""
    timed = [column for column in columns if _tells_time(column) and not column.is_blank.any()]
    for column in timed:
        if not column.is_numeric and (dated := as_dates(column.ids())):
            return [column], [dated[0]]
    named = {word_of(column.name): column for column in timed if column.is_numeric and not column.gaps.any()}
    period = [named[name] for name in (*PERIOD_NAMES, *TIME_NAMES) if name in named]
    return period, [column.numbers() for column in period]
