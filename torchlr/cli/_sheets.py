"""Workbooks as output. One is filled in its own XML, as openpyxl would drop its charts and its formulas' results."""

import datetime
import decimal
import io
import math
import posixpath
import re
import zipfile
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from .._checks import require_extra

_ROW, _CELL = (re.compile(rf"<(\w+:|){tag}\b([^>]*?)(?:/>|>(.*?)</\1{tag}>)", re.S) for tag in ("row", "c"))


def new_workbook(rows: list[list[Any]]) -> bytes:
    if len(rows) > 1 << 20 or max(map(len, rows)) > 1 << 14:
        raise ValueError("an Excel sheet holds at most 1,048,576 rows of 16,384; write another format")
    book = require_extra("openpyxl", "excel", "Excel").Workbook()
    for line, row in enumerate(rows, 1):
        for place, value in enumerate(row, 1):
            is_time = isinstance(value, datetime.date | datetime.time) and getattr(value, "tzinfo", None) is None
            if value is None or is_time or (isinstance(value, int) and abs(value) < 10**15):
                book.active.cell(line, place, value)
            elif re.search(r"[\0-\x08\x0b\x0c\x0e-\x1f]", str(value)):
                raise ValueError(f"Excel cannot hold the text {value!r}; write another format")
            else:  # As a string a float keeps all its digits, a long id is not rounded, and text is never a formula.
                is_real = isinstance(value, float | decimal.Decimal) and math.isfinite(value)
                book.active.cell(line, place, str(value)).data_type = "n" if is_real else "s"
    book.save(stream := io.BytesIO())
    return stream.getvalue()


def filled_workbook(stored: bytes, sheet: str | None, changes: Mapping[int, Mapping[int, Any]]) -> bytes:
    """The workbook as it was, but for the `changes` in one sheet, by row from 1 and by column from 0."""
    with zipfile.ZipFile(io.BytesIO(stored)) as old, zipfile.ZipFile(result := io.BytesIO(), "w") as new:
        book, links = (ElementTree.XML(old.read(f"xl/{part}")) for part in ("workbook.xml", "_rels/workbook.xml.rels"))
        own = next(one for one in book.iterfind(".//{*}sheet") if one.get("name") == sheet).attrib.values()
        part = posixpath.join("xl", next(one.attrib["Target"] for one in links if one.get("Id") in own)).lstrip("/")
        for member in old.infolist():
            content = old.read(member)
            if changes and member.filename == part:
                content = _filled_rows(content.decode(), changes).encode()
            elif changes and member.filename == "xl/workbook.xml" and b"fullCalcOnLoad" not in content:
                content = re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', content)  # Formulas use the fills.
            new.writestr(member, content)
    return result.getvalue()


def _filled_rows(xml: str, changes: Mapping[int, Mapping[int, Any]]) -> str:
    number = 0

    def filled(row: re.Match[str]) -> str:
        nonlocal number
        (prefix, attributes, cells), stated = row.groups(""), re.search(r"""\br=["'](\d+)""", row[2])
        previous, number = number, int(stated[1]) if stated else number + 1
        # A row with nothing in it may be absent.
        rows = [(line, f' r="{line}"', "") for line in range(previous + 1, number) if line in changes]
        rows += [(number, re.sub(r' spans="[^"]*"', "", attributes), cells)] * (number in changes)
        new = (f"<{prefix}row{own}>{_filled_cells(prefix, k, old, changes[k])}</{prefix}row>" for k, own, old in rows)
        return "".join(new) + row[0] * (number not in changes)

    return _ROW.sub(filled, xml)


def _filled_cells(prefix: str, line: int, xml: str, values: Mapping[int, Any]) -> str:
    utils, cells, place = require_extra("openpyxl.utils", "excel", "Excel"), {}, -1
    for cell in _CELL.finditer(xml):
        stated = re.search(r"""\br=["']([A-Z]+)""", cell[2])
        cells[place := utils.column_index_from_string(stated[1]) - 1 if stated else place + 1] = cell[0]
    for place, value in values.items():
        name, old = f"{utils.get_column_letter(place + 1)}{line}", cells.get(place, "")
        if f"<{prefix}f" in old:
            advice = "write another format, or name its column in `ignore`"
            raise ValueError(f"the gap in cell {name} is the result of a formula, which would be lost; {advice}")
        style = "".join(re.findall(r' s="\d+"', old.partition(">")[0]))
        inside = f' t="inlineStr"><is><t>{escape(value)}</t></is>' if isinstance(value, str) else f"><v>{value}</v>"
        cells[place] = re.sub("</?", rf"\g<0>{prefix}", f'<c r="{name}"{style}{inside}</c>')
    return "".join(cells[place] for place in sorted(cells))
