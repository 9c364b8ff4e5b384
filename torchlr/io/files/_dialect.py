"""How a text table is laid out: its separator, where it starts, and whether it has a header."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from ...data.tables import names_ids
from ._cells import GAPS, integer_ids, is_number

# In order of preference, where several split the lines equally well. " " stands for any run of blanks.
_SEPARATORS = "::", "\t", ";", ",", "|", " "
# A character that no table holds, to stand for a separator that is longer than one.
_UNIT = "\x1f"
_COMMENT = re.compile(r"\s*(#|%|//)")
_BRACKETED = r"\(.*\)|\[.*\]"
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 200_000


def simplify(text: str, separator: str) -> tuple[str, str]:
    """The text as standard CSV, line for line, and the one character that then separates its cells."""
    if separator == " ":
        if any(blanks in text for blanks in ("\t", "  ", " \n", "\n ")):
            text = re.sub(r"[ \t]{2,}|\t", " ", text).replace(" \n", "\n").replace("\n ", "\n")
        text = re.sub(r"(?m)^# ", "#", text.strip(" ")) if "# " in text else text.strip(" ")
    elif len(separator) > 1 or not separator.isascii():
        text, separator = text.replace(separator, _UNIT), _UNIT
    # Database exports write a quote inside quotes as \" and not as "".
    if '\\"' in text and re.search(rf'\\"(?![{re.escape(separator)}\n]|$)', text):
        text = re.sub(r'\\(["\\])', lambda match: '""' if match[1] == '"' else "\\", text)
    return text, separator


def records(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, with the line that it starts on."""
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield line, cells
            line = reader.line_num + 1
    except csv.Error:
        raise ValueError(f"line {line} opens a quote that is never closed") from None


def head(text: str) -> str:
    """The first lines: a few hundred, or fewer if they are very long."""
    end = 0
    for count in range(_SAMPLE_LINES):
        end = text.find("\n", end) + 1
        if not end or (end > _SAMPLE_CHARACTERS and count > 10):
            break
    return text[:end] if end else text


def _filled(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    trimmed = ((line, [cell.strip() for cell in cells]) for line, cells in records(text, delimiter))
    return [(line, cells) for line, cells in trimmed if any(cells)]


def usual_width(rows: Sequence[Sequence[str]]) -> int:
    # Titles come first, so a tie goes to the later lines.
    return collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]


def find_separator(text: str) -> str:
    """The separator that splits the first lines evenly and uncovers the most numbers."""
    lines = head(text).split("\n")
    sample = "\n".join(line for line in lines if not _COMMENT.match(line)).strip() or "\n".join(lines)

    def merit(separator: str) -> tuple[bool, bool, int]:
        try:
            rows = [cells for _, cells in _filled(*simplify(sample, separator))]
        except ValueError:
            rows = []
        if not rows or (width := usual_width(rows)) < 2:
            return False, False, 0
        even = [cells for cells in rows if len(cells) == width]
        numbers = sum(is_number(cell) for cells in even for cell in cells[:50])
        return True, 2 * len(even) >= len(rows), numbers

    candidates = [separator for separator in _SEPARATORS if separator in sample or separator == " "]
    merits = {separator: merit(separator) for separator in candidates}
    best = max(merits, key=merits.__getitem__)
    # Tabs are blanks too, but between two of them lies an empty cell.
    if best == " " and merits.get("\t", (False, False))[:2] == (True, True) and merits["\t"][2]:
        return "\t"
    return best if merits[best][0] else ":" if merit(":")[2] else ","


def find_start(text: str, delimiter: str) -> tuple[int, list[list[str]]]:
    """The line on which the table starts, below any title and comments, and its first records."""
    found = _filled(head(text), delimiter)
    if not found:
        raise ValueError("there are no observations: the file is empty")
    width = usual_width([cells for _, cells in found if not _COMMENT.match(cells[0])] or [found[-1][1]])

    # Whatever stands above a line of names that spans the table, in fewer cells, is not part of it.
    fullest = max(sum(map(bool, cells)) for _, cells in found[-2:])
    start = next(number for number, (_, cells) in enumerate(found) if sum(map(bool, cells)) >= fullest)
    if any(is_number(cell) or cell in GAPS - {""} for cell in found[start][1]) or start == len(found) - 1:
        start = 0
    while start + 1 < len(found) and _is_title(found[start][1], found[start + 1][1], width):
        start += 1
    return found[start][0], [cells for _, cells in found[start:]]


