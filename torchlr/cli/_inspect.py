"""`torchlr inspect`, and what every command says of a file that it has read."""

import os
from argparse import Namespace
from collections.abc import Sequence

import numpy as np

from ..data.tables import AmbiguousTable, Column, Table
from ..io import files
from ._inputs import entries, load_model, reading_options
from ._main import printable, say

_KINDS = {"whole": "whole numbers", "real": "real numbers", "time": "times"}
_SEPARATORS = {" ": "blanks", "\t": "tabs", ",": "commas", ";": "semicolons"}


def inspect(arguments: Namespace) -> None:
    stored = None if os.path.isdir(path := arguments.file) else files.read_bytes(path)
    if stored and files.holds_model(stored):
        (options := reading_options(arguments)).refuse("a model", *vars(options))
        names = ((model := load_model(path, stored))._source or {}).get("names", ())
        print(f"{'model':12}{model!r}" + f"\n{'columns':12}{', '.join(map(repr, names))}" * any(names))
        return print(model.summary()) if hasattr(model, "summary") else None
    with files.opened(path, reading_options(arguments), stored) as file:
        try:
            data = entries(file) if file.with_roles().order > 2 else file.observations(is_log=True)
            kind = "tensor" if file.order > 2 else "matrix"
            print(f"{describe(file)}\n{'entries':12}{len(data.values)} of a {size(data.shape)} {kind}")
        except AmbiguousTable as error:
            say("warning", error)
            print(describe(file))
    if isinstance(table := file.content, Table):
        roles, layout, rows = _roles(file), file.layout, [("", "column", "role", "holds", "gaps")]
        gaps = dict(zip(layout.values, np.isnan(layout.matrix).sum(0), strict=False)) if layout else {}
        for one in table.all_columns:
            holds, count = _KINDS.get(one.kind, one.kind), gaps.get(one, one.gaps.sum())
            rows.append((str(one.position), "" if one.name is None else one.name, roles.get(one, "?"), holds, count))
        print("\n" + aligned(rows))
    return None


def describe(file: files.File) -> str:
    """A few lines: the format, the layout, the header, and the columns by their roles."""
    content, layout, roles = file.content, file.layout, _roles(file)
    lines = {"file": f"{files.shown(file.path)}: {file.format}" + f", {file.key!r}" * (file.key is not None)}
    if isinstance(content, np.ndarray):
        lines["layout"] = f"an array of {size(content.shape)}, {content.dtype.name}"
    elif isinstance(content, files.Coordinates):
        shape = f" of {size(content.shape)}" if content.shape else ""
        lines["layout"] = f"{len(content.values)} listed entries{shape}"
    elif layout and not layout.is_long:
        lines["layout"] = f"wide, {content.size} rows of {len(layout.values)} values"
    else:
        lines["layout"] = f"{'long' if layout else 'ambiguous'}, {content.size} lines"
    if isinstance(content, files.TextTable):
        text, header, others = content.text, content.header, len(content.body) - content.size
        if file.format == "text":
            encoding, separator = text.encoding.replace("_", "-"), _SEPARATORS.get(text.separator, repr(text.separator))
            decimal = ", with decimal commas" if content.decimal == "," else ""
            lines["file"] = f"{files.shown(file.path)}: {encoding} text, separated by {separator}{decimal}"
        passed = [f"{_span(range(1, header.start))}, above the table"] * (header.start > 1)
        passed += [f"{others} of its lines, which are empty, comments, totals or notes"] * bool(others)
        lines |= {"header": _span(header) if header else "none", "passed over": "; ".join(passed)}
    if layout and not layout.is_long:
        lines |= {"row labels": "the index" * (content.index is not None), "time": str(layout.panel or "")}
    lines |= {role: _names([one for one in roles if roles[one] == role]) for role in dict.fromkeys(roles.values())}
    return "\n".join(f"{name:12}{printable(text)}" for name, text in lines.items() if text)


def _roles(file: files.File) -> dict[Column, str]:
    if (layout := file.layout) is None:
        return {}
    roles = dict.fromkeys(layout.table.all_columns, "not used") | dict.fromkeys(layout.table.ignored, "ignored")
    if not layout.is_long:
        roles |= {one: "text" if one.is_words else "ids" for one in layout.others if one.is_words or one.is_identifier}
    axes = ["row ids", "column ids"] if len(layout.ids) == 2 else ["indices"] * len(layout.ids)
    roles |= zip(layout.ids, axes if layout.is_long else ["row labels"] * len(layout.ids), strict=True)
    return roles | dict.fromkeys(layout.values, "values")


def aligned(rows: Sequence[Sequence[object]]) -> str:
    cells = [[printable(str(cell)[:40]) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def size(shape: Sequence[int]) -> str:
    return " x ".join(map(str, shape))


def _span(lines: range) -> str:
    return f"line {lines.start}" if len(lines) == 1 else f"lines {lines.start} to {lines.stop - 1}"


def _names(columns: Sequence[Column]) -> str:
    names = [str(column) if column.name in (None, "") else str(column.name) for column in columns]
    return ", ".join(names) if len(names) <= 16 else f"{', '.join(names[:4])}, ..., {names[-1]} ({len(names)} columns)"
