"""Counts, with the fit as the logarithm of their rate. They may vary more than Poisson counts do."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ...linalg import fetch, to_double
from ...sparse import Entries
from .._constants import CHECKED_ENTRIES
from ._gaussian import Gaussian, Moments, Prediction, Working

# Less overdispersion than this adds 1% to the variance of a count of 10,000. The greatest keeps the shape above zero.
_LEAST, _MOST = 1e-6, 1e3


@dataclass(frozen=True)
class Poisson(Gaussian):
    """A count with the rate μ is negative binomial, with the variance μ + `dispersion` μ².

    A value is the mean of as many counts as its weight.
    """

    dispersion: float = 1.0

    name, takes = "poisson", "values from 0 up"
    has_noise = is_linear = False
    is_iterative, is_bound = True, False

    def link(self, values: Tensor) -> Tensor:
        return values.where(values >= 0, torch.nan)

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        """A step of Fisher scoring on the expected log likelihood."""
        counts = entries.values
        if moments is None:
            rates = counts + 0.5
            weights = entries.weighted(rates / (1 + self.dispersion * rates))
            return Working(Entries(entries.pattern, rates.log(), weights, entries.shared), None, 0.0)
        rates = _rates(moments.mean, moments.variance)
        # The tangent would throw a count far above its rate beyond its own logarithm. The secant goes just that far.
        # With overdispersion the observed curvature can be greater still, and a step that ignored it would overshoot.
        excess, damping = counts / rates - 1, 1 + self.dispersion * rates
        secants = (excess / excess.log1p()).nan_to_num(1.0).clamp_min(1)
        slopes = secants.maximum((1 + self.dispersion * counts) / damping)
        steps, weights = excess / slopes, entries.weighted(slopes * rates / damping)
        terms = entries.weighted(_expected(counts, moments.mean, moments.variance, self.dispersion))
        constant = entries.sum_on_device(terms + weights * (steps.square() + moments.variance) / 2)
        return Working(Entries(entries.pattern, moments.mean + steps, weights, entries.shared), None, constant)

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> Gaussian:
        places = entries.spaced(4 * CHECKED_ENTRIES)[0]
        values, mean, variance = entries.values[places], moments.mean[places], moments.variance[places]
        weights = 1.0 if entries.weights is None else entries.weights[places]
        tried = (min(max(self.dispersion * factor, _LEAST), _MOST) for factor in (1.0, 0.25, 0.8, 1.25, 4.0))
        fetch(bounds := {one: entries.sum_on_device(weights * _expected(values, mean, variance, one)) for one in tried})
        return dataclasses.replace(self, dispersion=max(bounds, key=lambda one: float(bounds[one])))

    def _matched(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """The rate and dispersion of the negative binomial that has the predictive mean and variance."""
        dispersion = (1 + self.dispersion) * prediction.variance.clamp_max(20).expm1() + self.dispersion
        return _rates(prediction.mean, prediction.variance), dispersion

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        rates, dispersion = self._matched(prediction)
        return rates, rates * (1 / rates + dispersion).sqrt()

    def quantile(self, prediction: Prediction, level: float) -> Tensor:
        return _quantiles(*self._matched(prediction), level)

    def measured(self, fit: Tensor, noise: Tensor, normal: Tensor) -> Tensor:
        rates, dispersion = self._matched(Prediction(fit, torch.zeros_like(fit), noise))
        return _quantiles(rates, dispersion, torch.special.ndtr(normal.cpu().double()).numpy())

    def log_probability(self, prediction: Prediction, latent: Tensor, is_whole: bool) -> Tensor:
        return _log_probability(latent, *self._matched(prediction))


def _rates(mean: Tensor, variance: Tensor) -> Tensor:
    """The mean of exp(fit), within a range whose squares float32 can hold.

    A greater rate means a smaller variance in the next sweep. Beyond a variance of 2, that feedback never settles.
    """
    return (mean + variance.clamp_max(2) / 2).clamp(-40, 40).exp()


def _log_probability(counts: Tensor, rates: Tensor, dispersion: Tensor) -> Tensor:
    # The terms are far larger than their sum.
    y, rates, shape = to_double(counts), to_double(rates), 1 / to_double(dispersion)
    constant = (y + shape).lgamma() - shape.lgamma() - (y + 1).lgamma()
    return (constant - shape * (rates / shape).log1p() - y * (shape / rates).log1p()).to(counts)


def _expected(counts: Tensor, mean: Tensor, variance: Tensor, dispersion: float) -> Tensor:
    """The log likelihood's posterior mean, by Gauss–Hermite quadrature at two points."""
    fits = torch.stack([mean - variance.sqrt(), mean + variance.sqrt()])
    return _log_probability(counts, _rates(fits, fits.new_zeros(())), counts.new_tensor(dispersion)).mean(0)


def _quantiles(rates: Tensor, dispersion: Tensor, levels: object) -> Tensor:
    from scipy.stats import nbinom

    means, shapes = rates.cpu().double().numpy(), 1 / dispersion.cpu().double().numpy()
    return torch.as_tensor(nbinom.ppf(levels, shapes, shapes / (shapes + means)), device="cpu").to(rates)
