"""Least-squares completion on the Tucker manifold, with penalties on the spectra of the core's unfoldings."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..geometry import Tucker
from ..linalg import dot, left_singular, mode_sum, numbers, squared_norm, to_double, unfold
from ..optim import Objective
from ..sparse import TensorSamples, sum_of_squares


class TuckerLeastSquares(Objective):
    """The sum S of squared residuals."""

    geometry: Tucker
    _checks_gradient = True

    def __init__(self, samples: TensorSamples, space: Tucker) -> None:
        self.samples, self.geometry = samples, space
        self._at: Tensor | None = None

    def _loss(self, misfit: Tensor, core: Tensor) -> tuple[Tensor, Tensor | float, list[Tensor]]:
        """The loss, its derivative in S, and relative to that its derivative in each unfolding's Gram matrix."""
        return misfit, 1.0, []

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        factors = self.geometry.factors(x)
        residual, pulls = self.samples.pull_back(factors)
        loss, rate, self._slopes = self._loss(misfit := squared_norm(residual), factors[0])
        if self._slopes:
            pulls[0] += mode_sum(factors[0], self._slopes)
        self._at, self._gradient = x, 2 * rate * self.geometry.pack(*pulls)
        value, self._misfit, self._rate, total = numbers(loss, misfit, rate, self._gradient.sum())
        return value if math.isfinite(total) else math.nan, self._gradient

    def misfit(self, x: Tensor) -> float:
        """S, without another pass over the data if `x` was the last point evaluated."""
        if x is not self._at:
            self.evaluate(x)
        return self._misfit

    def exact_step(self, x: Tensor, direction: Tensor) -> float | None:
        """The minimum along the tangent line, with any penalty replaced by a quadratic above it."""
        self.misfit(x)
        factors, velocities = self.geometry.factors(x), self.geometry.factors(direction)
        bending = squared_norm(self.samples.velocity(factors, velocities))
        if self._slopes:
            core, (u_core, *u_frames) = factors[0], velocities
            bending += dot(u_core, mode_sum(u_core, self._slopes))
            bending += dot(mode_sum(core, [u.mT @ u for u in u_frames]), mode_sum(core, self._slopes))
        slope, curvature = numbers(dot(self._gradient, direction), bending)
        return -slope / (2 * self._rate * curvature) if curvature > 0 else None


def _spectral_sum(
    core: Tensor, function: Callable[[int, Tensor], tuple[Tensor, Tensor]]
) -> tuple[Tensor, list[Tensor]]:
    """Σ φ(s²) over the singular values of all unfoldings, and φ′ of each unfolding's Gram matrix.

    `function` gives φ and φ′ for a mode.
    """
    terms, slopes, wide = [], [], to_double(core)
    for mode in range(core.ndim):
        Q, s = left_singular(unfold(wide, mode))
        values, slope = function(mode, s**2)
        terms.append(values)
        slopes.append((Q * slope @ Q.mT).to(core.dtype))
    return torch.cat(terms).sum(), slopes


class TraceNormPenalty(TuckerLeastSquares):
    """S + 2 `weight` times the mean trace norm of the unfoldings, which on a matrix is `complete`'s penalty."""

    def __init__(self, samples: TensorSamples, space: Tucker, weight: float) -> None:
        super().__init__(samples, space)
        self.share = weight / len(space.sizes)
        # The kink at zero is rounded off over a hundredth of the shrinkage, or of the tensor if that is less.
        size = math.sqrt(sum_of_squares(samples.values) / samples.fraction) or math.inf
        self.corner = 0.01 * min(weight / samples.fraction, size)

    def _penalty(self, mode: int, squares: Tensor) -> tuple[Tensor, Tensor]:
        root = (squares + self.corner**2).sqrt()
        return 2 * self.share * squares / (root + self.corner), self.share / root

    def _loss(self, misfit: Tensor, core: Tensor) -> tuple[Tensor, Tensor | float, list[Tensor]]:
        penalty, slopes = _spectral_sum(core, self._penalty)
        return misfit + penalty, 1.0, slopes


class LearnedPenalty(TuckerLeastSquares):
    """S exp(P / k), for k residual degrees of freedom. P sums n log(1 + s² / τ) over the singular values s of
    each unfolding, of n rows.

    Its gradient is that of S + σ² P with σ² = S / k: Gaussian priors on the factors' rows, with their variances
    and the noise variance at their most probable values. So the penalty fades as the residual does. τ is the
    squared singular value that noise alone would give, if it were all of the starting `misfit`.
    """

    def __init__(self, samples: TensorSamples, space: Tucker, misfit: float) -> None:
        super().__init__(samples, space)
        self.freedom = max(len(samples) - space.dim, space.shape[0])
        self.noise = misfit / self.freedom

    def _penalty(self, mode: int, squares: Tensor) -> tuple[Tensor, Tensor]:
        size = self.geometry.sizes[mode]
        threshold = self.noise * size / self.samples.fraction
        return size * (squares / threshold).log1p(), size / (squares + threshold)

    def _loss(self, misfit: Tensor, core: Tensor) -> tuple[Tensor, Tensor | float, list[Tensor]]:
        penalty, slopes = _spectral_sum(core, self._penalty)
        rate = (penalty / self.freedom).clamp_max(700).exp()  # A wild trial step must not overflow.
        return misfit * rate, rate, [slope * (misfit / self.freedom) for slope in slopes]
