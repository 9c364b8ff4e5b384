"""A DataFrame or an array as a file of any format."""

import io
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ._arrow import FEATHER, PARQUET, arrow_bytes, from_frame
from ._excel import EXCEL, excel_bytes
from ._formulas import Escaper
from ._json_lines import JSON_LINES, json_lines_bytes
from ._load import NPZ
from ._output import SEPARATORS, ending, format_for, holds_array, write_bytes


def write_array(array: np.ndarray, path: str | None, others: dict[str, Any] | None = None, name: str = "arr_0") -> None:
    """In an archive it has this `name`, among any `others`. In a table it has no header."""
    if not holds_array(path):
        write_frame(pd.DataFrame(array), path, header=array.dtype.names is not None)
        return
    stream = io.BytesIO()
    if format_for(path) == NPZ:
        np.savez_compressed(stream, **{**(others or {}), name: array})
    else:
        np.save(stream, array)
    write_bytes(stream.getvalue(), path)


def write_frame(
    frame: pd.DataFrame, path: str | None, *, header: bool = True, index: bool = False, escape: bool | None = None
) -> None:
    """Write the format that the name asks for. Unless `escape` is False, no text in a CSV runs as a formula."""
    format = format_for(path)
    if format in (PARQUET, FEATHER):
        write_bytes(arrow_bytes(from_frame(frame, index, format), format), path)
        return
    if holds_array(path):
        write_array(_numbers(frame), path)
        return
    frame = frame.reset_index(allow_duplicates=True) if index else frame
    if format == EXCEL:
        write_bytes(excel_bytes([list(frame.columns)] * header + _rows(frame)), path)
    elif format == JSON_LINES:
        write_bytes(json_lines_bytes(list(frame.columns), _rows(frame)), path)
    else:
        escaper = Escaper.of(escape)
        cells = pd.DataFrame({place: _inert(series, escaper) for place, (_, series) in enumerate(frame.items())})
        names = header and [escaper(str(name)) for name in frame.columns]
        text = cells.to_csv(sep=SEPARATORS.get(ending(path), ","), header=names, index=False, lineterminator="\n")
        write_bytes(text.encode(), path)
        escaper.notify()


def _numbers(frame: pd.DataFrame) -> np.ndarray:
    numbers = frame.select_dtypes("number")
    if left := [repr(name) for name in frame.columns if name not in numbers.columns]:
        warnings.warn(f"an array holds only numbers, so it lacks {', '.join(left)}", stacklevel=2)
    for name, series in numbers.items():
        if series.dtype.kind in "iu" and series.abs().max() > 2**53:
            raise ValueError(f"an array of floats would round the ids in {name!r}; write a table instead")
    return numbers.to_numpy()


def _rows(frame: pd.DataFrame) -> list[Any]:
    """Python's own values, with None in the gaps."""
    cells = frame.astype(object).to_numpy(copy=True)
    cells[frame.isna().to_numpy()] = None
    return [[cell.item() if isinstance(cell, np.generic) else cell for cell in row] for row in cells]


def _inert(series: pd.Series, escaper: Escaper) -> pd.Series:
    series = series.reset_index(drop=True)
    if series.dtype.kind not in "OSU":
        return series
    cells = series.to_numpy(object)
    changed = {text: escaper(text) for text in dict.fromkeys(cell for cell in cells if isinstance(cell, str))}
    inert = (changed[cell] if isinstance(cell, str) else cell for cell in cells)
    return pd.Series(np.fromiter(inert, object, len(cells)), dtype=object)
