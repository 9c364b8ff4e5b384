"""DataFrames as `Observations`: long ones list (row, column, value), and wide ones are the matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pandas.api.types import is_float_dtype, is_numeric_dtype

from ._convert import from_dense
from ._labels import Labels, as_ids
from ._observations import Observations


def from_frame(frame: Any, make: Callable[..., Observations] = Observations) -> Observations:
    if frame.shape[1] >= 3 and not any(is_float_dtype(frame.iloc[:, place]) for place in (0, 1)):
        return make(*(frame.iloc[:, place] for place in range(3)))
    if text := [name for name, dtype in frame.dtypes.items() if not is_numeric_dtype(dtype)]:
        raise TypeError(f"column {text[0]!r} is not numeric")
    labels = [Labels(len(ids), as_ids(ids, "labels")) for ids in (frame.index, frame.columns)]
    return from_dense(frame.to_numpy(np.float64, na_value=np.nan), make)._labelled(*labels)
