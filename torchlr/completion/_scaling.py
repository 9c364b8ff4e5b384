"""The units in which regularization is learned: one scale for ratings, one per column for a sensor table."""

import torch
from torch import Tensor

from ..linalg import wide
from ..sparse._entries import Entries
from ._belief import Units

_MOST_LEVELS = 32


def is_rating_scale(entries: Entries) -> bool:
    """Whether the values come from one short list of levels, as stars do."""
    sample = entries.values[:: max(1, len(entries.values) // 20_000)]
    varied = entries.total(sample.new_tensor(float(len(sample.unique()) > _MOST_LEVELS)))
    return not varied and entries.count > 4 * _MOST_LEVELS


def column_units(entries: Entries, centred: bool, fallback: Units) -> tuple[Units, Tensor]:
    """Each column's own centre and scale, and the variances of the columns that have a reliable one."""
    like, weights, counts = entries.values, entries.column_sums(entries.weights), entries.column_sums(None)
    means = torch.where(weights > 0, entries.column_sums(entries.weighted(like)) / weights, fallback.centre[-1])
    centres = means if centred else torch.zeros_like(means)
    variances = wide(Units(centres, torch.ones_like(centres)).standardized(entries).column_squares()) / weights
    # A constant column has no scale of its own, and a few entries give a poor one.
    varying = variances > (10 * torch.finfo(like.dtype).eps * centres) ** 2
    guess = torch.where(centres != 0, centres.abs(), fallback.scale[-1])
    scales = torch.where(varying & (counts >= 3), variances.sqrt().to(like), guess)
    units = Units(torch.cat([centres, fallback.centre[-1:]]), torch.cat([scales, fallback.scale[-1:]]))
    return units, variances[varying & (counts >= 8)]


def choose_units(entries: Entries, centred: bool) -> Units:
    """Standardize the values as a whole, or each column apart if some would otherwise drown the others."""
    mean, variance = (
        (entries.mean, entries.variance) if centred else (0.0, entries.sum_of_squares / entries.total_weight)
    )
    whole = Units.uniform(entries.values, entries.shape[1], mean, variance**0.5 or abs(mean) or 1.0)
    if is_rating_scale(entries):
        return whole
    own, variances = column_units(entries, centred, whole)
    if len(variances) < 2:
        return whole
    typical = variances.log().mean().exp()
    return whole if variance < 5 * typical and variances.min() > typical / 1e3 else own
