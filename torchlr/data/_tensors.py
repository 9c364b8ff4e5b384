"""Every form that a partly known tensor may take, checked once, at the door."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._checks import check_sizes
from .._memory import require_memory
from ._arrays import as_real, check_finite, is_array, known_cells
from ._labels import as_positions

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
    elif is_array(data):
        indices, values, sizes = known_cells(data, name, check_sizes)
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
    check_finite(values, "values")
    return indices, values, sizes
