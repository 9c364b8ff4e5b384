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

    def rows(self) -> Tensor:
        """The row of every entry."""
        return torch.repeat_interleave(self.pointers.diff().int(), output_size=len(self.columns))

    def row_range(self, start: int, stop: int) -> tuple["Pattern", slice]:
        """The pattern of some rows, and which of the entries it holds."""
        first, last = self.pointers[[start, stop]].tolist()
        pointers = self.pointers[start : stop + 1] - first
        return Pattern((stop - start, self.shape[1]), pointers, self.columns[first:last]), slice(first, last)
