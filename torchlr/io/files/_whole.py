"""The quickest way through a large file: by Arrow's parser, as long as the bytes show nothing unusual.

That parser refuses a line with the wrong number of cells. It knows nothing of comments, and reads 007 as 7.
"""

import importlib.util
import itertools
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ._blocks import INTEGERS, NUMBERS, UNREAD, Parser, may_pad_integers
from ._coded import Coded
from ._decoding import Text
from ._dialect import count_notes

# A stretch stays in cache from its scan to its numbers.
_STRETCH_BYTES, _TAIL_BYTES = 1 << 20, 1 << 12

Cells = Coded | np.ndarray | None


def read_whole(text: Text, parser: Parser, pool: Executor) -> tuple[list[Cells], int] | None:
    """The columns, with a row for each line, and the number of lines.

    None if the file is in any way unusual, or pyarrow is not installed. It must then be read in blocks.
    """
    path, dialect = text.source.path, parser.dialect
    if path is None or text.encoding != "utf-8" or dialect.separator not in list(",;|\t"):
        return None
    if importlib.util.find_spec("pyarrow") is None:
        return None
    try:
        stretches = _stretches(path, parser)
        columns, size = [_Column(way) for way in parser.ways], 0
        for lines, pieces in pool.map(partial(_parsed, path, parser), stretches):
            for place, piece in pieces.items():
                columns[place].add(piece, size, len(stretches))
            size += lines
    except ValueError:  # Arrow's errors are among these.
        return None
    cells = list(pool.map(partial(_Column.finished, size=size), columns))
    return (cells, size) if _none_blank(cells, size) else None


def _stretches(path: Path, parser: Parser) -> list[tuple[int, int]]:
    """Ranges of bytes that each hold whole lines of data."""
    with path.open("rb") as file:
        heading = b"".join(file.readline() for _ in range(parser.dialect.start - 1))
        tail_start = file.seek(max(len(heading), path.stat().st_size - _TAIL_BYTES))
        tail = file.read().rstrip(b"\r\n")
        starts, stop = [len(heading)], tail_start + len(tail)
        while (start := file.seek(starts[-1] + _STRETCH_BYTES) + len(file.readline())) < stop:
            starts.append(start)
    if not tail or b"\r" in heading.replace(b"\r\n", b""):
        raise ValueError("the lines are not where they were expected")
    if count_notes(tail.decode().replace("\r", ""), parser.dialect):
        raise ValueError("there are notes at the end")
    return list(itertools.pairwise([*starts, stop]))


def _parsed(path: Path, parser: Parser, stretch: tuple[int, int]) -> tuple[int, dict[int, Any]]:
    """The number of lines in a stretch, and by place the columns that are read."""
    import pyarrow as pa
    from pyarrow import csv

    with path.open("rb") as file:
        content = file.read(stretch[1] - file.seek(stretch[0]))
    separator, ways = parser.dialect.separator, parser.ways
    if not content.isascii() or any(mark in content for mark in b'"#\0\x1a'):
        raise ValueError("it has a quote, a comment or an odd byte")
    if INTEGERS in ways and may_pad_integers(b"\n" + content, separator):
        raise ValueError("it has an integer such as 007")
    known = {INTEGERS: pa.uint64(), NUMBERS: pa.float64()}
    types = {str(place): known.get(way, pa.string()) for place, way in enumerate(ways) if way != UNREAD}
    table = csv.read_csv(
        pa.BufferReader(content),
        csv.ReadOptions(column_names=list(map(str, range(len(ways)))), use_threads=False, block_size=len(content) + 1),
        csv.ParseOptions(delimiter=separator, quote_char=False, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=types, include_columns=list(types), null_values=list(parser.gaps), decimal_point=parser.decimal
        ),
    )
    return len(table), {int(name): _checked(ways[int(name)], table[name]) for name in types}


def _checked(way: str, piece: Any) -> Any:
    """Numbers as NumPy's, if they are what the sample promised. Text stays Arrow's."""
    if way not in (INTEGERS, NUMBERS):
        return piece
    numbers = piece.to_numpy()
    if way == NUMBERS:
        if np.count_nonzero(np.isnan(numbers)) != piece.null_count:
            raise ValueError("Arrow has read as NaN what does not stand for a gap here")
        return numbers
    if piece.null_count or (largest := numbers.max()) >= 2**63:
        raise ValueError("an id is missing, or too long for an integer")
    return numbers.astype(np.int32 if largest < 2**31 else np.int64)


class _Column:
    """Numbers go straight to their places, since fresh memory costs about as much time as parsing does."""

    def __init__(self, way: str) -> None:
        self._texts: list[Any] = []
        self._numbers = None if way == UNREAD else np.empty(0, np.int32)

    def add(self, piece: Any, start: int, stretches: int) -> None:
        if not isinstance(piece, np.ndarray):
            self._texts += piece.chunks
            return
        assert self._numbers is not None
        stop, dtype = start + len(piece), np.promote_types(self._numbers.dtype, piece.dtype)
        if stop > len(self._numbers) or dtype != self._numbers.dtype:
            # Room that is never written to takes no memory.
            before, self._numbers = self._numbers[:start], np.empty(stop + len(piece) * stretches * 5 // 4, dtype)
            self._numbers[:start] = before
        self._numbers[start:stop] = piece

    def finished(self, size: int) -> Cells:
        import pyarrow as pa

        if not self._texts:
            return None if self._numbers is None else self._numbers[:size]
        parts, self._texts = pa.chunked_array(self._texts).dictionary_encode().chunks, []
        distinct = parts[-1].dictionary.to_numpy(zero_copy_only=False)  # All parts share it.
        return Coded(np.concatenate([part.indices.to_numpy() for part in parts]), distinct)


def _none_blank(columns: list[Cells], size: int) -> bool:
    """Whether each line has something in the columns that were read."""
    if any(isinstance(cells, np.ndarray) and cells.dtype.kind == "i" for cells in columns):
        return True
    blank = np.ones(size, bool)
    for cells in columns:
        if isinstance(cells, Coded):
            blank &= np.array([not cell.strip() for cell in cells.distinct])[cells.codes]
        elif cells is not None:
            blank &= np.isnan(cells)
        if not blank.any():
            return True
    return False
