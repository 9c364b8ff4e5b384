"""Where a table starts and ends, among rows of strings: its titles, its header and the names in that, and notes."""

import collections
import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ...data.tables import YEARS, names_ids
from ._cells import GAPS, integer_ids, is_number, roughly, unescaped
from ._options import Options

Rows = Sequence[Sequence[str]]

COMMENT = re.compile(r"\s*(#|%|//|```)")
_UNITS = re.compile(r"\(.*\)|\[.*\]")
_NOTE, TOTAL = re.compile(r"[^:]{1,30}:( |$)|\*|```|\+-"), re.compile(r"(?i:(grand )?totals?:?|sum:?)|All")


def find_header(sample: dict[int, list[str]], skipped: int, options: Options) -> tuple[range, list[Any], int]:
    """The header's lines, which end where the body starts; a name for each column; and the cells that a row needs."""
    lines, rows, gaps = list(sample), list(sample.values()), options.gaps
    title = rows[first - 1] if (first := _count_titles(rows, gaps) if options.skip is None else 0) else []
    lines = [lines[first], *(line for line in lines[first + 1 :] if not sample[line][0].startswith("# "))]
    rows, has_names = [sample[line] for line in lines], True if options.header_lines else options.header
    # R and aligned printouts write no cell above the row labels.
    is_short = all(len(row) == len(rows[0]) + 1 for row in rows[1:3]) and any(row[-1] for row in rows[1:])
    if has_names is not False and is_short and _has_header([["", *rows[0]], *rows[1:]], gaps):
        rows[0], has_names = ["", *rows[0]], True
    if not (_has_header(rows, gaps) if has_names is None else has_names):
        start, width = lines[0] if first else skipped + 1, usual_width(rows)
        return range(start, start), [None] * width, min(width, max(map(_used, rows)))
    if (count := options.header_lines or _count_header_rows(rows, gaps)) >= len(rows):
        raise ValueError(f"there are no observations: line {lines[0]} is a header, with no rows below it")
    names, needed, width = _column_names(rows[:count], title), _used(rows[0]), usual_width(rows[count:])
    if width >= needed and all(_used(row) <= len(names) for row in rows[count:]):  # They differ by empty cells alone.
        names = [*names, *[""] * width][:width]
    return range(lines[0], lines[count - 1] + "".join(rows[count - 1]).count("\n") + 1), names, needed


def _used(row: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((len(row) - place for place, cell in enumerate(reversed(row)) if cell), 0)


def usual_width(rows: Rows) -> int:
    # Titles come first, so a tie goes to the later rows.
    return collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]


def _count_titles(rows: Rows, gaps: frozenset[str]) -> int:
    """How many rows stand above the table: titles, comments and facts about the file."""
    width = usual_width([row for row in rows if not COMMENT.match(row[0])] or rows[-1:])
    counts = [sum(map(bool, row)) * (not COMMENT.match(row[0])) or 1 for row in rows]
    # Whatever stands above a row of names that spans the table, in fewer cells, is not part of it.
    start = next(number for number, count in enumerate(counts) if count >= max(counts[-2:]))
    if any(is_number(cell) or cell in GAPS - {""} for cell in rows[start]) or start == len(rows) - 1:
        # Names may be numbers, such as years. What stands above them must then be much shorter.
        above = list(zip(counts[: (start := counts.index(max(counts)))], rows, strict=False))
        is_short = all((2 * n <= counts[start] or len(row) < width - 1) and not is_number(row[0]) for n, row in above)
        start *= bool(start and is_short and _has_header(rows[start:], gaps))
    # In a table of ids alone, words below a row do not show that it is a title.
    has_numbers = any(is_number(cell) for row in rows for cell in row[1:])
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1], width):
        if counts[start] == width and not has_numbers:
            break
        start += 1
    return start


