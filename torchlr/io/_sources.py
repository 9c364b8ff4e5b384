"""Every form that a matrix's data may take, as `Observations`."""

import os
import sys
from collections.abc import Callable
from typing import Any

from ..data import Observations, from_array, is_array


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
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        from ..data.tables import from_frame

        return from_frame(data, make)
    if hasattr(data, "__arrow_c_stream__") and hasattr(data, "schema"):
        from .files import as_frame

        return as_observations(as_frame(data), make)
    advice = "; call its collect() first" * hasattr(data, "collect")
    raise TypeError(
        "data must be Observations, a (rows, cols, values) tuple, a sparse matrix, an array with NaN, "
        f"a pandas, polars or Arrow table, or a path, got {type(data).__name__}{advice}"
    )
