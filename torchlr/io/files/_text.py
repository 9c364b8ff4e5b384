"""Delimited text as a table: which of its records are the header, the rows, and neither."""

import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ...data.tables import Column, Table
from ._cells import TextColumn, decimal_mark, is_number
from ._header import column_names, count_header_rows, count_titles, has_header, usual_width
from ._options import Options
from ._records import Text

_NOTE, _TOTAL = re.compile(r"[^:]{1,30}:( |$)|\*|```"), re.compile(r"(?i)(grand )?totals?:?|sum:?")


class TextTable(Table):
    """The table in a `text`. Its `header` takes these lines, if any, and the `body` below them is as it was written.

    `kept` numbers the records of the body that are rows. `ragged` has those of another width, and `bare` those above
    the last row with nothing but separators, which `keep_bare` makes rows of gaps. The `decimal` mark is found when
    numbers are first read.
    """

    def __init__(self, text: Text, options: Options, keep_bare: bool = False) -> None:
        self.header, names, needed = _find_header(text, options)
        self.text, self.decimal, line = text, options.decimal, partial(text.line_of, self.header.stop)
        self.body, self.ragged = text.body(self.header.stop, len(names))
        cells = list(map(pc.utf8_trim_whitespace, self.body.columns)) if text.has_blanks else self.body.columns
        is_row, bare = np.ones(len(self.body), bool), np.flatnonzero(pc.equal(cells[0], ""))
        for column in cells[1:]:
            bare = bare[pc.equal(column.take(bare), "").to_numpy()] if len(bare) else bare
        if b"#" in text.content and b'"# ' not in text.content:
            is_row = ~pc.match_substring_regex(cells[0], "^#( |$)").to_numpy()
        is_row[bare] = is_row[_count_above_notes(cells, self.ragged, needed) :] = False
        self.bare = np.setdiff1d(bare[bare < len(is_row) - is_row[::-1].argmax()], list(self.ragged))
        is_row[self.bare] = keep_bare
        for record, row in self.ragged.items():
            if is_row[record] and (len(row) < needed or any(map(str.strip, row[len(names) :]))):
                advice = "; if lines above the table are to blame, set `skip` to their number" * (record == 0)
                raise ValueError(f"{line(record)} has {len(row)} cells, but the table has {needed} columns{advice}")
        self.kept = kept = np.flatnonzero(is_row)
        cells = cells if is_row.all() else [column.filter(is_row) for column in cells]
        make = partial(TextColumn, place=lambda row: line(kept[row]), markers=options.gaps)
        columns: list[Column] = list(map(make, names, range(len(names)), cells))
        while columns and names[0] is None and columns[-1].is_blank.all():
            columns.pop()
        super().__init__([column for column in columns if column.name != "" or not column.gaps.all()])
        options.applied_to(self)

    def _numbers(self, columns: Sequence[Any]) -> list[Callable[[], np.ndarray]]:
        self.decimal = self.decimal or decimal_mark(columns, self.text.separator)
        return [partial(column.numbers, self.decimal) for column in columns]


def _used(row: Sequence[str]) -> int:
    """The number of cells up to the last that is not empty."""
    return next((len(row) - place for place, cell in enumerate(reversed(row)) if cell), 0)


def _find_header(text: Text, options: Options) -> tuple[range, list[Any], int]:
    """The header's lines, which end where the body starts; a name for each column; and the cells that a row needs."""
    lines, rows, gaps = list(text.sample), list(text.sample.values()), options.gaps
    title = rows[first - 1] if (first := count_titles(rows, gaps) if options.skip is None else 0) else []
    lines = [lines[first], *(line for line in lines[first + 1 :] if not text.sample[line][0].startswith("# "))]
    rows, has_names = [text.sample[line] for line in lines], True if options.header_lines else options.header
    # R and aligned printouts write no cell above the row labels.
    is_short = all(len(row) == len(rows[0]) + 1 for row in rows[1:3]) and any(row[-1] for row in rows[1:])
    if has_names is not False and is_short and has_header([["", *rows[0]], *rows[1:]], gaps):
        rows[0], has_names = ["", *rows[0]], True
    if not (has_header(rows, gaps) if has_names is None else has_names):
        start, width = lines[0] if first else text.skipped + 1, usual_width(rows)
        return range(start, start), [None] * width, min(width, max(map(_used, rows)))
    if (count := options.header_lines or count_header_rows(rows, gaps)) >= len(rows):
        raise ValueError(f"there are no observations: line {lines[0]} is a header, with no rows below it")
    names, needed, width = column_names(rows[:count], title), _used(rows[0]), usual_width(rows[count:])
    if width >= needed and all(_used(row) <= len(names) for row in rows[count:]):  # They differ by empty cells alone.
        names = [*names, *[""] * width][:width]
    return range(lines[0], lines[count - 1] + "".join(rows[count - 1]).count("\n") + 1), names, needed


def _count_above_notes(cells: Sequence[Any], ragged: dict[int, list[str]], needed: int) -> int:
    """How many records stand above any totals, and any notes such as a source, at the end."""
    end = size = len(cells[0])
    filled = [list(filter(None, row)) for row in zip(*(one[-30:].to_pylist() for one in cells), strict=True)][::-1]
    for record, row, above in zip(range(size - 1, 0, -1), filled, filled[1:], strict=False):
        if row and _TOTAL.fullmatch(row[0]) and row[0] not in above and any(map(is_number, row)):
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
