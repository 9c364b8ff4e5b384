"""Formats whose cells have types: Parquet and Feather through Arrow, JSON Lines, and workbooks through openpyxl."""

import csv
import datetime
import io
import itertools
import json
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from ..._checks import require_extra
from ..._memory import require_memory
from ...data.tables import Column, Table
from ._bytes import check_extent, choose, reading
from ._cells import INTEGER, TextColumn, is_number, unescaped
from ._options import Options

_UNCOMPUTED = re.compile(rb'<c r="\w+"(?![^>]*t="str")[^>]*><f\b[^>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def as_frame(table: Any) -> pd.DataFrame:
    """Any table that speaks Arrow's protocol, as polars' does. Integers with a gap stay exact."""
    return pa.table(table).to_pandas(integer_object_nulls=True)


def read_arrow(source: bytes | Path) -> pa.Table:
    """A Parquet or Feather file, or a folder of Parquet files, whose subfolders such as `year=2024` add a column."""
    with reading("Parquet or Feather"):
        if isinstance(source, bytes) and source.startswith(b"PAR1"):
            return pq.ParquetFile(pa.BufferReader(source)).read()
        if isinstance(source, bytes):
            return (pa.ipc.open_file if source.startswith(b"ARROW1") else pa.ipc.open_stream)(source).read_all()
        files = sorted(ds.dataset(source).files, key=lambda name: re.sub(r"\d+", lambda n: n[0].zfill(20), name))
        stored = pa.unify_schemas(list(map(pq.read_schema, files)), promote_options="permissive")
        root = source.as_posix()
        keys = [pair for name in files for pair in re.findall(r"([^/=]+)=([^/]*)/", name.removeprefix(root))]
        # Arrow would read `zip=02166` as the integer 2166.
        texts = {key for key, value in keys if not re.fullmatch(f"{INTEGER}|__HIVE_DEFAULT_PARTITION__", value)}
        added = pa.schema({key: "string" if key in texts else "int64" for key, _ in keys if key not in stored.names})
        parts = {"partitioning": ds.partitioning(added, flavor="hive"), "partition_base_dir": root}
        return ds.dataset(files, pa.schema([*stored, *added], stored.metadata), **parts).to_table()


def read_json_lines(content: bytes, options: Options) -> tuple[Table, pd.DataFrame]:
    """The table, in which numbers may stand in quotes, and a frame of the values as they were written."""
    require_memory(16.0 * len(content), f"reading {len(content) / 1e9:.1f} GB of JSON Lines")
    records: dict[int, Any] = {}
    for number, line in enumerate(content.splitlines(), 1):
        try:
            records |= {number: {**json.loads(line)}} if not re.match(rb"\s*($|#|//|```)", line) else {}
        except (ValueError, TypeError, RecursionError) as error:
            raise ValueError(f"line {number} is not a sound JSON object: {getattr(error, 'msg', error)}") from None
    check_extent(len(records), len(set().union(*records.values())), len(content), "with a column for each key, it")
    frame, lines = pd.DataFrame(records.values(), dtype=object), list(records)
    columns = [Column(one, k, frame[one], lambda row: f"line {lines[row]}") for k, one in enumerate(frame)]
    for k, column in enumerate(columns):
        kind, cells = pd.api.types.infer_dtype(column.cells), column.cells.where(~column.gaps, "")
        # Where all cells are digits in quotes, they are ids and stay text.
        if kind.startswith("mixed") or (kind == "string" and not "".join(cells).isdecimal()):
            columns[k] = TextColumn(column.name, k, pa.chunked_array([cells.map(str)]), column.place, options.gaps)
    return options.applied_to(Table(columns)), frame


def read_sheet(content: bytes, key: str | None) -> tuple[str, list[list[Any]]]:
    """The name and the rows of a workbook's one visible sheet with numbers, or of the sheet that `key` names."""
    openpyxl, sheets, extents = require_extra("openpyxl", "excel", "Excel"), {}, {}
    with reading("an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which are not needed.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        for sheet in (one for one in book.worksheets if key == one.title or (not key and one.sheet_state == "visible")):
            sheet.reset_dimensions()  # Some programs state them wrongly.
            rows, width = list[list[Any]](), 0
            for row in sheet.values:
                rows.append(list(itertools.dropwhile(lambda cell: cell is None, reversed(row)))[::-1])
                if used := len(rows[-1]):
                    cell, width = f"{openpyxl.utils.get_column_letter(used)}{len(rows)}", max(width, used)
                    check_extent(len(rows), width, len(content), f"the sheet {sheet.title!r}, up to cell {cell},")
                    sheets[sheet.title], extents[sheet.title] = rows, (len(rows), width)
    numeric = [name for name, rows in sheets.items() if any(type(one) in (int, float) for row in rows for one in row)]
    rows, archive = sheets[name := choose(numeric or list(sheets), key, "sheet")], zipfile.ZipFile(io.BytesIO(content))
    if any(_UNCOMPUTED.search(archive.read(part)) for part in archive.namelist() if "worksheets/" in part):
        warnings.warn("formulas that were never computed count as gaps; save it from a spreadsheet", stacklevel=2)
    height, width = extents[name]
    return name, [row + [None] * (width - len(row)) for row in rows[:height]]


def sheet_as_csv(rows: list[list[Any]], decimal: str | None) -> tuple[bytes, str | None]:
    """A line for each row. If numbers that were typed as text show a decimal comma, all numbers get one."""
    typed = (cell for row in rows for cell in row if isinstance(cell, str) and is_number(cell))
    decimal = decimal or ("," if any(re.fullmatch(r"[^,]+,(\d\d?|\d{4,})", cell) for cell in typed) else None)

    def spelled(cell: Any) -> Any:
        if isinstance(cell, str):  # An apostrophe here is part of the text, so it needs another.
            return "'" * (unescaped(cell) != cell) + re.sub(r"\r?\n|\r", "\u2028", cell)
        is_day = isinstance(cell, datetime.datetime) and cell.time() == datetime.time()
        return cell.date() if is_day else repr(cell).replace(".", decimal or ".") if isinstance(cell, float) else cell

    writer = csv.writer(text := io.StringIO(), quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows(map(spelled, row) for row in rows)
    return text.getvalue().encode(), decimal
