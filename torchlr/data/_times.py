"""`Clock`: the time that an id stands for, in typical steps of the data."""

import datetime
import re
import warnings
from typing import Any, NamedTuple

import numpy as np

from ._labels import Labels
from ._observations import RowTimes

_DATE = re.compile(r"\s*(\d{1,4}([-/. ])\w{1,9}\2\d{2,4}|\d{4}[-/]\d\d?|\w{3,9} (\d\d?,? )?\d{4})([ T]\d.*)?\s*")
_UNITS = {"year": 365.2425 * 86400, "week": 7 * 86400, "day": 86400, "hour": 3600, "minute": 60, "second": 1}
# The formats that pandas does not guess: a year of two digits, or a month without a day.
_UNGUESSED = [*(f"%{a}{mark}%{b}{mark}%y" for a, b in ("md", "dm", "db") for mark in "/.-"), "%b %Y", "%B %Y"]
# The subjects of a panel lie on one time line, so many steps apart: far beyond any series' autocorrelation.
APART = 2.0**24


class Clock(NamedTuple):
    """Ids are "dates", "numbers", labels whose "positions" serve, or those of a "table" whose rows have the `given`
    times. A time is the number of `step`s since the `origin`, which for dates are seconds. `pattern` is the format of
    dates that are text."""

    kind: str
    origin: float = 0.0
    step: float = 1.0
    pattern: str | None = None
    given: np.ndarray | None = None

    @classmethod
    def of(cls, labels: Labels, rows: RowTimes | None = None) -> "Clock":
        """Numbers are times only if they rise or fall throughout. Otherwise they are names. The times of a table's
        `rows` serve unless its labels say the same."""
        if (ids := labels.ids) is None or len(ids) < 2:
            return cls("numbers" if ids is None else "positions") if rows is None else cls._of_table(rows)
        if (rows is None or rows.subjects is None) and (dated := as_dates(ids)):
            origin = float(np.floor(dated[0].min()))  # Seconds since 1970 have too few digits for the finest steps.
            return cls("dates", origin, _step(np.diff(np.unique(_seconds(ids, dated[1], origin)))), dated[1])
        numbers = _numbers(ids) if np.isfinite(_numbers(ids[:1])).all() else np.full(2, np.nan)
        is_monotone = np.isfinite(numbers).all() and ((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all())
        if rows is not None and not (is_monotone and np.array_equal(numbers, rows.times.astype(np.float64))):
            return cls._of_table(rows)
        return cls("numbers", float(numbers.min()), _step(abs(np.diff(numbers)))) if is_monotone else cls("positions")

    @classmethod
    def _of_table(cls, rows: RowTimes) -> "Clock":
        moments = rows.times - rows.times.min()
        moments = moments / np.timedelta64(1, "s") if moments.dtype.kind == "m" else moments.astype(np.float64)
        subjects = np.unique(0 * moments if rows.subjects is None else rows.subjects, return_inverse=True)[1]
        order = np.lexsort((moments, subjects))
        follows = np.diff(subjects[order], prepend=-1) == 0
        steps = moments / (step := _step(np.diff(moments[order])[follows[1:]]))
        # A subject that starts very late is moved forward, so as not to reach the next one's place. Rounding to a
        # binary fraction keeps a period the same for all subjects.
        steps -= (steps[order][~follows] // (APART / 4) * (APART / 4))[subjects]
        return cls("table", 0.0, step, None, np.round(steps * 256) / 256 + APART * subjects)

    def times(self, ids: np.ndarray, labels: Labels) -> np.ndarray:
        """The time of each id, which need not be among the `labels`; NaN if it names none."""
        if self.kind in ("positions", "table"):
            known = np.arange(labels.size) if self.given is None else self.given
            return np.append(known, np.nan)[np.minimum(labels.encode(ids, "ids").numpy(), len(known))]
        if self.kind == "dates":
            return _seconds(ids.ravel(), self.pattern, self.origin).reshape(ids.shape) / self.step
        return (_numbers(ids.ravel()).reshape(ids.shape) - self.origin) / self.step

    def duration(self, steps: float) -> str:
        if self.kind == "table":
            return f"{steps:.3g} steps"
        if self.kind != "dates":
            return f"{steps * self.step:.3g}" + " steps" * (self.step == 1)
        seconds = steps * self.step
        unit = next((name for name, length in _UNITS.items() if seconds > 0.99 * length), "second")
        count = f"{seconds / _UNITS[unit]:.2g}" if seconds < 99 * _UNITS[unit] else f"{seconds / _UNITS[unit]:.0f}"
        return f"{count} {unit}{'s' * (count != '1')}"


def as_dates(items: np.ndarray) -> tuple[np.ndarray, str | None] | None:
    """The seconds since 1970 and the format of any text, if every item is a date.

    Where the day or the month could come first, the reading with the more even steps is taken.
    """
    if items.dtype != object or not len(items):
        return None
    readings = [(_seconds(items, pattern, strict=True), pattern) for pattern in _patterns(items[0])]
    complete = [reading for reading in readings if np.isfinite(reading[0]).all()]
    return min(complete, key=lambda reading: _unevenness(reading[0]), default=None)


def time_labels(cells: np.ndarray) -> Labels | None:
    """The dates of a table's rows, if these cells hold them. A few may repeat, as when the clocks go back."""
    dated = as_dates(cells)
    return Labels(len(cells), cells) if dated and len(np.unique(dated[0])) > 0.95 * len(cells) else None


def _unevenness(seconds: np.ndarray) -> float:
    steps = np.diff(np.unique(seconds))
    return float(steps.mean() / np.median(steps)) if len(steps) else 0.0


def _is_moment(item: Any) -> bool:
    return isinstance(item, datetime.date | datetime.timedelta | np.datetime64) or hasattr(item, "to_timestamp")


def _with_colons(text: str) -> str:
    text = text.strip()
    return re.sub(r"(?<=[ T]\d\d)\.(\d\d)\.(\d\d)$", r":\1:\2", text) if text[-3:-2] == "." else text


def _patterns(item: Any) -> list[str | None]:
    """The formats in which it could be a date. One that is not text needs none."""
    from pandas.tseries.api import guess_datetime_format

    if not (isinstance(item, str) and _DATE.fullmatch(item)):
        return [None] if _is_moment(item) else []
    if re.match(r"\d{4}-\d\d", first := _with_colons(item)):
        return ["ISO8601"]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # That the day came first, or did not.
        guesses = [guess_datetime_format(first, dayfirst=flag) for flag in (False, not first[:4].isdigit())]
    clock = ("", " %H:%M", " %H:%M:%S")[min(first.count(":"), 2)]
    return list(dict.fromkeys(filter(None, guesses))) or [date + clock for date in _UNGUESSED]


def _seconds(items: np.ndarray, pattern: str | None, origin: float = 0.0, strict: bool = False) -> np.ndarray:
    """Since the `origin`. Text that is not in the `pattern` may have the year first, unless the reading is `strict`."""
    import pandas as pd

    if items.dtype != object or not len(items):
        return np.full(len(items), np.nan)
    codes, distinct = pd.factorize(items)
    if isinstance(distinct[0], datetime.timedelta):
        return pd.to_timedelta(distinct, errors="coerce").total_seconds().to_numpy()[codes] - origin

    def plain(item: Any) -> Any:
        if isinstance(item, str):
            return _with_colons(item)
        return item.to_timestamp() if hasattr(item, "to_timestamp") else item if _is_moment(item) else None

    is_plain = pd.api.types.infer_dtype(distinct) == "datetime"
    cells, seconds = distinct if is_plain else np.fromiter(map(plain, distinct), object), np.full(len(distinct), np.nan)
    for form in [pattern or "ISO8601", "ISO8601"][: 2 - strict]:
        moments = pd.to_datetime(cells[np.isnan(seconds)], format=form, utc=True, errors="coerce")
        seconds[np.isnan(seconds)] = (moments - pd.Timestamp(np.datetime64(int(origin), "s"), tz="UTC")).total_seconds()
    return seconds[codes] - (origin - int(origin))


def _numbers(items: np.ndarray) -> np.ndarray:
    if items.dtype != object:
        return items.astype(np.float64)
    import pandas as pd

    plain = [item if isinstance(item, str | int | float | np.number) else None for item in items]
    return np.asarray(pd.to_numeric(plain, errors="coerce"), np.float64)


def _step(steps: np.ndarray) -> float:
    """The mean of those near the median, so that months of unequal lengths keep their year."""
    steps = steps[steps > 0] if steps.any() else np.ones(1)
    return float(steps[np.abs(steps / np.quantile(steps, 0.5, method="lower") - 1) < 0.2].mean())
