"""A file with its gaps filled and every other cell as it was: in its own format, or in another as nearly as it can."""

import contextlib
import io
import json
import posixpath
import re
import zipfile
from collections import defaultdict
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree
from xml.sax import saxutils

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from .._checks import require_extra
from ..data.tables import Column
from ..io.files import INTEGER, File, TextTable, as_frame, looks_like_formula
from ._outputs import FORMATS, SEPARATORS, as_csv, ending, write_array, write_arrow, write_bytes, write_frame

# A formula in earnest, as `=A1` and `@SUM(1)` are, and a phone number or a handle is not.
_COMPUTES = re.compile(r"\s*(=.|[+\-@].*?([^\W\d][\w.]*\s*\(|[|!+*/^&=]\s*[\w('\"]))", re.S)

# For each column, what goes into its gaps, by their rows: integers, floats or text.
Fills = Mapping[Column, pd.Series]


def write_filled(file: File, fills: Fills, path: str | None, escape: bool | None = None) -> None:
    table, origin, like = file.content, file.origin, ".jsonl" * (file.format == "JSON Lines")
    target, changes = FORMATS.get(ending(path) or like, "text"), defaultdict[int, dict[int, Any]](dict)
    if isinstance(table, TextTable) and (target == "text" or file.format == target):
        for column, values in fills.items():
            for record, value in zip(table.kept[values.index].tolist(), values.tolist(), strict=True):
                changes[record][column.position] = value
        if target == "text":
            return write_bytes(_filled_text(table, changes, path, escape, file.format == "Excel"), path)
        by_line = {record + table.header.stop: row for record, row in changes.items()}
        return write_bytes(_filled_workbook(file.stored, file.key, by_line), path)
    if isinstance(origin, np.ndarray):
        frame = pd.DataFrame(origin)
        for column, values in fills.items():
            frame[column.name] = filled_array(frame[column.name].to_numpy(), values.index, values.to_numpy())
        return write_array(frame.to_records(index=False) if origin.dtype.names else frame.to_numpy(), path, file)
    if target == "NumPy" and (layout := file.layout):  # Only the fitted columns go into an array.
        frame = pd.DataFrame(layout.matrix, columns=layout.values)
        return write_array(frame.fillna({one: fills[one] for one in frame if one in fills}).to_numpy(), path)
    if isinstance(origin, pa.Table) and target in ("Parquet", "Feather"):
        return write_arrow(_filled_arrow(origin, fills), path)
    if isinstance(origin, pa.Table):
        return write_frame(as_frame(_filled_arrow(origin, fills)), path, escape)
    columns = {column: _typed(file, column) for column in table.all_columns}
    for column, values in fills.items():
        columns[column][values.index] = values.to_numpy(object)
    frame = pd.DataFrame(dict(enumerate(columns.values())), dtype=object).set_axis([one.key for one in columns], axis=1)
    return write_frame(frame, path, escape, table.all_columns[0].name is not None, like)


def _within(values: np.ndarray, dtype: Any) -> np.ndarray:
    """`values` in this dtype and within its range; or as they are, if it cannot hold their fractions."""
    if (kind := np.dtype(dtype).kind) not in "biuf" or (kind != "f" and (values % 1).any()):
        return values
    limits: Any = np.finfo(dtype) if kind == "f" else np.iinfo(np.uint8 if kind == "b" else dtype)
    return values.astype(float).clip(limits.min, limits.max).astype(dtype)


def filled_array(array: np.ndarray, cells: Any, values: np.ndarray) -> np.ndarray:
    filled = array.astype((values := _within(values, array.dtype)).dtype)
    filled[cells] = values
    return filled


