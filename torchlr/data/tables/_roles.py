"""Telling a long table (row id, column id, value) from a wide one (the matrix itself).

Column names decide where they can. Otherwise the cells do, and a table that could be either is refused.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._times import YEARS
from ._column import Column
from ._names import COLUMN_NAMES, ROW_NAMES, SERIAL_NAMES, TIME_NAMES, VALUE_NAMES

# Beside two columns of ids, more numeric columns than this are a wide table's and not extras.
_MOST_EXTRAS = 5


class AmbiguousTable(ValueError):
    """For this `reason` the table could be read as wide, or with the `long` roles. The advice is for a file."""

    def __init__(self, reason: str, long: Sequence[Column] = ()) -> None:
        self.reason, self.long = reason, long
        example = f", such as {','.join(str(column.key) for column in long)}" * bool(long)
        advice = f"For a long table set `columns` to its row ids, column ids and values{example}"
        super().__init__(f"the table is ambiguous: {reason}. {advice}; for a wide one set `layout` to 'wide'")


def long_roles(columns: Sequence[Column], *, is_long: bool, is_log: bool, labelled: bool) -> list[Column] | None:
    """A long table's columns of ids and then that of values; the two ids alone if it has none; None if it is wide.

    The caller may know that it `is_long`, or expect that it `is_log` of choices. `labelled` says that its rows have
    labels already, which a long table has no use for.
    """
    names = (*ROW_NAMES, *COLUMN_NAMES, *VALUE_NAMES)
    columns = [one for one in columns if one.kind != "empty" or one.stem in names]
    if len(columns) > 3 and columns[0].labels_rows and not labelled:  # It may have been saved with its row numbers.
        is_tensor = columns[0].word in SERIAL_NAMES and _tensor(columns[1:])
        if is_tensor or (len(_measures(columns[3:])) == 1 and _keyed(*columns[1:3])):
            columns = columns[1:]
    if not labelled and (roles := _bare_pairs(columns, is_log) or _tensor(columns)):
        return roles
    if len(columns) < 3:
        if is_long:
            raise ValueError(f"a long table needs row ids, column ids and values, but has {len(columns)} columns")
        return None
    if is_long:
        return _by_name(columns) or _out_of_order(columns) or [*columns[:2], (_measures(columns[2:]) or columns[2:])[0]]
    is_series = not all(named_ids(columns)) and _is_series(columns)
    roles = None if is_series else _by_name(columns)
    if not roles and (is_pivot(columns) or (labelled and columns[0].is_numeric and columns[1].is_numeric)):
        return None
    roles = roles or (None if is_series else _by_content(columns))
    _refuse_other_pair(columns, roles)
    return roles


def named(columns: Sequence[Column], names: Sequence[str]) -> Column | None:
    """The column that best fits one of `names`: an exact match, then an id rather than a name."""
    fits = {}
    for column in columns:
        if found := {column.stem, column.stem.removesuffix("s")}.intersection(names):
            fits[column] = min(map(names.index, found)), column.word != column.stem, column.word.endswith("name")
    return min(fits, key=fits.__getitem__, default=None)


def named_ids(columns: Sequence[Column]) -> tuple[Column | None, Column | None]:
    rows = named(columns, ROW_NAMES)
    return rows, named([column for column in columns if column is not rows], COLUMN_NAMES)


def is_pivot(columns: Sequence[Column]) -> bool:
    """Whether the header holds a corner and then integer ids."""
    first, *rest = columns
    return isinstance(first.name, str) and len(rest) > 1 and all(isinstance(column.name, int) for column in rest)


def _is_aside(column: Column) -> bool:
    return column.is_timestamp or column.word in (*TIME_NAMES, *SERIAL_NAMES)


def _measures(columns: Sequence[Column]) -> list[Column]:
    """The columns that could hold the values."""
    numeric = [one for one in columns if one.is_numeric and not (one.kind == "whole" and one.is_code)]
    return [column for column in numeric if not (_is_aside(column) or column.is_identifier)] or numeric[:1]


def _bare_pairs(columns: Sequence[Column], is_log: bool) -> list[Column] | None:
    """Two columns of ids, with nothing beside them but times, keys and words."""
    is_named = len(ids := list(filter(None, named_ids(columns)))) == 2
    if not is_named:
        leading = [one for place, one in enumerate(columns) if place < 2 or one.is_words or one.is_identifier]
        ids = [one for one in leading if not (_is_aside(one) and len(columns) > 2)][:2]
    amounts = (one for one in columns if one not in ids and one.is_numeric and not _is_aside(one))
    if len(ids) < 2 or not all(one.is_identifier for one in amounts) or named(columns, VALUE_NAMES):
        return None
    is_evident = is_log or is_named or _keyed(*ids) or (ids[0].is_words and ids[1].is_words and _crossed(*ids))
    return ids if is_evident and all(one.kind != "real" and (is_named or one.could_be_ids) for one in ids) else None


def _tensor(columns: Sequence[Column]) -> list[Column] | None:
    """Three or more columns of indices, and then one of values."""
    indices = columns[:-1]
    if len(indices) < 3 or not columns[-1].is_numeric or (values := columns[-1]).is_timestamp:
        return None
    if [column.word for column in indices[:3]] == ["i", "j", "k"]:
        return list(columns)
    are_whole = all(one.kind == "whole" and one.sample.min() >= 0 and not one.is_timestamp for one in indices)
    if not are_whole or any(one.gaps.any() or not one.repeats for one in indices) or any(named_ids(columns)):
        return None
    if (
        all(one.names_time for one in indices)
        or _keyed(*indices[:2])
        or _collisions(*indices)[0]
        or _keyed_pair(indices)
    ):
        return None
    # A sparse tensor has too few entries to rule out chance. It must then look the part, with indices from near zero.
    plain = values.kind == "real" and not values.gaps.any() and len(indices) <= _MOST_EXTRAS + 3
    plain = plain and all(4 * column.sample.min() <= max(column.sample.max(), 4) for column in indices)
    return list(columns) if plain or _keyed(*indices) else None


def _is_series(columns: Sequence[Column]) -> bool:
    """Whether it begins with a time, or an id and a time, that go with several measurements or seldom recur."""
    first, second, *rest = columns
    if len(_measures(rest)) < 2:
        return any(one.kind == "time" and one.codes.max() >= max(0.9 * len(one.codes), 5) for one in (first, second))
    if first.name is None and first.kind == second.kind == "whole":  # A year and a month.
        return first.sample.min() in YEARS and first.sample.max() in YEARS and second.sample.max() <= 12
    is_time = [one.kind == "time" or one.names_time for one in (first, second)]
    return is_time[0] or (is_time[1] and _collisions(first, second)[0] <= len(first.codes) / 20)


def _by_name(columns: Sequence[Column]) -> list[Column] | None:
    rows, cols = named_ids(columns)
    others = [column for column in columns if column not in (rows, cols)]
    values = named(others, VALUE_NAMES)
    if rows and cols and (values or "real" not in (rows.kind, cols.kind)):
        first, *rest = [values] if values else _measures(others) or others[:1]
        if rest and rows.repeats and len(rest) < _MOST_EXTRAS:
            raise AmbiguousTable(f"the values could be in {first} or in {rest[0]}", [rows, cols, first])
        return None if rest else [rows, cols, first]
    if values and len(_measures(others)) <= _MOST_EXTRAS + 2:
        spare = (column for column in others if column is not values and column.word not in SERIAL_NAMES)
        unnamed = iter(sorted(spare, key=lambda column: column.is_timestamp and len(columns) > 3))
        rows, cols = rows or next(unnamed, None), cols or next(unnamed, None)
        if rows and cols and rows.could_be_ids and cols.could_be_ids:
            is_plain = len(columns) == 3 or not (rows.is_numeric or cols.is_numeric)
            return [rows, cols, values] if _keyed(rows, cols) or (is_plain and _crossed(rows, cols)) else None
    return None


def _by_content(columns: Sequence[Column]) -> list[Column] | None:
    first, second, *rest = columns
    if first.word in SERIAL_NAMES and first.size > 2 and first.labels_rows:
        return None
    if not ((measures := _measures(rest)) and first.could_be_ids and second.could_be_ids):
        return _out_of_order(columns)
    roles, has_gaps = [first, second, measures[0]], first.gaps.any() or second.gaps.any()
    doubt = f"{first} and {second} could be ids or measurements"
    if len(measures) == 1:
        if not second.is_numeric or _crossed(first, second) or not (has_gaps or measures[0].gaps.any()):
            return roles
        if has_gaps:
            return None
    elif len(measures) > _MOST_EXTRAS or not _crossed(first, second) or not (second.repeats or first.name is None):
        return None
    elif _keyed(first, second) or not second.is_numeric or any(column.is_timestamp for column in rest):
        if first.name is None or isinstance(first.name, int):
            return roles
        doubt = f"the values could be in {measures[0]}, in {measures[1]}, or in all columns"
    elif has_gaps or any(column.gaps.any() for column in measures):
        return None
    if not _keyed(first, second):
        _refuse_other_pair(columns, None)  # It can name a likelier reading.
    raise AmbiguousTable(doubt, roles)


def _out_of_order(columns: Sequence[Column]) -> list[Column] | None:
    """Three columns that are not in the usual order."""
    ids = [column for column in columns if column.could_be_ids]
    pair = words if len(words := [column for column in ids if not column.is_numeric]) == 2 else ids
    if len(columns) != 3 or len(pair) != 2 or not (pair is words or _keyed(*pair)):
        return None
    return [*pair, *(column for column in columns if column not in pair)]


def _refuse_other_pair(columns: Sequence[Column], roles: Sequence[Column] | None) -> None:
    """Ratings may stand among other columns, under names that say nothing. Their ids then give them away."""
    values = roles[2] if roles else named(columns, VALUE_NAMES)
    if len(columns) < 4 or (roles and (all(named_ids(roles[:2])) or not _collisions(*roles[:2])[0])):
        return
    if not values and any(column.gaps.any() for column in columns if column.is_numeric):
        return
    pair = _keyed_pair([column for column in columns if column is not values])
    rest = [values] if values else _measures([column for column in columns if column not in (pair or ())])
    if pair and rest and not (roles and set(pair) == set(roles[:2])):
        other = f"{roles[0]} and {roles[1]} could be" if roles else "each line could be a row of measurements"
        raise AmbiguousTable(f"{pair[0]} and {pair[1]} could be the ids, or {other}", [*pair, rest[-1]])


def _collisions(*columns: Column) -> tuple[float, float]:
    """How many pairs of rows agree in all these columns, and how many would if the columns were independent."""
    joint = 0 * columns[0].codes
    expected = pairs = max(math.comb(len(joint), 2), 1.0)
    for column in columns:
        joint = pd.factorize(joint * len(joint) + column.codes)[0]
        expected *= _agreeing(column.codes) / pairs
    return _agreeing(joint), expected


def _agreeing(codes: np.ndarray) -> float:
    return float((counts := np.bincount(codes)) @ (counts - 1)) / 2


def _crossed(first: Column, second: Column) -> bool:
    """Ids recur while their pairs seldom do, as in any long table and, by chance, in some wide ones."""
    return first.repeats and _collisions(first, second)[0] <= len(first.codes) / 4


def _keyed(*columns: Column, evidence: float = 5) -> bool:
    """Their combinations recur far less than chance would have it, so they identify the rows."""
    seen, expected = _collisions(*columns)
    return expected >= evidence and seen <= expected / 10


def _keyed_pair(columns: Sequence[Column]) -> tuple[Column, Column] | None:
    """Among the first few columns, the two that most clearly identify the entries of a matrix that has gaps."""
    ids = (one for one in columns if one.could_be_ids and not (one.is_timestamp or one.names_time) and one.repeats)
    evidence = {}
    for pair in itertools.combinations(itertools.islice(ids, 8 * (len(columns) <= 30)), 2):
        # Many pairs are tried, so each needs more evidence than usual.
        if len(pair[0].codes) < 0.9 * math.prod(one.codes.max() + 1 for one in pair) and _keyed(*pair, evidence=8):
            seen, expected = _collisions(*pair)
            evidence[pair] = expected / (1 + seen)
    return max(evidence, key=evidence.__getitem__, default=None)
