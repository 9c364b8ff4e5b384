"""The priors that a Tucker model learns for one mode: on its factor's rows, and on the noise of its slices."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import identity_like, pack, unpack

# Variances are relative to a mean square of one. Below this they would be lost in the rounding of a row's system.
LEAST_VARIANCE = 1e-12
# No slice is trusted more than this many times an average one, or a slice of constants would take over the fit.
_MOST_PRECISE = 100.0


class RowPrior(NamedTuple):
    """Rows follow a stationary AR(1): uᵢ − m = ρ (uᵢ₋₁ − m) + e, where e has the given `precision`.

    The `correlation` ρ is learned, and is zero where the order of the slices means nothing.
    """

    mean: Tensor
    precision: Tensor
    correlation: Tensor
    log_determinant: Tensor  # Of the covariance of all rows together.

    @classmethod
    def fitted(cls, means: Tensor, covariances: Tensor) -> "RowPrior":
        """The most likely prior for rows with these posterior `means` (n, r) and packed `covariances`."""
        (count, rank), mean = means.shape, means.mean(0)
        centred = means - mean
        floor = LEAST_VARIANCE * identity_like(means)
        whole, inner = (
            centred[rows].mT @ centred[rows] + unpack(covariances[rows].sum(0)) for rows in (slice(None), slice(1, -1))
        )
        lagged = centred[1:].mT @ centred[:-1]
        rho = 1 - 0.75 ** torch.arange(16 if count > 2 else 1, dtype=means.dtype, device=means.device).view(-1, 1, 1)
        steps = (whole - rho * (lagged + lagged.mT) + rho**2 * inner) / count + floor
        volumes = count * steps.slogdet()[1] - rank * torch.log1p(-(rho.flatten() ** 2))
        best = volumes.argmin(0, keepdim=True)
        return cls(mean, torch.linalg.inv_ex(steps[best][0])[0], rho.flatten()[best][0], volumes[best][0])

    def strengths(self, count: int) -> Tensor:
        """Given its neighbours, each row has this multiple of the `precision`: (count, 1)."""
        strengths = self.mean.new_ones(count, 1)
        strengths[1:-1] += self.correlation**2
        return strengths

    def pulls(self, means: Tensor) -> Tensor:
        """Each row's precision times its expected value, given the `means` of its neighbours."""
        padded = torch.nn.functional.pad(means - self.mean, (0, 0, 1, 1))
        return (self.strengths(len(means)) * self.mean + self.correlation * (padded[2:] + padded[:-2])) @ self.precision


def row_divergence(means: Tensor, covariances: Tensor) -> Tensor:
    """The Kullback-Leibler divergence of independent Gaussian rows from their most likely prior."""
    roots = torch.linalg.cholesky_ex(unpack(covariances))[0].diagonal(dim1=1, dim2=2)
    return RowPrior.fitted(means, covariances).log_determinant / 2 - roots.abs().clamp_min(1e-30).log().sum()


def slice_weights(squares: Tensor, fourths: Tensor, freedom: Tensor) -> Tensor:
    """Each slice's relative noise precision, from its sums of squared and fourth powers of the residuals.

    Log variances shrink towards their mean by the share of their spread that chance explains (empirical Bayes), so
    equal noise gives equal weights.
    """
    freedom = freedom.clamp_min(0.1)
    variances, average = squares / freedom, squares.sum() / freedom.sum()
    # The mean and the variance of the logarithm of a chi-squared variable over its degrees of freedom.
    # A sum that a few outliers dominate is as uncertain as one of fewer terms.
    terms = torch.where(fourths > 0, torch.minimum(freedom, 3 * squares**2 / fourths), freedom)
    bias, chance = (freedom / 2).digamma() - (freedom / 2).log(), (terms / 2).polygamma(1)
    logs, shares = (variances / average).clamp_min(1 / _MOST_PRECISE).log() - bias, 1 / (1 + chance)
    centred = logs - shares @ logs / shares.sum()
    spread = (shares @ (centred**2 - chance) / shares.sum()).clamp_min(0)
    return torch.exp(-centred * spread / (spread + chance)).where(average > 0, 1.0)


def bridged(means: Tensor, seen: Tensor, correlation: Tensor | float) -> tuple[Tensor, Tensor]:
    """The `means` of the `seen` rows, with the others filled in by the AR(1), and those others' packed covariances.

    Without correlation, they get the mean and the covariance of the rows that are seen.
    """
    known, missing = seen.nonzero().squeeze(1), (~seen).nonzero().squeeze(1)
    mean, after = means.mean(0), torch.searchsorted(known, missing)
    before, after, centred = (after - 1).clamp_min(0), after.clamp_max(len(known) - 1), means - mean
    # The correlation with the nearest known row on each side; zero if that side has none.
    a, b = (
        torch.where(steps > 0, correlation ** steps.abs().to(means), 0).unsqueeze(1)
        for steps in (missing - known[before], known[after] - missing)
    )
    rows, overlap = means.new_empty(len(seen), means.shape[1]), 1 - (a * b) ** 2
    rows[known] = means
    rows[missing] = mean + (a * (1 - b**2) * centred[before] + b * (1 - a**2) * centred[after]) / overlap
    return rows, (1 - a**2) * (1 - b**2) / overlap * pack(centred.mT @ centred / max(len(known) - 1, 1))