def _is_title(row: Sequence[str], below: Sequence[str], width: int) -> bool:
    used = [cell for cell in row if cell]
    if COMMENT.match(row[0]):  # NumPy writes its header as a comment, and an id may begin with #.
        is_data = is_number(used[-1]) and not re.match(r"\S+\s", row[0])
        is_names = not any(map(is_number, used)) and any(map(is_number, below)) and not COMMENT.match(below[0])
        return len(row) != width or len(used) == 1 or not (is_data or is_names)
    words_below = not any(map(is_number, below[1:])) and any(cell not in GAPS for cell in below[1:])
    if all(map(is_number, used)) or len(set(used)) == len(row) == width > 3:
        return False
    if len(used) == 1 and row[0] and width > 1:  # A label alone is a row of gaps, unless it reads like a title.
        return bool(len(row) == 1 or words_below or " " in row[0] or is_number(below[0]))
    if words_below and below[0] and " " in row[0] and not (names_ids(row) or is_number(used[-1])):
        return not _UNITS.fullmatch(below[0])
    if len(row) != width and not any(map(is_number, used)):
        return words_below or not (len(row) == width - 1 or row[-1] == "" or below[-1] == "")
    return words_below and (len(row) != width or len(used) < sum(map(bool, below)) - 1)


def _columns(rows: Rows, gaps: frozenset[str]) -> list[list[str]]:
    return [[cell for cell in column if cell not in gaps] for column in itertools.zip_longest(*rows, fillvalue="")]


def _above_numbers(row: Sequence[str], below: Rows, gaps: frozenset[str]) -> list[str]:
    """The row's cells in the columns that mostly hold numbers."""
    columns = _columns([other for other in below[:30] if any(map(is_number, other))], gaps)
    return [cell for cell, own in zip(row, columns, strict=False) if 2 * sum(map(bool, map(is_number, own))) > len(own)]


def _has_header(rows: Rows, gaps: frozenset[str]) -> bool:
    """Whether the first of these rows names the columns."""
    first, *body = rows
    names = _above_numbers(first, body, gaps)
    words = [name for name in names if name not in gaps and not is_number(name)]
    # One word among numbers is more likely a fault in the first row, and is reported as such.
    is_worded = words and 2 * len(words) >= len(names) and not is_number(names[-1])
    if is_worded or (names_ids(first) and not any(map(is_number, first))):
        return True
    corner = next((place for place, name in enumerate(first) if is_number(name)), len(first))
    cells, columns = list(itertools.takewhile(is_number, first[corner:])), _columns(body, gaps)
    if len(cells) < 2 or len(set(cells)) < len(cells) or any(map(is_number, first[corner + len(cells) :])):
        return False
    below = [[roughly(cell) for cell in row[corner : corner + len(cells)] if is_number(cell)] for row in body]
    numbers, values = np.array(list(map(roughly, cells))), np.concatenate([[], *below])
    is_plain, has_labels = all(map(str.isdecimal, cells)), any(first[:corner])
    # Years, or even steps such as wavelengths, are names unless the rows below are of the same kind.
    is_scale = len(cells) > 3 and _is_even(numbers) and 2 * sum(map(_is_even, below)) < max(len(below), 1)
    if is_plain and _is_ordered(numbers) and len(cells) + has_labels > 2 and np.isin(numbers, YEARS).all():
        if is_scale or 2 * np.isin(values, YEARS).sum() < max(len(values), 1):
            return True
        if has_labels and len(cells) > 3 and 2 * sum(map(_is_ordered, below)) < len(below):
            raise ValueError("the first line could be a header of years, or values; set `header` to True or False")
        return False
    if is_scale and has_labels and len(cells) > 4:
        return True
    # Integers name the columns of a matrix with a label on each row, where they or the corner are unlike the rest.
    is_rising = bool((np.diff(numbers) > 0).all())
    is_labelled = not corner or any(len(set(own)) == len(own) == len(body) for own in columns[:corner])
    if not (is_plain and body and is_labelled) or (corner > 1 and not (is_rising and len(cells) > 3)):
        return False
    written = [cell.lstrip("-").isdigit() for own in columns[corner:] for cell in own]
    if 2 * sum(written) < len(written) and (corner or is_rising):
        return True
    if not corner:  # As pandas numbers columns.
        is_unlike = len(set(map(len, columns))) > 1 if len(cells) > 3 else not any(map(str.isdigit, columns[-1]))
        return np.array_equal(numbers, range(len(cells))) and is_unlike
    is_unlike = first[0] == "" or (first[0] not in gaps and all(map(is_number, columns[corner - 1])))
    return is_unlike + is_rising + (len(cells) > 3) > 1


