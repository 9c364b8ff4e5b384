"""Results as files: CSV that is safe to open in a spreadsheet, and tables with their gaps filled."""

import bz2
import contextlib
import csv
import gzip
import io
import lzma
import os
import sys
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from ..._files import replacing
from ...data.tables import Column, Table
from ._cells import GAPS, TextColumn, is_number
from ._text import Style, TextTable

_COMPRESSORS: dict[str, Any] = {".gz": gzip.open, ".xz": lzma.open, ".bz2": bz2.open}
_UNWRITTEN = ".mtx", ".mat", ".arff", ".xlsx", ".xls", ".ods", ".json"
_ARRAYS = ".npy", ".npz"


def harmless(cell: Any) -> str:
    """The cell as text, behind an apostrophe if a spreadsheet would run it as a formula."""
    text = str(cell)
    runs = text.lstrip(" \n").startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{text}" if runs and not is_number(text.strip()) and text not in GAPS else text


def check_output(path: str | None, *inputs: str | None, table: bool = True) -> None:
    """Refuse, before any work is done, an output that could not be written or would replace an input."""
    if path is None:
        return
    target = Path(path)
    if target.is_dir():
        raise ValueError(f"cannot write {path}: it is a folder")
    if not target.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: the folder {target.parent} does not exist")
    if not os.access(target if target.exists() else target.resolve().parent, os.W_OK):
        raise ValueError(f"cannot write {path}: permission denied")
    if target.is_file() and any(name and Path(name).exists() and target.samefile(name) for name in inputs):
        raise ValueError(f"cannot write {path}: it is also an input")
    if table and target.suffix.lower() in _UNWRITTEN:
        raise ValueError(f"cannot write {path}: choose .csv, .tsv, .parquet, .npy or .npz")


def holds_array(path: str | None) -> bool:
    return _suffix(path) in _ARRAYS


def _suffix(path: str | None) -> str:
    return Path(path or "").suffix.lower()


@contextlib.contextmanager
def _output(path: str | None) -> Iterator[IO[bytes]]:
    """Standard output, or a file that appears only once it is whole, compressed as its name says."""
    if path is None:
        sys.stdout.flush()
        yield sys.stdout.buffer
        sys.stdout.buffer.flush()
        return
    target = Path(path).resolve()
    is_device = os.path.exists(path) and not os.path.isfile(path)
    with contextlib.ExitStack() as stack:
        written = Path(path) if is_device else stack.enter_context(replacing(target))
        stream: IO[bytes] = stack.enter_context(written.open("wb"))
        if _suffix(path) == ".zip":
            archive = stack.enter_context(zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED))
            stream = stack.enter_context(archive.open(target.stem, "w", force_zip64=True))
        elif _suffix(path) in _COMPRESSORS:
            stream = stack.enter_context(_COMPRESSORS[_suffix(path)](stream, "wb"))
        yield stream


def _write_rows(rows: Iterable[Sequence[str]], path: str | None, style: Style) -> None:
    separator = "\t" if _suffix(path) == ".tsv" else style.separator
    delimiter = separator if len(separator) == 1 else "\x1f"
    text = io.StringIO()
    for line in style.title.splitlines():
        text.write(separator.join(map(harmless, line.split(separator))) + "\n")
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(rows)
    with _output(path) as stream:
        stream.write(text.getvalue().replace(delimiter, separator).encode(style.encoding))


def _as_text(cells: np.ndarray) -> list[str]:
    if cells.dtype.kind in "iuf":
        return [str(cell) if cell == cell else "" for cell in cells]
    return ["" if absent else harmless(cell) for cell, absent in zip(cells, pd.isna(cells), strict=True)]


def write_array(array: np.ndarray, path: str | None) -> None:
    with _output(path) as stream:
        (np.savez_compressed if _suffix(path) == ".npz" else np.save)(stream, array)


def write_frame(frame: pd.DataFrame, path: str | None, *, header: bool = True, index: bool = False) -> None:
    """Write Parquet or an array if the name says so, and otherwise CSV."""
    if holds_array(path):
        write_array(frame.select_dtypes("number").to_numpy(), path)
    elif _suffix(path) == ".parquet":
        with _output(path) as stream:
            frame.to_parquet(stream, index=index)
    else:
        frame = frame.reset_index(allow_duplicates=True) if index else frame
        columns = [_as_text(column.to_numpy()) for _, column in frame.items()]
        names = [[harmless(name) for name in frame.columns]] * header
        _write_rows([*names, *zip(*columns, strict=True)], path, Style())


def write_filled(
    table: Table, chosen: Sequence[Column], filled: np.ndarray, gaps: np.ndarray, path: str | None
) -> None:
    """Write a table whose `chosen` columns are `filled` at the `gaps`. Every other cell stays as it was."""
    place = {column: number for number, column in enumerate(chosen)}
    named = table.columns[0].name is not None
    if holds_array(path):
        write_array(filled, path)
    elif isinstance(table, TextTable) and _suffix(path) != ".parquet":
        columns = []
        for column in table.columns:
            if column in place:
                cells, empty = column.cells.copy(), gaps[:, place[column]]
                numbers = filled[empty, place[column]].tolist()
                cells[empty] = [f"{number:.12g}".replace(".", table.decimal or ".") for number in numbers]
            columns.append(cells if column in place else _as_text(column.cells))
        above = [
            [harmless(line[column.position]) for column in table.columns]
            for line in (table.style.header, table.style.units)
            if line is not None
        ]
        _write_rows([*above, *zip(*columns, strict=True)], path, table.style)
    else:
        arrays = [filled[:, place[column]] if column in place else _labels(column) for column in table.columns]
        frame = pd.DataFrame(dict(enumerate(arrays)), table.index)
        frame.columns = [column.name if named else column.position for column in table.columns]
        if _suffix(path) == ".parquet" and isinstance(table, TextTable):
            frame = frame.rename(columns=str)
        write_frame(frame, path, header=named, index=table.index is not None)


def _labels(column: Column) -> np.ndarray:
    return column.ids() if isinstance(column, TextColumn) and not column.gaps.any() else column.cells
