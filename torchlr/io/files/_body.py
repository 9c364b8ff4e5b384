"""The lines below a text table's header.

Unless they can be read whole, blocks of them are parsed side by side, and then checked in order. Only in a block that
may hold a blank, short or long line are the records looked at one by one.
"""

import collections
import itertools
import os
import re
from collections.abc import Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ._blocks import UNREAD, Block, Parser
from ._coded import Coded
from ._decoding import Text
from ._dialect import Dialect, count_notes, used_cells
from ._records import records
from ._whole import read_whole

_LONGEST_CELL, _MOST_THREADS = 1 << 24, 8


@dataclass
class Body:
    """Each column's `cells`: text, numbers, or None if it was not read.

    `bare` are the rows that have separators and nothing else, and `notes` counts the lines of notes at the end.
    """

    cells: list[Coded | np.ndarray | None] = field(default_factory=list)
    bare: list[int] = field(default_factory=list)
    notes: int = 0
    size: int = 0
    _lines: list[range | np.ndarray] = field(default_factory=list)

    @cached_property
    def lines(self) -> np.ndarray:
        """The line on which each row starts."""
        parts = [np.arange(part.start, part.stop) if isinstance(part, range) else part for part in self._lines]
        return np.concatenate(parts)


def read_body(text: Text, parser: Parser) -> Body:
    body, threads = Body(), min(_processors(), _MOST_THREADS)
    # Once glibc has seen a buffer this large freed, it reuses smaller ones instead of mapping each anew.
    np.empty(31 << 20, np.uint8)
    with ThreadPoolExecutor(threads) as pool:
        if whole := read_whole(text, parser, pool):
            body.cells, body.size = whole
            body._lines.append(range(parser.dialect.start, parser.dialect.start + body.size))
        else:
            pieces = _gathered(_parsed(_lines(text, parser.dialect, body), parser, pool, threads), parser, body)
            body.cells = list(pool.map(_Pieces.joined, pieces))
    return body


def _gathered(blocks: Iterator[tuple[str, Future[Block]]], parser: Parser, body: Body) -> list["_Pieces"]:
    above, pieces = parser.dialect.start - 1, [_Pieces() for _ in parser.ways]
    for lines, parsed in blocks:
        block = _widened(parsed.result(), lines, above, parser)
        while line := _open_quote(block, above):
            # The cell goes on in the next block, which was parsed in vain.
            if len(lines) > _LONGEST_CELL or not (following := next(blocks, None)):
                raise ValueError(f"line {line} opens a quote that is never closed")
            lines += following[0]
            block = _widened(parser.parse(lines), lines, above, parser)
        if block.error:
            raise block.error
        for own, way, column in zip(pieces, parser.ways, _rows(block, above, parser.dialect, body), strict=True):
            if way != UNREAD:
                own.add(column)
        above += block.length
    return pieces


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _lines(text: Text, dialect: Dialect, body: Body) -> Iterator[str]:
    """The blocks, without the lines above the data and the notes below it."""
    skipped = dialect.start - 1
    for lines, is_last in text.blocks():
        if skipped:
            *passed, lines = (lines if lines.endswith("\n") else lines + "\n").split("\n", skipped)
            skipped -= len(passed)
        if is_last:
            body.notes = count_notes(lines, dialect)
            lines = lines.rstrip("\n").rsplit("\n", body.notes)[0]
        yield lines


def _parsed(blocks: Iterator[str], parser: Parser, pool: Executor, ahead: int) -> Iterator[tuple[str, Future[Block]]]:
    waiting: collections.deque[tuple[str, Future[Block]]] = collections.deque()
    for lines in blocks:
        waiting.append((lines, pool.submit(parser.parse, lines)))
        if len(waiting) > 2 * ahead:
            yield waiting.popleft()
    yield from waiting


def _widened(block: Block, lines: str, above: int, parser: Parser) -> Block:
    """A block that had too many cells on a line, parsed with room for them. They do no harm if they are empty."""
    if "fields in line" not in str(block.error):
        return block
    width = max(len(cells) for _, cells in records(block.text, block.delimiter, above))
    return parser.parse(lines, width)._replace(is_plain=False)


def _open_quote(block: Block, above: int) -> int | None:
    """The line of the record in which the block ends inside a quote."""
    if not (unclosed := re.search(r"EOF inside string starting at row (\d+)", str(block.error))):
        return None
    ends = (line + "".join(cells).count("\n") for line, cells in records(block.text, block.delimiter, above))
    return max(itertools.islice(ends, int(unclosed[1]) - 1), default=above) + 1


def _rows(block: Block, above: int, dialect: Dialect, body: Body) -> list[np.ndarray]:
    """A block's columns without its blank lines. Its rows are entered in `body`."""
    columns = block.columns
    starts: range | np.ndarray = range(above + 1, above + 1 + block.length)
    if not block.is_plain:
        found, counts, used = _surveyed(block, above, dialect, not body.size)
        kept = (used > 0) | (counts > 1)
        columns, starts = [column[kept] for column in columns], found[kept]
        body.bare += (body.size + np.flatnonzero(used[kept] == 0)).tolist()
    body._lines.append(starts)
    body.size += len(starts)
    return columns


def _surveyed(block: Block, above: int, dialect: Dialect, is_first: bool) -> tuple[np.ndarray, ...]:
    """Each record's line, its cells, and those up to the last that is filled. A wrong number is refused."""
    found = [(line, len(cells), used_cells(cells)) for line, cells in records(block.text, block.delimiter, above)]
    lines, counts, used = np.array(found, np.int64).reshape(-1, 3).T
    needed = min(dialect.width, used.max(initial=dialect.needed))
    if (wrong := (used > dialect.width) | ((used > 0) & (counts < needed))).any():
        place = int(wrong.argmax())
        # Where the very first line of data does not fit, a title may have been taken for the table's start.
        advice = "; if lines above the table are to blame, set `skip` to their number"
        raise ValueError(
            f"line {lines[place]} has {counts[place]} cell{'s' * int(counts[place] > 1)}, "
            f"but the table has {needed} columns{advice * (is_first and not used[:place].any())}"
        )
    return lines, counts, used


class _Pieces:
    """One column's cells as the blocks bring them. Those of one dtype grow in place, so that none is held twice."""

    def __init__(self) -> None:
        self._runs: list[Coded | tuple[np.dtype, bytearray]] = []

    def add(self, cells: np.ndarray) -> None:
        if cells.dtype == object:
            self._runs.append(Coded.of(cells))
            return
        if not self._runs or isinstance(last := self._runs[-1], Coded) or last[0] != cells.dtype:
            self._runs.append(last := (cells.dtype, bytearray()))
        last[1].extend(np.ascontiguousarray(cells).view(np.uint8).data)

    def joined(self) -> Coded | np.ndarray | None:
        runs = [run if isinstance(run, Coded) else np.frombuffer(run[1], run[0]) for run in self._runs]
        self._runs.clear()
        numbers = [run for run in runs if isinstance(run, np.ndarray) and run.dtype.kind in "if"]
        if len(numbers) == len(runs):
            return np.concatenate(numbers) if len(numbers) > 1 else next(iter(numbers), None)
        coded = [run if isinstance(run, Coded) else Coded.of(run) for run in runs]
        return Coded.joined(coded) if len(coded) > 1 else coded[0]
