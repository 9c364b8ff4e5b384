"""Every form that a matrix's data may take, as `Observations`."""

import os
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from ..data import Observations, as_ids, from_array, is_array


def as_observations(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """From triples, an array, a DataFrame or a file. `make` is `Observations.shard` if there may be no entries."""
    return _converted(data, make, is_log=False)[0]


def as_choices(data: Any, make: Callable[..., Observations] = Observations) -> tuple[Observations, bool]:
    """As `as_observations`, and whether the data was bare pairs of ids, which get the value 1."""
    if isinstance(data, tuple) and len(data) == 2:
        return make(rows := as_ids(data[0], "rows"), data[1], np.ones(rows.shape, np.float32)), True
    return _converted(data, make, is_log=True)


def _converted(data: Any, make: Callable[..., Observations], is_log: bool) -> tuple[Observations, bool]:
    """Tables and files need pandas, which is slow to import, so their readers are loaded only when one comes."""
    if isinstance(data, tuple) and len(data) != 3:
        raise ValueError(f"a tuple of data must be (rows, cols, values), got {len(data)} items")
    if isinstance(data, Observations | tuple):
        return data if isinstance(data, Observations) else make(*data), False
    if is_array(data):
        return from_array(data, make), False
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        from ..data.tables import from_frame

        return from_frame(data, make, is_log)
    from . import files

    if isinstance(data, str | os.PathLike):
        with files.about(data):
            file = files.load(data, files.Options()).with_roles(is_log=is_log)
            return file.observations(is_log), bool(file.layout and not file.layout.values)
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        return _converted(files.as_frame(data), make, is_log)
    advice = "; call its collect() first" * hasattr(data, "collect")
    raise TypeError(
        "data must be Observations, a (rows, cols, values) tuple, a sparse matrix, an array with NaN, "
        f"a pandas, polars or Arrow table, or a path, got {type(data).__name__}{advice}"
    )
