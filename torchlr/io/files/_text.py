"""Delimited text as a table.

A small file is kept as text until the roles of its columns are known. In a large one the first lines decide them, and
the parser then reads each column in the quickest way that loses nothing.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...data.tables import Column, Table, is_identifier
from ._blocks import INTEGERS, MOST_BYTES, NUMBERS, TEXT, UNREAD, Contradiction, Parser
from ._body import Body, read_body
from ._cells import DeferredColumn, TextColumn, decimal_mark, with_text
from ._coded import Coded
from ._decoding import Text
from ._dialect import Dialect, find_dialect
from ._numbers import GAPS, NOT_AN_INTEGER
from ._options import Options

_SAMPLE_CHARACTERS = 1 << 19


@dataclass(kw_only=True)
class TextTable(Table):
    """The table in a `text`. It has the `kept` rows of its `body`, or all if that is None.

    Its `decimal` mark is found when numbers are first read. `sample` is the table of a large file's first lines, and
    `sampled_roles` are the positions of the ids and values, if those lines showed a long table.
    """

    text: Text
    dialect: Dialect
    body: Body
    options: Options
    kept: np.ndarray | None
    decimal: str | None
    sample: "TextTable | None" = None
    sampled_roles: list[int] | None = None

    @property
    def lines(self) -> np.ndarray:
        """The line on which each row starts."""
        return self.body.lines if self.kept is None else self.body.lines[self.kept]

    def _guess_roles(self, known_long: bool) -> list[Column] | None:
        if self.sampled_roles is None:
            return super()._guess_roles(known_long)
        by_position = {column.position: column for column in self.columns}
        return [by_position[position] for position in self.sampled_roles]

    def _parse(self, columns: Sequence[Column]) -> list[np.ndarray]:
        read = [one if isinstance(one, DeferredColumn) and one.is_parsed else with_text(one) for one in columns]
        written = [column for column in read if isinstance(column, TextColumn)]
        self.decimal = self.decimal or decimal_mark(written, self.dialect.separator)
        return [one.numbers(self.decimal) if isinstance(one, TextColumn) else one.numbers() for one in read]

    def with_empty_rows(self) -> "TextTable":
        """The same table, in which lines of bare separators above its last row count as rows of gaps."""
        if self.kept is None or not (inner := [row for row in self.body.bare if row < self.kept.max(initial=0)]):
            return self
        warnings.warn(f"line {self.body.lines[inner[0]]} has no values, and counts as a row of gaps", stacklevel=2)
        return dataclasses.replace(self, kept=np.union1d(self.kept, inner))._with_columns()

    def _with_columns(self) -> "TextTable":
        # Columns must not refer back to the table, or its memory would wait for the garbage collector.
        maker = _Columns(self.text, self.dialect, self.body, self.kept, GAPS | self.options.text_markers)
        columns = [maker.column(position, self.sample) for position in range(self.dialect.width)]
        if self.dialect.header:
            columns = [column for column in columns if column.name != "" or column.kind != "empty"]
        while columns and not self.dialect.header and columns[-1].kind == "empty" and columns[-1].is_blank.all():
            columns.pop()
        self.columns = columns
        self.options.apply_to(self)
        return self


@dataclass(frozen=True)
class _Columns:
    """Makes columns of a body's cells."""

    text: Text
    dialect: Dialect
    body: Body
    kept: np.ndarray | None
    gaps: frozenset[str]

    def place(self, row: int) -> str:
        return f"line {self.body.lines[row if self.kept is None else self.kept[row]]}"

    def column(self, position: int, sample: TextTable | None) -> Column:
        if isinstance(cells := self.body.cells[position], Coded):
            return self._written(position, cells)
        assert sample is not None
        first = dataclasses.replace(self, body=sample.body, kept=sample.kept).column(position, None)
        assert isinstance(first, TextColumn)
        parsed = cells if cells is None or self.kept is None else cells[self.kept]
        size = self.body.size if self.kept is None else len(self.kept)
        return DeferredColumn(first, size, parsed, partial(self._read_again, position), self.place)

    def _written(self, position: int, cells: Any) -> TextColumn:
        coded = cells if self.kept is None else cells.take(self.kept)
        return TextColumn(self.dialect.names[position], position, coded, self.place, self.gaps)

    def _read_again(self, position: int) -> TextColumn:
        ways = [TEXT if place == position else UNREAD for place in range(self.dialect.width)]
        return self._written(position, read_body(self.text, Parser(self.dialect, ways)).cells[position])


