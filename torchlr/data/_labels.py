"""Ids of rows or columns, and the positions that stand for them."""

import contextlib
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._arrays import to_tensor


def as_ids(ids: Any, name: str) -> np.ndarray:
    """Ids as an array: of integers if they all are whole numbers, and otherwise of Python objects."""
    if isinstance(ids, Tensor):
        array = (ids.cpu().double() if ids.is_floating_point() else ids.cpu()).detach().numpy()
    elif hasattr(ids, "__array__") or isinstance(ids, range):
        array = np.asarray(ids)
    elif isinstance(ids, list | tuple):
        # NumPy would turn a mix of numbers and text into text, and tuples into a second axis.
        array = np.fromiter((item.item() if isinstance(item, Tensor) else item for item in ids), object, len(ids))
    else:
        array = np.array(ids, dtype=object)
    if array.dtype.kind in "iu" and array.dtype != np.uint64:
        return array if array.dtype in (np.int32, np.int64) else array.astype(np.int64)
    return _normalized(array.reshape(-1), name).reshape(array.shape)


def _normalized(ids: np.ndarray, name: str) -> np.ndarray:
    if ids.dtype.kind == "f" and ((ids == np.rint(ids)) & (np.abs(ids) < 2**53)).all():
        return ids.astype(np.int64)
    import pandas as pd

    if (missing := np.flatnonzero(pd.isna(ids))).size:
        raise ValueError(f"{name} holds a missing id at position {missing[0]}")
    objects = pd.Index(ids).to_numpy(object) if ids.dtype.kind in "mM" else ids.astype(object)
    kind = pd.api.types.infer_dtype(objects)
    if kind == "empty" or (kind == "integer" and objects.min() >= -(2**63) and objects.max() < 2**63):
        return objects.astype(np.int64)
    if kind in ("floating", "mixed-integer-float") and ids.dtype == object:
        return _normalized(objects.astype(np.float64), name)
    if isinstance(objects[0], list):
        raise TypeError(f"{name} must be a flat list of ids, or an array")
    return objects


def as_positions(ids: Any, size: int, name: str) -> Tensor:
    """Ids that are positions along an axis of this size, checked."""
    if isinstance(ids, Tensor) and ids.dtype in (torch.int32, torch.int64):
        positions = ids
    elif (array := as_ids(ids, name)).dtype == object:
        raise TypeError(f"with a shape, {name} must be whole numbers, got ids such as {array.flat[0]!r}")
    else:
        positions = to_tensor(array)
    low, high = map(int, positions.aminmax()) if positions.numel() else (0, -1)
    if low < 0 or high >= size:
        raise ValueError(f"{name} holds the index {low if low < 0 else high}, out of range for size {size}")
    return positions


def _kind(item: Any) -> str:
    return "numbers" if isinstance(item, numbers.Number) else "text" if isinstance(item, str) else type(item).__name__


