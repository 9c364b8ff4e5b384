"""Delimited text as a table. A sample of it shows the separator and the header, and Arrow then reads it all."""

import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...data.tables import Table
from ._bytes import LONGEST_LINE, check_extent, reading
from ._cells import TextColumn, decimal_mark, is_number, parse_together
from ._header import COMMENT, TOTAL, count_above_notes, find_header, usual_width
from ._options import Options

# In order of preference, where several split the lines equally well. " " stands for any run of blanks.
_SEPARATORS = "::", "\t", ";", ",", "|", " "
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 200, 200_000
_TOO_LONG = f"is longer than the limit of {LONGEST_LINE >> 20} MB"


class Text:
    """UTF-8 `content` as standard CSV with one `delimiter`, and a `sample` of its records by their lines, from 1."""

    def __init__(self, content: bytes, encoding: str, options: Options) -> None:
        content = content.rstrip(b"\x1a")  # Old Windows programs end a file with Ctrl-Z.
        content += b"\n" * (not content.endswith((b"\n", b"\r")))
        self.hint = re.match(rb'"?sep=(.)"?[^\w\r\n]*[\r\n]', content[:100])  # Excel's way to state the separator.
        self.encoding, self.skipped = encoding, max(options.skip or 0, bool(self.hint))
        stated = options.separator or (self.hint and self.hint[1].decode())
        self.separator = stated or _find_separator(_head(content, self.skipped))
        self.content, self.delimiter = _standard(content, self.separator)
        records = self.records(_head(self.content, self.skipped), self.skipped)
        self.sample = {line: row for line, cells in records if any(row := list(map(str.strip, cells)))}
        if not self.sample:
            raise ValueError("nothing is left below the lines to `skip`" if options.skip else "the file is empty")
        check_extent(1, max(map(len, self.sample.values())), 0, "the table")
        blanks = {b" ", b"\t"} - {self.delimiter.encode()}
        self.has_blanks = not self.content.isascii() or any(map(self.content.__contains__, blanks))
        for row in self.sample.values():
            if self.separator == " " and row[0] in ("#", "%"):  # The mark of a comment is no cell.
                row[:2] = [" ".join(row[:2])]

    def records(self, lines: Iterable[str], above: int = 0) -> Iterator[tuple[int, list[str]]]:
        """Each record's cells, after the line that it starts on."""
        reader, line = csv.reader(lines, delimiter=self.delimiter), above + 1
        try:
            for cells in reader:
                yield line, cells
                line = above + reader.line_num + 1
        except csv.Error:
            raise ValueError(f"line {line} opens a quote that is never closed, or has a cell of over 128 KB") from None

    def lines(self, start: int = 1, stop: int | None = None) -> Iterator[str]:
        return itertools.islice(_lines(self.content), start - 1, stop and stop - 1)

    def line_of(self, start: int, record: Any) -> str:
        """The line of a record of the body. It is searched for, as only messages need it."""
        starts = (line for line, cells in self.records(self.lines(start), start - 1) if cells)
        return f"line {next(itertools.islice(starts, int(record), None), start + record)}"

    def body(self, start: int, width: int) -> tuple[pa.Table, dict[int, list[str]]]:
        """The records from line `start` on, as `width` columns; and by their numbers, those of another width."""
        data = pa.py_buffer(self.content)[len("".join(self.lines(1, start)).encode()) :]
        is_quoted = self.content.find(b'"', len(self.content) - len(data)) >= 0  # If not, any line end ends a record.
        types, odd = dict.fromkeys(map(str, range(width)), pa.string()), list[Any]()

        def read(on_odd: Any) -> pa.Table:
            size = LONGEST_LINE if on_odd or width > 1000 else 1 << 20
            blocks = pa.csv.ReadOptions(use_threads=not on_odd, block_size=size, column_names=list(types))
            cells = pa.csv.ParseOptions(
                delimiter=self.delimiter, newlines_in_values=is_quoted, invalid_row_handler=on_odd
            )
            return pa.csv.read_csv(data, blocks, cells, pa.csv.ConvertOptions(check_utf8=False, column_types=types))

        try:
            table = read(None)
        except pa.ArrowInvalid:  # Only on one thread does Arrow number the odd rows.
            with reading(f"a table: a quote is left open, or a line {_TOO_LONG}"):
                table = read(lambda row: odd.append(row) or "skip")  # type: ignore[func-returns-value]
        check_extent(len(odd), width, len(self.content), "the table, with its short lines,")
        ragged = {row.number - 1: next(self.records([row.text]))[1] for row in odd}
        if ragged:
            padded = zip(*([*row, *[""] * width][:width] for row in ragged.values()), strict=True)
            places = np.r_[np.delete(np.arange(len(table) + len(odd)), list(ragged)), list(ragged)]
            table = pa.concat_tables([table, pa.table(list(map(list, padded)), list(types))]).take(places.argsort())
        # A quote that is left open takes in all that follows, so the last record is short or ends with a line end.
        is_open = table.columns[-1][-1].as_py().endswith(("\r", "\n")) and self.content[-99:].rstrip()[-1:] != b'"'
        if is_open or "\n" in ragged.get(len(table) - 1, [""])[-1]:
            raise ValueError(f"{self.line_of(start, len(table) - 1)} opens a quote that is never closed")
        return table, ragged


