"""Telling a long table (row id, column id, value) from a wide one (the matrix itself).

Column names decide where they can. Otherwise the cells do, and a table that could be either is refused.
"""

from collections.abc import Sequence

from ._column import Column
from ._keys import collisions, could_be_ids, crossed, is_identifier, keyed, keyed_pair, labels_rows
from ._names import COLUMN_NAMES, ROW_NAMES, SERIAL_NAMES, TIME_NAMES, VALUE_NAMES, named, named_ids, stem_of, word_of

# Beside two columns of ids, more numeric columns than this are a wide table's and not extras.
_MOST_EXTRAS = 5


class AmbiguousTable(ValueError):
    """The table could be read in several ways, one of them with the `long` roles. Whoever catches this adds how to
    choose."""

    def __init__(self, message: str, long: Sequence[Column] = ()) -> None:
        super().__init__(message)
        self.long = long


def is_pivot(columns: Sequence[Column]) -> bool:
    """Whether the header holds a corner and then integer ids."""
    first, *rest = columns
    return isinstance(first.name, str) and len(rest) > 1 and all(isinstance(column.name, int) for column in rest)


def _measures(columns: Sequence[Column]) -> list[Column]:
    """The columns that could hold the values."""
    numeric = [one for one in columns if one.is_numeric and not (one.kind == "whole" and one.is_code)]
    plain = [
        column
        for column in numeric
        if not (column.is_timestamp or is_identifier(column) or word_of(column.name) in (*TIME_NAMES, *SERIAL_NAMES))
    ]
    return plain or numeric[:1]


def _by_name(columns: Sequence[Column]) -> list[Column] | None:
    rows, cols = named_ids(columns)
    others = [column for column in columns if column not in (rows, cols)]
    values = named(others, VALUE_NAMES)
    if rows and cols and (values or "real" not in (rows.kind, cols.kind)):
        candidates = [values] if values else _measures(others) or others[:1]
        if len(candidates) == 1:
            return [rows, cols, *candidates]
        if candidates and rows.repeats and len(candidates) <= _MOST_EXTRAS:
            raise AmbiguousTable(
                f"the values could be in {candidates[0]} or in {candidates[1]}", [rows, cols, candidates[0]]
            )
    elif values and len(_measures(others)) <= _MOST_EXTRAS + 2:
        spare = (column for column in others if column is not values and word_of(column.name) not in SERIAL_NAMES)
        unnamed = iter(sorted(spare, key=lambda column: column.is_timestamp and len(columns) > 3))
        first, second = rows or next(unnamed, None), cols or next(unnamed, None)
        if first and second and could_be_ids(first) and could_be_ids(second):
            textual = not (first.is_numeric or second.is_numeric)
            if keyed(first, second) or (crossed(first, second) and (textual or len(columns) == 3)):
                return [first, second, values]
    return None


def _by_content(columns: Sequence[Column]) -> list[Column] | None:
    first, second, *rest = columns
    if is_pivot(columns):
        return None
    if len(rest) > 1 and labels_rows(first) and len(_measures(rest[1:])) == 1 and keyed(second, rest[0]):
        return _by_content(columns[1:])  # A long table, saved with its line numbers.
    if word_of(first.name) in SERIAL_NAMES and first.size > 2 and labels_rows(first):
        return None  # Each row has one line.
    measures = _measures(rest)
    if not (measures and could_be_ids(first) and could_be_ids(second)):
        return _out_of_order(columns)
    roles = [first, second, measures[0]]
    ids_complete = not (first.gaps.any() or second.gaps.any())

    if len(measures) == 1:
        if not second.is_numeric or crossed(first, second):
            return roles
        if ids_complete and measures[0].gaps.any():
            raise AmbiguousTable(f"{first} and {second} could be ids or measurements", roles)
        return roles if ids_complete else None

    if len(measures) > _MOST_EXTRAS or first.kind == "time" or not crossed(first, second):
        return None
    if first.name is not None and not second.repeats:  # It labels the rows by itself.
        return None
    if keyed(first, second) or not second.is_numeric or any(column.is_timestamp for column in rest):
        if first.name is None or isinstance(first.name, int):
            return roles
        raise AmbiguousTable(f"the values could be in {measures[0]}, in {measures[1]}, or in all columns", roles)
    if any(column.gaps.any() for column in (first, second, *measures)):
        return None
    raise AmbiguousTable(f"{first} and {second} could be ids or measurements", roles)


