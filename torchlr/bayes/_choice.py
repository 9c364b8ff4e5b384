"""`likelihood="auto"`: the likelihoods that the values allow, and the score by which one is chosen."""

import math
import sys

import torch

from ..data import Standardization
from ..sparse import Entries
from ._assessment import left_out
from ._constants import CHECKED_ENTRIES
from ._variational import Variational
from .likelihoods import Prediction

# Counts of about 4 have this skewness. With less, the values lie too far from zero for it to matter.
_SKEWNESS = 0.5


def plausible_likelihoods(entries: Entries, standardized: Entries) -> list[str]:
    """The likelihoods on a scale of their own that are worth a fit. Ratings and signed values have none."""
    values = entries.values
    if entries.sum(values < 0) or not entries.variance:
        return []
    if not entries.sum((values != 0) & (values != 1)):
        return ["binary"]
    # Columns of different sizes make any table skewed, and standardization has dealt with that.
    cubes = standardized.sum(standardized.values, lambda part: (part - standardized.mean).pow_(3))
    if cubes < _SKEWNESS * standardized.count * standardized.variance**1.5:
        return []
    return ["poisson"] * _is_whole(entries) + ["lognormal"] * (not entries.sum(values == 0))


def _is_whole(entries: Entries) -> bool:
    return not entries.sum(entries.values, torch.frac)


def log_loss(fit: Variational, units: Standardization, entries: Entries) -> float:
    """The mean negative log probability that a fit to `entries` gives to one of them that it has left out.

    A whole value stands for all that round to it, so that densities and probabilities can be compared. The logarithm
    of the root mean square error is added, so that better intervals do not buy much worse predictions.
    """
    if any(side.covariances is None for side in fit.sides):
        return math.inf
    (places, mean, variance), (_, rows, cols) = left_out(fit), fit.entries.spaced(CHECKED_ENTRIES)
    likelihood, (centre, scale) = fit.likelihood, units.at(rows, cols)
    noise = fit.sides[0].noise[rows] * fit.sides[1].noise[cols]
    if (precisions := likelihood.precisions(fit.data.weights)) is not None:
        noise = noise / precisions[places]
    prediction = Prediction(centre + scale * mean, variance * scale**2, noise * scale**2)
    latent = centre + scale * fit.data.values[places]
    logs, zero = likelihood.log_probability(prediction, latent, _is_whole(entries)), torch.zeros_like(latent)
    values = likelihood.measured(latent, zero, zero) if likelihood.has_noise else latent
    count, squares = entries.sum(zero + 1), entries.sum(likelihood.moments(prediction)[0] - values, torch.square)
    return math.log(max(squares / count, sys.float_info.min)) / 2 - entries.sum(logs) / count
