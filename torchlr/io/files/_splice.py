"""Filling a text table where it stands, so that quotes, blanks, comments and line ends all stay as they were."""

import csv
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from ._cells import FileColumn
from ._decoding import split_lines
from ._dialect import HINT
from ._fills import Fill
from ._formulas import Escaper
from ._records import escapes_quotes, records, simplify
from ._text import TextTable


@dataclass(frozen=True)
class _Splicer:
    separator: str
    backslashed: bool
    escaper: Escaper

    @cached_property
    def _cell(self) -> re.Pattern[str]:
        """Matches a cell as (blanks, text, blanks), and then the separator if there is one."""
        between = r"[ \t]+" if self.separator == " " else re.escape(self.separator)
        blanks = "" if self.separator == " " else " *"
        inside = r'[^"\\]|\\.|""' if self.backslashed else r'[^"]|""'
        quoted = rf'(?:"(?:{inside})*")?'
        return re.compile(rf"({blanks})({quoted}[^\r\n]*?)({blanks}\x1a?)(?:({between})|(?=[\r\n]|\Z))", re.S)

    @cached_property
    def _may_run(self) -> re.Pattern[str]:
        """Matches any sign but that of a number."""
        return re.compile(rf'[=@]|[+-](?![\d.,]+([eE][+-]?\d+)?"?({re.escape(self.separator)}|[\r\n]|$))')

    @cached_property
    def _bare_line(self) -> re.Pattern[str]:
        """Matches a first line that has no quote, and no blank or mark beside which a cell could hide."""
        hidden = "\t" * (self.separator == " ")
        return re.compile(rf'[^" \ufeff\x1a\r\n{hidden}]*(?=[\r\n]|\Z)')

    def spliced(self, text: str, values: dict[int, str]) -> str:
        """`text` with these `values` in the cells of its first record, by position."""
        if not self._may_run.search(text):
            if not values:
                return text
            if line := self._bare_line.match(text):  # Most lines need no closer look.
                cells = line[0].split(self.separator)
                if max(values) < len(cells) and self.separator not in "".join(values.values()):
                    return self.separator.join(map(values.get, range(len(cells)), cells)) + text[line.end() :]
        return self._cell_by_cell(text, values)

    def _cell_by_cell(self, text: str, values: dict[int, str]) -> str:
        lead = " \t\ufeff" if self.separator == " " else "\ufeff"
        end, position = len(text) - len(text.lstrip(lead)), 0
        pieces = [text[:end]]
        while match := self._cell.match(text, end):
            before, cell, after, separator = match.groups("")
            quote = '"' * cell.startswith('"')
            if (value := values.get(position)) is not None:
                quote = '"' if self.separator in value else quote
                cell = f"{quote}{value}{quote}"
            elif self.escaper(inner := cell.strip('"') if quote else cell) != inner:
                cell = f"{quote}'{cell[len(quote) :]}"
            pieces += [before, cell, after, separator]
            end, position = match.end(), position + 1
            if not separator:
                break
        if position <= max(values, default=-1):
            raise ValueError(f"cannot find the gaps in the line {text[:60]!r}; write another format, such as .parquet")
        return "".join([*pieces, text[end:]])


def fill_text(table: TextTable, fills: Sequence[Fill], escaper: Escaper) -> str:
    """The table's text as it was written, but for the filled cells and any that the `escaper` disarms."""
    changes: dict[int, dict[int, str]] = defaultdict(dict)
    for fill in fills:
        for line, text in zip(table.lines[fill.rows].tolist(), _spelled(fill, table.decimal or "."), strict=True):
            changes[line][fill.column.position] = text
    written, dialect = table.text.as_written(), table.dialect
    splicer, lines = (
        _Splicer(dialect.separator, escapes_quotes(written, dialect.separator), escaper),
        split_lines(written),
    )
    # Each piece begins with a record. Titles and notes may have stray quotes, so each of their lines is a piece.
    notes = range(len(lines) + 1 - table.body.notes, len(lines) + 1)
    starts = sorted({*range(1, dialect.start + 1), *table.body.lines.tolist(), *notes})
    spans = itertools.pairwise([*starts, len(lines) + 1])
    return "".join(
        splicer.spliced("".join(lines[start - 1 : stop - 1]), changes.get(start, {})) for start, stop in spans
    )


def _spelled(fill: Fill, decimal: str) -> list[str]:
    """As the column spells its numbers: with its decimal mark, and 7 as 7.0 if all the others are."""
    assert isinstance(fill.column, FileColumn)
    zeros = {re.sub(rf"^[^{decimal}]*", "", cell) for cell in fill.column.examples}
    suffix = zeros.pop() if fill.whole and len(zeros) == 1 and re.fullmatch(r".0+", min(zeros)) else ""
    return [text.replace(".", decimal) + suffix for text in fill.as_text()]


def with_separator(text: str, old: str, new: str) -> str:
    """The same cells between other separators, and quoted only where they need it."""
    mark, text = "\ufeff" * text.startswith("\ufeff"), "".join(line.rstrip("\r\n") + "\n" for line in split_lines(text))
    text = text.removeprefix(mark)
    hint, result = HINT.match(text), io.StringIO()
    rows = records(*simplify(text[hint.end() if hint else 0 :].lstrip("\n"), old))
    csv.writer(result, delimiter=new, lineterminator="\n").writerows(cells for _, cells in rows)
    return mark + result.getvalue()
