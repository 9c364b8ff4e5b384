"""Excel workbooks, through openpyxl.

A sheet is read as CSV with a line for each row, so that titles, headers and roles are found as in any text table.
It is filled in its own XML: openpyxl would save it with numbers cut to 16 digits and without the results of formulas.
"""

import csv
import datetime
import decimal
import io
import math
import posixpath
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any
from xml.etree import ElementTree

from ..._checks import require_extra
from ..._memory import require_memory
from ._arrays import reading
from ._bytes import choose
from ._fills import Fill
from ._numbers import is_number
from ._text import TextTable

EXCEL = "Excel"
# Stands for a line break inside a cell, so that lines keep the numbers of the rows.
BREAK = "\u2028"
_MOST_ROWS, _MOST_COLUMNS, _MOST_DIGITS = 1_048_576, 16_384, 15
_DECIMAL_COMMA = re.compile(r"[^,]+,(\d\d?|\d{4,})")
_ROW = re.compile(r"<(\w+:|)row\b([^>]*?)(?:/>|>(.*?)</\1row>)", re.S)
_CELL = re.compile(r"<(\w+:|)c\b([^>]*?)(?:/>|>(.*?)</\1c>)", re.S)
_UNCOMPUTED = re.compile(rb'<c r="(\w+)"(?![^>]*t="str")[^>]*><f\b[^>]*>(?:[^<]*</f>)?(?:<v ?/>|<v></v>)?</c>')


@dataclass(frozen=True)
class Sheet:
    """The `rows` of one sheet from cell A1 on, with the workbook that it is a `part` of."""

    workbook: bytes
    name: str
    part: str
    rows: list[list[Any]]

    def decimal_mark(self) -> str | None:
        """A comma, if numbers that were typed as text show that. Other numbers are then to be spelled alike."""
        typed = (cell for row in self.rows for cell in row if isinstance(cell, str))
        return "," if any(_DECIMAL_COMMA.fullmatch(cell) and is_number(cell) for cell in typed) else None

    def as_csv(self, decimal_mark: str) -> str:
        text = io.StringIO()
        lines = ([_spelled(cell, decimal_mark) for cell in row] for row in self.rows)
        csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n").writerows(lines)
        return text.getvalue()


def _openpyxl() -> Any:
    return require_extra("openpyxl", "excel", EXCEL)


def _spelled(cell: Any, decimal_mark: str) -> str:
    if isinstance(cell, float):
        return repr(cell).replace(".", decimal_mark)
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        cell = cell.date()
    return "" if cell is None else re.sub(r"\r?\n|\r", BREAK, cell) if isinstance(cell, str) else str(cell)


def read_sheet(content: bytes, key: str | None) -> Sheet:
    openpyxl, archive = _openpyxl(), zipfile.ZipFile(io.BytesIO(content))
    require_memory(4.0 * sum(member.file_size for member in archive.infolist()), "this workbook, unpacked,")
    with reading("Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not needed.
        workbook = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in workbook.worksheets:
            sheet.reset_dimensions()  # Some programs state them wrongly.
        used = [sheet for sheet in workbook.worksheets if any(cell is not None for row in sheet.values for cell in row)]
        if key is None:  # Hidden sheets, and those with only words, are not the data.
            used = [sheet for sheet in used if sheet.sheet_state == "visible"]
            used = [
                one for one in used if any(type(cell) in (int, float) for row in one.values for cell in row)
            ] or used
    name = choose([sheet.title for sheet in used], key, "sheet")
    with reading("Excel workbook"):
        rows, part = [_trimmed(row) for row in workbook[name].values], _part(archive, name)
        uncomputed = _UNCOMPUTED.search(archive.read(part))
    if uncomputed:
        warnings.warn(
            f"formulas such as that in {uncomputed[1].decode()} were never computed, and count as gaps; "
            "open and save the workbook in a spreadsheet program",
            stacklevel=2,
        )
    width = max(map(len, rows))
    return Sheet(content, name, part, [row + [None] * (width - len(row)) for row in rows])


def _trimmed(row: Iterable[Any]) -> list[Any]:
    cells = list(row)
    while cells and cells[-1] is None:
        cells.pop()
    return cells


def _part(archive: zipfile.ZipFile, name: str) -> str:
    """The file in the archive that holds the sheet."""
    book, links = (
        ElementTree.fromstring(archive.read(f"xl/{part}")) for part in ("workbook.xml", "_rels/workbook.xml.rels")
    )
    sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == name)
    link = next(value for attribute, value in sheet.items() if attribute.endswith("}id"))
    return posixpath.join("xl", next(one.attrib["Target"] for one in links if one.get("Id") == link)).lstrip("/")


