"""The known entries of a matrix, as `Observations`, or of a tensor: in any form, and checked once, at the door."""

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._checks import check_integer, check_sizes
from .._memory import require_memory
from ..linalg import cast, full_precision, working_dtype
from ..sparse import Entries, Sample, SquaredError, Untransformed
from ._arrays import as_numbers, as_real, check_dtype, check_finite, dtype_on, is_array, is_sparse, known_cells
from ._labels import Labels, as_positions


class RowTimes(NamedTuple):
    """The time of each row of a table, as `datetime64` or as a number; and in a panel the code of its subject."""

    times: np.ndarray
    subjects: np.ndarray | None = None


class Observations:
    """Real or complex values at (row, column) pairs, with optional non-negative weights.

    With a `shape`, ids are positions. Without one they are labels of any kind: `row_ids` and `col_ids` list
    them, and `rows` and `cols` hold positions in those lists. Entries keep the order given. A repeated pair is
    a repeated measurement, and each one counts in the loss. Arrays are shared, not copied, and never changed.
    """

    rows: Tensor
    cols: Tensor
    values: Tensor
    weights: Tensor | None
    # Whether the columns are known to be different quantities, each in units of its own.
    _is_table = False
    # The columns of the table that they were read from, as `Layout.source` gives them.
    _source: dict[str, Any] | None = None
    # When each row was measured, and on whom, if the table had columns that say so.
    _rows: RowTimes | None = None

    def __init__(
        self, rows: Any, cols: Any, values: Any, shape: tuple[int, int] | None = None, weights: Any = None
    ) -> None:
        self._assign(rows, cols, values, shape, weights)
        if not len(self):
            raise ValueError("there are no observations")

    @classmethod
    def shard(
        cls, rows: Any, cols: Any, values: Any, shape: tuple[int, int] | None = None, weights: Any = None
    ) -> "Observations":
        """One process's share of the entries, for `complete(distributed=True)`. It may be empty."""
        observations = cls.__new__(cls)
        observations._assign(rows, cols, values, shape, weights)
        return observations

    def _assign(self, rows: Any, cols: Any, values: Any, shape: Any, weights: Any) -> None:
        self.values = as_numbers(values, "values")
        self.weights = None if weights is None else as_real(weights, "weights").to(self.values.real)
        if shape is None:
            (row_labels, rows), (col_labels, cols) = (Labels.factorize(rows, "rows"), Labels.factorize(cols, "cols"))
        else:
            row_labels, col_labels = map(Labels, check_shape(shape))
            rows, cols = (as_positions(rows, row_labels.size, "rows"), as_positions(cols, col_labels.size, "cols"))
        self._labels = row_labels, col_labels
        self.rows, self.cols = rows.to(self.values.device), cols.to(self.values.device)
        self._converted: dict[torch.dtype, Entries] = {}

        arrays = {"rows": self.rows, "cols": self.cols, "values": self.values, "weights": self.weights}
        shapes = {name: tuple(array.shape) for name, array in arrays.items() if array is not None}
        if self.values.ndim != 1 or len(set(shapes.values())) > 1:
            listed = ", ".join(f"{name} {size}" for name, size in shapes.items())
            raise ValueError(f"observations need one-dimensional arrays of the same length, got {listed}")
        check_finite(self.values, "values")
        if self.weights is not None:
            check_finite(self.weights, "weights")
            if (self.weights < 0).any():
                raise ValueError(f"weights must not be negative, got {self.weights.min()}")

    @property
    def shape(self) -> tuple[int, int]:
        return self._labels[0].size, self._labels[1].size

    @property
    def row_ids(self) -> np.ndarray:
        """The id of each row."""
        return self._labels[0].all_ids()

    @property
    def col_ids(self) -> np.ndarray:
        """The id of each column."""
        return self._labels[1].all_ids()

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Observations({len(self)} entries of {self.shape[0]} x {self.shape[1]}, {self.values.dtype})"

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_places"} | {"_converted": {}}

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Observations":
        """The same observations on another device, or with values of another dtype."""
        if isinstance(device, torch.dtype):
            device, dtype = None, device
        dtype = dtype or dtype_on(device, self.values)
        values = self.values.to(device=device, dtype=check_dtype(dtype, self._stays_complex(dtype)))
        if values is self.values:
            return self
        check_finite(values, f"values as {values.dtype}")
        moved = type(self).__new__(type(self))
        vars(moved).update(self.__getstate__(), rows=self.rows.to(values.device), cols=self.cols.to(values.device))
        moved.values, moved.weights = values, None if self.weights is None else self.weights.to(values.real)
        return moved

    def _stays_complex(self, dtype: Any) -> bool:
        is_complex = getattr(dtype, "is_complex", False)
        if self.values.is_complex() and not is_complex:
            raise TypeError(f"the values must be real numbers here, but they are complex, and {dtype} cannot hold them")
        return is_complex

    def _labelled(self, row_labels: Labels, col_labels: Labels) -> "Observations":
        """Name the positions of observations that were made with a shape."""
        self._labels = row_labels, col_labels
        return self

    def _positions_in(self, labels: Sequence[Labels], device: torch.device) -> tuple[Tensor, Tensor]:
        """Each validation entry's row and column among the training data's `labels`, with −1 for an unknown id."""
        rows = labels[0].encode(self.row_ids, "validation").to(device)[self.rows.to(device)]
        return rows, labels[1].encode(self.col_ids, "validation").to(device)[self.cols.to(device)]

    def _entries(self, dtype: torch.dtype | None = None) -> Entries:
        """The form that kernels compute with, built at first use."""
        if (dtype := dtype or self.values.dtype) not in self._converted:
            self._stays_complex(dtype)
            parts = self.rows, self.cols, self.values, self.shape, self.weights
            self._converted[dtype] = Untransformed.apply(lambda: Entries.from_triples(*parts).to(dtype))
        return self._converted[dtype]

    @cached_property
    def _places(self) -> Tensor:
        """Where each entry, in the order given, lies among the sorted ones."""
        numbers = partial(torch.arange, len(self), device=self.values.device)
        order = Untransformed.apply(lambda: Entries.from_triples(self.rows, self.cols, numbers(), self.shape)).values
        return torch.empty_like(order).scatter_(0, order, numbers())

    def _apply(self, function: type[torch.autograd.Function], G: Tensor, H: Tensor) -> Tensor:
        if not all(isinstance(A, Tensor) and (A.is_floating_point() or A.is_complex()) for A in (G, H)):
            raise TypeError("G and H must be floating-point or complex tensors")
        (n, m), rank, device = self.shape, G.shape[-1] if G.ndim else 0, G.device
        if G.shape != (n, rank) or H.shape != (m, rank) or rank == 0:
            raise ValueError(f"G and H must have shapes ({n}, r) and ({m}, r), got {list(G.shape)} and {list(H.shape)}")
        if not device == H.device == self.values.device:
            raise ValueError(f"G is on {device}, H on {H.device} and the observations on {self.values.device}")
        dtype = working_dtype(torch.promote_types(G.dtype, H.dtype))
        with full_precision(device):
            return function.apply(self._entries(dtype), cast(G, dtype), cast(H, dtype))

    def sample(self, G: Tensor, H: Tensor) -> Tensor:
        """The entries of G Hᵀ, or G Hᴴ if complex, at (`rows`, `cols`). Differentiable to any order."""
        return self._apply(Sample, G, H).index_select(0, self._places)

    def squared_error(self, G: Tensor, H: Tensor) -> Tensor:
        """The weighted sum of squares of `sample(G, H) - values`. Differentiable to any order."""
        return self._apply(SquaredError, G, H)


