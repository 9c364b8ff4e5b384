"""The quickest way through a large file: all at once by pandas, if a scan of its bytes finds nothing unusual."""

import warnings
from concurrent.futures import Executor
from functools import partial
from pathlib import Path

import numpy as np

from ._blocks import INTEGERS, TEXT, Contradiction, Parser, fitting_way, may_pad_integers, none_blank
from ._decoding import Text
from ._dialect import count_notes

_SCANNED_BYTES, _TAIL_BYTES = 1 << 18, 1 << 12


def read_whole(text: Text, parser: Parser, pool: Executor) -> list[np.ndarray] | None:
    """The columns, with a row for each line. None if the file is in any way unusual, and must be read in blocks."""
    path, dialect = text.source.path, parser.dialect
    if path is None or text.encoding != "utf-8" or dialect.separator not in list(",;|\t") or TEXT in parser.ways:
        return None
    with path.open("rb") as file:
        start = sum(len(file.readline()) for _ in range(dialect.start - 1))
        tail_start = file.seek(max(start, path.stat().st_size - _TAIL_BYTES))
        tail = file.read().rstrip(b"\r\n")
    stop = tail_start + len(tail)
    scan = partial(_scanned, path, parser, stop)
    if start >= stop or scan(start) is None or scan(tail_start) is None:
        return None
    # The rest is scanned while pandas parses, as most files that begin and end well are sound throughout.
    scans = pool.map(scan, range(start, stop, _SCANNED_BYTES))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Of columns with mixed types, which are noticed below.
            options = {"skiprows": dialect.start - 1, "compression": None}
            columns = parser.columns(str(path), dialect.separator, parser.ways, **options)
        fits = len(columns) == dialect.width and list(map(fitting_way, parser.ways, columns)) == list(parser.ways)
    except (ValueError, Contradiction):
        return None
    if not fits or None in (counts := list(scans)) or count_notes(tail.decode().replace("\r", ""), dialect):
        return None
    ends, separators = np.array(counts).sum(0)
    is_regular = len(columns[0]) == ends + 1 and separators == (ends + 1) * (dialect.width - 1)
    return columns if is_regular and none_blank(columns) else None


def _scanned(path: Path, parser: Parser, stop: int, start: int) -> tuple[int, int] | None:
    """The line ends and separators in a stretch of the file. None if it has a quote, a comment or an odd byte."""
    separator, size = parser.dialect.separator, min(_SCANNED_BYTES, stop - start)
    with path.open("rb") as file:
        # How a cell begins shows only with the bytes on either side.
        file.seek(max(start - 1, 0))
        content = b"\n" * (start == 0) + file.read(size + 2)
    if not content.isascii() or any(mark in content for mark in b'"#\0\x1a'):
        return None
    if INTEGERS in parser.ways and may_pad_integers(content, separator):
        return None
    octets = np.frombuffer(content, np.uint8, size, 1)
    return int(np.count_nonzero(octets == ord("\n"))), int(np.count_nonzero(octets == ord(separator)))
