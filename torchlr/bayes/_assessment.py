"""The fit checks itself: its error on entries that it had not seen, beside that of row and column means.

Taking one entry out of a Gaussian posterior is a rank-one update, so no fit is repeated.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._memory import chunks
from ..objectives import Estimate, degrees_of_freedom
from ..sparse import Entries, block_products, pair_products
from ._constants import CHECKED_ENTRIES, CLEAR_GAIN, ERROR_CAP
from ._posterior import FactorPosterior, regressors
from ._variational import Variational
from .likelihoods import Prediction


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
    row_weights, column_weights = (entries.totals_along(axis, entries.weights) + damping for axis in (0, 1))
    b = entries.column_sums(centred) / column_weights
    a = (entries.row_sums(centred) - entries.multiply(entries.weights, b.unsqueeze(1)).squeeze(1)) / row_weights
    return a, b, row_weights, column_weights


def offsets(entries: Entries) -> Estimate:
    """The same as an estimate of rank 0."""
    a, b, _, _ = additive_means(entries)
    return Estimate(a.new_zeros(len(a), 0), b.new_zeros(len(b), 0), torch.cat([a, b]), entries.mean)


def _without_entry(fit: Variational, axis: int, places: Tensor, own: Tensor, theirs: Tensor) -> Tensor:
    """The mean and the variance that the entries at these `places` would get from their `own` rows (axis 0) or columns
    without them, with the other side, `theirs`, held still."""
    other, entries = fit.sides[1 - axis].without_covariances(), fit.entries

    def downdated(side: FactorPosterior, positions: Tensor, chosen: Tensor) -> Tensor:
        """Means, variances and leverages at the `chosen` entries, whose rows have these `positions` in `side`."""
        found = entries.values.new_empty(3, len(chosen))
        for part in chunks(len(chosen), 4 * (fit.rank + 1) ** 2):
            at, row, partner = places[chosen[part]], side.take(positions[part]), other.take(theirs[chosen[part]])
            assert row.covariances is not None
            h, values = regressors(partner.means, fit.biased), entries.values[at]
            mean = (row.means * h).sum(1) + fit.biased * partner.means[:, -1]
            variance = (block_products(row.covariances, h) * h).sum(1)
            leverage = variance * (1 if entries.weights is None else entries.weights[at]) / (row.noise * partner.noise)
            rest = (1 - leverage).clamp_min(torch.finfo(h.dtype).eps)
            found[:, part] = torch.stack([values - (values - mean) / rest, variance / rest, leverage])
        return found

    found = downdated(fit.sides[axis], own, torch.arange(len(own), device=own.device))
    # A row was solved before the sweep's later updates, and perhaps overrelaxed. A high leverage magnifies that lag
    # until it is all that the residual shows, so such rows are solved again.
    is_lagging = fit.entries.total(torch.zeros_like(fit.sides[axis].noise).index_fill_(0, own[found[2] > 0.5], 1)) > 0
    if is_lagging.any():
        chosen = is_lagging[own].nonzero().squeeze(1)
        positions = (is_lagging.cumsum(0) - 1)[own[chosen]]
        found[:, chosen] = downdated(fit.solved(axis, is_lagging.nonzero().squeeze(1)), positions, chosen)
    return found[:2]


def left_out(fit: Variational) -> tuple[Tensor, Tensor, Tensor]:
    """The places of evenly spaced entries, and the mean and variance that the fit would have at each without it."""
    places, rows, cols = fit.entries.spaced(CHECKED_ENTRIES)
    # Without the entry, its row and its column would each move the prediction.
    mean = pair_products(rows, cols, *fit.estimate().pair())
    means, variance = _without_entry(fit, 0, places, rows, cols) + _without_entry(fit, 1, places, cols, rows)
    # Rounding can push a leverage to 1. But at worst the prediction falls back on the prior.
    return places, mean + (means - 2 * mean).clamp(-mean.abs() - 1, mean.abs() + 1), variance


def assess(fit: Variational) -> Assessment:
    """The errors on evenly spaced entries. Outliers count for neither the fit nor the baseline."""
    working, values, entries, like = fit.working, fit.data.values, fit.entries, fit.entries.values
    (places, predicted, variance), (_, rows, cols) = left_out(fit), entries.spaced(CHECKED_ENTRIES)
    counts = torch.ones_like(predicted) if working.counts is None else working.counts[places]
    if not fit.likelihood.has_noise:
        predicted = fit.likelihood.moments(Prediction(predicted, variance, torch.zeros_like(variance)))[0]
    plain = Entries(entries.pattern, values if working.counts is None else like, working.counts, entries.shared)
    (a, b, row_weights, column_weights), targets = additive_means(plain), plain.values[places]
    of_columns = (targets - plain.mean - b[cols]) / (1 - counts / column_weights[cols])
    of_both = (of_columns - a[rows]) / (1 - counts / row_weights[rows])
    errors = _mean_errors(entries, counts, targets - predicted, targets - plain.mean, of_columns, of_both)
    return Assessment(*errors, capped_error(entries, values[places] - predicted))


def assess_held_out(training: Entries, held: Entries, errors: Tensor, shares: Tensor) -> Assessment:
    """The same from a fit's `errors` at the `held` entries, which it has not seen, each counted with its share."""
    a, b, _, _ = additive_means(training)
    of_mean = held.values - training.mean
    of_columns = of_mean - held.spread_out(1, b)
    found = _mean_errors(held, shares, errors, of_mean, of_columns, of_columns - held.spread_out(0, a))
    return Assessment(*found, capped_error(held, errors))


def _mean_errors(entries: Entries, shares: Tensor, *errors: Tensor) -> tuple[float, float]:
    """The root mean square of the first `errors`, the fit's, and the least of the baselines' that follow."""
    own, *baselines = (math.sqrt(entries.sum(shares * part.square()) / entries.sum(shares)) for part in errors)
    return own, min(baselines)


def capped_error(entries: Entries, errors: Tensor) -> float:
    return math.sqrt(entries.sum(errors.clamp(-ERROR_CAP, ERROR_CAP).square()) / entries.sum(torch.ones_like(errors)))


def assess_least_squares(estimate: Estimate, entries: Entries, loss: float, scale: float) -> Assessment:
    """The same by generalized cross-validation, for a fit with no penalty, in units of `scale`."""
    n, m = (int((entries.totals_along(axis, None) > 0).sum()) for axis in (0, 1))

    def error(squares: float, freedom: int) -> float:
        spare = 1 - freedom / entries.count
        return math.sqrt(squares / entries.total_weight) / spare / scale if spare > 0 else math.inf

    baseline = error(entries.variance * entries.total_weight, 1)
    if not entries.values.is_complex():
        baseline = min(baseline, error(entries.loss(*offsets(entries).pair()), n + m))
    own = error(loss, degrees_of_freedom((n, m), min(estimate.rank, n, m)) + (n + m) * (estimate.biases is not None))
    return Assessment(own, baseline, own)


def tail_weight(entries: Entries, estimate: Estimate) -> float:
    """The residuals' mean square over their squared mean size. It is π / 2 if they are Gaussian."""
    sizes = entries.residual(*estimate.pair()).abs()
    total = entries.sum(sizes)
    return entries.count * entries.sum(sizes.div_(total or 1.0).square_())
