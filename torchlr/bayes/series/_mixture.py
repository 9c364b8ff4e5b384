"""`Mixture`: a weighted mean of models of one table, from the trivial baseline to the factor model with trends.

The weights and the width of the intervals are learned on held-out values. Each has one value within a series and one
beyond its ends, since what fills a gap best need not forecast best.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import torch
from torch import Tensor

from ...linalg import add_at
from ._learning import common_change
from ._series import SHORT, Series
from ._state_space import StateSpace

# Weights are tried in so many steps from 0 to 1, and a model with less than the least is left out.
_STEPS, _LEAST_WEIGHT = 8, 0.04
# For short series, the log prior is this multiple of the weights of the two baselines, which learn least.
_PRIOR = 8.0
# A series' squared error counts as at least this share of the least that a candidate expects.
_FLOOR = 0.1
# The models' own variances count for so many stretches of held-out values.
_TRUST = 3.0
# Intervals are calibrated at this level.
_LEVEL = 0.9


@dataclass(frozen=True)
class Mixture:
    """`weights` has a column for each of the `models`, the first of which is the factor model. The rows, like the two
    factors of `inflation` on the variance, are for cells within their series and beyond."""

    models: tuple[StateSpace, ...]
    weights: Tensor
    inflation: Tensor

    @classmethod
    def alone(cls, model: StateSpace) -> "Mixture":
        return cls((model,), model.dynamics.H.new_ones(2, 1), model.dynamics.H.new_ones(2))

    @property
    def series(self) -> Series:
        return self.models[0].series

    def of(self, series: Series) -> "Mixture":
        """The same dynamics, given other values."""
        return replace(self, models=tuple(StateSpace(series, model.dynamics) for model in self.models))

    def predicted(self, times: Tensor, series: Tensor, with_variances: bool, log_scales: Tensor) -> Tensor:
        """For each pair, the mean of a new measurement and, if asked, its variance, stacked. The first model alone
        serves a known cell, and a series without the values that a baseline or a trend would go on from.

        A unit of each series adds its number in `log_scales` to the logarithm of its size, or 0 if it is linear.
        """
        is_plain, is_beyond = self.series.placement(times, series)
        weights = self.weights[is_beyond.long()] * ~is_plain[:, None]
        weights[:, 0] += is_plain
        found = weights.new_zeros(1 + with_variances, len(series))
        for model, own in zip(self.models, weights.mT, strict=True):
            used = own.nonzero().squeeze(1)
            found[:, used] += own[used] * model.predicted(times[used.cpu()], series[used], with_variances)
        found[1:] *= self.inflation[is_beyond.long()]
        # The exponential makes a wild fill of a regression that reaches past all that its series has shown. So from
        # the greatest size on, a fill follows the tangent. Forecasts may go on growing.
        (low, high), scales = self.series.extremes[:, series], log_scales[series]
        excess = (found[0] - (greatest := high.where(scales > 0, low))) * scales
        found[0] = found[0].where((excess <= 0) | is_plain | is_beyond, greatest + excess.log1p() / scales)
        return found

    def draws(
        self, times: Tensor, series: Tensor, count: int, generator: torch.Generator, log_scales: Tensor
    ) -> Tensor:
        """Joint draws of new measurements. Their correlations are those of the weightiest model's AR(1) processes."""
        mean, variance = self.predicted(times, series, True, log_scales)
        model = self.models[int(self.weights[self.series.placement(times, series)[1].long()].sum(0).argmax())]
        return mean + variance.sqrt() * model.errors(times, series, count, generator)


def candidates(model: StateSpace, is_used: Sequence[bool] = (True,) * 4) -> list[StateSpace]:
    """The factor model and the trivial baseline, each without and with a level and a trend for every series."""
    baseline = StateSpace(model.series, common_change(model.series, model.dynamics))
    makers = lambda: model, model.with_components, lambda: baseline, baseline.with_components
    return [make() for make, used in zip(makers, is_used, strict=True) if used]


def calibration(
    errors: Tensor, variances: Tensor, series: Tensor, stretches: Tensor, sizes: Tensor, length: int
) -> tuple[Tensor, float]:
    """Weights and inflation from each candidate's `errors` and `variances` (models, cells) on held-out values.

    Each of the `series` has errors of a variance of its own. Cells with one code in `stretches` err together, and count
    as one, in proportion to their `sizes`. The weights are their posterior mean, so where the data cannot tell the
    `candidates` apart the baselines prevail, unless the series' `length` has let the others learn much.
    """
    grid = errors.new_tensor([w for w in itertools.product(range(_STEPS + 1), repeat=len(errors)) if sum(w) == _STEPS])
    (codes, places, lengths), (members, owners) = stretches.unique(True, True, True), series.unique(return_inverse=True)
    grid, shares, zeros = grid / _STEPS, sizes / lengths[places], errors.new_zeros
    counts = add_at(zeros(len(members)), owners, shares * len(codes) / shares.sum())
    products = add_at(zeros(len(members), len(errors), len(errors)), owners, errors.mT[:, :, None] * errors.mT[:, None])
    # The floor keeps a series that some weights happen to fit exactly from deciding all.
    floors = _FLOOR * add_at(zeros(len(errors), len(members)), owners, variances, 1).amin(0).clamp_min(1e-30)
    losses = counts @ (((grid @ products) * grid).sum(2) + floors[:, None]).log()
    weights = (_PRIOR * min(SHORT / length, 1) * grid[:, 2:].sum(1) - losses.nan_to_num() / 2).softmax(0) @ grid
    weights = (kept := weights * (weights >= _LEAST_WEIGHT)) / kept.sum()
    if not len(codes):
        return weights, 1.0
    ratios = (weights @ errors).square() / (weights @ variances).clamp_min(1e-30)
    # As in conformal prediction, the next stretch may be the worst of all, so few stretches ask for a higher quantile.
    level = min(_LEVEL * (1 + 1 / len(codes)), (1 + _LEVEL) / 2)
    factor = max(float(ratios.quantile(level)) / NormalDist().inv_cdf((1 + _LEVEL) / 2) ** 2, 1e-2)
    return weights, factor ** (len(codes) / (len(codes) + _TRUST))
