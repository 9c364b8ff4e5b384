"""JSON Lines: one object on each line, whose keys name the columns."""

import decimal
import json
import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...data.tables import Table
from ._decoding import Text, split_lines
from ._fills import Fill

JSON_LINES = "JSON Lines"
_BETWEEN = re.compile(r"[\s{,:\ufeff]*")
_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]+)?")
_AFTER_KEY = re.compile(r"\s*:\s*")


def is_json_lines(opening: str) -> bool:
    """Whether the first object ends on the line that it starts on, or runs beyond all of the `opening`."""
    return re.match(r'\s*\{[ \t]*"[^\n]*(\}[ \t]*\n|\Z)', opening) is not None


def read_json_lines(text: Text, gaps: frozenset[str]) -> Table:
    lines = [(number, line) for number, line in enumerate(text.whole().split("\n"), 1) if line.strip()]
    records, numbers = [_record(*line) for line in lines], [number for number, _ in lines]
    names = dict.fromkeys(name for record in records for name in record)
    frame = pd.DataFrame({name: _series([record.get(name) for record in records], gaps) for name in names})
    return Table.from_frame(frame, lambda row: f"line {numbers[row]}")


def _record(number: int, line: str) -> dict[str, Any]:
    try:
        record = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"line {number} is not sound JSON: {getattr(error, 'msg', error)}") from None
    if not isinstance(record, dict):
        raise ValueError(f"line {number} is not a JSON object, as the lines above it are")
    return record


def _series(cells: list[Any], gaps: frozenset[str]) -> pd.Series:
    kinds = set(map(type, cells))
    texts = {cell for cell in cells if isinstance(cell, str)} - gaps
    # Numbers may stand in quotes. But where all do and all are whole, they are likelier to be ids.
    if all(map(_NUMBER.fullmatch, texts)) and (kinds & {int, float} or "." in "".join(texts)):
        cells = [(json.loads(cell) if cell in texts else None) if isinstance(cell, str) else cell for cell in cells]
        kinds = set(map(type, cells))
    series = pd.Series(np.fromiter(cells, object, len(cells)), dtype=object)
    # Among floats or gaps, large integers would be rounded.
    return series if int in kinds and len(kinds) > 1 else series.infer_objects()


def fill_json_lines(text: Text, fills: Sequence[Fill]) -> bytes:
    """The text as it was written, but for the filled values."""
    changes: dict[int, dict[str, Any]] = defaultdict(dict)
    for fill in fills:
        for row, value in zip(fill.rows.tolist(), fill.as_objects(), strict=True):
            changes[row][fill.column.name] = value
    lines = split_lines(text.as_written())
    places = [place for place, line in enumerate(lines) if line.replace("\ufeff", "").strip()]
    for row, values in changes.items():
        lines[places[row]] = _with_values(lines[places[row]], values)
    return "".join(lines).encode(text.encoding)


def _with_values(line: str, values: dict[str, Any]) -> str:
    decode, pieces, absent, copied, end = json.JSONDecoder().raw_decode, [], dict(values), 0, 0
    while line[start := _end_of(_BETWEEN, line, end)] != "}":
        name, end = decode(line, start)
        _, end = decode(line, start := _end_of(_AFTER_KEY, line, end))
        if name in values:
            pieces += [line[copied:start], json.dumps(values[name])]
            absent.pop(name, None)
            copied = end
    added = json.dumps(absent, ensure_ascii=False)[1:-1]
    return "".join([*pieces, line[copied:start], ", " * bool(added and end), added, line[start:]])


def _end_of(pattern: re.Pattern[str], line: str, start: int) -> int:
    match = pattern.match(line, start)
    return match.end() if match else start


def json_lines_bytes(names: Sequence[Any], rows: Sequence[Sequence[Any]]) -> bytes:
    if len(set(keys := list(map(str, names)))) < len(keys):
        raise ValueError("two columns have the same name, which JSON Lines cannot hold")
    lines = (json.dumps(dict(zip(keys, row, strict=True)), ensure_ascii=False, default=_plain) + "\n" for row in rows)
    return "".join(lines).encode()


def _plain(cell: Any) -> Any:
    if isinstance(cell, decimal.Decimal) and decimal.Decimal(repr(float(cell))) == cell:
        return float(cell)
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else str(cell)
