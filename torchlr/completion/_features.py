"""`row_features` and `col_features`, as every fit takes them."""

import zlib
from typing import Any

from torch import Tensor

from ..data import Labels, Observations

Features = tuple[Tensor | None, Tensor | None]


def with_features(data: Observations, row_features: Any, col_features: Any) -> tuple[tuple[Labels, Labels], Features]:
    """The data's labels, followed by the ids that only the features have; and the features by position."""
    if row_features is None and col_features is None:
        return data._labels, (None, None)
    from ..data.tables import located_features  # It needs pandas, which is slow to import.

    labels, tables = list(data._labels), list[Tensor | None]((None, None))
    for axis, (given, name) in enumerate(((row_features, "row_features"), (col_features, "col_features"))):
        if given is not None:
            labels[axis], table = located_features(given, labels[axis], name)
            tables[axis] = table.to(data.values)
    return (labels[0], labels[1]), (tables[0], tables[1])


def of_fitted(features: Features, shape: tuple[int, int]) -> Features:
    """The features of the data's own rows and columns."""
    rows, cols = (None if table is None else table[:size] for table, size in zip(features, shape, strict=True))
    return rows, cols


def digest_of(table: Tensor) -> int:
    return zlib.crc32(table.cpu().contiguous().numpy().tobytes())
