"""A DataFrame or an array as a file of the format that its name asks for."""

import csv
import decimal
import io
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from fsspec.compression import compr

from .._files import replacing
from ..io.files import File, looks_like_formula
from ._sheets import new_workbook

SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}
FORMATS = {
    **dict.fromkeys([*SEPARATORS, ".txt", ".dat", ".data", ".out", ".tns"], "text"),
    **{".parquet": "Parquet", ".pq": "Parquet", ".feather": "Feather", ".arrow": "Feather", ".xlsx": "Excel"},
    **{".jsonl": "JSON Lines", ".ndjson": "JSON Lines", ".npy": "NumPy", ".npz": "NumPy"},
}
COMPRESSED = {".gz": "gzip", ".xz": "xz", ".bz2": "bz2", ".zip": "zip"}


def ending(path: str | None) -> str:
    """The ending that names the format, which is the last but one of a compressed file."""
    name = Path((path or "").lower())
    return (name.with_suffix("") if name.suffix in COMPRESSED else name).suffix


def holds_array(path: str | None) -> bool:
    return FORMATS.get(ending(path)) == "NumPy"


def write_bytes(content: bytes, path: str | None) -> None:
    """To standard output, or to a file that appears only once it is whole, compressed as its name says."""
    if path is None or path == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        return
    kind = COMPRESSED.get(Path(path).suffix.lower())
    with replacing(path) as partial, partial.open("wb") as file:
        member = {"filename": Path(path).stem, "compression": 8} if kind == "zip" else {}
        with compr[kind](file, mode="wb", **member) as stream:
            stream.write(content)


def write_array(array: np.ndarray, path: str | None, file: File | None = None) -> None:
    """In an archive it takes the place of the `file`'s own array, among the others. In a table it has no header."""
    if not holds_array(path):
        return write_frame(pd.DataFrame(array), path, header=array.dtype.names is not None)
    if ending(path) == ".npy":
        np.save(stream := io.BytesIO(), array)
    elif file and file.format == "NumPy" and file.key:
        np.savez_compressed(stream := io.BytesIO(), **{**np.load(io.BytesIO(file.stored)), file.key: array})
    else:
        np.savez_compressed(stream := io.BytesIO(), array)
    return write_bytes(stream.getvalue(), path)


def write_frame(frame: pd.DataFrame, path: str | None, escape: Any = None, header: Any = True, like: str = "") -> None:
    """A name with no ending takes that of `like`. Unless `escape` is False, no text in a CSV runs as a formula."""
    format = FORMATS.get(ending(path) or like, "text")
    if format in ("Parquet", "Feather"):  # An Arrow column has one type, and text can hold any other.
        frame = frame.apply(lambda cells: cells if _is_uniform(cells) else cells.map(str, na_action="ignore"))
        return write_arrow(pa.Table.from_pandas(frame.rename(columns=str)), path)
    if format == "NumPy":
        if len(left := frame.columns.difference((numbers := frame.select_dtypes("number")).columns)):
            warnings.warn(f"an array holds only numbers, so it lacks {', '.join(map(repr, left))}", stacklevel=2)
        if (numbers.select_dtypes("integer").abs() > 2**53).any(axis=None):
            raise ValueError("an array of floats would round the ids; write a table instead")
        return write_array(numbers.to_numpy(), path)
    if frame.index.name is not None or not frame.index.equals(pd.RangeIndex(len(frame))):
        frame = frame.reset_index(allow_duplicates=True)
    names, rows = list(frame.columns), list(zip(*(_objects(cells) for _, cells in frame.items()), strict=True))
    if format == "Excel":
        return write_bytes(new_workbook([names] * header + rows), path)
    if format == "text":
        is_live = escape is not False and looks_like_formula
        return write_bytes(as_csv([names] * header + rows, SEPARATORS.get(ending(path), ","), is_live).encode(), path)
    if len(set(keys := list(map(str, names)))) < len(keys):
        raise ValueError("two columns have the same name, which JSON Lines cannot hold")
    lines = (json.dumps(dict(zip(keys, row, strict=True)), ensure_ascii=False, default=_plain) + "\n" for row in rows)
    return write_bytes("".join(lines).encode(), path)


def _objects(cells: pd.Series) -> list[Any]:
    """Python's own values, with None in the gaps, and no more digits than they had."""
    cells = cells.astype(str).astype(float) if cells.dtype == np.float32 else cells
    return cells.astype(object).where(cells.notna(), None).tolist()


def _is_uniform(cells: pd.Series) -> bool:
    try:
        return pa.array(cells) is not None
    except (pa.ArrowException, OverflowError):
        return False


def _plain(cell: Any) -> Any:
    if isinstance(cell, decimal.Decimal) and decimal.Decimal(repr(float(cell))) == cell:
        return float(cell)
    return cell.tolist() if isinstance(cell, np.ndarray | np.generic) else str(cell)


def as_csv(rows: list[Any], delimiter: str, is_live: Callable[[str], Any] | bool, newline: str = "\n") -> str:
    """Text that `is_live` gets an apostrophe in front, so that a spreadsheet will not run it."""
    words = dict.fromkeys(cell for row in rows for cell in row if isinstance(cell, str) and cell[:1] in "'=+-@ \t\r\n")
    if live := {word: f"'{word}" for word in words if callable(is_live) and is_live(word)}:
        notice = f"text that a spreadsheet would run, such as {next(iter(live))[:40]!r}, got an apostrophe in front"
        warnings.warn(f"{notice}; --no-escape writes it as it is", stacklevel=2)
        rows = [[live.get(cell, cell) if isinstance(cell, str) else cell for cell in row] for row in rows]
    quoting: Any = csv.QUOTE_ALL if delimiter == " " and any("" in row for row in rows) else csv.QUOTE_MINIMAL
    # A line end that holds both characters makes the writer quote any cell with either.
    csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting, lineterminator="\r\n\x1e").writerows(rows)
    return text.getvalue().replace("\r\n\x1e", newline)


def write_arrow(table: pa.Table, path: str | None) -> None:
    from pyarrow import feather, parquet

    write = parquet.write_table if FORMATS[ending(path)] == "Parquet" else feather.write_feather
    write(table.unify_dictionaries(), stream := io.BytesIO())
    write_bytes(stream.getvalue(), path)
