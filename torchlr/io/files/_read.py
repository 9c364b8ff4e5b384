"""A file's content in its own terms: a table, a dense array, or coordinates with values."""

import contextlib
import dataclasses
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, cast

import numpy as np
import pandas as pd

from ..._memory import require_memory
from ...data import Observations, from_array
from ...data.tables import Layout, Table
from . import _frames
from ._arrays import READERS, Coordinates
from ._bytes import MODEL, decoded, read_bytes, recognized, unpack
from ._cells import warn_of_markers
from ._options import Options
from ._text import Text, TextTable

_BINARY = {"MATLAB": rb"MATLAB ", "NumPy": rb"\x93NUMPY", "Parquet": rb"PAR1", "Feather": rb"ARROW1|\xff{4}"}
_TEXTUAL = {"Matrix Market": rb"(?i)%%?matrixmarket", "ARFF": rb"(?i)(%.*\n\s*)*@relation\b"}
_TEXTUAL["JSON Lines"] = rb'((#|//|```).*\n\s*)*\{ *"[^\r\n]*(\} *[\r\n]|\Z)'
_TEXTUAL["JSON, XML or HTML"] = rb'\{\s*"|\[\s*[\[{]|<[?!a-zA-Z]'
_UNREAD = {"a model": MODEL, "Zstandard": rb"\x28\xb5\x2f\xfd", "an old or encrypted workbook": rb"\xd0\xcf\x11\xe0"}
_OF_TEXT = "header", "header_lines", "skip", "decimal", "separator"


def shown(path: str | os.PathLike[str]) -> str:
    return "standard input" if path == "-" else os.fspath(path)


@dataclasses.dataclass
class File:
    """The `content` of a file, or of its sheet or array with this `key`; and a table's `layout`, once that is found.

    `origin` is what a filled copy is made from: the library's own form of the content, and `stored` the file's bytes.
    """

    path: str | os.PathLike[str]
    options: Options
    stored: bytes
    format: str
    content: Any
    origin: Any = None
    key: str | None = None
    layout: Layout | None = None

    def with_roles(self, *, is_tensor: bool = False, is_log: bool = False, **stated: Any) -> "File":
        """Find a table's layout. One that lists a tensor, as the ending `.tns` says too, does so in all its columns."""
        if not isinstance(table := self.content, Table):
            return self
        options = dataclasses.replace(self.options, **stated)
        is_tensor = (is_tensor or ".tns" in Path(self.path).suffixes) and options.layout != "wide"
        keys = options.columns or ([column.key for column in table.columns] if is_tensor else None)
        self.layout = Layout.of(table, options.layout, keys, is_log)
        # Without labels a row is known by its position, which dropping a row of gaps would shift.
        if not self.layout.ids and isinstance(table, TextTable) and len(table.bare):
            line = table.text.line_of(table.header.stop, table.bare[0])
            warnings.warn(f"{line} has no values, and counts as a row of gaps", stacklevel=2)
            self.content = TextTable(table.text, options, keep_bare=True)
            self.layout = Layout.of(self.content, "wide", keys)
        return self

    @property
    def order(self) -> int:
        """The number of modes: 2 for a matrix."""
        if self.layout is not None:
            return len(self.layout.ids) if self.layout.is_long else 2
        return self.content.ndim if isinstance(self.content, np.ndarray) else len(self.content.ids)

    def known(self) -> np.ndarray | Coordinates:
        """A table's numbers or an array, with NaN for gaps and stated markers; or coordinates without those entries."""
        content: Any = self.layout.matrix if self.layout else self.content
        values = getattr(content, "values", content)
        if values.dtype.kind not in "biuf":
            raise ValueError(f"it holds {values.dtype.name} values, and only real numbers can be completed")
        if self.options.missing is None or (self.layout and self.options.markers):  # Those stated are gaps by now.
            warn_of_markers(values, self.layout.values if self.layout else ())
        if self.layout:
            return values
        markers = np.array([marker for _, marker in self.options.number_markers], np.result_type(values, np.float32))
        gaps = np.isnan(values) | np.isin(values, markers)
        if content is values:
            return np.where(gaps, np.nan, values) if gaps.any() else values
        weights = None if content.weights is None else content.weights[~gaps]
        return Coordinates(tuple(ids[~gaps] for ids in content.ids), values[~gaps], content.shape, weights)

    def observations(self, is_log: bool = False) -> Observations:
        """A matrix's entries. Bare pairs are taken only by a caller that expects a log of choices."""
        known = self.known()
        if self.layout is not None:
            if self.options.columns is None:
                self.layout.warn_of_others()
            return self.layout.observations(is_log=is_log)
        if self.order != 2:
            raise ValueError(f"its array has {self.order} dimensions; a matrix has 2, and more are for complete_tensor")
        if isinstance(known, np.ndarray):
            return from_array(known)
        return Observations(known.ids[0], known.ids[1], known.values, known.shape, known.weights)


