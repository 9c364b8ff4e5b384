"""Each row's noise precision has a gamma prior, whose rate is learned and draws the rows toward a common level."""

import math

from torch import Tensor

from ...linalg import to_double
from .._constants import NOISE_SHAPE


def noise_levels(levels: Tensor, errors: Tensor, counts: Tensor, seen: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """New `levels`, each one over a posterior mean precision, for rows with these expected squared `errors` over
    `counts` entries; and their part of the bound, less the −errors / (2 levels) that the columns will change."""
    errors, shapes, total = to_double(errors) / 2, NOISE_SHAPE + to_double(counts) / 2, NOISE_SHAPE * seen.sum()
    rate = total / to_double(seen / levels).sum()
    for _ in range(3):
        rate = total / (seen * shapes / (rate + errors)).sum()
    new = ((rate + errors) / shapes).maximum(floor)
    each = shapes.lgamma() - math.lgamma(NOISE_SHAPE) + shapes * (1 - (shapes * new).log()) - rate / new
    return new.to(levels), (seen * each).sum() + total * rate.log()


def log_precisions(levels: Tensor, counts: Tensor) -> Tensor:
    """The posterior mean of each precision's logarithm."""
    shapes = NOISE_SHAPE + counts / 2
    return shapes.digamma() - (shapes * levels).log()
