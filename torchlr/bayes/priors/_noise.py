"""Each line's noise precision has a gamma prior, whose shape says how alike the lines are and is learned."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import to_double
from .._constants import LEAST_SHAPE

# The shape starts at its greatest, two doublings up.
_MOST_SHAPE = 4 * LEAST_SHAPE


class Noise(NamedTuple):
    """The gamma posteriors: their `levels`, one over each mean precision, and their `shapes`; and the prior's `shape`.

    `bound` is their part of the bound, without the −errors / (2 levels) that the other side's update will change.
    """

    levels: Tensor
    shapes: Tensor
    shape: Tensor
    bound: Tensor

    @classmethod
    def around(cls, levels: Tensor, shape: float | Tensor = _MOST_SHAPE) -> "Noise":
        shape = torch.as_tensor(shape, dtype=levels.dtype, device=levels.device)
        return cls(levels, shape.expand_as(levels), shape, to_double(levels.new_zeros(())))

    @property
    def log_precisions(self) -> Tensor:
        return self.shapes.digamma() - (self.shapes * self.levels).log()

    def refitted(self, errors: Tensor, counts: Tensor, seen: Tensor, floor: Tensor) -> "Noise":
        """The best prior and posteriors for lines with these expected squared `errors` over `counts` entries."""
        errors, counts, members = to_double(errors) / 2, to_double(counts) / 2, seen.sum()
        # The present shape, its half and its double compete, each with its own best rate.
        shape = to_double(torch.stack([self.shape, self.shape / 2, 2 * self.shape]))[:, None].clamp(
            LEAST_SHAPE, _MOST_SHAPE
        )
        shapes, rate = shape + counts, shape * members / to_double(seen / self.levels).sum()
        for _ in range(3):
            rate = shape * members / (seen * shapes / (rate + errors)).sum(1, keepdim=True)
        levels = ((rate + errors) / shapes).maximum(floor)
        each = (
            shapes.lgamma()
            - shape.lgamma()
            + shape * rate.log()
            - shapes * (shapes * levels).log()
            + shapes
            - rate / levels
        )
        bounds = (seen * each).sum(1)
        best = (bounds - (errors / levels).sum(1)).argmax().unsqueeze(0)
        levels, shapes, shape, bound = (part.index_select(0, best)[0] for part in (levels, shapes, shape[:, 0], bounds))
        return Noise(levels.to(self.levels), shapes.to(self.levels), shape.to(self.levels), bound)
