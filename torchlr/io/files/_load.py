"""A file's content in its own terms: a table, a dense array, or coordinates with values."""

import contextlib
import dataclasses
import io
import os
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from ...data.tables import AmbiguousTable, Table
from . import _arrays
from ._arrays import Coordinates
from ._bytes import ZIP, decode, unpack
from ._options import Options
from ._text import read_text

Content = Table | np.ndarray | Coordinates

_TEXT_OPTIONS = "header", "separator", "decimal"
_ARFF = re.compile(r"(?:[ \t]*(?:%.*)?\n)*[ \t]*@relation\b", re.I)
_ATTRIBUTE = re.compile(r"""^[ \t]*@attribute\s+(?:'([^']*)'|"([^"]*)"|(\S+))""", re.I | re.M)


@contextlib.contextmanager
def about(path: str | os.PathLike[str]) -> Iterator[None]:
    """Name the file in every complaint about its content."""
    try:
        yield
    except AmbiguousTable as error:
        raise ValueError(
            f"{os.fspath(path)}: the table is ambiguous: {error}. For a long table set `columns` to its "
            "row ids, column ids and values; for a wide one set `layout` to 'wide'"
        ) from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{os.fspath(path)}: {error}") from None


def load(path: str | os.PathLike[str], options: Options) -> Content:
    """Read a file in whichever format its first bytes show."""
    content, key = unpack(Path(path).expanduser().read_bytes(), options.key)
    if content.startswith((ZIP, b"MATLAB ")):
        options.refuse("a file of arrays", *_TEXT_OPTIONS, "encoding")
        read = _arrays.read_npz if content.startswith(ZIP) else _arrays.read_matlab
        return _as_table(read(content, key), options)
    if key is not None:
        options.refuse("a file that holds one table or array", "key")
    if content.startswith((b"\x93NUMPY", b"PAR1")):
        options.refuse("a binary file", *_TEXT_OPTIONS, "encoding")
        if content.startswith(b"PAR1"):
            return Table.from_frame(_read_parquet(content), options.number_markers)
        return _as_table(_arrays.read_npy(content), options)

    text, encoding = decode(content, options.encoding)
    if text[:100].lstrip().lower().startswith(("%%matrixmarket", "%matrixmarket")):
        options.refuse("a Matrix Market file", *_TEXT_OPTIONS)
        return _as_table(_arrays.read_matrix_market(text), options)
    if _ARFF.match(text):
        options.refuse("an ARFF file", *_TEXT_OPTIONS)
        text = _arff_as_csv(text)
        options = dataclasses.replace(options, header=True, separator=",", decimal=".")
    return read_text(text, encoding, options)


def _as_table(content: np.ndarray | Coordinates, options: Options) -> Content:
    """An array is the matrix itself, unless its columns have names or are called for."""
    if isinstance(content, Coordinates) or content.ndim > 2:
        options.refuse("a sparse matrix or a tensor", "layout", "columns")
        return content
    listed = content.ndim == 2 and options.layout != "wide" and _lists_entries(content)
    if content.dtype.names or options.columns is not None or options.layout == "long" or listed:
        return Table.from_frame(pd.DataFrame(content), options.number_markers)
    return content


def _lists_entries(array: np.ndarray) -> bool:
    """Three columns with no gap leave nothing to complete, so they may well be (row, column, value)."""
    return array.shape[1] == 3 < len(array) and array.dtype.kind in "iuf" and not np.isnan(array).any()


def _read_parquet(content: bytes) -> pd.DataFrame:
    try:
        return pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise ImportError("reading Parquet needs pyarrow: pip install 'torchlr[parquet]'") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"it is not a sound Parquet file: {error}") from None


def _arff_as_csv(text: str) -> str:
    """Put a header in place of the `@data` line and blank what is above, so that lines keep their numbers."""
    if not (data := re.search(r"^[ \t]*@data[ \t]*$", text, re.I | re.M)):
        raise ValueError("the ARFF file has no @data line")
    above, body = text[: data.start()], re.sub(r"(?m)^[ \t]*%.*", "", text[data.end() :])
    if re.search(r"(?m)^[ \t]*\{", body):
        raise ValueError("sparse ARFF is not read; save it in the dense form")
    names = ",".join('"' + "".join(name).replace('"', '""') + '"' for name in _ATTRIBUTE.findall(above))
    return "\n" * above.count("\n") + names + re.sub(r"(?<![^,\s])'([^'\n]*)'", r'"\1"', body)
