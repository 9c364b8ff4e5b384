"""Delimited text as a table of cells."""

import io
import itertools
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd

from ...data.tables import Column, Table
from ._cells import GAPS, TextColumn, decimal_mark, integer_ids
from ._dialect import find_separator, find_start, has_header, is_units, lacks_corner, records, simplify, usual_width
from ._options import Options


@dataclass(frozen=True)
class Style:
    """How a file was written, so that its table can be written again in the same way."""

    separator: str = ","
    encoding: str = "utf-8"
    title: str = ""
    header: list[str] | None = None
    units: list[str] | None = None


@dataclass
class TextTable(Table):
    """A table of `TextColumn`s. Its `decimal` mark is found when numbers are first read."""

    style: Style = Style()
    decimal: str | None = None
    # Reads the table again, keeping the lines that hold only separators; None if there are none.
    with_empty_rows: Callable[[], "TextTable"] | None = None

    def _parse(self, columns: Sequence[Column]) -> list[np.ndarray]:
        text = cast(Sequence[TextColumn], columns)
        self.decimal = self.decimal or decimal_mark(text, self.style.separator)
        return [column.numbers(self.decimal) for column in text]

    def find(self, key: Any) -> Column:
        # A command line gives text, whether it means a name, a number that is a name, or a position.
        if isinstance(key, str) and key.isdecimal() and all(column.name != key for column in self.columns):
            key = int(key)
        return super().find(key)


@dataclass
class _Body:
    """The text from the table's first line on."""

    text: str
    delimiter: str
    lines_above: int

    def line(self, record: int) -> str:
        line, _ = next(itertools.islice(records(self.text, self.delimiter), record, None))
        return f"line {line + self.lines_above}"

    def cells(self, width: int) -> list[np.ndarray]:
        """Every column's strings, with one for each record, blank ones too."""
        try:
            columns = self._split(width)
        except pd.errors.ParserError as error:
            if unclosed := re.search(r"EOF inside string starting at row (\d+)", str(error)):
                raise ValueError(f"{self.line(int(unclosed[1]) - 1)} opens a quote that is never closed") from None
            return self._split(self._check_widths(width))[:width]
        # Short records come back padded, which a count of the separators reveals.
        if (columns[-1] == "").sum() > len(_blank_records(columns)) and (
            '"' in self.text or self.text.count(self.delimiter) != (width - 1) * len(columns[-1])
        ):
            self._check_widths(width)
        return columns

    def _split(self, width: int) -> list[np.ndarray]:
        # A first line of the right width keeps pandas from taking extra cells for an index.
        frame = pd.read_csv(
            io.BytesIO((self.delimiter.join("x" * width) + "\n" + self.text).encode()),
            sep=self.delimiter,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=self.delimiter != "\t",
        )
        return [column.to_numpy()[1:] for _, column in frame.items()]

    def _check_widths(self, width: int) -> int:
        """Refuse a record that lacks cells or has too many. Returns the width with empty cells at the end."""
        found = [(line, len(cells), _used(cells)) for line, cells in records(self.text, self.delimiter)]
        needed = min(width, max(used for _, _, used in found))
        for line, count, used in found:
            if used > width or (used and count < needed):
                raise ValueError(
                    f"line {line + self.lines_above} has {count} cell{'s' * (count > 1)}, "
                    f"but the table has {needed} columns"
                )
        return max(width, *(count for _, count, _ in found))


def _used(cells: list[str]) -> int:
    """The number of cells up to the last that is not empty."""
    count = len(cells)
    while count and not cells[count - 1].strip():
        count -= 1
    return count


def _blank_records(columns: Sequence[np.ndarray]) -> np.ndarray:
    # Text that begins with a blank sorts before "!", so one comparison clears nearly every record.
    blank = np.flatnonzero(columns[0] < "!")
    for column in columns:
        blank = blank[[not cell.strip() for cell in column[blank]]] if len(blank) else blank
    return blank


def _column_names(cells: list[str]) -> list[Any]:
    """A header's names. Those beside the corner become integers if they all are, like any other ids."""
    names: list[Any] = [re.sub(r"^[#%]\s*(?=\w)", "", cells[0]), *cells[1:]]
    for start in (0, 1):
        places = [place for place in range(start, len(names)) if names[place]]
        if places and (numbers := integer_ids(np.array(names, dtype=object)[places])) is not None:
            for place, number in zip(places, numbers.tolist(), strict=True):
                names[place] = number
            break
    return names


def read_text(text: str, encoding: str, options: Options) -> TextTable:
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-zA-Z])', text):
        raise ValueError("JSON, XML and HTML are not read; save the table as CSV")
    separator = options.separator
    if hint := re.match(r'"?sep=(.)"?[^\w\n]*\n', text):  # Excel's way to state the separator.
        separator, text = separator or hint[1], text[hint.end() - 1 :]
    separator = separator or find_separator(text)
    simple, delimiter = simplify(text, separator)
    start, rows = find_start(simple, delimiter)
    *above, table_text = text.split("\n", start - 1)
    if "\n# " in table_text:  # Comments inside the table are blanked, so that lines keep their numbers.
        simple = "\n" * len(above) + simplify(re.sub(r"\n# .*", "\n", table_text), separator)[0]
        start, rows = find_start(simple, delimiter)
    markers = GAPS | options.text_markers

    cornerless = options.header is not False and lacks_corner(rows, markers)
    header = cornerless or (has_header(rows, markers) if options.header is None else options.header)
    body = _Body(f'""{delimiter}' * cornerless + simple.split("\n", start - 1)[-1], delimiter, start - 1)
    cells = body.cells(len(rows[0]) + cornerless if header else usual_width(rows))
    names = _column_names([column[0].strip() for column in cells]) if header else [None] * len(cells)
    title = "".join(line + "\n" for line in above).lstrip("\n")

    def table(kept: np.ndarray) -> TextTable:
        columns: list[Column] = [
            TextColumn(name, position, column[kept], lambda row: body.line(int(kept[row])), markers)
            for position, (name, column) in enumerate(zip(names, cells, strict=True))
        ]
        if header:
            columns = [column for column in columns if column.name != "" or column.kind != "empty"]
        while not header and columns[-1].kind == "empty" and columns[-1].is_blank.all():
            columns.pop()
        style = Style(separator, encoding, title, [column[0] for column in cells] if header else None, units)
        return TextTable(columns, None, options.number_markers, style, options.decimal)

    def with_empty_rows() -> TextTable:
        counts = [len(record) for _, record in records(body.text, delimiter)]
        empty = [record for record in inner if counts[record] > 1]
        if empty:
            warnings.warn(f"{body.line(empty[0])} has no values, and counts as a row of gaps", stacklevel=2)
        return table(np.union1d(filled, np.array(empty, int)))

    blank = _blank_records(cells)
    filled = np.delete(np.arange(len(cells[0])), [*blank, 0] if header else blank)
    units = None
    if header and is_units(rows):
        units, filled = [column[filled[0]] for column in cells], filled[1:]
    inner = blank[blank < filled.max(initial=0)]
    found = table(filled)
    found.with_empty_rows = with_empty_rows if len(inner) else None
    return found
