"""Scales for the slices along one mode, so that loud sensors do not drown quiet ones. The ranks stay the same."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data import beyond_rounding, typical_variance
from ...linalg import to_double

# Slices are scaled if their mean variance is this many times a typical one's.
_UNEQUAL = 10.0


@dataclass(frozen=True)
class SliceScales:
    """Without `scales`, nothing is changed."""

    mode: int = 0
    scales: Tensor | None = None

    @classmethod
    def chosen(cls, indices: Tensor, values: Tensor, sizes: Sequence[int]) -> "SliceScales":
        """The standard deviations along the mode where they differ most, if they differ much."""
        chosen, most_unequal, precise = cls(), _UNEQUAL, to_double(values)
        for mode, (index, size) in enumerate(zip(indices, sizes, strict=True)):
            counts = torch.bincount(index, minlength=size)
            means = precise.new_zeros(size).index_add_(0, index, precise) / counts
            variances = precise.new_zeros(size).index_add_(0, index, (precise - means[index]).square_()) / counts
            reliable = (counts >= 8) & beyond_rounding(variances, means, values.dtype)
            if 2 * reliable.sum() <= size:
                continue
            typical = typical_variance(variances[reliable])
            if (unequal := float(variances[reliable].mean() / typical)) > most_unequal:
                # The others go by their size.
                squares = torch.where(reliable, variances, (variances + means**2).nan_to_num().maximum(typical))
                chosen, most_unequal = cls(mode, (squares / typical).sqrt().to(values)), unequal
        return chosen

    def divided(self, indices: Tensor, values: Tensor) -> Tensor:
        return values if self.scales is None else values / self.scales[indices[self.mode]]

    def applied(self, factors: Sequence[Tensor], power: int) -> list[Tensor]:
        """The core and factors of the tensor times the scales to this power."""
        scaled = list(factors)
        if self.scales is not None:
            scaled[1 + self.mode] = scaled[1 + self.mode] * self.scales.unsqueeze(1) ** power
        return scaled
