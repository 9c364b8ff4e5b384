"""A dense or sparse matrix as `Observations`."""

import math
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._arrays import is_sparse, known_cells
from ._observations import Observations


def from_array(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """The known cells of a matrix. `make` is `Observations.shard` where there may be none."""
    indices, values, shape = known_cells(data, "data", _check_matrix)
    if not is_sparse(data) and not values.is_complex() and len(values) == math.prod(shape):
        matrix = values.view(shape)
        if _could_be_triples(matrix) or _could_be_triples(matrix.mT):
            warnings.warn(
                f"data is read as a matrix of shape {shape} with no gaps; if it lists triples, pass the "
                "tuple (rows, cols, values)",
                stacklevel=2,
            )
    return make(*indices, values, shape)


def _could_be_triples(matrix: Tensor) -> bool:
    ids = matrix[:2]
    return len(matrix) == 3 < matrix.shape[1] and bool(((ids == ids.round()) & (ids >= 0)).all() & ids.any(1).all())


def _check_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"data must be a two-dimensional matrix, got shape {shape}")