def read_text(text: Text, options: Options) -> TextTable:
    opening, is_whole = next(text.blocks())
    dialect = find_dialect(opening, options)
    if is_whole and len(opening) <= 2 * _SAMPLE_CHARACTERS:
        return _read(text, Parser(dialect, [TEXT] * dialect.width), options)
    opening = opening[: opening.rfind("\n", 0, _SAMPLE_CHARACTERS) + 1]
    if (sample := _sample(opening, dialect, options)) is None:
        return _read(text, Parser(dialect, [TEXT] * dialect.width), options)

    try:
        roles = sample.roles(options.layout, options.columns)
    except ValueError:  # The whole table may still be clear.
        roles = None
    # Few lines make a sparse matrix with an extra column look like a tensor.
    places = [column.position for column in roles] if roles and (len(roles) == 3 or options.columns) else None
    decimal, numeric = _numeric_columns(sample, roles[-1:] if roles else sample.columns[1:])
    as_text = [_text_way(cells) for cells in sample.body.cells]
    as_text = [way if places is None or place in places else UNREAD for place, way in enumerate(as_text)]
    ways = [NUMBERS if place in numeric else way for place, way in enumerate(as_text)]
    for column in (roles or [])[:-1]:
        if isinstance(column, TextColumn) and not NOT_AN_INTEGER.search("\n".join(column.distinct)):
            ways[column.position] = INTEGERS
    is_long = any(len(cell) > 15 for column in numeric.values() for cell in column.examples)
    try:
        parser = Parser(dialect, ways, GAPS | options.text_markers, decimal or ".", is_long)
        return _read(text, parser, options, decimal, sample=sample, sampled_roles=places)
    except Contradiction:
        # As text, the cell is either understood after all, or refused with its line.
        return _read(text, Parser(dialect, as_text), options, sample=sample, sampled_roles=places)


def _read(text: Text, parser: Parser, options: Options, decimal: str | None = None, **sampled: Any) -> TextTable:
    body = read_body(text, parser)
    kept = np.delete(np.arange(body.size), body.bare) if body.bare else None
    decimal = options.decimal or decimal
    table = TextTable(
        [], text=text, dialect=parser.dialect, body=body, options=options, kept=kept, decimal=decimal, **sampled
    )
    return table._with_columns()


def _sample(opening: str, dialect: Dialect, options: Options) -> TextTable | None:
    """The table of the first lines, unless they are at fault, which reading the whole file will report."""
    # The cut may have fallen inside a quoted cell, which one more quote closes.
    for ending in ("", '"' + dialect.separator * dialect.width):
        try:
            sample = _read(Text.of(opening + ending), Parser(dialect, [TEXT] * dialect.width), options)
        except ValueError:
            continue
        return sample if sample.size else None
    return None


def _numeric_columns(sample: TextTable, candidates: Sequence[Column]) -> tuple[str | None, dict[int, TextColumn]]:
    """The decimal mark, and by position the `candidates` that the parser can be left to read as numbers."""
    numeric = [
        column
        for column in candidates
        if isinstance(column, TextColumn)
        and (column.is_numeric or column.kind == "empty")
        and not is_identifier(column)
    ]
    if not numeric:
        return None, {}
    try:
        sample.matrix(numeric)
    except ValueError:
        return None, {}
    # Until a fraction has shown the mark, a later 1.250 could be a thousand and more.
    shown = any(str(sample.decimal) in column.joined for column in numeric)
    if not (shown or sample.options.decimal or sample.dialect.separator != ";"):
        return None, {}
    return sample.decimal, {column.position: column for column in numeric}


def _text_way(cells: Any) -> str:
    longest = len(max(cells.distinct, key=len).encode())
    return f"S{8 * (longest // 8 + 1)}" if longest < MOST_BYTES else TEXT