def _out_of_order(columns: Sequence[Column]) -> list[Column] | None:
    """Three columns that are not in the usual order."""
    ids = [column for column in columns if could_be_ids(column)]
    text = [column for column in ids if not column.is_numeric]
    pair = text if len(text) == 2 else ids
    if len(columns) != 3 or len(pair) != 2 or not (pair is text or keyed(*pair)):
        return None
    return [*pair, *(column for column in columns if column not in pair)]


def long_roles(columns: Sequence[Column], *, known_long: bool, labelled: bool) -> list[Column] | None:
    """A long table's columns of ids and then that of values, or None for a wide table. A tensor has over two ids.

    `labelled` says that the rows already have labels, which a long table has no use for.
    """
    names = (*ROW_NAMES, *COLUMN_NAMES, *VALUE_NAMES)
    filled = [column for column in columns if column.kind != "empty" or stem_of(column.name) in names]
    if len(filled) < 3:
        if known_long:
            raise ValueError(f"a long table needs row ids, column ids and values, but has {len(filled)} columns")
        if len(filled) == 2 == len(columns) and (all(named_ids(filled)) or _lists_pairs(*filled)):
            raise AmbiguousTable("it looks like pairs of ids, with no third column of values")
        return None
    if not labelled and (tensor := _tensor_roles(filled)):
        return tensor
    roles = _by_name(filled)
    if known_long:
        return roles or _out_of_order(filled) or [*filled[:2], *(_measures(filled[2:]) or filled[2:])[:1]]
    if not roles and labelled and filled[0].is_numeric and filled[1].is_numeric:
        return None
    try:
        roles = roles or _by_content(filled)
    except AmbiguousTable as error:
        if not keyed(*error.long[:2]):
            _refuse_other_pair(filled, None)  # It can name a likelier reading.
        raise
    _refuse_other_pair(filled, roles)
    return roles


def _refuse_other_pair(columns: Sequence[Column], roles: Sequence[Column] | None) -> None:
    """Ratings may stand among other columns, under names that say nothing. Their ids then give them away."""
    if len(columns) < 4 or is_pivot(columns):
        return
    values = named(columns, VALUE_NAMES)
    if roles:
        if all(named_ids(roles[:2])) or not collisions(*roles[:2])[0]:
            return
        values = roles[2]
    elif not values and any(column.gaps.any() for column in columns if column.is_numeric):
        return
    pair = keyed_pair([column for column in columns if column is not values])
    if pair is None or (roles and set(pair) == set(roles[:2])):
        return
    if rest := [values] if values else _measures([column for column in columns if column not in pair]):
        other = f"{roles[0]} and {roles[1]} could be" if roles else "each line could be a row of measurements"
        raise AmbiguousTable(f"{pair[0]} and {pair[1]} could be the ids, or {other}", [*pair, rest[-1]])


def _lists_pairs(first: Column, second: Column) -> bool:
    return could_be_ids(first) and could_be_ids(second) and keyed(first, second)


def _tensor_roles(columns: Sequence[Column]) -> list[Column] | None:
    """Three or more columns of indices, and then one of values, after any column of line numbers."""
    if len(columns) > 4 and word_of(columns[0].name) in SERIAL_NAMES and labels_rows(columns[0]):
        columns = columns[1:]
    *indices, values = columns
    if len(indices) < 3 or not values.is_numeric or values.is_timestamp:
        return None
    if [word_of(column.name) for column in indices[:3]] == ["i", "j", "k"]:
        return list(columns)
    if any(named_ids(columns)) or not all(
        column.kind == "whole"
        and column.sample.min() >= 0
        and not (column.is_timestamp or column.gaps.any())
        and column.repeats
        for column in indices
    ):
        return None
    if keyed(*indices[:2]) or collisions(*indices)[0] or keyed_pair(indices):
        return None
    # A sparse tensor has too few lines to rule out chance. It must then look the part, with indices from near zero.
    plain = values.kind == "real" and not values.gaps.any() and len(indices) <= _MOST_EXTRAS + 3
    plain = plain and all(4 * column.sample.min() <= max(column.sample.max(), 4) for column in indices)
    return list(columns) if plain or keyed(*indices) else None
