"""Whether a text table has a header, how many lines that takes, and the names in it."""

import itertools
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...data.tables import YEARS, names_ids
from ._formulas import unescaped
from ._numbers import TIME, integer_ids, is_number, roughly

Rows = Sequence[Sequence[str]]

BRACKETED = r"\(.*\)|\[.*\]"
_MOST_LINES = 6


def lacks_corner(rows: Rows, gaps: frozenset[str]) -> bool:
    """Whether there is a header with no cell above the row labels, as R and aligned printouts write it."""
    first, *body = rows
    longer = bool(body) and all(len(row) == len(first) + 1 for row in body[:2]) and any(row[-1] for row in body)
    return longer and has_header([["", *first], *body], gaps)


def _columns(body: Rows, gaps: frozenset[str]) -> list[list[str]]:
    return [[cell for cell in column if cell not in gaps] for column in itertools.zip_longest(*body, fillvalue="")]


def _is_numeric(column: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, column)) > len(column)


def has_header(rows: Rows, gaps: frozenset[str]) -> bool:
    """Whether the first of these records names the columns."""
    first, *body = rows
    if names_ids(first) and not any(map(is_number, first)):
        return True
    # Further lines of a header must not hide the numbers of a short table.
    columns = _columns([row for row in body if any(map(is_number, row))] or body, gaps)
    numeric = [name for name, column in zip(first, columns, strict=False) if _is_numeric(column)]
    words = [name for name in numeric if name not in gaps and not is_number(name)]
    # One word among numbers is more likely a fault in the first record, and is reported as such.
    if words and 2 * len(words) >= len(numeric) and not is_number(numeric[-1]):
        return True
    if not body:
        return sum(name.isdecimal() and int(name) in YEARS for name in first) > 3
    is_scale = _lists_a_scale(first, body)
    return _numbers_columns(first, _columns(body, gaps), gaps) if is_scale is None else is_scale


def find_late_header(rows: Rows, gaps: frozenset[str]) -> int | None:
    """A record near the top with different words above all the numbers, in a table that seemed to have no header."""
    for number, row in enumerate(rows[1:_MOST_LINES], 1):
        if not any(map(is_number, row)):
            pairs = zip(row, _columns(rows[number + 1 :], gaps), strict=False)
            words = [cell for cell, column in pairs if _is_numeric(column)]
            if len(set(words)) == len(words) > 1 and gaps.isdisjoint(words):
                return number
    return None


def _lists_a_scale(first: Sequence[str], body: Rows) -> bool | None:
    """Whether the first record's numbers are years, or steps such as wavelengths, unlike those below.

    None if they are neither years nor even steps.
    """
    places = [place for place, name in enumerate(first) if is_number(name)]
    words = sum(map(bool, first)) - len(places)
    if len(places) < (2 if words else 3) or places[-1] - places[0] >= len(places):
        return None
    names = np.array([roughly(first[place]) for place in places])
    below = [np.array([roughly(cell) for cell in row[places[0] : places[-1] + 1] if is_number(cell)]) for row in body]
    if not _is_ordered(names) or not (values := np.concatenate(below)).size:
        return None
    evenly = len(names) > 3 and _is_even(names)
    if evenly and any(len(row) == len(names) and _is_even(row) and row[0] != row[1] for row in below):
        evenly = words > 0 and 2 * sum(len(row) > 2 and _is_even(row) for row in below) < len(below)
    if not all(first[place].isdecimal() and int(first[place]) in YEARS for place in places):
        return (evenly and words > 0 and len(names) > 4) or None
    if evenly or np.mean((values >= YEARS[0]) & (values <= YEARS[-1]) & (values == np.rint(values))) < 0.5:
        return True
    if words and len(names) > 3 and 2 * sum(map(_is_ordered, below)) < len(below):
        raise ValueError(
            f"the first line could be a header of years, from {first[places[0]]}, or values like those below it; "
            "set `header` to True or False"
        )
    return False


def _is_ordered(numbers: np.ndarray) -> bool:
    return bool((np.diff(numbers) > 0).all() or (np.diff(numbers) < 0).all())


def _is_even(numbers: np.ndarray) -> bool:
    return np.allclose(np.diff(numbers), numbers[1] - numbers[0])


