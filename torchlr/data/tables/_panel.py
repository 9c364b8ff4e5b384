"""When each row of a wide table was measured, and on whom: one series, or a panel with a series for each subject."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._observations import RowTimes
from .._times import as_dates
from ._column import Column
from ._names import PERIOD_NAMES, TIME_NAMES, names_key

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
        complete = [column for column in columns if not column.is_blank.any()]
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
    parts = pd.DataFrame({name: named[name].numbers() for name in names})
    if {"year", "month", "day"} <= set(names) <= {"year", "month", "day", "hour", "minute"}:
        times = pd.to_datetime(parts, errors="coerce")
    elif names == ["date"] and parts["date"].between(1e7, 3e7).all():
        times = pd.to_datetime(parts["date"].astype(int).astype(str), format="%Y%m%d", errors="coerce")
    else:
        times = parts.groupby(names).ngroup().astype(float) if len(names) > 1 else parts.sum(axis=1)
    return [named[name] for name in names if not times.hasnans], times.to_numpy()
