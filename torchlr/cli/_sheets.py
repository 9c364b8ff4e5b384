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


def new_workbook(rows: list[Any]) -> bytes:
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
                content = _filled_sheet(content.decode(), changes).encode()
            elif changes and member.filename == "xl/workbook.xml" and b"fullCalcOnLoad" not in content:
                content = re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', content)  # Formulas use the fills.
            new.writestr(member, content)
    return result.getvalue()


def _filled_sheet(xml: str, changes: Mapping[int, Mapping[int, Any]]) -> str:
    above, prefix, inside, below = re.findall(r"(?s)\A(.*?<(\w+:|)sheetData>)(.*)(</\2sheetData>.*)", xml)[0]
    rows, letter = (
        _elements(inside, f"{prefix}row"),
        require_extra("openpyxl", "excel", "Excel").utils.get_column_letter,
    )
    for line, values in changes.items():
        row = rows.get(line, f'<{prefix}row r="{line}">')  # One with nothing in it may be absent.
        cells = _elements(row, f"{prefix}c")
        for place, value in values.items():
            name, old = f"{letter(place + 1)}{line}", cells.get(place + 1, "")
            if f"<{prefix}f" in old:
                advice = "write another format, or name its column in `ignore`"
                raise ValueError(f"the gap in cell {name} is the result of a formula, which would be lost; {advice}")
            style = "".join(re.findall(r' s="\d+"', old.partition(">")[0]))
            new = f' t="inlineStr"><is><t>{escape(value)}</t></is>' if isinstance(value, str) else f"><v>{value}</v>"
            cells[place + 1] = re.sub("</?", rf"\g<0>{prefix}", f'<c r="{name}"{style}{new}</c>')
        opening = re.sub(r' spans="[^"]*"|/$', "", row.partition(">")[0])
        rows[line] = f"{opening}>{''.join(cells[place] for place in sorted(cells))}</{prefix}row>"
    return above + "".join(rows[line] for line in sorted(rows)) + below


def _elements(xml: str, tag: str) -> dict[int, str]:
    """A sheet's rows or a row's cells, by their numbers from 1. One that states none follows the one before."""
    found, number, utils = {}, 0, require_extra("openpyxl", "excel", "Excel").utils
    for element in re.finditer(rf"(?s)<{tag}\b([^>]*?)(?:/>|>.*?</{tag}>)", xml):
        stated = "".join(re.findall(r"""\br=["']([A-Z]+|\d+)""", element[1])) or str(number + 1)
        number = int(stated) if stated.isdecimal() else utils.column_index_from_string(stated)
        found[number] = element[0]
    return found
