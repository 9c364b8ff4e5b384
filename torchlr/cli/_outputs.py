"""What a command writes, in the format that its name asks for. No output destroys something else."""

import csv
import datetime
import decimal
import io
import json
import math
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from fsspec.compression import compr

from .._checks import require_extra
from .._files import replacing
from ..io.files import File, holds_model, looks_like_formula
from ..optim import Status
from ._main import say

SEPARATORS = {".csv": ",", ".tsv": "\t", ".tab": "\t", ".psv": "|"}
FORMATS = {
    **dict.fromkeys([*SEPARATORS, ".txt", ".dat", ".data", ".out", ".tns"], "text"),
    **{".parquet": "Parquet", ".pq": "Parquet", ".feather": "Feather", ".arrow": "Feather", ".xlsx": "Excel"},
    **{".jsonl": "JSON Lines", ".ndjson": "JSON Lines", ".npy": "NumPy", ".npz": "NumPy"},
}
_COMPRESSED = {".gz": "gzip", ".xz": "xz", ".bz2": "bz2", ".zip": "zip"}
_UNWRITTEN = ".mtx", ".mat", ".arff", ".xls", ".xlsm", ".ods", ".json", ".zst"


def ending(path: str | None) -> str:
    """The ending that names the format, which is the last but one of a compressed file."""
    name = Path((path or "").lower())
    return (name.with_suffix("") if name.suffix in _COMPRESSED else name).suffix


def holds_array(path: str | None) -> bool:
    return FORMATS.get(ending(path)) == "NumPy"


def check_output(path: str | None, *inputs: Any, is_model: bool = False) -> None:
    """Refuse, before any work is done, an output that could not be written or would destroy something else."""
    if (sources := [name for name in inputs if isinstance(name, str)]).count("-") > 1:
        raise ValueError("only one input can be -, the standard input")
    if path == "-" and is_model and sys.stdout.isatty():
        raise ValueError("a model is not text; redirect the standard output, or name a file")
    if path is None or path == "-":
        return
    target, own, start = Path(path).resolve(), ending(path), _start(path)
    places = [Path(name).expanduser().resolve() for name in sources if name != "-"]
    # A file is made beside the old one, and then takes its place.
    needed = [target] * target.exists() + [target.parent] * (target.is_file() or not target.exists())
    # A text table may keep an ending of its own, such as MovieLens's `.base`.
    endings = {"", *FORMATS, *(ending(name) for name in sources if not holds_model(_start(name)))}
    is_table = own in {*FORMATS, *_UNWRITTEN} - {".dat", ".data", ".out"} or target.suffix in _COMPRESSED
    is_data: Any = re.match(rb"PK|PAR1|ARROW1|\x93NUMPY|MATLAB|\x1f\x8b|\xfd7zXZ|BZh", start)
    is_data = is_data or len(re.findall(rb"[,;:|\t ].*", start)) > 1
    choices = ".csv, .tsv, .txt, .parquet, .feather, .xlsx, .jsonl, .npy or .npz, and then any of .gz, .xz, .bz2, .zip"
    for reason, holds in {
        "it is a folder": target.is_dir(),
        f"the folder {Path(path).parent} does not exist": not target.parent.is_dir(),
        "permission denied": not all(os.access(place, os.W_OK) for place in needed),
        "it is also an input": target.is_file() and any(one.exists() and target.samefile(one) for one in places),
        "it would become part of an input": any(place in target.parents for place in places),
        f"choose {choices}": not is_model and (own not in endings or own in _UNWRITTEN),
        "it holds a model": not is_model and holds_model(start),
        "that is the ending of a table, and this is a model; choose .safetensors": is_model and is_table,
        "it holds data, which a model must not replace": is_model and is_data and not holds_model(start),
    }.items():
        if holds:
            raise ValueError(f"cannot write {path}: {reason}")
    if FORMATS.get(own) == "Excel":
        require_extra("openpyxl", "excel", f"writing {path}")


def _start(path: str) -> bytes:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return b""
    with open(path, "rb") as file:
        return file.read(1 << 16)


def save_model(model: Any, path: str) -> None:
    if path == "-":
        with tempfile.TemporaryDirectory() as folder:
            model.save(copy := Path(folder, "model"))
            return write_bytes(copy.read_bytes(), path)
    if model.result.status is Status.INTERRUPTED and _start(path):
        say("warning", f"{path} is kept, and the best model so far goes to {path}.interrupted")
        path += ".interrupted"
    return model.save(path)


def write_bytes(content: bytes, path: str | None) -> None:
    """To standard output, or to a file that appears only once it is whole, compressed as its name says."""
    if path is None or path == "-":
        sys.stdout.flush()
        sys.stdout.buffer.write(content)
        return
    kind = _COMPRESSED.get(Path(path).suffix.lower())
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
        return write_bytes(_as_workbook([names] * header + rows), path)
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


def _as_workbook(rows: list[Any]) -> bytes:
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


def write_arrow(table: pa.Table, path: str | None) -> None:
    from pyarrow import feather, parquet

    write = parquet.write_table if FORMATS[ending(path)] == "Parquet" else feather.write_feather
    write(table.unify_dictionaries(), stream := io.BytesIO())
    write_bytes(stream.getvalue(), path)