def _is_ordered(numbers: Any) -> bool:
    return len(set(np.sign(np.diff(numbers)))) <= 1


def _is_even(numbers: Any) -> bool:
    return len(numbers) > 2 and numbers[0] != numbers[1] and np.allclose(np.diff(numbers), numbers[1] - numbers[0])


def _count_header_rows(rows: Rows, gaps: frozenset[str]) -> int:
    """How many of these rows are the header: the first, and those of units, questions or other words below it."""
    start = next((n for n, row in enumerate(rows[:7]) if n and any(map(is_number, row))), 1)
    body = rows[start:]
    for count, row in enumerate(rows[1:start], 1):
        cells = _above_numbers(row, body, gaps)
        words = [cell for cell in cells if cell not in gaps]
        is_corner = _UNITS.fullmatch(row[0]) or (row[0] == "" and all(other[0] for other in body))
        # Under several levels of names, pandas names the index. Markdown draws a rule.
        is_index, is_rule = count > 1 and not any(row[1:]) and _repeat(rows[0]), re.fullmatch("[-:+]{6,}", "".join(row))
        # The same word throughout may as well be a marker in the first row of data, unless its label is unlike theirs.
        is_unlike = not row[0][:1].isdigit() and all(other[0][:1].isdigit() for other in body)
        if not (is_corner or is_index or is_rule or (2 * len(words) >= len(cells) and len(set(words)) + is_unlike > 1)):
            return count
    return start


def _column_names(header: Rows, title: Sequence[str]) -> list[Any]:
    """The first row's names. Where they repeat or lack, the rows below it, or the `title` above, tell them apart."""
    cells = [re.sub(r"^[#%]\s*(?=\w)", "", header[0][0]), *header[0][1:]]
    for row in header[1:]:
        if len(row) == len(cells) and (_repeat(cells) or any(b and not a for a, b in zip(cells, row, strict=True))):
            cells = _joined(cells, row)
    cells = _joined(title, cells) if _repeat(cells) and len(title) == len(cells) else cells
    names = [unescaped(cell).replace("\u00a0", " ").replace("\u2028", "\n") for cell in cells]
    # The names beside those of the labels become integers if they all are, like any other ids.
    numeric, spelled = list(filter(is_number, names)), [name for name in names if name and not TOTAL.fullmatch(name)]
    numbers = integer_ids(pa.array(numeric)) if numeric else None
    if numbers is None or not (np.isin(numbers, YEARS).all() or spelled[-len(numeric) :] == numeric):
        return names
    return list(map(dict(zip(numeric, numbers.tolist(), strict=True)).get, names, names))


def _repeat(names: Sequence[str]) -> bool:
    return len(set(filter(None, names))) < sum(map(bool, names))


def _joined(upper: Sequence[str], lower: Sequence[str]) -> list[str]:
    """A name that spans several columns is written once, above the first of them."""
    spanning: Any = itertools.accumulate(upper, lambda left, name: name or left)
    return [f"{span} {name}".strip() if name else own for span, own, name in zip(spanning, upper, lower, strict=True)]


def count_above_notes(cells: Sequence[Any], ragged: dict[int, list[str]], needed: int) -> int:
    """How many records stand above any totals, and any notes such as a source, at the end."""
    end = size = len(cells[0])
    filled = (list(filter(None, (one[record].as_py() for one in cells))) for record in reversed(range(size)[-30:]))
    for record, (row, above) in zip(range(size - 1, 0, -1), itertools.pairwise(filled), strict=False):
        if row and TOTAL.fullmatch(row[0]) and row[0] not in above and any(map(is_number, row)):
            warnings.warn(f"the last row, {row[0]!r}, is taken for a row of totals and passed over", stacklevel=2)
            return record
        # A label with nothing beside it is a row of gaps, unless it stands apart or reads like a note.
        is_odd, is_lone = record in ragged, len(row) == 1 < needed and not is_number(row[0])
        is_apart = is_lone and " " in row[0] and (is_odd or not above)
        if is_apart or (row and (is_odd or is_lone) and _NOTE.match(row[0])):
            end = record
        elif row and not is_lone:
            break
    return end
