"""What was read, in words: the format, the layout, the header and each column's role."""

import os
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...data.tables import Column, Layout, Table
from ._cells import DeferredColumn
from ._load import TEXT, File, shown
from ._text import TextTable

_KINDS = {"empty": "empty", "whole": "whole numbers", "real": "real numbers", "text": "text", "time": "times"}
_SEPARATORS = {" ": "blanks", "\t": "tabs", ",": "commas", ";": "semicolons"}
_NAMES_SHOWN = 16


def describe(path: str | os.PathLike[str], file: File, layout: Layout | None) -> str:
    """A few lines, with the columns gathered by role."""
    content = layout.table if layout else file.content
    lines = {"file": f"{shown(path)}: {_format(file)}"}
    if isinstance(content, Table):
        lines |= {"layout": _layout(content, layout), **_lines(content)}
        by_role = defaultdict(list)
        for column, role in (layout.roles() if layout else {}).items():
            by_role[role].append(column)
        if content.index is not None and layout and not layout.is_long:
            lines["row labels"] = "the index"
        lines |= {role: _names(columns) for role, columns in by_role.items()}
    elif isinstance(content, np.ndarray):
        lines["layout"] = f"an array of {' x '.join(map(str, content.shape))}, {content.dtype.name}"
    else:
        shape = f" of {' x '.join(map(str, content.shape))}" if content.shape else ""
        lines["layout"] = f"{len(content.values)} listed entries{shape}"
    return "\n".join(f"{name:12}{printable(text)}" for name, text in lines.items())


def describe_columns(table: Table, layout: Layout | None) -> str:
    """A line for each column: its role, what it holds, and its gaps."""
    roles, rows = layout.roles() if layout else {}, [("", "column", "role", "holds", "gaps")]
    gaps = dict(zip(layout.values, np.isnan(layout.matrix).sum(0), strict=True)) if layout else {}
    for column in table.all_columns:
        unread = isinstance(column, DeferredColumn) and not column.is_parsed
        count = "" if unread else gaps.get(column, column.gaps.sum())
        name = "" if column.name is None else str(column.name)[:40]
        rows.append((str(column.position), name, roles.get(column, "?"), _KINDS[column.kind], str(count)))
    return aligned(rows)


def aligned(rows: Sequence[Sequence[str]]) -> str:
    rows = [list(map(printable, row)) for row in rows]
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def printable(text: str) -> str:
    """A file's own words must not steer the terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def _format(file: File) -> str:
    if file.format != TEXT or not isinstance(table := file.content, TextTable):
        return file.format + f", {file.key!r}" * (file.key is not None)
    separator = _SEPARATORS.get(table.dialect.separator, repr(table.dialect.separator))
    return f"{table.text.encoding} text, separated by {separator}" + ", with decimal commas" * (table.decimal == ",")


def _layout(table: Table, layout: Layout | None) -> str:
    if layout is None:
        return f"ambiguous, {_count(table.size)}"
    if not layout.is_long:
        return f"wide, {table.size} rows of {len(layout.values)} values"
    return f"long, {_count(table.size)}" + f" of a tensor with {len(layout.ids)} modes" * layout.is_tensor


def _lines(table: Table) -> dict[str, str]:
    """Where the header is, and which lines hold no data."""
    if not isinstance(table, TextTable):
        return {"header": "the columns' own names"}
    header, body = table.dialect.header, table.body
    above, bare = (header.start if header else table.dialect.start) - 1, body.size - table.size
    passed = [f"{_span(range(1, above + 1))}, above the table"] * bool(above)
    passed += [f"{_count(bare)} with only separators"] * bool(bare)
    passed += [f"{_count(body.notes)} of notes at the end"] * bool(body.notes)
    return {"header": _span(header) if header else "none"} | ({"passed over": "; ".join(passed)} if passed else {})


def _span(lines: range) -> str:
    return f"line {lines.start}" if len(lines) == 1 else f"lines {lines.start} to {lines.stop - 1}"


def _count(lines: int) -> str:
    return f"{lines} line{'s' * (lines > 1)}"


def _names(columns: Sequence[Column]) -> str:
    names = [f"column {column.key}" if column.name in (None, "") else str(column.name) for column in columns]
    if len(names) <= _NAMES_SHOWN:
        return ", ".join(names)
    return f"{', '.join(names[:4])}, ..., {names[-1]} ({len(names)} columns)"
