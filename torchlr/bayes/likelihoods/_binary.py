"""Ones and zeros, with the fit as their log-odds. The bound is that of Jaakkola and Jordan 2000."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...sparse import Entries
from ._gaussian import Gaussian, Moments, Prediction, Working


@dataclass(frozen=True)
class Binary(Gaussian):
    """A value is the share of ones among as many trials as its weight."""

    name, takes = "binary", "values that are 0 or 1, or shares between"
    has_noise = is_linear = False
    is_iterative = True

    def link(self, values: Tensor) -> Tensor:
        return values.where((values >= 0) & (values <= 1), torch.nan)

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        """The log of the logistic function lies above the parabola that touches it at ±ξ."""
        touch = (
            torch.ones_like(entries.values) if moments is None else (moments.mean.square() + moments.variance).sqrt()
        )
        touch = touch.clamp_min(torch.finfo(touch.dtype).eps)
        curvature, slope = (touch / 2).tanh() / (2 * touch), entries.values - 0.5
        targets, weights = slope / curvature, entries.weighted(curvature)
        constant = (
            torch.nn.functional.logsigmoid(touch) - touch / 2 + (curvature * touch.square() + slope * targets) / 2
        )
        return Working(
            Entries(entries.pattern, targets, weights, entries.shared),
            None,
            entries.sum_on_device(entries.weighted(constant)),
        )

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> Gaussian:
        return self

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        # MacKay's approximation to the mean of the logistic function over a Gaussian.
        chance = (prediction.mean * (1 + math.pi / 8 * prediction.variance).rsqrt()).sigmoid()
        return chance, (chance * (1 - chance)).sqrt()

    def quantile(self, prediction: Prediction, level: float) -> Tensor:
        return (self.moments(prediction)[0] > 1 - level).to(prediction.mean)

    def measured(self, fit: Tensor, noise: Tensor, normal: Tensor) -> Tensor:
        return (torch.special.ndtr(normal) < fit.sigmoid()).to(fit)

    def log_probability(self, prediction: Prediction, latent: Tensor, is_whole: bool) -> Tensor:
        chance = self.moments(prediction)[0]
        return torch.xlogy(latent, chance) + torch.xlogy(1 - latent, 1 - chance)
