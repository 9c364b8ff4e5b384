"""The fit checks itself: its error on entries that it had not seen, beside that of row and column means.

Taking one entry out of a Gaussian posterior is a rank-one update, so no fit is repeated.
"""

import dataclasses
import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import chunks
from ..data import Units
from ..objectives import Estimate, degrees_of_freedom
from ..sparse import Entries
from ._belief import Belief
from ._constants import CHECKED_ENTRIES, CLEAR_GAIN, ERROR_CAP
from .likelihoods import Working


class Assessment(NamedTuple):
    """Root mean square leave-one-out errors, in standardized units: the fit's `error` and the means' `baseline`.

    In `capped`, no entry's error exceeds a cap, so that fits with and without outliers can be compared.
    """

    error: float
    baseline: float
    capped: float

    @property
    def beats_baseline(self) -> bool:
        return self.error < (1 - CLEAR_GAIN) * self.baseline


def additive_means(entries: Entries) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Row and column offsets from the mean, each drawn toward zero as if by two more entries; and their divisors."""
    centred, damping = entries.weighted(entries.values - entries.mean), 2 * entries.mean_weight
    row_weights, column_weights = (entries.line_totals(axis, entries.weights) + damping for axis in (0, 1))
    b = entries.column_sums(centred) / column_weights
    a = (entries.row_sums(centred) - entries.multiply(entries.weights, b.unsqueeze(1)).squeeze(1)) / row_weights
    return a, b, row_weights, column_weights


def assess(belief: Belief, working: Working, values: Tensor) -> Assessment:
    """The errors on evenly spaced entries of the `working` problem, whose own `values` are given. Outliers count for
    neither the fit nor the baseline."""
    entries, like = working.entries, working.entries.values
    places, rows, cols = entries.spaced(CHECKED_ENTRIES)
    weights = torch.ones_like(like[places]) if entries.weights is None else entries.weights[places]
    counts = torch.ones_like(weights) if working.counts is None else working.counts[places]

    left_out, standard = (
        torch.empty_like(weights),
        dataclasses.replace(belief, units=Units.uniform(like, entries.shape[1], 0.0, 1.0)),
    )
    for part in chunks(len(places), 4 * (belief.rank + 1) ** 2):
        own, theirs = belief.rows.take(rows[part]), belief.cols.take(cols[part])
        variances, precision = belief.variances(own, theirs), weights[part] / (own.noise * theirs.noise)
        mean = (standard.row_factor(rows[part]) * standard.column_factor(cols[part])).sum(1)
        # Without the entry, its row and its column would each be less sure of it, and together leave this share.
        leverages = [(precision * variance).clamp_max(1 - 1e-6) for variance in variances[:2]]
        shift = (like[places[part]] - mean) * sum(leverage / (1 - leverage) for leverage in leverages)
        # The noise was refitted after the covariances, which can push a leverage to 1. But at worst the prediction
        # falls back on the prior.
        left_out[part] = mean - shift.clamp(-mean.abs() - 1, mean.abs() + 1)
    if not belief.likelihood.has_noise:
        left_out = left_out.sigmoid()

    plain = Entries(entries.pattern, values if working.counts is None else like, working.counts, entries.shared)
    (a, b, row_weights, column_weights), targets = additive_means(plain), plain.values[places]
    of_columns = (targets - plain.mean - b[cols]) / (1 - counts / column_weights[cols])
    of_both = (of_columns - a[rows]) / (1 - counts / row_weights[rows])
    errors = targets - left_out, targets - plain.mean, of_columns, of_both
    error, *baselines = (math.sqrt(entries.sum(counts * e.square()) / entries.sum(counts)) for e in errors)
    return Assessment(error, min(baselines), capped_error(entries, values[places] - left_out))


def capped_error(entries: Entries, errors: Tensor) -> float:
    return math.sqrt(entries.sum(errors.clamp(-ERROR_CAP, ERROR_CAP).square()) / entries.sum(torch.ones_like(errors)))


def assess_least_squares(estimate: Estimate, entries: Entries, loss: float, scale: float) -> Assessment:
    """The same by generalized cross-validation, for a fit with no penalty, in units of `scale`."""
    (n, m), (a, b, _, _) = (
        (int((entries.line_totals(axis, None) > 0).sum()) for axis in (0, 1)),
        additive_means(entries),
    )

    def error(squares: float, freedom: int) -> float:
        spare = 1 - freedom / entries.count
        return math.sqrt(squares / entries.total_weight) / spare / scale if spare > 0 else math.inf

    means = Estimate(estimate.G[:, :0], estimate.H[:, :0], torch.cat([a, b]), entries.mean)
    baseline = min(error(entries.loss(*means.pair()), n + m), error(entries.variance * entries.total_weight, 1))
    own = error(loss, degrees_of_freedom((n, m), min(estimate.rank, n, m)) + (n + m) * (estimate.biases is not None))
    return Assessment(own, baseline, own)


def tail_weight(entries: Entries, estimate: Estimate) -> float:
    """The residuals' mean square over their squared mean size. It is π / 2 if they are Gaussian."""
    sizes = entries.residual(*estimate.pair()).abs_()
    total = entries.sum(sizes)
    return entries.count * entries.sum(sizes.div_(total or 1.0).square_())
