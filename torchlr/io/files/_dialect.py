"""How a text table is laid out: its separator, and where its header and its data stand."""

import collections
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ...data.tables import names_ids
from ._header import BRACKETED, Rows, column_names, count_header_lines, find_late_header, has_header, lacks_corner
from ._numbers import GAPS, is_number
from ._options import Options
from ._records import filled_records, without_comments

# In order of preference, where several split the lines equally well. " " stands for any run of blanks.
_SEPARATORS = "::", "\t", ";", ",", "|", " "
_COMMENT = re.compile(r"\s*(#|%|//)")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 200_000
# Excel's way to state the separator.
HINT = re.compile(r'"?sep=(.)"?[^\w\n]*\n')


@dataclass(frozen=True)
class Dialect:
    """Lines count from 1. The `header` may take none, and the data begins at `start`. Lines need `needed` cells."""

    separator: str
    header: range
    start: int
    names: list[Any]
    needed: int

    @property
    def width(self) -> int:
        return len(self.names)


def find_dialect(text: str, options: Options) -> Dialect:
    """The dialect that the first lines of `text` show, as far as `options` leave it open."""
    hint, gaps = HINT.match(text), GAPS | options.text_markers
    skipped = max(options.skip or 0, bool(hint))
    if skipped > text.count("\n"):
        raise ValueError(f"nothing is left below the {skipped} lines to `skip`")
    sample = "\n" * skipped + _head(text.split("\n", skipped)[-1])
    separator = options.separator or (hint[1] if hint else find_separator(sample))
    found = filled_records(sample, separator)
    if not found:
        raise ValueError("there are no observations: the file is empty")
    first = 0 if options.skip is not None else _count_titles([cells for _, cells in found], gaps)
    line, lines = found[first][0], sample.split("\n")
    title = found[first - 1][1] if first else []
    found = filled_records(
        "\n" * (line - 1) + "\n".join([lines[line - 1], *map(without_comments, lines[line:])]), separator
    )
    rows = [cells for _, cells in found]

    cornerless = options.header is not False and lacks_corner(rows, gaps)
    rows[0] = [""] * cornerless + rows[0]
    stated = True if options.header_lines else options.header
    if not (cornerless or (has_header(rows, gaps) if stated is None else stated)):
        if stated is None and options.skip is None and (late := find_late_header(rows, gaps)):
            line = found[late][0]
            raise ValueError(
                f"line {line} looks like a header, but the lines above it look like data; "
                f"if they are not, set `skip` to {line - 1}"
            )
        width = usual_width(rows)
        # A first row of gaps has only its separators to show.
        while not first and line > skipped + 1 and lines[line - 2] == separator * (width - 1) != "":
            line -= 1
        return Dialect(separator, range(0), line, [None] * width, _needed(rows, width))
    count = min(options.header_lines or count_header_lines(rows, gaps), len(rows))
    start = found[count - 1][0] + "".join(rows[count - 1]).count("\n") + 1
    return Dialect(separator, range(line, start), start, column_names(rows[:count], title), _needed(rows, len(rows[0])))


def _needed(rows: Rows, width: int) -> int:
    return min(width, max(map(used_cells, rows)))


