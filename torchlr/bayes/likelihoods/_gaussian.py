"""Gaussian noise, and the interface of every likelihood. Everything but `Prediction` is in standardized units."""

import dataclasses
import math
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from ...linalg import fetch
from ...sparse import Entries
from .._constants import CHECKED_ENTRIES


class Moments(NamedTuple):
    """At each entry: the posterior `mean` and `variance` of the fit, the `precision` of the noise at unit weight, and
    the posterior mean of that precision's logarithm."""

    mean: Tensor
    variance: Tensor
    precision: Tensor
    log_precision: Tensor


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

    def precisions(self, weights: Tensor | None) -> Tensor | None:
        if weights is None:
            return None
        divisors = weights.mul(self.shared).add_((1 - self.shared) * self.unit)
        return torch.div(weights, divisors, out=divisors)

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        """The problem for the next sweep. Without `moments` there has been none yet."""
        precisions = self.precisions(entries.weights)
        constant = -entries.count * math.log(2 * math.pi) / 2
        if precisions is None:
            return Working(entries, None, constant)
        return Working(
            entries.with_weights(precisions), None, constant + entries.sum_on_device(precisions, torch.log) / 2
        )

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> "Gaussian":
        """The likelihood whose own parameters raise the bound."""
        fetch(bounds := self._bounds(entries, moments, counts))
        return dataclasses.replace(self, shared=max(bounds, key=bounds.__getitem__))

    def _bounds(self, entries: Entries, moments: Moments, counts: Tensor | None) -> dict[float, Any]:
        """The part of the bound that depends on `shared`, at its present value and at some others."""
        if entries.weights is None:
            return {self.shared: 0.0}
        weights, counts = entries.weights, torch.ones_like(entries.values) if counts is None else counts
        errors = counts * moments.precision * ((entries.values - moments.mean).square() + moments.variance)

        def bound(shared: float) -> Tensor:
            precisions = dataclasses.replace(self, shared=shared).precisions(weights)
            assert precisions is not None
            return entries.sum_on_device(counts * precisions.log() - precisions * errors)

        # A step to either side, on a scale that reaches from very near 0 to very near 1.
        odds = max(self.shared, 1e-6) / max(1 - self.shared, 1e-6)
        shares = self.shared, *(odds * factor / (1 + odds * factor) for factor in (0.1, 0.5, 2.0, 10.0))
        return {share: bound(share) for share in shares}

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of a new measurement."""
        return prediction.mean, prediction.deviation

    def quantile(self, prediction: Prediction, level: float) -> Tensor:
        return prediction.mean + NormalDist().inv_cdf(level) * prediction.deviation

    def measured(self, fit: Tensor, noise: Tensor, normal: Tensor) -> Tensor:
        """The measurement of a value `fit`, given a standard `normal` draw."""
        return fit + noise.sqrt() * normal

    def log_probability(self, prediction: Prediction, latent: Tensor, is_whole: bool) -> Tensor:
        """Of values from 0 up, given on the `latent` scale: their density, or the probability of rounding to them."""
        if not is_whole:
            return self._log_density(prediction, latent)
        return self._log_between(prediction, (latent - 0.5).where(latent > 0.5, -torch.inf), latent + 0.5)

    def _log_density(self, prediction: Prediction, latent: Tensor) -> Tensor:
        mean, deviation = prediction.mean, prediction.deviation
        density = (-(((latent - mean) / deviation).square()) / 2).exp() / math.sqrt(2 * math.pi)
        return self._with_outliers(density, (latent - mean) / deviation, 1.0) - deviation.log()

    def _log_between(self, prediction: Prediction, low: Tensor, high: Tensor) -> Tensor:
        low, high = ((end - prediction.mean) / prediction.deviation for end in (low, high))
        # The lower tail keeps its digits.
        mass = torch.special.ndtr(high.minimum(-low)) - torch.special.ndtr(low.minimum(-high))
        return self._with_outliers(mass, high, (high - low).clamp_max(1))

    def _with_outliers(self, probability: Tensor, distance: Tensor, width: Tensor | float) -> Tensor:
        """Outliers have a Cauchy distribution. A few are allowed for always, so that no one value decides a score."""
        share = max(self.outlying, 1 / CHECKED_ENTRIES)
        return ((1 - share) * probability + share * width / (math.pi * (1 + distance.square()))).log()
