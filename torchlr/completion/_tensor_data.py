"""Every form that a partly known tensor may take, checked once, at the door."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._memory import require_memory
from ..geometry._tucker import check_sizes
from ..sparse._labels import as_positions
from ..sparse._observations import _check_finite, as_real

Triple = tuple[Tensor, Tensor, tuple[int, ...]]


def as_indices(indices: Any, sizes: tuple[int, ...]) -> Tensor:
    """Checked positions, with the mode as the first axis.

    A tuple holds one array per mode, and these broadcast. An array holds one entry per row; or one per column,
    as in torch.sparse, if only that fits.
    """
    order = len(sizes)
    if not (isinstance(indices, tuple) and len(indices) == order):
        array = indices if isinstance(indices, Tensor) else np.asarray(indices)
        if array.shape == (0,):
            array = array.reshape(0, order)
        if array.shape[-1:] == (order,):
            indices = [array[..., mode] for mode in range(order)]
        elif array.shape[:1] == (order,):
            indices = list(array)
        else:
            raise ValueError(
                f"indices of a tensor with {order} modes must have shape (count, {order}), got {tuple(array.shape)}"
            )
    columns = [
        as_positions(index, size, f"mode {mode} of indices").long()
        for mode, (index, size) in enumerate(zip(indices, sizes, strict=True))
    ]
    try:
        return torch.stack(torch.broadcast_tensors(*columns))
    except RuntimeError:
        shapes = [tuple(column.shape) for column in columns]
        raise ValueError(f"the index arrays must have one length and one device, got shapes {shapes}") from None


def as_triple(data: Any, name: str = "data", shape: tuple[int, ...] | None = None) -> Triple:
    """(indices, values, sizes). If a `shape` is known, the data must have it, and need not repeat it."""
    if isinstance(data, tuple):
        if len(data) != 3 and (len(data) != 2 or shape is None):
            raise ValueError(f"a tuple of {name} must be (indices, values, shape), got {len(data)} items")
        indices, values, sizes = (*data, shape)[:3]
    elif isinstance(data, Tensor) and data.layout != torch.strided:
        stored = data.detach().to_sparse_coo()
        if stored.dense_dim():
            raise ValueError("a sparse tensor must be sparse in all its dimensions")
        # The underscored forms also read an uncoalesced tensor, without adding up its repeats.
        indices, values, sizes = tuple(stored._indices()), stored._values(), stored.shape
    elif hasattr(data, "tocoo"):
        stored = data.tocoo()
        indices, values, sizes = (
            getattr(stored, "coords", None) or (stored.row, stored.col),
            stored.data,
            stored.shape,
        )
    elif isinstance(data, Tensor | np.ndarray | list):
        indices, values, sizes = _known_cells(data, name)
    else:
        raise TypeError(
            f"{name} must be an (indices, values, shape) tuple, a sparse tensor or an array with NaN, "
            f"got {type(data).__name__}"
        )
    sizes, values = check_sizes(sizes), as_real(values, "values")
    if shape is not None and sizes != shape:
        raise ValueError(f"{name} has shape {sizes}, but the data has shape {shape}")
    require_memory(64.0 * sum(sizes), f"a tensor of shape {sizes}")
    indices = as_indices(indices, sizes).to(values.device)
    if values.ndim != 1 or indices.shape[1:] != values.shape:
        raise ValueError(
            f"{name} needs one value for each index, got {indices[0].numel()} indices and values of shape "
            f"{tuple(values.shape)}"
        )
    if not len(values):
        raise ValueError(f"{name} has no observed entries")
    _check_finite(values, "values")
    return indices, values, sizes


def _known_cells(data: Any, name: str) -> tuple[tuple[Tensor, ...], Tensor, tuple[int, ...]]:
    """The cells of an array that are neither NaN nor masked."""
    array = as_real(np.ma.getdata(data) if np.ma.isMaskedArray(data) else data, name)
    sizes, known = check_sizes(tuple(array.shape)), ~array.isnan()
    if np.ma.isMaskedArray(data):
        known &= torch.from_numpy(~np.ma.getmaskarray(data))
    indices = known.nonzero(as_tuple=True)
    values = array[indices]
    if (infinite := values.isinf()).any():
        place = tuple(int(index[infinite][0]) for index in indices)
        raise ValueError(f"{name} holds an infinite value at {place}; mark gaps with NaN")
    return indices, values, sizes
