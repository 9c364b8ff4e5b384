"""Every form that a matrix's data may take, as `Observations`."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..data import Observations, as_ids, from_array, is_array


def as_observations(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """Observations from triples, an array, a DataFrame or a file. `make` is `Observations.shard` if they may be empty.

    Tables and files need pandas, which is slow to import, so their readers are loaded only when one comes.
    """
    if isinstance(data, Observations):
        return data
    if isinstance(data, tuple):
        if len(data) != 3:
            raise ValueError(f"a tuple of data must be (rows, cols, values), got {len(data)} items")
        return make(*data)
    if is_array(data):
        return from_array(data, make)
    if isinstance(data, str | os.PathLike):
        from .files import read_observations

        return read_observations(data)
    if _is_frame(data):
        from ..data.tables import from_frame

        return from_frame(data, make)
    if _is_arrow(data):
        from .files import as_frame

        return as_observations(as_frame(data), make)
    advice = "; call its collect() first" * hasattr(data, "collect")
    raise TypeError(
        "data must be Observations, a (rows, cols, values) tuple, a sparse matrix, an array with NaN, "
        f"a pandas, polars or Arrow table, or a path, got {type(data).__name__}{advice}"
    )


def as_choices(data: Any, make: Callable[..., Observations] = Observations) -> tuple[Observations, bool]:
    """As `as_observations`, and whether the data was bare pairs of ids, which get the value 1."""
    if isinstance(data, tuple) and len(data) == 2:
        rows = as_ids(data[0], "rows")
        return make(rows, data[1], np.ones(rows.shape, np.float32)), True
    if isinstance(data, str | os.PathLike):
        from . import files

        with files.about(data):
            file, layout = files.read_choices(data, files.Options())
            return files.observations_of(file.content, layout, files.Options()), bool(layout and not layout.values)
    if _is_arrow(data):
        from .files import as_frame

        data = as_frame(data)
    if _is_frame(data):
        from ..data.tables import Layout, Table

        if pairs := Layout.pairs(Table.from_frame(data)):
            return pairs.observations(make), True
    return as_observations(data, make), False


def _is_frame(data: Any) -> bool:
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def _is_arrow(data: Any) -> bool:
    return hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema") and not _is_frame(data)
