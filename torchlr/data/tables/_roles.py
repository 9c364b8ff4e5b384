"""Telling a long table (row id, column id, value) from a wide one (the matrix itself).

Column names decide where they can. Otherwise the cells do, and a table that could be either is refused.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ._column import Column

# The likeliest name for each role comes first.
_ROW_NAMES = "user", "row", "customer", "reviewer", "member", "visitor", "client", "uid", "u", "i"
_COLUMN_NAMES = (
    *("item", "col", "column", "movie", "film", "product", "isbn", "asin", "book", "sku", "business"),
    *("song", "track", "artist", "game", "anime", "joke", "iid", "j", "i"),
)
_VALUE_NAMES = "rating", "value", "val", "stars", "overall", "score", "count", "plays", "playcount"
_TIME_NAMES = "timestamp", "time", "date", "datetime", "ts", "unixtime"
_SERIAL_NAMES = "", "id", "index", "key", "no", "unnamed0"

# Beside two columns of ids, more numeric columns than this are a wide table's and not extras.
_MOST_EXTRAS = 5


class AmbiguousTable(ValueError):
    """The table could be read in several ways. Whoever catches this adds how to choose."""


def _word(name: Any) -> str:
    return re.sub(r"[\W_]+", "", name).lower() if isinstance(name, str) else "?"


def _stem(name: Any) -> str:
    """`userId`, `User-ID` and `user_index` are all `user`; `Book-Rating` is `rating`."""
    word = _word(name)
    if word.endswith(("rating", "ratings")):
        return "rating"
    return word if word in ("uid", "iid") else re.sub(r"(?<=.)(ids?|idx|index|key|no|name)$", "", word)


def _named(columns: Sequence[Column], names: Sequence[str]) -> Column | None:
    """The column that best fits one of `names`: an exact match, then an id rather than a name."""
    found = [
        (names.index(word), _word(column.name) != name, _word(column.name).endswith("name"), column.position)
        for column in columns
        for name in [_stem(column.name)]
        for word in {name, name.removesuffix("s")}.intersection(names)
    ]
    return next(column for column in columns if column.position == min(found)[-1]) if found else None


def names_ids(names: Sequence[str]) -> bool:
    """Whether these cells read as a header that names the row ids and the column ids."""
    stems = set(map(_stem, names))
    return len(stems) > 1 and not stems.isdisjoint(_ROW_NAMES) and not stems.isdisjoint(_COLUMN_NAMES)


def named_ids(columns: Sequence[Column]) -> tuple[Column | None, Column | None]:
    rows = _named(columns, _ROW_NAMES)
    return rows, _named([column for column in columns if column is not rows], _COLUMN_NAMES)


def labels_rows(column: Column) -> bool:
    """Whether a wide table's first column, although numeric, names its rows."""
    word = _word(column.name)
    named = (
        word in (*_SERIAL_NAMES, *_TIME_NAMES, "year")
        or (len(word) > 1 and _stem(column.name) in (*_ROW_NAMES, *_COLUMN_NAMES))
        or bool(re.search(r"[\W_](?i:id)$|[a-z](Id|ID)$|[/\\]", str(column.name)) and _is_key(column.name))
    )
    return (named or column.is_code) and column.kind == "whole" and not (column.repeats or column.gaps.any())


def is_pivot(columns: Sequence[Column]) -> bool:
    """Whether the header holds a corner and then integer ids."""
    first, *rest = columns
    return isinstance(first.name, str) and len(rest) > 1 and all(isinstance(column.name, int) for column in rest)


def _is_key(name: str) -> bool:
    """`patient_id` is, and so is a corner cell such as `user/item`, but not a unit such as `mg/l`."""
    return not re.search(r"[/\\]", name) or names_ids(re.split(r"[/\\]", name))


def _collisions(first: Column, second: Column) -> tuple[float, float]:
    """How many pairs of lines agree in both columns, and how many would if the two were independent."""

    def agreeing(codes: np.ndarray) -> float:
        counts = np.bincount(codes).astype(np.float64)
        return float(counts @ (counts - 1)) / 2

    size = len(first.codes)
    both = pd.factorize(first.codes * (second.codes.max() + 1) + second.codes)[0]
    return agreeing(both), agreeing(first.codes) * agreeing(second.codes) / max(size * (size - 1) / 2, 1)


def _crossed(first: Column, second: Column) -> bool:
    """Ids recur while their pairs seldom do, as in any long table and, by chance, in some wide ones."""
    return first.repeats and _collisions(first, second)[0] <= len(first.codes) / 4


def _keyed(first: Column, second: Column) -> bool:
    """Pairs recur far less than chance would have it, so they identify the lines."""
    seen, expected = _collisions(first, second)
    return expected >= 5 and seen <= expected / 10


