"""Where the observed entries lie, as compressed rows."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Pattern:
    """Row i holds the entries `pointers[i]` to `pointers[i + 1]` (int64), whose `columns` (int32) ascend."""

    shape: tuple[int, int]
    pointers: Tensor
    columns: Tensor
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "cache": {}}  # What a back end has planned may not open on another machine.

    def rows(self) -> Tensor:
        """The row of every entry."""
        return torch.repeat_interleave(self.pointers.diff().int(), output_size=len(self.columns))

    def places_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """For every entry of these rows, its row's place in `rows` and its own among all entries. Row −1 has none."""
        first = self.pointers[rows]
        counts = (self.pointers[rows + 1] - first) * (rows >= 0)
        owners = torch.repeat_interleave(counts)
        return owners, (first - counts.cumsum(0) + counts)[owners] + torch.arange(len(owners), device=rows.device)

    def entries_of(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The same, with each entry's column in place of its place."""
        owners, places = self.places_of(rows)
        return owners, self.columns[places].long()

    def check(self) -> None:
        """Refuse a pattern from outside, such as a file, unless native kernels can safely follow it."""
        pointers, columns, (n, m) = self.pointers, self.columns, self.shape
        sound = (pointers.dtype, pointers.shape, columns.dtype, columns.ndim) == (torch.int64, (n + 1,), torch.int32, 1)
        sound = sound and bool(pointers[0] == 0 and pointers[-1] == len(columns) and (pointers.diff() >= 0).all())
        sound = sound and not bool(((columns < 0) | (columns >= m)).any())
        if not sound or bool(((columns.diff() < 0) & (self.rows().diff() == 0)).any()):
            raise ValueError("the pattern of entries is inconsistent")

    def row_range(self, start: int, stop: int) -> tuple["Pattern", slice]:
        """The pattern of some rows, and which of the entries it holds."""
        if (key := f"rows {start} to {stop}") in self.cache:
            return self.cache[key]
        first, last = self.pointers[start : stop + 1 : stop - start].tolist()
        pointers = self.pointers[start : stop + 1] - first
        part = Pattern((stop - start, self.shape[1]), pointers, self.columns[first:last]), slice(first, last)
        if not pointers.is_cpu:  # A GPU would wait for the bounds each time, and plan its passes anew.
            self.cache[key] = part
        return part


def checked_vector(v: Tensor | None, size: int, like: Tensor) -> Tensor | None:
    """`v` as a kernel's raw pointer needs it: contiguous, of this size, and with `like`'s dtype and device."""
    if v is not None and (v.shape != (size,) or v.dtype != like.dtype or v.device != like.device):
        found = f"{v.dtype} {tuple(v.shape)} on {v.device}"
        raise ValueError(f"expected a {like.dtype} vector of {size} entries on {like.device}, got {found}")
    return None if v is None else v.contiguous()