def _is_title(cells: Sequence[str], below: Sequence[str], width: int) -> bool:
    used = [cell for cell in cells if cell]
    if _COMMENT.match(cells[0]):
        # NumPy writes its header as a comment, and an id may begin with #.
        more = _COMMENT.match(below[0]) or not any(map(is_number, below))
        return len(cells) != width or len(used) == 1 or bool(more and not is_number(used[-1]))
    if all(map(is_number, used)):
        return False
    words_below = not any(map(is_number, below[1:])) and any(cell not in GAPS for cell in below[1:])
    if len(used) == 1 and cells[0] and width > 1:
        # A row's label with nothing beside it is a row of gaps, unless it reads like a title.
        return len(cells) == 1 or words_below or " " in cells[0] or is_number(below[0])
    if words_below and below[0] and " " in cells[0] and not (names_ids(cells) or is_number(used[-1])):
        return not re.fullmatch(_BRACKETED, below[0])
    if len(cells) != width and not any(map(is_number, used)):
        return words_below or not (len(cells) == width - 1 or cells[-1] == "" or below[-1] == "")
    return words_below and (len(cells) != width or len(used) < sum(map(bool, below)) - 1)


def lacks_corner(rows: Sequence[Sequence[str]], gaps: frozenset[str]) -> bool:
    """Whether there is a header with no cell above the row labels, as R and aligned printouts write it."""
    first, *body = rows
    longer = bool(body) and all(len(row) == len(first) + 1 for row in body[:2]) and any(row[-1] for row in body)
    return longer and has_header([["", *first], *body], gaps)


def is_units(rows: Sequence[Sequence[str]]) -> bool:
    """Whether the record below the header, `rows[1]`, gives the columns' units."""
    if len(rows) < 3 or any(map(is_number, rows[1])) or not any(map(is_number, rows[2])):
        return False
    corner = rows[1][0]
    return bool(re.fullmatch(_BRACKETED, corner)) or (corner == "" and all(row[0] for row in rows[2:]))


def has_header(rows: Sequence[Sequence[str]], gaps: frozenset[str]) -> bool:
    """Whether the first of these records names the columns."""
    first, *body = rows
    if names_ids(first) and not any(map(is_number, first)):
        return True
    columns = [[cell for cell in column if cell not in gaps] for column in itertools.zip_longest(*body, fillvalue="")]
    numeric = [
        (name, column)
        for name, column in zip(first, columns, strict=False)
        if 2 * sum(map(is_number, column)) > len(column)
    ]
    words = [name for name, _ in numeric if name not in gaps and not is_number(name)]
    # One word among numbers is more likely a fault in the first record, and is reported as such.
    if words and 2 * len(words) >= len(numeric) and not is_number(numeric[-1][0]):
        return True
    return bool(body) and _numbers_columns(first, columns, gaps)


def _numbers_columns(first: Sequence[str], columns: Sequence[Sequence[str]], gaps: frozenset[str]) -> bool:
    """Whether the first record holds years, item ids or 0, 1, 2, ... as the names of a wide table's columns."""
    corner = not is_number(first[0])
    cells = [name for name in first[corner:] if name]
    names = integer_ids(np.array(cells, dtype=object)) if len(cells) > 1 else None
    if names is None or len(set(cells)) < len(cells) or "" in first[corner : corner + len(cells)]:
        return False
    labels = columns[0]
    if corner and len(set(labels)) < len(labels):
        return False
    below = [cell for column in columns[corner:] for cell in column]
    plain = not any("." in name or "," in name for name in cells)
    rising = bool((np.diff(names) > 0).all())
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
