"""A Gaussian posterior for each row and each column, and its update from entries.

A row's vector is (g, a) and a column's (h, b), and an entry is g·h + a + b plus noise. Without biases the
last components are absent. Given the columns, a row's precision is the sampled metric's block with the
columns' covariances added, so fitting, fold-in and uncertainty all run on that one kernel.
"""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._memory import chunks
from ..linalg import pack, positive_inverse, to_double, triangle, unpack
from ..objectives import Estimate
from ..sparse import Entries, RowSystems, RowView


@dataclass(frozen=True)
class Prior:
    """What is expected of a row before its values are seen.

    Which columns it has entries in says something already: its mean is `mean` plus `slopes` applied to the
    `pattern_coordinates` of those entries. A row with no entries has the mean `average` and the covariance `spread`.
    """

    mean: Tensor
    covariance: Tensor
    noise: Tensor
    slopes: Tensor
    whitening: Tensor
    limits: Tensor
    average: Tensor
    spread: Tensor

    @classmethod
    def plain(cls, mean: Tensor, covariance: Tensor, noise: float, features: int = 1) -> "Prior":
        """A prior that is the same for every pattern."""
        slopes, whitening, limits = map(mean.new_zeros, ((features, len(mean)), (features, features), (2, features)))
        return cls(mean, covariance, mean.new_tensor(noise), slopes, whitening, limits, mean, covariance)

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Prior":
        return Prior(*(value.to(device, dtype) for value in vars(self).values()))


@dataclass(frozen=True)
class FactorPosterior:
    """All rows, or all columns: posterior `means` and packed `covariances`, if those have been found.

    An entry's noise variance is the product of its row's and its column's `noise`, over its weight.
    `embedding`, the spectral embedding of the mask, is what each member adds to the pattern features of those that
    have an entry with it. `offsets` are what its side features add to its prior mean, if there are any.
    """

    means: Tensor
    covariances: Tensor | None
    noise: Tensor
    embedding: Tensor
    prior: Prior
    offsets: Tensor | None = None

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "FactorPosterior":
        held = {name: value for name, value in vars(self).items() if value is not None}
        return dataclasses.replace(self, **{name: value.to(device, dtype) for name, value in held.items()})

    def without_covariances(self) -> "FactorPosterior":
        return dataclasses.replace(self, covariances=None)

    def means_at(self, positions: Tensor) -> Tensor:
        return _pick(self.means, positions, self.prior.average)

    def take(self, positions: Tensor) -> "FactorPosterior":
        """The members at `positions`, with the prior standing in for −1."""
        prior = self.prior
        return FactorPosterior(
            self.means_at(positions),
            None if self.covariances is None else _pick(self.covariances, positions, pack(prior.spread)),
            _pick(self.noise, positions, prior.noise),
            _pick(self.embedding, positions, prior.noise.new_zeros(())),
            prior,
            None if self.offsets is None else _pick(self.offsets, positions, prior.noise.new_zeros(())),
        )

    def transformed(self, M: Tensor, origin: Tensor | float = 0.0) -> "FactorPosterior":
        """The posterior of (z − origin) M, from that of z."""
        prior, covariances = self.prior, None
        if self.covariances is not None:
            covariances = M.new_empty(len(self.means), triangle(M.shape[1]))
            for piece in chunks(len(self.means), max(M.shape) ** 2, M):
                covariances[piece] = pack((unpack(self.covariances[piece]) @ M).mT @ M)
        mean, spread = (prior.mean - origin) @ M, M.mT @ prior.covariance @ M
        prior = Prior(mean, spread, prior.noise, prior.slopes @ M, prior.whitening, prior.limits, mean, spread)
        offsets = None if self.offsets is None else self.offsets @ M
        return FactorPosterior((self.means - origin) @ M, covariances, self.noise, self.embedding, prior, offsets)


def _pick(table: Tensor, positions: Tensor, default: Tensor) -> Tensor:
    unknown = (positions < 0).view(-1, *[1] * (table.ndim - 1))
    return torch.where(unknown, default, table.index_select(0, positions.clamp_min(0)))


def pattern_features(entries: RowView, embedding: Tensor) -> Tensor:
    """For each row, the log of its number of entries, and a normalized sum of its columns' embedding."""
    counts = entries.row_sums(None).unsqueeze(1) + 1
    if embedding.shape[1] == 0:
        return counts.log()
    return torch.cat([counts.log(), entries.multiply(None, embedding) * counts.rsqrt()], 1)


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
    def gather(cls, entries: RowView, other: FactorPosterior, biased: bool) -> "Evidence":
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

    def systems(self, noise: Tensor, precision: Tensor, log_dets: Tensor | None = None) -> RowSystems:
        """The posterior precisions under a prior's `precision`. Their inverses, the covariances, overwrite `blocks`."""
        return RowSystems(self.blocks, precision, noise.reciprocal(), log_dets)

    def solve(
        self, noise: Tensor, expected: Tensor, precision: Tensor, log_dets: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior means and covariances, under a prior that has `expected` these means."""
        systems = self.systems(noise, precision, log_dets)
        return systems.solve(torch.addcdiv(expected @ precision, self.linear, noise.unsqueeze(1))), systems.inverses


def precision_of(prior: Prior) -> Tensor:
    return positive_inverse(to_double(prior.covariance)).to(prior.covariance)


def fit_moments(entries: Entries, rows: FactorPosterior, cols: FactorPosterior, biased: bool) -> tuple[Tensor, Tensor]:
    """The posterior mean and variance of the fit at each entry. Covariances that were not kept count as zero."""
    mean = entries.sample(*Estimate.from_sides(rows.means, cols.means, biased).pair())
    variance, size = torch.zeros_like(mean), rows.means.shape[1]
    first, second = torch.tril_indices(size, size, device=mean.device)
    twice, in_factors = 1 + (first != second), first < size - biased
    g, h = regressors(rows.means, biased), regressors(cols.means, biased)
    # tr(A (h hᵀ + B)) + gᵀ B g, where the constant regressor of a bias has no covariance.
    for strip in chunks(len(first), max(entries.shape), mean):
        i, j = first[strip], second[strip]
        if rows.covariances is not None:
            squares = h[:, i] * h[:, j] + (
                0 if cols.covariances is None else cols.covariances[:, strip] * in_factors[strip]
            )
            variance += entries.sample(rows.covariances[:, strip], squares * twice[strip])
        if cols.covariances is not None:
            variance += entries.sample(g[:, i] * g[:, j] * twice[strip], cols.covariances[:, strip])
    return mean, variance.clamp_min_(0)