def _numbers_columns(first: Sequence[str], columns: Sequence[Sequence[str]], gaps: frozenset[str]) -> bool:
    """Whether the first record holds years, item ids or 0, 1, 2, ... as the names of a wide table's columns."""
    corner = next((place for place, name in enumerate(first) if is_number(name)), 0)
    cells = [name for name in first[corner:] if name]
    names = integer_ids(np.array(cells, dtype=object)) if len(cells) > 1 else None
    if names is None or len(set(cells)) < len(cells) or "" in first[corner : corner + len(cells)]:
        return False
    labels = columns[max(corner - 1, 0)] if corner <= len(columns) else []
    if corner and not any(len(set(column)) == len(column) for column in columns[:corner]):
        return False
    below = [cell for column in columns[corner:] for cell in column]
    plain = not any("." in name or "," in name for name in cells)
    rising = bool((np.diff(names) > 0).all())
    if corner > 1 and not (rising and len(names) > 3):  # Two ids and a few numbers are a long table's first line.
        return False
    fractions = 2 * sum(not cell.lstrip("-").isdigit() for cell in below) > len(below)
    if plain and fractions and (corner or rising):
        return True
    if plain and not corner and names.tolist() == list(range(len(names))):  # As pandas names columns.
        if len(names) > 3:
            return len(set(map(len, columns))) > 1
        return not any(cell.lstrip("-").isdigit() for cell in columns[-1])
    if not (corner and plain):
        return False
    # Whole numbers above whole numbers: a header has a corner unlike the labels, or names unlike the values.
    unlike = first[0] == "" or (first[0] not in gaps and all(map(is_number, labels)))
    full = len(labels) >= max(map(len, columns))
    return full and ((unlike and (rising or len(names) > 3)) or (rising and len(names) > 3))


def count_header_lines(rows: Rows, gaps: frozenset[str]) -> int:
    """How many of these records are the header: the first, and those of units, questions or other words below it."""
    start = next((number for number, row in enumerate(rows) if number and any(map(is_number, row))), _MOST_LINES + 1)
    if start > _MOST_LINES:
        return 1
    columns, count = _columns(rows[start:], gaps), 1
    while count < start and _continues_header(rows[:count], rows[count], rows[start:], columns, gaps):
        count += 1
    return count


def _continues_header(above: Rows, row: Sequence[str], body: Rows, columns: Rows, gaps: frozenset[str]) -> bool:
    corner = row[0]
    if re.fullmatch(BRACKETED, corner) or (corner == "" and all(other[0] for other in body)):
        return True
    if len(above) > 1 and not any(row[1:]):  # Under several levels of names, pandas names the index.
        return len(set(above[0])) < len(above[0])
    words = [cell for cell, column in zip(row, columns, strict=False) if cell not in gaps and _is_numeric(column)]
    # One word, or the same word throughout, may as well be a fault or a marker in the first row of data.
    unlike = not TIME.fullmatch(corner) and all(TIME.fullmatch(other[0]) for other in body)
    return 2 * len(words) >= sum(map(_is_numeric, columns)) and len(set(words)) > (0 if unlike else 1)


def column_names(header: Rows, title: Sequence[str]) -> list[Any]:
    """The first line's names. Where they repeat or lack, the lines below it, or the `title` above, tell them apart."""
    cells = [re.sub(r"^[#%]\s*(?=\w)", "", header[0][0]), *header[0][1:]]
    for line in header[1:]:
        if len(line) == len(cells) and (_repeat(cells) or any(b and not a for a, b in zip(cells, line, strict=True))):
            cells = _joined(cells, line)
    if _repeat(cells) and len(title) == len(cells):
        cells = _joined(title, cells)
    names: list[Any] = list(map(unescaped, cells))
    # The names beside those of the labels become integers if they all are, like any other ids.
    places = [place for place, name in enumerate(names) if is_number(name)]
    numbers = integer_ids(np.array(names, dtype=object)[places]) if places else None
    if numbers is not None and (all(map(YEARS.__contains__, numbers.tolist())) or _stand_last(places, names)):
        for place, number in zip(places, numbers.tolist(), strict=True):
            names[place] = number
    return names


def _stand_last(places: Sequence[int], names: Sequence[str]) -> bool:
    return len(places) == sum(map(bool, names[places[0] :]))


def _repeat(names: Sequence[str]) -> bool:
    return len(set(filter(None, names))) < sum(map(bool, names))


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """A name that spans several columns is written once, above the first of them."""
    spanning: Iterable[str] = itertools.accumulate(upper, lambda left, name: name or left)
    return [f"{span} {name}".strip() if name else own for span, own, name in zip(spanning, upper, lower, strict=True)]
