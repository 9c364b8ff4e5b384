"""The fit checks itself: its error on entries that it had not seen, beside that of row and column means; and the
score by which `likelihood="auto"` chooses.

Taking one entry out of a Gaussian posterior is a rank-one update, so no fit is repeated.
"""

import math
import sys
from typing import NamedTuple

import torch
from torch import Tensor

from ..data import Standardization
from ..objectives import Estimate, degrees_of_freedom
from ..sparse import Entries, pair_products
from ._constants import CHECKED_ENTRIES, CLEAR_GAIN, DAMPING, ERROR_CAP
from ._likelihoods import Prediction
from ._posterior import fit_moments
from ._variational import Variational

# Counts of about 4 have this skewness. With less, the values lie too far from zero for it to matter.
_SKEWNESS = 0.5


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


def additive_means(entries: Entries) -> Estimate:
    """The mean, with damped row and column offsets from it, as an estimate of rank 0."""
    centred = entries.weighted(entries.values - entries.mean)
    b = entries.column_sums(centred) / _divisors(entries, 1)
    a = entries.row_sums(centred) - entries.multiply(entries.weights, b.unsqueeze(1)).squeeze(1)
    biases = torch.cat([a / _divisors(entries, 0), b])
    return Estimate(a.new_zeros(len(a), 0), b.new_zeros(len(b), 0), biases, entries.mean)


def _divisors(entries: Entries, axis: int) -> Tensor:
    return entries.totals_along(axis, entries.weights) + DAMPING * entries.mean_weight


def _without_entry(fit: Variational, axis: int, own: Tensor) -> Tensor:
    """The mean and the variance that evenly spaced entries would get from their `own` rows (axis 0) or columns
    without them, with the other side held still."""
    sample, *members = fit.entries.thinned(CHECKED_ENTRIES)
    sides = [side if this == axis else side.without_covariances() for this, side in enumerate(fit.sides)]
    sides = [side.take(met) for side, met in zip(sides, members, strict=True)]
    precisions = sample.weighted(sample.sample(*(1 / side.noise.unsqueeze(1) for side in sides)))
    mean, variance = fit_moments(sample, sides[0], sides[1], fit.biased)
    # A row was solved before the sweep's later updates, and perhaps overrelaxed. A high leverage magnifies that lag
    # until it is all that the residual shows, so such rows are solved again.
    is_lagging = torch.zeros_like(fit.sides[axis].noise).index_fill_(0, own[variance * precisions > 0.5], 1)
    if len(lagging := fit.entries.total(is_lagging).nonzero().squeeze(1)):
        sides[axis] = fit.sides[axis].take_updated(members[axis], lagging, fit.solved(axis, lagging))
        mean, variance = fit_moments(sample, sides[0], sides[1], fit.biased)
    rest = (1 - variance * precisions).clamp_min(torch.finfo(mean.dtype).eps)
    return torch.stack([sample.values - (sample.values - mean) / rest, variance / rest])


def _left_out(fit: Variational, rows: Tensor, cols: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance that the fit would have at each of the evenly spaced entries without it."""
    # Without the entry, its row and its column would each move the prediction.
    mean = pair_products(rows, cols, *fit.estimate().pair())
    means, variance = _without_entry(fit, 0, rows) + _without_entry(fit, 1, cols)
    # Rounding can push a leverage to 1. But at worst the prediction falls back on the prior.
    return mean + (means - 2 * mean).clamp(-mean.abs() - 1, mean.abs() + 1), variance


def assess(fit: Variational) -> Assessment:
    """The errors on evenly spaced entries. Outliers count for neither the fit nor the baseline."""
    entries, counts, _ = fit.working
    places, rows, cols = entries.spaced(CHECKED_ENTRIES)
    predicted, variance = _left_out(fit, rows, cols)
    if not fit.likelihood.has_noise:
        predicted = fit.likelihood.moments(Prediction(predicted, variance, torch.zeros_like(variance)))[0]
    plain = (fit.data if counts is None else entries).with_weights(counts)
    targets, shares = plain.values[places], torch.ones_like(predicted) if counts is None else counts[places]
    errors = _beside_means(plain, rows, cols, targets, targets - predicted, shares, are_seen=True)
    return Assessment(*errors, capped_error(entries, fit.data.values[places] - predicted))


def assess_held_out(training: Entries, held: Entries, errors: Tensor, shares: Tensor) -> Assessment:
    """The same from a fit's `errors` at the `held` entries, which it has not seen, each counted with its share."""
    found = _beside_means(training, held.pattern.rows(), held.pattern.columns, held.values, errors, shares, False)
    return Assessment(*found, capped_error(held, errors))


def _beside_means(
    training: Entries, rows: Tensor, cols: Tensor, targets: Tensor, errors: Tensor, shares: Tensor, are_seen: bool
) -> tuple[float, float]:
    """The root mean square of a fit's `errors` at some `targets`; and the least of those of the mean, column means, and
    row and column means. Targets that `are_seen` in training, with their shares as weights, are left out of those."""
    (a, b), misses = additive_means(training).sides(), [targets - training.mean]
    for axis, offsets, own in ((1, b, cols), (0, a, rows)):
        leverages = are_seen * shares / _divisors(training, axis)[own]
        misses.append((misses[-1] - offsets[own, 0]) / (1 - leverages))
    sums = [training.sum(shares * part.square()) / training.sum(shares) for part in (errors, *misses)]
    return math.sqrt(sums[0]), math.sqrt(min(sums[1:]))


def capped_error(entries: Entries, errors: Tensor) -> float:
    return math.sqrt(_mean(entries, errors.clamp(-ERROR_CAP, ERROR_CAP).square()))


def _mean(entries: Entries, terms: Tensor) -> float:
    """That of terms for some of the entries, over all processes."""
    return entries.sum(terms) / entries.sum(torch.ones_like(terms))


def assess_least_squares(estimate: Estimate, entries: Entries, loss: float, scale: float) -> Assessment:
    """The same by generalized cross-validation, for a fit with no penalty, in units of `scale`."""
    n, m = (int((entries.totals_along(axis, None) > 0).sum()) for axis in (0, 1))

    def error(squares: float, freedom: int) -> float:
        spare = 1 - freedom / entries.count
        return math.sqrt(squares / entries.total_weight) / spare / scale if spare > 0 else math.inf

    baseline = error(entries.variance * entries.total_weight, 1)
    if not entries.values.is_complex():
        baseline = min(baseline, error(entries.loss(*additive_means(entries).pair()), n + m))
    own = error(loss, degrees_of_freedom((n, m), min(estimate.rank, n, m)) + (n + m) * (estimate.biases is not None))
    return Assessment(own, baseline, own)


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
    places, rows, cols = fit.entries.spaced(CHECKED_ENTRIES)
    (mean, variance), (centre, scale), likelihood = _left_out(fit, rows, cols), units.at(rows, cols), fit.likelihood
    noise = fit.sides[0].noise[rows] * fit.sides[1].noise[cols]
    if (precisions := likelihood.precisions(fit.data.weights)) is not None:
        noise = noise / precisions[places]
    prediction = Prediction(centre + scale * mean, variance * scale**2, noise * scale**2)
    values = likelihood.measured(centre + scale * fit.data.values[places])
    square = _mean(entries, (likelihood.moments(prediction)[0] - values).square())
    logs = likelihood.log_probability(prediction, values, _is_whole(entries))
    return math.log(max(square, sys.float_info.min)) / 2 - _mean(entries, logs)