def _filled_arrow(table: pa.Table, fills: Fills) -> pa.Table:
    about = table.schema.pandas_metadata
    for column, values in fills.items():
        field, stored = table.field(str(column.name)), table[str(column.name)].combine_chunks()
        cells = stored.dictionary_decode() if pa.types.is_dictionary(field.type) else stored
        new = pa.array(_within(values.to_numpy(), cells.type.to_pandas_dtype()))
        if pa.types.is_floating(new.type) and (pa.types.is_integer(cells.type) or pa.types.is_boolean(cells.type)):
            cells = stored = cells.cast(new.type)
            about = about and about | {"columns": [one for one in about["columns"] if one["field_name"] != field.name]}
        new = (new.cast(pa.float64()) if pa.types.is_decimal(cells.type) else new).cast(cells.type)
        filled = pc.replace_with_mask(cells, np.isin(np.arange(len(cells)), values.index), new)
        if cells is not stored:  # The categories keep their order.
            known = pa.concat_arrays([stored.dictionary, new]).unique()
            codes = pc.index_in(filled, known).cast(field.type.index_type)
            filled = pa.DictionaryArray.from_arrays(codes, known, ordered=field.type.ordered)
        table = table.set_column(table.column_names.index(field.name), field.with_type(filled.type), filled)
    changed = about != table.schema.pandas_metadata
    return table.replace_schema_metadata(table.schema.metadata | {b"pandas": json.dumps(about)}) if changed else table


def _filled_text(table: TextTable, changes: Any, path: str | None, escape: bool | None, is_sheet: bool) -> bytes:
    rows, text = list(map(list, zip(*(column.to_pylist() for column in table.body.columns), strict=True))), table.text
    for record in table.ragged.keys() - set(table.kept.tolist()):
        rows[record] = table.ragged[record]
    for record, row in changes.items():
        for position, value in row.items():
            rows[record][position] = value if isinstance(value, str) else repr(value).replace(".", table.decimal or ".")
    # Where the decimal mark is a comma, a .csv file has semicolons.
    separator = ";" if (ending(path), text.separator) == (".csv", ";") else SEPARATORS.get(ending(path), text.separator)
    is_same = separator == text.separator
    above = [cells for _, cells in text.records(text.lines(1 + bool(text.hint and not is_same), table.header.stop))]

    def is_live(cell: str) -> Any:
        """What stood in a text file was as live there, so only formulas in earnest are worth changing it for."""
        return cell[:1] != "'" and looks_like_formula(cell) and (escape or is_sheet or _COMPUTES.match(cell))

    newline = re.findall(r"\r\n|\r|\n", next(text.lines()))[0]
    rows = [[cell.replace("\u2028", "\n") for cell in row] for row in above + rows] if is_sheet else above + rows
    written = as_csv(rows, text.delimiter if is_same else separator, escape is not False and is_live, newline)
    return written.replace("\x1f", text.separator).encode(text.encoding)


def _typed(file: File, column: Any) -> np.ndarray:
    """A column's cells as Python's objects: as the file had them, or from text in the type that loses nothing."""
    table = file.content
    if file.format == "JSON Lines":
        return file.origin.iloc[:, column.position].to_numpy(object, copy=True)
    if file.format == "Excel" and not column.is_numeric:
        return np.array([file.origin[line][column.position] for line in table.kept + table.header.stop - 1], object)
    cells: Any = np.where(column.is_blank, None, column.cells.to_numpy(object))
    if column.is_numeric and column.cells[~column.gaps].str.fullmatch(f"(?:{INTEGER})").all():
        return np.array([None if gap else int(cell) for cell, gap in zip(cells, column.gaps, strict=True)], object)
    if column.is_numeric and ((file.layout and column in file.layout.values) or not column.is_identifier):
        with contextlib.suppress(ValueError):
            return column.numbers(table.decimal or ".").astype(object)
    return cells


def _filled_workbook(stored: bytes, sheet: str | None, changes: Mapping[int, Mapping[int, Any]]) -> bytes:
    """The workbook as it was, but for the `changes` in one sheet, by row from 1 and by column from 0.

    They go into its XML, since openpyxl would drop its charts and its formulas' results.
    """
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
            new = (
                f' t="inlineStr"><is><t>{saxutils.escape(value)}</t></is>'
                if isinstance(value, str)
                else f"><v>{value}</v>"
            )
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