@dataclass(frozen=True, eq=False)
class Labels:
    """The distinct `ids` of one axis, by position. Without them, positions are their own ids."""

    size: int
    ids: np.ndarray | None = None

    @classmethod
    def factorize(cls, ids: Any, name: str) -> tuple["Labels", Tensor]:
        """The labels that occur, sorted where they can be, and each id's position among them."""
        array = as_ids(ids, name)
        if array.ndim != 1:
            raise ValueError(f"{name} must be one-dimensional, got shape {array.shape}")
        if array.dtype != object and len(array) and array.min() >= 0 and array.max() < 4 * len(array) + 1024:
            # Compact integers need no hashing: a table with one cell for each will do.
            present = (positions := to_tensor(array)).bincount() > 0
            if not present.all():
                positions = (present.cumsum(0, dtype=torch.int32) - 1).index_select(0, positions)
            return cls(int(present.sum()), np.flatnonzero(present.numpy())), positions
        import pandas as pd

        codes, distinct = pd.factorize(array, sort=array.dtype != object)
        if array.dtype == object:
            with contextlib.suppress(TypeError):  # Python sorts objects far more quickly than NumPy, if they are alike.
                order = np.array(sorted(range(len(distinct)), key=distinct.tolist().__getitem__), np.int64)
                codes, distinct = order.argsort()[codes], distinct[order]
        return cls(len(distinct), distinct if array.dtype == object else distinct.astype(np.int64)), to_tensor(codes)

    @cached_property
    def _index(self) -> Any:
        import pandas as pd

        return pd.Index(ids := self.all_ids(), dtype=ids.dtype, tupleize_cols=False)

    @cached_property
    def _kinds(self) -> set[str]:
        ids = self.all_ids()
        return set(map(_kind, ids if ids.dtype == object else ids[:1]))

    def _found(self, ids: "Labels") -> np.ndarray:
        return self._index.get_indexer(ids._index)

    def _place(self, item: Any) -> int:
        """`_found` for one id, which needs no index of its own."""
        if self.are_positions:
            return -1 if isinstance(item, str) or item >= self.size else int(item)
        return self._index.get_loc(item) if item in self._index else -1

    @property
    def are_positions(self) -> bool:
        return self.ids is None

    def encode(self, ids: Any, name: str) -> Tensor:
        """The positions of `ids`, with −1 for an unknown label. An id of the wrong kind is an error."""
        if isinstance(ids, str | int | np.integer) and (place := self._place(ids)) >= 0:
            return torch.scalar_tensor(place, dtype=torch.int64, device="cpu")
        if self.are_positions:
            return as_positions(ids, self.size, name).long()
        array = as_ids(ids, name)
        flat = array.reshape(-1)
        positions = self._found(Labels(len(flat), flat))
        unknown = flat[positions < 0]
        for item in unknown if unknown.dtype == object else unknown[:1].tolist():
            if self._kinds and _kind(item) not in self._kinds:
                kinds, example = " and ".join(sorted(self._kinds)), self.all_ids()[:1].tolist()[0]
                raise TypeError(f"{name} holds {item!r}, but the known ids are {kinds}, such as {example!r}")
        return torch.from_numpy(positions.astype(np.int64)).reshape(array.shape)

    def decode(self, positions: Tensor) -> Tensor | np.ndarray:
        """The ids at `positions`: a tensor if they are integers, and otherwise an array of objects."""
        if self.ids is None:
            return positions
        ids = self.ids[positions.cpu().numpy()]
        return ids if ids.dtype == object else torch.from_numpy(ids).to(positions.device)

    def extended(self, ids: np.ndarray, name: str) -> tuple["Labels", Tensor]:
        """These labels followed by those of the distinct `ids` that are new, and the position of each id."""
        if self.are_positions:
            positions = as_positions(ids, 2**31 - 1, name).long()
            return Labels(max(self.size, int(positions.max()) + 1 if len(ids) else 0)), positions
        positions = self.encode(ids, name)
        new = positions < 0
        positions[new] = self.size + torch.arange(int(new.sum()), device="cpu")
        return self._followed_by(ids[new.numpy()]) if new.any() else self, positions

    def _followed_by(self, ids: np.ndarray) -> "Labels":
        return _Followed(self, Labels(len(ids), ids))

    def all_ids(self) -> np.ndarray:
        return np.arange(self.size) if self.ids is None else self.ids


class _Followed(Labels):
    """The labels `first` and then those `later`. A few more ids need neither a copy of the many nor a new index."""

    _first: Labels
    _later: Labels
    are_positions = False

    def __init__(self, first: Labels, later: Labels) -> None:
        vars(self).update(size=first.size + later.size, _first=first, _later=later, _kinds=first._kinds | later._kinds)

    @cached_property
    def ids(self) -> np.ndarray:  # type: ignore[override]
        return np.concatenate([self._first.all_ids(), self._later.all_ids()])

    def _found(self, ids: Labels) -> np.ndarray:
        first, later = self._first._found(ids), self._later._found(ids)
        return np.where(later < 0, first, self._first.size + later)

    def _place(self, item: Any) -> int:
        later = self._later._place(item)
        return self._first._place(item) if later < 0 else self._first.size + later

    def _followed_by(self, ids: np.ndarray) -> Labels:
        if self._later.size**2 > 100 * self._first.size:  # Indexing the later ids anew has become the greater cost.
            return Labels(self.size, self.ids)._followed_by(ids)
        return self._first._followed_by(np.concatenate([self._later.all_ids(), ids]))


def pair_positions(labels: Sequence[Labels], rows: Any, cols: Any, device: torch.device) -> tuple[Tensor, Tensor]:
    """The positions of (row, column) pairs, whose ids broadcast against each other."""
    return broadcast_pairs(labels[0].encode(rows, "rows").to(device), labels[1].encode(cols, "cols").to(device))


def broadcast_pairs(rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
    try:
        return torch.broadcast_tensors(rows, cols)
    except RuntimeError:
        shapes = f"{tuple(rows.shape)} and {tuple(cols.shape)}"
        raise ValueError(f"rows and cols must have the same length or matching shapes, got {shapes}") from None
