"""Positive values whose logarithms have low rank and Gaussian noise, as prices and concentrations often do."""

from dataclasses import dataclass

from torch import Tensor

from ._gaussian import Gaussian, Prediction


@dataclass(frozen=True)
class LogNormal(Gaussian):
    name, takes = "lognormal", "positive values"
    is_linear = False

    def link(self, values: Tensor) -> Tensor:
        return values.log()

    def moments(self, prediction: Prediction) -> tuple[Tensor, Tensor]:
        variance = prediction.variance + prediction.noise
        mean = (prediction.mean + variance / 2).exp()
        return mean, mean * variance.expm1().sqrt()

    def quantile(self, prediction: Prediction, level: float) -> Tensor:
        return super().quantile(prediction, level).exp()

    def measured(self, fit: Tensor, noise: Tensor, normal: Tensor) -> Tensor:
        return super().measured(fit, noise, normal).exp()

    def log_probability(self, prediction: Prediction, latent: Tensor, is_whole: bool) -> Tensor:
        if not is_whole:
            return self._log_density(prediction, latent) - latent
        return self._log_between(prediction, (latent.exp() - 0.5).log(), (latent.exp() + 0.5).log())