def fill_sheet(sheet: Sheet, table: TextTable, fills: Sequence[Fill]) -> bytes:
    """The workbook as it was, with its styles, formulas and other sheets, but for the filled cells."""
    changes: dict[int, dict[int, str]] = defaultdict(dict)
    for fill in fills:
        for line, text in zip(table.lines[fill.rows].tolist(), fill.as_text(), strict=True):
            changes[line][fill.column.position + 1] = text
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(sheet.workbook)) as old, zipfile.ZipFile(result, "w") as new:
        for member in old.infolist():
            content = old.read(member)
            if changes and member.filename == sheet.part:
                content = _filled_rows(content.decode(), dict(changes)).encode()
            elif changes and member.filename == "xl/workbook.xml" and b"fullCalcOnLoad" not in content:
                # Formulas that use the filled cells are out of date.
                content = re.sub(rb"<(\w+:)?calcPr\b", rb'\g<0> fullCalcOnLoad="1"', content)
            new.writestr(member, content)
    return result.getvalue()


def _filled_rows(xml: str, changes: dict[int, dict[int, str]]) -> str:
    number = 0

    def filled(row: re.Match[str]) -> str:
        nonlocal number
        (prefix, attributes, cells), stated = row.groups(""), re.search(r"""\br=["'](\d+)""", row[2])
        previous, number = number, int(stated[1]) if stated else number + 1
        # A row with nothing in it may be absent.
        absent = [
            f'<{prefix}row r="{line}">{_filled_cells(prefix, line, "", changes[line])}</{prefix}row>'
            for line in range(previous + 1, number)
            if line in changes
        ]
        if number not in changes:
            return "".join([*absent, row[0]])
        cells = _filled_cells(prefix, number, cells, changes[number])
        return "".join([*absent, f"<{prefix}row", re.sub(r' spans="[^"]*"', "", attributes), f">{cells}</{prefix}row>"])

    return _ROW.sub(filled, xml)


def _filled_cells(prefix: str, line: int, xml: str, values: dict[int, str]) -> str:
    utils, cells, place = _openpyxl().utils, {}, 0
    for cell in _CELL.finditer(xml):
        stated = re.search(r"""\br=["']([A-Z]+)""", cell[2])
        place = utils.column_index_from_string(stated[1]) if stated else place + 1
        cells[place] = cell[0]
    for place, value in values.items():
        name, old = f"{utils.get_column_letter(place)}{line}", cells.get(place, "")
        if f"<{prefix}f" in old:
            raise ValueError(
                f"the gap in cell {name} is the result of a formula, which filling it would destroy; "
                "write another format, or name its column in `ignore`"
            )
        style = "".join(re.findall(r' s="\d+"', old.partition(">")[0]))
        cells[place] = f'<{prefix}c r="{name}"{style}><{prefix}v>{value}</{prefix}v></{prefix}c>'
    return "".join(cells[place] for place in sorted(cells))


def excel_bytes(rows: Sequence[Sequence[Any]]) -> bytes:
    openpyxl = _openpyxl()
    if len(rows) > _MOST_ROWS or max(map(len, rows), default=0) > _MOST_COLUMNS:
        raise ValueError(f"an Excel sheet holds at most {_MOST_ROWS:,} rows of {_MOST_COLUMNS:,}; write another format")
    workbook, result = openpyxl.Workbook(), io.BytesIO()
    for line, row in enumerate(rows, 1):
        for place, value in enumerate(row, 1):
            if value is not None:
                try:
                    _assign(workbook.active.cell(line, place), value)
                except openpyxl.utils.exceptions.IllegalCharacterError:
                    raise ValueError(f"Excel cannot hold the text {value!r}; write another format") from None
    workbook.save(result)
    return result.getvalue()


def _assign(cell: Any, value: Any) -> None:
    is_time = isinstance(value, datetime.date | datetime.time) and getattr(value, "tzinfo", None) is None
    if is_time or (isinstance(value, int) and abs(value) < 10**_MOST_DIGITS):
        cell.value = value
        return
    # As a string a float keeps all its digits, a long id is not rounded, and text is never a formula.
    cell.value = str(value)
    cell.data_type = "n" if isinstance(value, float | decimal.Decimal) and math.isfinite(value) else "s"
