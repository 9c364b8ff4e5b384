"""Likelihoods turn values and the present fit into the working targets and weights of a Gaussian problem.

`Gaussian` has the interface, and the others extend it. Everything but `Prediction` is in standardized units.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from ..data import plausibility
from ..linalg import fetch, to_double
from ..sparse import Entries
from ._constants import CHECKED_ENTRIES, FAR
from ._posterior import Moments

# Less overdispersion than this adds 1% to the variance of a count of 10,000. The greatest keeps the shape above zero.
_LEAST_DISPERSION, _MOST_DISPERSION = 1e-6, 1e3


class Working(NamedTuple):
    """The Gaussian problem that stands for the data in a sweep. `counts` says how much of each entry is in it (all, if
    None), and `constant` is what the bound holds beside that problem's own terms."""

    entries: Entries
    counts: Tensor | None
    constant: Tensor | float


class Prediction(NamedTuple):
    """The fit's `mean` and `variance` at some cells, and the variance of the `noise` there, in the user's units."""

    mean: Tensor
    variance: Tensor
    noise: Tensor

    @property
    def deviation(self) -> Tensor:
        return (self.variance + self.noise).sqrt()


@dataclass(frozen=True)
class Gaussian:
    """A cell of weight w has the noise variance of a typical one times `shared` + (1 − `shared`) `unit` / w.

    The shared part is the cell's misfit to any low-rank matrix, which measuring it again does not average away.
    `scatter` is the variance by which one more measurement would differ from its cell's mean. `outlying` is the share
    of entries that have nothing to do with the fit.
    """

    unit: float = 1.0
    shared: float = 0.0
    scatter: float = 0.0
    outlying: float = 0.0

    name: ClassVar[str] = "gaussian"
    takes: ClassVar[str] = "any values"
    has_noise: ClassVar[bool] = True
    # Whether the working problem changes with the fit, and whether a prediction is the product of the factors.
    is_iterative: ClassVar[bool] = False
    is_linear: ClassVar[bool] = True
    # Whether the working problem bounds the likelihood from below, so that a sweep may overshoot it and still gain.
    is_bound: ClassVar[bool] = True

    def link(self, values: Tensor) -> Tensor:
        """The values on the scale that is fitted. One that is impossible here has no finite number there."""
        return values

    def latent(self, entries: Entries) -> Entries:
        """The same for entries, which must all be possible."""
        if self.is_linear:
            return entries
        if odd := int(entries.sum(~(latent := self.link(entries.values)).isfinite())):
            raise ValueError(f"likelihood={self.name!r} needs {self.takes}, but {odd} of {entries.count} are not")
        return entries.with_values(latent)

    def measured(self, latent: Tensor) -> Tensor:
        """The inverse of `link`."""
        return latent

    def precisions(self, weights: Tensor | None) -> Tensor | None:
        if weights is None:
            return None
        divisors = weights.mul(self.shared).add_((1 - self.shared) * self.unit)
        return torch.div(weights, divisors, out=divisors)

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        """The problem for the next sweep. Without `moments` there has been none yet."""
        constant: Any = -entries.count * math.log(2 * math.pi) / 2
        if (precisions := self.precisions(entries.weights)) is not None:
            entries = entries.with_weights(precisions)
            constant += entries.sum_on_device(precisions, torch.log) / 2
        return Working(entries, None, constant)

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> "Gaussian":
        """The likelihood whose own parameters raise the bound."""
        fetch(bounds := self._bounds(entries, moments, counts))
        return replace(self, shared=max(bounds, key=bounds.__getitem__))

    def _bounds(self, entries: Entries, moments: Moments, counts: Tensor | None) -> dict[float, Any]:
        """The part of the bound that depends on `shared`, at its present value and at some others."""
        if entries.weights is None:
            return {self.shared: 0.0}
        weights, counts = entries.weights, torch.ones_like(entries.values) if counts is None else counts
        errors = counts * moments.precision * ((entries.values - moments.mean).square() + moments.variance)

        def bound(shared: float) -> Tensor:
            precisions = replace(self, shared=shared).precisions(weights)
            assert precisions is not None
            return entries.sum_on_device(counts * precisions.log() - precisions * errors)

        # A step to either side, on a scale that reaches from very near 0 to very near 1.
        odds = max(self.shared, 1e-6) / max(1 - self.shared, 1e-6)
        shares = self.shared, *(odds * factor / (1 + odds * factor) for factor in (0.1, 0.5, 2.0, 10.0))
        return {share: bound(share) for share in shares}

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of a new measurement."""
        return prediction.mean, prediction.deviation

    def quantile(self, prediction: Prediction, score: Tensor | float) -> Tensor:
        """The measurement that lies in its distribution where `score` lies in the standard normal one."""
        return self.measured(prediction.mean + score * prediction.deviation)

    def log_probability(self, prediction: Prediction, values: Tensor, is_whole: bool) -> Tensor:
        """Of values from 0 up: their density, or the probability of rounding to them."""
        mean, deviation, half = prediction.mean, prediction.deviation, 0.5 * is_whole
        high = (self.link(values + half) - mean) / deviation
        if is_whole:
            low = ((self.link(values - half) - mean) / deviation).where(values > half, -torch.inf)
            # The lower tail keeps its digits.
            inlier = torch.special.ndtr(high.minimum(-low)) - torch.special.ndtr(low.minimum(-high))
            width = (high - low).clamp_max(1)
        else:
            width = 1 / deviation
            inlier = width * (-high.square() / 2).exp() / math.sqrt(2 * math.pi)
        # Outliers have a Cauchy distribution. A few are allowed for always, so that no one value decides a score.
        share = max(self.outlying, 1 / CHECKED_ENTRIES)
        return ((1 - share) * inlier + share * width / (math.pi * (1 + high.square()))).log()


class Robust(Gaussian):
    """With a learned probability, an entry is an outlier that says nothing of the fit. It then has a Cauchy
    distribution at its column's scale, so none is too large to be explained.

    An entry's count in the working problem is the posterior probability that it is no outlier.
    """

    name, is_iterative = "robust", True

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        values, precisions, share = entries.values, self.precisions(entries.weights), self.outlying
        weights = torch.ones_like(values) if precisions is None else precisions
        if moments is None or not share:  # No sweep has been made yet.
            counts, moments = plausibility(entries, FAR, for_start=True), None
            share = _share(entries, entries.sum(1 - counts))
        # The log densities, but for the terms that depend on the fit.
        as_inlier = (weights / (2 * math.pi)).log() / 2 + math.log1p(-share)
        as_outlier = math.log(share / math.pi) - 2 * torch.hypot(values, values.new_ones(())).log()
        if moments is not None:
            errors = weights * moments.precision * ((values - moments.mean).square() + moments.variance)
            counts = (as_inlier + (moments.precision.log() + moments.log_gap - errors) / 2 - as_outlier).sigmoid()
        entropy = torch.special.entr(counts) + torch.special.entr(1 - counts)
        constant = entries.sum_on_device(as_outlier.lerp(as_inlier, counts) + entropy)
        # An outlier's value must not reach the sums at all: its square may overflow.
        kept = Entries(entries.pattern, values.where(counts > 0, 0.0), weights * counts, entries.shared)
        return Working(kept, counts, constant)

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> Gaussian:
        assert counts is not None
        inliers = entries.with_values(entries.values.where(counts > 0, 0.0))
        bounds = self._bounds(inliers, moments, counts)
        fetch(bounds, found := {"outliers": entries.sum_on_device(1 - counts)})
        outlying = _share(entries, float(found["outliers"]))
        return replace(self, shared=max(bounds, key=bounds.__getitem__), outlying=outlying)


def _share(entries: Entries, outliers: float) -> float:
    # A share of exactly 0 could never grow again, and outliers are a minority by definition.
    return min(max(outliers, 0.5) / entries.count, 0.5)


class LogNormal(Gaussian):
    """Positive values whose logarithms have low rank and Gaussian noise, as prices and concentrations often do."""

    name, takes, is_linear = "lognormal", "positive values", False

    def link(self, values: Tensor) -> Tensor:
        return values.log()

    def measured(self, latent: Tensor) -> Tensor:
        return latent.exp()

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        variance = prediction.variance + prediction.noise
        mean = (prediction.mean + variance / 2).exp()
        return mean, mean * variance.expm1().sqrt()

    def log_probability(self, prediction: Prediction, values: Tensor, is_whole: bool) -> Tensor:
        return super().log_probability(prediction, values, is_whole) - (0 if is_whole else values.log())


class Binary(Gaussian):
    """A value is the share of ones among as many trials as its weight, and the fit is their log-odds."""

    name, takes = "binary", "values that are 0 or 1, or shares between"
    has_noise = is_linear = False
    is_iterative = True

    def link(self, values: Tensor) -> Tensor:
        return values.where((values >= 0) & (values <= 1), torch.nan)

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        """The log-logistic lies above the parabola that touches it at ±ξ (Jaakkola and Jordan 2000)."""
        squares = torch.ones_like(entries.values) if moments is None else moments.mean.square() + moments.variance
        touch = squares.sqrt().clamp_min(torch.finfo(squares.dtype).eps)
        curvature, slope = (touch / 2).tanh() / (2 * touch), entries.values - 0.5
        working = Entries(entries.pattern, slope / curvature, entries.weighted(curvature), entries.shared)
        terms = logsigmoid(touch) - touch / 2 + (curvature * touch.square() + slope * working.values) / 2
        return Working(working, None, entries.sum_on_device(entries.weighted(terms)))

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> Gaussian:
        return self

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        # MacKay's approximation to the mean of the logistic function over a Gaussian.
        chance = (prediction.mean * (1 + math.pi / 8 * prediction.variance).rsqrt()).sigmoid()
        return chance, (chance * (1 - chance)).sqrt()

    def quantile(self, prediction: Prediction, score: Tensor | float) -> Tensor:
        chance = self.moments(prediction)[0]
        return (torch.special.ndtri(chance) > -score).to(chance)

    def log_probability(self, prediction: Prediction, values: Tensor, is_whole: bool) -> Tensor:
        chance = self.moments(prediction)[0]
        return torch.xlogy(values, chance) + torch.xlogy(1 - values, 1 - chance)


@dataclass(frozen=True)
class Poisson(Gaussian):
    """Counts, with the fit as the logarithm of their rate μ. They are negative binomial, with the variance
    μ + `dispersion` μ². A value is the mean of as many counts as its weight.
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
        tried = (self.dispersion * factor for factor in (1.0, 0.25, 0.8, 1.25, 4.0))
        allowed = (min(max(one, _LEAST_DISPERSION), _MOST_DISPERSION) for one in tried)
        bounds = {one: entries.sum_on_device(weights * _expected(values, mean, variance, one)) for one in allowed}
        fetch(bounds)
        return replace(self, dispersion=max(bounds, key=lambda one: float(bounds[one])))

    def _matched(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """The rate and dispersion of the negative binomial that has the predictive mean and variance."""
        dispersion = (1 + self.dispersion) * prediction.variance.clamp_max(20).expm1() + self.dispersion
        return _rates(prediction.mean, prediction.variance), dispersion

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        rates, dispersion = self._matched(prediction)
        return rates, rates * (1 / rates + dispersion).sqrt()

    def quantile(self, prediction: Prediction, score: Tensor | float) -> Tensor:
        from scipy.stats import nbinom, norm

        parts = *self._matched(prediction), torch.as_tensor(score, dtype=prediction.mean.dtype, device="cpu")
        rates, dispersion, scores = (part.cpu().double().numpy() for part in parts)
        counts = nbinom.ppf(norm.cdf(scores), 1 / dispersion, 1 / (1 + dispersion * rates))
        return torch.as_tensor(counts, device="cpu").to(prediction.mean)

    def log_probability(self, prediction: Prediction, values: Tensor, is_whole: bool) -> Tensor:
        return _log_probability(values, *self._matched(prediction))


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


LIKELIHOODS: dict[str, type[Gaussian]] = {kind.name: kind for kind in (Gaussian, Robust, Binary, LogNormal, Poisson)}