class TextTable(Table):
    """The table in a `text`. Its `header` takes these lines, if any, and the `body` below them is as it was written.

    `kept` numbers the records of the body that are rows. `ragged` has those of another width, and `bare` those above
    the last row with nothing but separators, which `keep_bare` makes rows of gaps. The `decimal` mark is found when
    numbers are first read.
    """

    def __init__(self, text: Text, options: Options, keep_bare: bool = False) -> None:
        self.header, names, needed = find_header(text.sample, text.skipped, options)
        self.text, line = text, partial(text.line_of, self.header.stop)
        self.body, self.ragged = text.body(self.header.stop, len(names))
        cells = list(map(pc.utf8_trim_whitespace, self.body.columns)) if text.has_blanks else self.body.columns
        is_row, bare = np.ones(len(self.body), bool), _rows_like([""] * len(cells), cells)
        if b"#" in text.content and b'"# ' not in text.content:
            is_row = ~pc.match_substring_regex(cells[0], "^#( |$)").to_numpy()
        is_row[bare] = is_row[(end := count_above_notes(cells, self.ragged, needed)) :] = False
        if self.header and not all(map(is_number, first := text.sample[self.header.start])):
            is_row[_rows_like(first, cells)] = False  # Files that were joined end to end repeat their header.
        self.bare = np.setdiff1d(bare[bare < len(is_row) - is_row[::-1].argmax()], list(self.ragged))
        is_row[self.bare] = keep_bare
        for record, row in self.ragged.items():
            if is_row[record] and (len(row) < needed or any(map(str.strip, row[len(names) :]))):
                advice = "; if lines above the table are to blame, set `skip` to their number" * (record == 0)
                raise ValueError(f"{line(record)} has {len(row)} cells, but the table has {needed} columns{advice}")
        self.kept = kept = np.flatnonzero(is_row)
        cells = cells if is_row.all() else [column.filter(is_row) for column in cells]
        make = partial(TextColumn, place=lambda row: line(kept[row]), markers=options.gaps)
        columns: list[Any] = list(map(make, names, range(len(names)), cells))
        shown = zip(columns, next(reversed(text.sample.values())), strict=False)  # Words would spoil their batch.
        parse_together([one for one, cell in shown if one.size and (cell in one.markers or is_number(cell))])
        if end < len(is_row) and TOTAL.fullmatch(margin := self.body[0][end].as_py()) and margin == names[-1]:
            columns.pop()  # A pivot table has totals along both margins.
        while columns and names[0] is None and columns[-1].is_blank.all():
            columns.pop()
        super().__init__([one for one in columns if one.name != "" or not one.gaps.all()], decimal=options.decimal)
        options.applied_to(self)

    def matrix(self, columns: Sequence[Any]) -> np.ndarray:
        self.decimal = self.decimal or decimal_mark(columns, self.text.separator)
        return super().matrix(columns)


def _rows_like(row: Sequence[str], columns: Sequence[Any]) -> np.ndarray:
    found = np.flatnonzero(pc.equal(columns[0], row[0]))
    for cell, column in zip(row[1:], columns[1:], strict=False):
        found = found[pc.equal(column.take(found), cell).to_numpy()] if len(found) else found
    return found


