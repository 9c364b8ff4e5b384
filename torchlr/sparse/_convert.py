"""Every form that data may take, as `Observations`."""

import functools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._observations import Observations, as_real


@functools.singledispatch
def as_observations(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """Observations from triples, a sparse matrix (stored zeros count), an array with NaN, or a DataFrame.

    The package registers paths too. `make` is `Observations.shard` where the data may be empty.
    """
    if isinstance(data, Observations):
        return data
    if isinstance(data, tuple):
        if len(data) != 3:
            raise ValueError(f"a tuple of data must be (rows, cols, values), got {len(data)} items")
        return make(*data)
    # Neither library needs importing: if the data is theirs, they are loaded already.
    if "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame):
        from ._frames import from_frame

        return from_frame(data, make)
    if "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data):
        _check_matrix(data.shape)
        stored = data.tocoo()
        return make(stored.row, stored.col, stored.data, stored.shape)
    if isinstance(data, Tensor) and data.layout != torch.strided:
        _check_matrix(data.shape)
        stored = data.detach().to_sparse_coo()
        if stored.sparse_dim() != 2:
            raise ValueError("a sparse tensor must be sparse in both dimensions")
        # The underscored forms also read an uncoalesced tensor, without adding up its repeats.
        return make(*stored._indices(), stored._values(), tuple(stored.shape))
    if isinstance(data, Tensor | np.ndarray | list):
        return from_dense(data, make)
    raise TypeError(
        "data must be Observations, a (rows, cols, values) tuple, a sparse matrix, an array with NaN, "
        f"a DataFrame or a path, got {type(data).__name__}"
    )


def from_dense(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """The cells of a matrix that are neither NaN nor masked."""
    matrix = as_real(np.ma.getdata(data) if np.ma.isMaskedArray(data) else data, "data")
    _check_matrix(matrix.shape)
    known = ~matrix.isnan()
    if np.ma.isMaskedArray(data):
        known &= torch.from_numpy(~np.ma.getmaskarray(data))
    if (infinite := matrix.isinf() & known).any():
        raise ValueError(f"data holds an infinite value at {tuple(infinite.nonzero()[0].tolist())}; mark gaps with NaN")
    if bool(known.all()) and any(_could_be_triples(form) for form in (matrix, matrix.mT)):
        warnings.warn(
            f"data is read as a matrix of shape {tuple(matrix.shape)} with no gaps; if it lists triples, pass the "
            "tuple (rows, cols, values)",
            stacklevel=2,
        )
    return make(*known.nonzero(as_tuple=True), matrix[known], tuple(matrix.shape))


def _could_be_triples(matrix: Tensor) -> bool:
    ids = matrix[:2]
    return len(matrix) == 3 < matrix.shape[1] and bool(((ids == ids.round()) & (ids >= 0)).all() & ids.any(1).all())


def _check_matrix(shape: tuple[int, ...]) -> None:
    if len(shape) != 2:
        raise ValueError(f"data must be a two-dimensional matrix, got shape {tuple(shape)}")