@contextlib.contextmanager
def opened(path: str | os.PathLike[str], options: Options | None = None, stored: bytes | None = None) -> Iterator[File]:
    """The file, whose bytes are `stored` if they were read already. Every complaint within the block names it."""
    try:
        yield _load(path, options or Options(), stored)
    except (ValueError, TypeError) as error:
        raise ValueError(f"{shown(path)}: {error}") from None


def _load(path: str | os.PathLike[str], options: Options, stored: bytes | None) -> File:
    """Read it in whichever format its first bytes show."""
    is_folder = path != "-" and (folder := Path(path).expanduser().resolve()).is_dir()
    stored, key, members = unpack(b"PAR1" if is_folder else read_bytes(path) if stored is None else stored, options.key)
    format = "Excel" if "xl/workbook.xml" in members else "NumPy" if members else recognized(stored, _BINARY | _UNREAD)
    origin, encoding = cast(Any, None), None
    if not format:
        require_memory(6.0 * len(stored), f"reading {len(stored) / 1e9:.1f} GB of text")
        stored, encoding = decoded(stored, options.encoding)
        format = (options.skip is None and recognized(stored[: 1 << 16].lstrip(), _TEXTUAL)) or "text"
    if format in (*_UNREAD, "JSON, XML or HTML"):
        raise ValueError(f"it holds {format}, and not a table that can be read, such as CSV, JSON Lines or .xlsx")
    useless = {"text": [], "Excel": ["separator"]}.get(format, [*_OF_TEXT]) + ["encoding"] * (encoding is None)
    options.refuse(f"{format} files", *useless, *["key"] * bool(key and not members and format != "MATLAB"))
    if format in ("Parquet", "Feather"):
        origin = _frames.read_arrow(folder if is_folder else stored)
        content = options.applied_to(Table.from_frame(_frames.as_frame(origin)))
    elif format == "JSON Lines":
        content, origin = _frames.read_json_lines(stored, options)
    elif format in READERS:
        origin, key = READERS[format](stored, key)
        content = _from_array(origin, options)
    elif format == "Excel":
        key, origin = _frames.read_sheet(stored, key)
        text, decimal = _frames.sheet_as_csv(origin, options.decimal)
        options = dataclasses.replace(options, separator=",", decimal=decimal)
        content = TextTable(Text(text, "utf_8", options), options)
    else:
        stated = dataclasses.replace(options, header_lines=1, separator=",") if format == "ARFF" else options
        content = TextTable(Text(_arff_as_csv(stored) if format == "ARFF" else stored, str(encoding), stated), stated)
    return File(path, options, stored if members else b"", format, content, origin, key)


def _from_array(array: np.ndarray | Coordinates, options: Options) -> Any:
    """An array is the matrix itself, unless its columns have names or are called for, or it may well list triples."""
    by_column = options.columns or options.ignore or any(key is not None for key, _ in options.markers)
    if isinstance(array, Coordinates) or array.ndim > 2:
        options.refuse("a sparse matrix or a tensor", "layout", "columns", "ignore", *["missing"] * bool(by_column))
        return array
    is_triples = array.shape[1:] == (3,) and len(array) > 3 and array.dtype.kind in "iuf" and not np.isnan(array).any()
    if array.dtype.names or by_column or options.layout == "long" or (is_triples and not options.layout):
        return options.applied_to(Table.from_frame(pd.DataFrame(array)))
    return array


def _arff_as_csv(content: bytes) -> bytes:
    """Put a header in place of the `@data` line and blank what is above, so that lines keep their numbers."""
    above, body, *_ = *re.split(rb"(?im)^[ \t]*@data\b", content, maxsplit=1), b""
    if re.search(rb"(?m)^[ \t]*\{", body := re.sub(rb"(?m)^[ \t]*%.*", b"", body)):
        raise ValueError("sparse ARFF is not read; save it in the dense form")
    names = re.findall(rb"""(?im)^[ \t]*@attribute\s+('[^']*'|"[^"]*"|\S+)""", above)
    return b"\n" * above.count(b"\n") + re.sub(rb"(?<![^,\s])'([^'\n]*)'", rb'"\1"', b",".join(names) + body)
