"""Numbers from any array, and the known cells of a dense or sparse one."""

import math
import sys
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import refuse_gradients
from ..linalg import widest_dtype, working_dtype


def to_tensor(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory where torch can."""
    shareable = array.flags.writeable and array.flags.c_contiguous and array.dtype.isnative
    return torch.from_numpy(array if shareable else array.astype(array.dtype.newbyteorder("="), order="C"))


def as_numbers(values: Any, name: str) -> Tensor:
    """Numbers as a constant tensor of single or double precision. Integers become float64, which holds them exactly."""
    refuse_gradients("this call", values)
    if not isinstance(values, Tensor):
        array = np.asarray(values)
        if array.dtype == object and not any(isinstance(item, str | bytes | complex) for item in array.flat):
            import pandas as pd

            array = np.where(pd.isna(array), np.nan, array).astype(np.float64)
        if array.dtype.kind not in "biufc":
            raise TypeError(f"{name} must be real numbers, got {'text' if array.dtype.kind in 'USO' else array.dtype}")
        is_kept = array.dtype.kind == "c" or array.dtype in (np.float16, np.float32)
        values = to_tensor(array if is_kept else array.astype(np.float64, copy=False))
    is_integer = not (values.is_floating_point() or values.is_complex())
    return values.detach().resolve_conj().to(widest_dtype(values.device) if is_integer else working_dtype(values.dtype))


def as_real(values: Any, name: str) -> Tensor:
    if (numbers := as_numbers(values, name)).is_complex():
        raise TypeError(f"{name} must be real numbers, got {numbers.dtype}")
    return numbers


def check_finite(values: Tensor, name: str) -> None:
    parts = torch.view_as_real(values) if values.is_complex() else values
    if len(values) and not all(map(math.isfinite, parts.aminmax())):
        place = int(values.isfinite().logical_not().nonzero()[0])
        raise ValueError(f"{name} must be finite, with no NaN or infinity, but entry {place} is {values[place]}")


def is_sparse(data: Any) -> bool:
    if isinstance(data, Tensor):
        return data.layout != torch.strided
    # SciPy needs no importing: if the data is its own, it is loaded already.
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(data)


def is_array(data: Any) -> bool:
    return isinstance(data, Tensor | np.ndarray | list) or is_sparse(data)


def known_cells(data: Any, name: str) -> tuple[tuple[Any, ...], Any, tuple[int, ...]]:
    """(indices along each axis, values, shape) of an array.

    A sparse array's stored cells are known, zeros included. So are a dense one's that are neither NaN nor masked.
    """
    refuse_gradients("this call", data)
    array = data if is_sparse(data) else as_numbers(np.ma.getdata(data) if np.ma.isMaskedArray(data) else data, name)
    if not isinstance(array, Tensor):
        stored = array.tocoo()
        return getattr(stored, "coords", None) or (stored.row, stored.col), stored.data, array.shape
    if is_sparse(array):
        stored = array.detach().to_sparse_coo()
        if stored.dense_dim():
            raise ValueError("a sparse tensor must be sparse in all its dimensions")
        # The underscored forms also read an uncoalesced tensor, without adding up its repeats.
        return tuple(stored._indices()), stored._values(), tuple(array.shape)
    known = ~array.isnan()
    if np.ma.isMaskedArray(data):
        known &= torch.from_numpy(~np.ma.getmaskarray(data))
    cells = known.nonzero(as_tuple=True)
    if (infinite := (values := torch.atleast_1d(array)[cells]).isinf()).any():
        first = tuple(int(index[infinite][0]) for index in cells)
        raise ValueError(f"{name} holds an infinite value at {first}; mark gaps with NaN")
    return cells, values, tuple(array.shape)


def dtype_on(device: torch.device | str | None, values: Tensor) -> torch.dtype:
    """The dtype of `values` once they are on `device`, which may lack float64."""
    return widest_dtype(torch.device(device or values.device)) if values.dtype == torch.float64 else values.dtype


def check_dtype(dtype: Any, is_complex: bool = False) -> torch.dtype:
    single, double = (torch.complex64, torch.complex128) if is_complex else (torch.float32, torch.float64)
    if dtype not in (single, double):
        raise ValueError(f"dtype must be {single} or {double}, got {dtype!r}")
    return dtype