def _could_be_ids(column: Column) -> bool:
    return column.kind != "real" and column.gaps.sum() <= max(1, len(column.cells) // 100)


def _measures(columns: Sequence[Column]) -> list[Column]:
    """The columns that could hold the values."""
    numeric = [column for column in columns if column.is_numeric]
    plain = [
        column
        for column in numeric
        if not (column.is_timestamp or _word(column.name) in (*_TIME_NAMES, *_SERIAL_NAMES))
    ]
    return plain or numeric[:1]


def _by_name(columns: Sequence[Column]) -> list[Column] | None:
    rows, cols = named_ids(columns)
    others = [column for column in columns if column not in (rows, cols)]
    values = _named(others, _VALUE_NAMES)
    if rows and cols and (values or "real" not in (rows.kind, cols.kind)):
        candidates = [values] if values else _measures(others) or others[:1]
        if len(candidates) == 1:
            return [rows, cols, *candidates]
        if candidates and rows.repeats and len(candidates) <= _MOST_EXTRAS:
            raise AmbiguousTable(f"the values could be in {candidates[0]} or in {candidates[1]}")
    elif values and len(_measures(others)) <= _MOST_EXTRAS + 2:
        spare = (column for column in others if column is not values and _word(column.name) not in _SERIAL_NAMES)
        unnamed = iter(sorted(spare, key=lambda column: column.is_timestamp and len(columns) > 3))
        first, second = rows or next(unnamed, None), cols or next(unnamed, None)
        if first and second and _could_be_ids(first) and _could_be_ids(second):
            textual = not (first.is_numeric or second.is_numeric)
            if _keyed(first, second) or (_crossed(first, second) and (textual or len(columns) == 3)):
                return [first, second, values]
    return None


def _by_content(columns: Sequence[Column]) -> list[Column] | None:
    first, second, *rest = columns
    if is_pivot(columns):
        return None
    if len(rest) > 1 and labels_rows(first) and len(_measures(rest[1:])) == 1 and _keyed(second, rest[0]):
        return _by_content(columns[1:])  # A long table, saved with its line numbers.
    measures = _measures(rest)
    if not (measures and _could_be_ids(first) and _could_be_ids(second)):
        return _out_of_order(columns)
    roles = [first, second, measures[0]]
    ids_complete = not (first.gaps.any() or second.gaps.any())

    if len(measures) == 1:
        if not second.is_numeric or _crossed(first, second):
            return roles
        if ids_complete and measures[0].gaps.any():
            raise AmbiguousTable(f"{first} and {second} could be ids or measurements")
        return roles if ids_complete else None

    if len(measures) > _MOST_EXTRAS or first.kind == "time" or not _crossed(first, second):
        return None
    if _keyed(first, second) or not second.is_numeric or any(column.is_timestamp for column in rest):
        if first.name is None or isinstance(first.name, int):
            return roles
        raise AmbiguousTable(f"the values could be in {measures[0]}, in {measures[1]}, or in all columns")
    if any(column.gaps.any() for column in (first, second, *measures)):
        return None
    raise AmbiguousTable(f"{first} and {second} could be ids or measurements")


def _out_of_order(columns: Sequence[Column]) -> list[Column] | None:
    """Three columns that are not in the usual order."""
    ids = [column for column in columns if _could_be_ids(column)]
    text = [column for column in ids if not column.is_numeric]
    pair = text if len(text) == 2 else ids
    if len(columns) != 3 or len(pair) != 2 or not (pair is text or _keyed(*pair)):
        return None
    return [*pair, *(column for column in columns if column not in pair)]


def long_roles(columns: Sequence[Column], *, known_long: bool, labelled: bool) -> list[Column] | None:
    """A long table's columns of row ids, column ids and values, or None for a wide table.

    `labelled` says that the rows already have labels, which a long table has no use for.
    """
    named = (*_ROW_NAMES, *_COLUMN_NAMES, *_VALUE_NAMES)
    filled = [column for column in columns if column.kind != "empty" or _stem(column.name) in named]
    if len(filled) < 3:
        if known_long:
            raise ValueError(f"a long table needs row ids, column ids and values, but has {len(filled)} columns")
        if len(filled) == 2 == len(columns) and (all(named_ids(filled)) or _lists_pairs(*filled)):
            raise AmbiguousTable("it looks like pairs of ids, with no third column of values")
        return None
    if roles := _by_name(filled):
        return roles
    if known_long:
        return _out_of_order(filled) or [*filled[:2], *(_measures(filled[2:]) or filled[2:])[:1]]
    if labelled and filled[0].is_numeric and filled[1].is_numeric:
        return None
    return _by_content(filled)


def _lists_pairs(first: Column, second: Column) -> bool:
    return _could_be_ids(first) and _could_be_ids(second) and _keyed(first, second)


def lists_tensor(columns: Sequence[Column]) -> bool:
    """Whether a table has three or more columns of indices, and then one of values."""
    *indices, values = columns
    if len(indices) < 3 or not values.is_numeric or values.is_timestamp:
        return False
    if [_word(column.name) for column in indices[:3]] == ["i", "j", "k"]:
        return True
    if values.kind != "real" or not all(
        column.kind == "whole" and column.repeats and not (column.is_timestamp or column.gaps.any())
        for column in indices
    ):
        return False
    if _keyed(*indices[:2]) or any(named_ids(columns)) or values.gaps.any():
        return False
    return not pd.DataFrame({column.position: column.codes for column in indices}).duplicated().any()
