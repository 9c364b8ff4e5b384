"""A Gaussian belief about each row and each column, and its update from entries.

A row's vector is (g, a) and a column's (h, b), and an entry is g·h + a + b plus noise. Without biases the
last components are absent. Given the columns, a row's precision is the sampled metric's block with the
columns' covariances added, so fitting, fold-in and uncertainty all run on that one kernel.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..linalg import pack, positive_inverse, to_double
from ..sparse import Lines, RowSystems


@dataclass(frozen=True)
class Prior:
    """What is believed of a row before its values are seen.

    Which columns it has entries in says something already: its mean is `mean` plus `slopes` applied to the
    `pattern_coordinates` of those entries.
    """

    mean: Tensor
    covariance: Tensor
    noise: Tensor
    slopes: Tensor
    whitening: Tensor
    limits: Tensor

    @classmethod
    def plain(cls, mean: Tensor, covariance: Tensor, noise: float, features: int = 1) -> "Prior":
        """A prior that is the same for every pattern."""
        unused = (mean.new_zeros(shape) for shape in ((features, len(mean)), (features, features), (2, features)))
        return cls(mean, covariance, mean.new_tensor(noise), *unused)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Prior":
        return Prior(*(value.to(device, dtype) for value in vars(self).values()))


@dataclass(frozen=True)
class Posterior:
    """All rows, or all columns: posterior `means` and packed `covariances`, if those have been found.

    An entry's noise variance is the product of its row's and its column's `noise`, over its weight.
    `signatures` are what each member adds to the pattern features of those that have an entry with it.
    """

    means: Tensor
    covariances: Tensor | None
    noise: Tensor
    signatures: Tensor
    prior: Prior

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Posterior":
        held = {name: value for name, value in vars(self).items() if value is not None}
        return dataclasses.replace(self, **{name: value.to(device, dtype) for name, value in held.items()})

    def without_covariances(self) -> "Posterior":
        return dataclasses.replace(self, covariances=None)

    def means_at(self, positions: Tensor) -> Tensor:
        return _pick(self.means, positions, self.prior.mean)

    def take(self, positions: Tensor) -> "Posterior":
        """The members at `positions`, with the prior standing in for −1."""
        prior = self.prior
        return Posterior(
            self.means_at(positions),
            None if self.covariances is None else _pick(self.covariances, positions, pack(prior.covariance)),
            _pick(self.noise, positions, prior.noise),
            _pick(self.signatures, positions, prior.noise.new_zeros(())),
            prior,
        )


def _pick(table: Tensor, positions: Tensor, default: Tensor) -> Tensor:
    unknown = (positions < 0).view(-1, *[1] * (table.ndim - 1))
    return torch.where(unknown, default, table.index_select(0, positions.clamp_min(0)))


def pattern_features(entries: Lines, signatures: Tensor) -> Tensor:
    """For each row, the log of its number of entries, and a normalized sum of its columns' signatures."""
    counts = entries.row_sums(None).unsqueeze(1) + 1
    if signatures.shape[1] == 0:
        return counts.log()
    return torch.cat([counts.log(), entries.multiply(None, signatures) * counts.rsqrt()], 1)


def pattern_coordinates(features: Tensor, whitening: Tensor, limits: Tensor) -> Tensor:
    """Whitened features, zero for a row without entries. They are held within the `limits` seen in training,
    since a regression says nothing of a row with far fewer entries than any there."""
    low, high = limits
    return (features @ whitening).clamp(low, high) - torch.zeros_like(low).clamp(low, high)


def regressors(means: Tensor, biased: bool) -> Tensor:
    """What the other side's vectors multiply: (h, 1) for (h, b)."""
    return pad(means[:, :-1], (0, 1), value=1.0) if biased else means


@dataclass(frozen=True)
class Evidence:
    """Each row's expected squared error, in units of its columns' noise, as a quadratic in its vector z:
    zᵀ `blocks` z − 2 `linear`·z + `constant`."""

    blocks: Tensor
    linear: Tensor
    constant: Tensor

    @classmethod
    def gather(cls, entries: Lines, other: Posterior, biased: bool) -> "Evidence":
        size, precisions = other.means.shape[1], other.noise.reciprocal()
        blocks, constant = entries.grams(other.means, other.covariances, precisions), entries.row_squares(precisions)
        weighted, precisions = entries.weighted(entries.values), precisions.unsqueeze(1)
        if not biased:
            return cls(blocks, entries.multiply(weighted, other.means * precisions), constant)
        # The blocks are moments of (h, b). But b belongs to the target, y − b, and the regressor in its place is 1.
        table, with_bias = (torch.cat([regressors(other.means, biased), other.means[:, -1:]], 1), blocks[:, -size:])
        sums, plain = entries.multiply(weighted, table.mul_(precisions)), entries.multiply(entries.weights, table)
        linear = sums[:, :-1] - torch.cat([with_bias[:, :-1], plain[:, -1:]], 1)
        constant += with_bias[:, -1] - 2 * sums[:, -1]
        with_bias.copy_(plain[:, :-1])
        return cls(blocks, linear, constant)

    def posterior(self, noise: Tensor, prior_means: Tensor, prior_covariance: Tensor) -> tuple[Tensor, Tensor]:
        """The means and packed covariances under a shared prior. The covariances overwrite `blocks`."""
        precision = positive_inverse(to_double(prior_covariance)).to(noise)
        systems = RowSystems(self.blocks, precision, noise.reciprocal())
        return systems.solve(torch.addcdiv(prior_means @ precision, self.linear, noise.unsqueeze(1))), systems.inverses