def used_cells(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _head(text: str) -> str:
    """The first lines, not counting comments: a few hundred, or fewer if they are very long."""
    end = count = 0
    while count < _SAMPLE_LINES and (end <= _SAMPLE_CHARACTERS or count <= 10):
        count += not text.startswith("#", end) or end > _SAMPLE_CHARACTERS
        if not (end := text.find("\n", end) + 1):
            return text
    return text[:end]


def usual_width(rows: Rows) -> int:
    # Titles come first, so a tie goes to the later lines.
    return collections.Counter(map(len, reversed(rows))).most_common(1)[0][0]


def find_separator(text: str) -> str:
    """The separator that splits the first lines evenly and uncovers the most numbers."""
    sample = "\n".join(line for line in text.split("\n") if not _COMMENT.match(line)).strip() or text

    def split(separator: str) -> list[list[str]]:
        try:
            return [cells for _, cells in filled_records(sample, separator)]
        except ValueError:
            return []

    def merit(rows: Rows) -> tuple[bool, bool, int]:
        if not rows or (width := usual_width(rows)) < 2:
            return False, False, 0
        even = [cells for cells in rows if len(cells) == width]
        numbers = sum(is_number(cell) for cells in even for cell in cells[:50])
        return True, 2 * len(even) >= len(rows), numbers

    splits = {separator: split(separator) for separator in _SEPARATORS if separator in sample or separator == " "}
    merits = {separator: merit(rows) for separator, rows in splits.items()}
    best = max(merits, key=merits.__getitem__)
    # Tabs are blanks too, but between two of them lies an empty cell.
    if best == " " and merits.get("\t", (False, False))[:2] == (True, True) and merits["\t"][2]:
        return " " if _mixes_blanks(splits["\t"], splits[" "]) else "\t"
    if best == " ":
        # Blanks also uncover the numbers inside dates and titles, but leave the true separator stuck in words.
        marks = [mark for mark in splits if mark != " " and merits[mark][1] and _parts_cells(mark, splits)]
        best = max(marks, key=merits.__getitem__, default=best)
    return best if merits[best][0] else ":" if merit(split(":"))[2] else ","


def _parts_cells(mark: str, splits: Mapping[str, Rows]) -> bool:
    """Whether `mark` is a separator, and not a decimal comma or a part of every line's name."""
    own, by_blanks = splits[mark], splits[" "]
    stuck = sum(any(mark in cell and not is_number(cell) for cell in cells) for cells in by_blanks)
    return 2 * stuck > len(by_blanks) and (usual_width(own) > 2 or _evenness(own) > _evenness(by_blanks))


def _mixes_blanks(by_tabs: Rows, by_blanks: Rows) -> bool:
    """Whether spaces part cells as tabs do, and are not just inside them."""
    with_tabs, with_blanks = (_evenness(rows) for rows in (by_tabs, by_blanks))
    if with_blanks < min(with_tabs, 0.9):
        return False
    if with_blanks > with_tabs + 0.1 or (
        usual_width(by_tabs) == 2 and usual_width(by_blanks) > 3 and with_blanks > 0.9
    ):
        return True
    middle = by_tabs[len(by_tabs) // 2]
    return any(" " in cell and not is_number(cell) and all(map(is_number, cell.split())) for cell in middle)


def _evenness(rows: Rows) -> float:
    return list(map(len, rows)).count(usual_width(rows)) / len(rows)


def _count_titles(rows: Rows, gaps: frozenset[str]) -> int:
    """How many records stand above the table: titles, comments and facts about the file."""
    width = usual_width([cells for cells in rows if not _COMMENT.match(cells[0])] or rows[-1:])
    counts = [sum(map(bool, cells)) for cells in rows]
    # Whatever stands above a line of names that spans the table, in fewer cells, is not part of it.
    start = next(number for number, count in enumerate(counts) if count >= max(counts[-2:]))
    if any(is_number(cell) or cell in GAPS - {""} for cell in rows[start]) or start == len(rows) - 1:
        # Names may be numbers, such as years. What stands above them must then be much shorter.
        start = counts.index(max(counts))
        short = all(
            (2 * count <= counts[start] or len(cells) < width - 1) and not is_number(cells[0])
            for count, cells in zip(counts[:start], rows, strict=False)
        )
        start *= bool(start and short and has_header(rows[start:], gaps))
    # In a table of ids alone, words below a line do not show that it is a title.
    has_numbers = any(is_number(cell) for cells in rows for cell in cells[1:])
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1], width):
        if not has_numbers and counts[start] == width and not _COMMENT.match(rows[start][0]):
            break
        start += 1
    return start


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
    if len(set(used)) == len(cells) == width > 3:  # A sentence seldom falls into just so many parts.
        return False
    if words_below and below[0] and " " in cells[0] and not (names_ids(cells) or is_number(used[-1])):
        return not re.fullmatch(BRACKETED, below[0])
    if len(cells) != width and not any(map(is_number, used)):
        return words_below or not (len(cells) == width - 1 or cells[-1] == "" or below[-1] == "")
    return words_below and (len(cells) != width or len(used) < sum(map(bool, below)) - 1)


def count_notes(text: str, dialect: Dialect) -> int:
    """How many lines at the end of `text` are notes, such as a source, and not rows."""
    lines, found = text.rstrip("\n").rsplit("\n", 30)[::-1], 0
    for count, (line, above) in enumerate(itertools.pairwise(lines), 1):
        cells = next((cells for _, cells in filled_records(line, dialect.separator)), [])
        is_lone = used_cells(cells) == 1 and dialect.needed > 1 and not is_number(cells[0])
        if (cells and not is_lone) or line.count('"') % 2:
            break
        # A label with nothing beside it is a row of gaps, unless it stands apart or reads like a note.
        is_apart = not above.strip(f' "{dialect.separator}')
        if cells and " " in cells[0] and (is_apart or re.match(r"[^:]{1,30}: |\*", cells[0])):
            found = count
    return found
