"""A file's content in its own terms: a table, a dense array, or coordinates with values."""

import contextlib
import dataclasses
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ...data.tables import AmbiguousTable, Table
from . import _arrays
from ._arrays import Coordinates
from ._arrow import FEATHER, PARQUET, as_frame, read_arrow, read_folder
from ._bytes import ZIP, Source, is_workbook, unpack
from ._decoding import Text, decoded
from ._excel import EXCEL, read_sheet
from ._json_lines import JSON_LINES, is_json_lines, read_json_lines
from ._numbers import GAPS
from ._options import Options
from ._text import read_text

Content = Table | np.ndarray | Coordinates

TEXT, NPY, NPZ = "text", "NumPy", "NumPy archive"
_LINE_OPTIONS = "header", "header_lines", "skip", "separator", "decimal"
_ARROW = {b"PAR1": PARQUET, b"ARROW1": FEATHER, b"\xff\xff\xff\xff": FEATHER}
_ARFF = re.compile(r"(?:[ \t]*(?:%.*)?\n)*[ \t]*@relation\b", re.I)
_ATTRIBUTE = re.compile(r"""^[ \t]*@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", re.I | re.M)


@dataclass(frozen=True)
class File:
    """The `content` of a file, or of the sheet or array in it that has this `key`.

    `origin` is what a filled copy in the same format is made from.
    """

    format: str
    content: Content
    origin: Any = None
    key: str | None = None


def shown(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == "-" else os.fspath(path)


@contextlib.contextmanager
def about(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in every complaint about its content."""
    try:
        yield
    except AmbiguousTable as error:
        raise ValueError(f"{shown(path)}: {both_readings(error)}") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{shown(path)}: {error}") from None


def both_readings(error: AmbiguousTable) -> str:
    example = f", such as {','.join(str(column.key) for column in error.long)}" * bool(error.long)
    return (
        f"the table is ambiguous: {error}. For a long table set `columns` to its row ids, column ids and "
        f"values{example}; for a wide one set `layout` to 'wide'"
    )


def load(path: str | os.PathLike[str], options: Options, source: Source | None = None) -> File:
    """Read a file in whichever format its first bytes show. `source` has them, if they were read already."""
    if path != "-" and (folder := Path(path).expanduser()).is_dir():
        options.refuse("a folder of Parquet files", *_LINE_OPTIONS, "encoding", "key")
        return _from_arrow(PARQUET, read_folder(folder), options)
    source, key = unpack(source or Source.at(path), options.key)
    if source.start.startswith(ZIP) and is_workbook(source.members()):
        options.refuse("an Excel workbook", "separator", "encoding")
        sheet = read_sheet(source.read(), key)
        options = dataclasses.replace(options, separator=",", decimal=options.decimal or sheet.decimal_mark())
        table = read_text(Text.of(sheet.as_csv(options.decimal or ".")), options)
        return File(EXCEL, table, sheet, sheet.name)
    if source.start.startswith((ZIP, b"MATLAB ")):
        options.refuse("a file of arrays", *_LINE_OPTIONS, "encoding")
        is_npz = source.start.startswith(ZIP)
        array, name = (_arrays.read_npz if is_npz else _arrays.read_matlab)(source.read(), key)
        return File(NPZ if is_npz else "MATLAB", _as_table(array, options), (array, source), name)
    if key is not None:
        options.refuse("a file that holds one table or array", "key")
    if source.start.startswith((b"\x93NUMPY", *_ARROW)):
        options.refuse("a binary file", *_LINE_OPTIONS, "encoding")
        for magic, format in _ARROW.items():
            if source.start.startswith(magic):
                return _from_arrow(format, read_arrow(source.read(), format), options)
        array = _arrays.read_npy(source.read())
        return File(NPY, _as_table(array, options), (array, source))
    if is_model(source.start):
        raise ValueError("it holds a model, and not data")
    return decoded(source, options.encoding, partial(_from_text, options=options))


def is_model(start: bytes) -> bool:
    """A safetensors file begins with the length of its header, in eight bytes, and then the header."""
    return start[5:10] == b'\0\0\0{"'


def _from_text(text: Text, options: Options) -> File:
    opening = text.opening()
    if opening.lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket")):
        options.refuse("a Matrix Market file", *_LINE_OPTIONS)
        return File("Matrix Market", _as_table(_arrays.read_matrix_market(text.whole()), options))
    if _ARFF.match(opening):
        options.refuse("an ARFF file", *_LINE_OPTIONS)
        options = dataclasses.replace(options, header_lines=1, separator=",", decimal=".")
        return File("ARFF", read_text(Text.of(_arff_as_csv(text.whole())), options))
    if is_json_lines(opening) and options.skip is None:
        options.refuse("a JSON Lines file", *_LINE_OPTIONS)
        table = read_json_lines(text, GAPS | options.text_markers)
        options.apply_to(table)
        return File(JSON_LINES, table, text)
    if re.match(r'\s*(\{\s*"|\[\s*[\[{]|<[?!a-zA-Z])', opening) and not options.skip:
        raise ValueError("JSON, XML and HTML are not read; save the table as CSV or JSON Lines")
    return File(TEXT, read_text(text, options))


def _from_frame(frame: pd.DataFrame, options: Options) -> Table:
    options.apply_to(table := Table.from_frame(frame))
    return table


def _from_arrow(format: str, arrow: Any, options: Options) -> File:
    return File(format, _from_frame(as_frame(arrow), options), arrow)


def _as_table(content: np.ndarray | Coordinates, options: Options) -> Content:
    """An array is the matrix itself, unless its columns have names or are called for."""
    if isinstance(content, Coordinates) or content.ndim > 2:
        options.refuse("a sparse matrix or a tensor", "layout", "columns", "ignore")
        if options.name_columns:
            raise ValueError("`missing` for one column does not apply to a sparse matrix or a tensor")
        return content
    listed = content.ndim == 2 and options.layout != "wide" and _lists_entries(content)
    if content.dtype.names or options.name_columns or options.layout == "long" or listed:
        return _from_frame(pd.DataFrame(content), options)
    return content


def _lists_entries(array: np.ndarray) -> bool:
    """Three columns with no gap leave nothing to complete, so they may well be (row, column, value)."""
    return array.shape[1] == 3 < len(array) and array.dtype.kind in "iuf" and not np.isnan(array).any()


def _arff_as_csv(text: str) -> str:
    """Put a header in place of the `@data` line and blank what is above, so that lines keep their numbers."""
    if not (data := re.search(r"^[ \t]*@data[ \t]*$", text, re.I | re.M)):
        raise ValueError("the ARFF file has no @data line")
    above, body = text[: data.start()], re.sub(r"(?m)^[ \t]*%.*", "", text[data.end() :])
    if re.search(r"(?m)^[ \t]*\{", body):
        raise ValueError("sparse ARFF is not read; save it in the dense form")
    names = ",".join('"' + "".join(name).replace('"', '""') + '"' for name in _ATTRIBUTE.findall(above))
    return "\n" * above.count("\n") + names + re.sub(r"(?<![^,\s])'([^'\n]*)'", r'"\1"', body)