def check_shape(shape: Any) -> tuple[int, int]:
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise ValueError(f"shape must be (rows, columns), got {shape!r}")
    n, m = (check_integer("each side of shape", side) for side in shape)
    require_memory(16.0 * (n + m), f"a matrix of shape {n} x {m}")
    if max(n, m) >= 2**31:
        raise ValueError(f"shape {n} x {m} is too large: each side must be below 2³¹")
    return n, m


def from_array(data: Any, make: Callable[..., Observations] = Observations) -> Observations:
    """The known cells of a dense or sparse matrix. `make` is `Observations.shard` where there may be none."""
    indices, values, shape = known_cells(data, "data")
    if len(shape) != 2:
        raise ValueError(f"data must be a two-dimensional matrix, got shape {shape}")
    if (
        min(shape) == 3 < max(shape)
        and len(values) == math.prod(shape)
        and not (is_sparse(data) or values.is_complex())
    ):
        ids = values.view(shape).movedim(shape.index(3), 0)[:2]
        if ((ids == ids.round()) & (ids >= 0)).all() and ids.any(1).all():
            advice = "if it lists triples, pass the tuple (rows, cols, values)"
            warnings.warn(f"data is read as a matrix of shape {shape} with no gaps; {advice}", stacklevel=2)
    return make(*indices, values, shape)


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
        if order not in (*array.shape[-1:], *array.shape[:1]):
            raise ValueError(f"indices for {order} modes must have shape (count, {order}), got {tuple(array.shape)}")
        indices = [array[..., mode] if array.shape[-1] == order else array[mode] for mode in range(order)]
    columns = [as_positions(indices[mode], size, f"mode {mode} of indices").long() for mode, size in enumerate(sizes)]
    try:
        return torch.stack(torch.broadcast_tensors(*columns))
    except RuntimeError:
        shapes = [tuple(column.shape) for column in columns]
        raise ValueError(f"the index arrays must have one length and one device, got shapes {shapes}") from None


def as_triple(data: Any, name: str = "data", shape: tuple[int, ...] | None = None) -> tuple[Tensor, Tensor, tuple]:
    """(indices, values, sizes). If a `shape` is known, the data must have it, and need not repeat it."""
    if isinstance(data, tuple):
        if len(data) != 3 and (len(data) != 2 or shape is None):
            raise ValueError(f"a tuple of {name} must be (indices, values, shape), got {len(data)} items")
        indices, values, sizes = (*data, shape)[:3]
    elif is_array(data):
        indices, values, sizes = known_cells(data, name)
    else:
        forms = "an (indices, values, shape) tuple, a sparse tensor or an array with NaN"
        raise TypeError(f"{name} must be {forms}, got {type(data).__name__}")
    sizes, values = check_sizes(sizes), as_real(values, "values")
    if shape is not None and sizes != shape:
        raise ValueError(f"{name} has shape {sizes}, but the data has shape {shape}")
    require_memory(64.0 * sum(sizes), f"a tensor of shape {sizes}")
    indices = as_indices(indices, sizes).to(values.device)
    if values.ndim != 1 or indices.shape[1:] != values.shape:
        found = f"{indices[0].numel()} indices and values of shape {tuple(values.shape)}"
        raise ValueError(f"{name} needs one value for each index, got {found}")
    if not len(values):
        raise ValueError(f"{name} has no observed entries")
    check_finite(values, "values")
    return indices, values, sizes