def _lines(content: bytes) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="")
    for number, line in enumerate(iter(lambda: stream.readline(LONGEST_LINE), ""), 1):
        if len(line) == LONGEST_LINE:
            raise ValueError(f"line {number} {_TOO_LONG}")
        yield line


def _head(content: bytes, skipped: int) -> list[str]:
    """The first lines, not counting comments: a few hundred, or fewer if they are very long."""
    lines, count, length = [], 0, 0
    for line in itertools.islice(_lines(content), skipped, None):
        lines.append(line)
        count += (length := length + len(line)) > _SAMPLE_CHARACTERS or not line.startswith("#")
        if count >= (5 if length > _SAMPLE_CHARACTERS else _SAMPLE_LINES):
            break
    return lines


def _standard(content: bytes, separator: str) -> tuple[bytes, str]:
    """The text as standard CSV, line for line, and the one character that then separates its cells."""
    if separator == " " and any(blanks in b"\n" + content for blanks in (b"\t", b"  ", b" \n", b" \r", b"\n ")):
        content = re.sub(rb"(?<![^\r\n]) | (?=[\r\n])", b"", re.sub(rb"[ \t]{2,}|\t", b" ", content))
    elif len(separator.encode()) > 1:
        content, separator = content.replace(separator.encode(), b"\x1f"), "\x1f"
    padded, start = rb'(%b) +"(?!")' % (mark := re.escape(separator.encode())), content[:_SAMPLE_CHARACTERS]
    if b'"' in start and re.search(padded, start):
        content = re.sub(padded, rb'\1"', content)
    # Database exports write a quote inside quotes as \" and not as two quotes.
    if b"\\" in content and re.search(rb'\\"(?![%b\r\n"])' % mark, content):
        content = re.sub(rb'\\(["\\])', lambda match: b'""' if match[1] == b'"' else b"\\", content)
    return content, separator


def _find_separator(lines: list[str]) -> str:
    """The separator that splits the lines evenly and uncovers the most numbers."""
    sample = "".join([line for line in lines if not COMMENT.match(line)] or lines)
    if not any(mark in sample for mark in _SEPARATORS if mark != ","):
        return ","

    def split(separator: str) -> list[list[str]]:
        content, delimiter = _standard(sample.encode(), separator)
        try:
            rows = [list(map(str.strip, row)) for row in csv.reader(_lines(content), delimiter=delimiter)]
        except csv.Error:
            rows = []
        return list(filter(any, rows)) or [[]]

    splits = {mark: split(mark) for mark in _SEPARATORS if mark in sample or mark in " ,"}
    widths = {mark: usual_width(rows) for mark, rows in splits.items()}
    even = {mark: [row for row in rows if len(row) == widths[mark] > 1] for mark, rows in splits.items()}
    shares = {mark: len(even[mark]) / len(rows) for mark, rows in splits.items()}
    numbers = {mark: sum(bool(is_number(cell)) for row in rows for cell in row[:50]) for mark, rows in even.items()}
    marks = sorted(splits, key=lambda mark: (not even[mark], shares[mark] < 0.5, -numbers[mark]))
    if not even[marks[0]]:
        return ","
    if marks[0] == " " and shares.get("\t", 0) >= 0.5 and numbers["\t"]:
        # Tabs are blanks too, but between two of them lies an empty cell. Spaces may be inside cells, or part them.
        row = even["\t"][len(even["\t"]) // 2]
        is_mixed = any(" " in cell and not is_number(cell) and all(map(is_number, cell.split())) for cell in row)
        return " " if shares[" "] >= min(shares["\t"], 0.9) and (is_mixed or shares[" "] > shares["\t"] + 0.1) else "\t"
    for mark in marks[1:] if marks[0] == " " else ():
        # Blanks also uncover the numbers inside dates and titles, but leave the true separator stuck in words.
        stuck = sum(any(mark in cell and not is_number(cell) for cell in row) for row in splits[" "])
        is_better = shares[mark] >= 0.5 and (widths[mark] > 2 or shares[mark] > shares[" "])
        if is_better and 2 * stuck > len(splits[" "]):
            return mark
    return marks[0]
