"""A Gaussian posterior for each row and each column, and its update from entries.

A row's vector is (g, a) and a column's (h, b), and an entry is g·h + a + b plus noise. Without biases the
last components are absent. Given the columns, a row's precision is the sampled metric's block with the
columns' covariances added, so fitting, fold-in and uncertainty all run on that one kernel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._memory import chunks
from ..linalg import pack, to_double, triangle, unpack
from ..objectives import Estimate
from ..sparse import Entries, RowSystems, RowView

_Parts = TypeVar("_Parts", bound=Any)


class Movable:
    """A dataclass that goes to another device or dtype with all its parts. Masks stay masks."""

    def to(self: _Parts, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> _Parts:
        parts = {name: part for name, part in vars(self).items() if hasattr(part, "to")}
        for name, part in parts.items():
            parts[name] = part.to(device, None if isinstance(part, Tensor) and part.dtype == torch.bool else dtype)
        return replace(self, **parts)


@dataclass(frozen=True)
class Prior(Movable):
    """What is expected of a row before its values are seen.

    Which columns it has entries in says something already: its mean is `mean` plus `slopes` applied to the
    pattern features of those entries, after their `whitening` and within their `limits`. A row with no entries has
    the mean `average` and the covariance `spread`.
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

    def precision(self) -> Tensor:
        """Where rounding has left the covariance singular, it is great, as that of a dead component must be."""
        wide, rounding = to_double(self.covariance), 10 * len(self.mean) * torch.finfo(self.mean.dtype).eps
        return unpack(RowSystems(pack(wide)[None], (rounding * wide.diagonal()).diag()).inverses[0]).to(self.covariance)


@dataclass(frozen=True)
class FactorPosterior(Movable):
    """All rows, or all columns: posterior `means` and packed `covariances`, if those have been found.

    An entry's noise variance is the product of its row's and its column's `noise`, over its weight.
    `embedding`, the spectral embedding of the mask, is what each member adds to the pattern features of those that
    have an entry with it. `offsets` are what its side features add to its prior mean, if there are any.
    Once a fit is over, `is_fitted` marks the members that had entries in it, and `selection` is what each adds to its
    predictions for a partner of which nothing is known.
    """

    means: Tensor
    covariances: Tensor | None
    noise: Tensor
    embedding: Tensor
    prior: Prior
    offsets: Tensor | None = None
    is_fitted: Tensor | None = None
    selection: Tensor | None = None

    def tables(self) -> dict[str, Tensor]:
        """The parts that have a row for each member."""
        return {name: part for name, part in vars(self).items() if isinstance(part, Tensor)}

    def without_covariances(self) -> "FactorPosterior":
        return replace(self, covariances=None)

    def at(self, name: str, positions: Tensor) -> Tensor:
        """One of the `tables` at these positions. The prior stands in for −1, and for those beyond the last."""
        table, prior = getattr(self, name), self.prior
        own = {"means": prior.average, "noise": prior.noise}
        default = pack(prior.spread) if name == "covariances" else own.get(name, table.new_zeros(()))
        places = positions.clamp(0, len(table) - 1)
        return table[places].where((places == positions).view(places.shape + (1,) * (table.ndim - 1)), default)

    def take(self, positions: Tensor) -> "FactorPosterior":
        """All the tables `at` these positions."""
        return replace(self, **{name: self.at(name, positions) for name in self.tables()})  # type: ignore[arg-type]

    def take_updated(self, positions: Tensor, members: Tensor, newer: "FactorPosterior") -> "FactorPosterior":
        """The same, where `newer` takes the place of the `members` at these rising positions."""
        taken, places = self.take(positions), torch.isin(positions, members).nonzero().squeeze(1)
        sources = torch.searchsorted(members, positions[places])
        for name, table in taken.tables().items():
            table[places] = getattr(newer, name)[sources].to(table)
        return taken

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

    def solve(
        self, noise: Tensor, prior_means: Tensor, precision: Tensor, log_dets: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The posterior means and covariances, under a prior with this mean and precision. They overwrite `blocks`."""
        systems = RowSystems(self.blocks, precision, noise.reciprocal(), log_dets)
        return systems.solve(torch.addcdiv(prior_means @ precision, self.linear, noise.unsqueeze(1))), systems.inverses


class Moments(NamedTuple):
    """At each entry: the posterior `mean` and `variance` of the fit, and the `precision` of the noise at unit weight.
    The posterior mean of that precision's logarithm exceeds its logarithm by `log_gap`."""

    mean: Tensor
    variance: Tensor
    precision: Tensor
    log_gap: Tensor | float = 0.0


def fit_moments(entries: Entries, sides: Sequence[FactorPosterior], biased: bool) -> Moments:
    """Covariances that were not kept count as zero."""
    rows, cols = sides
    mean = entries.sample(*Estimate.from_sides(rows.means, cols.means, biased).pair())
    variance, size = torch.zeros_like(mean), rows.means.shape[1]
    first, second = torch.tril_indices(size, size, device=mean.device)
    twice, in_factors = 1 + (first != second), first < size - biased
    g, h = regressors(rows.means, biased), regressors(cols.means, biased)
    # tr(A (h hᵀ + B)) + gᵀ B g, where the constant regressor of a bias has no covariance.
    for strip in chunks(len(first), max(entries.shape), mean):
        i, j = first[strip], second[strip]
        if rows.covariances is not None:
            squares = h[:, i] * h[:, j]
            if cols.covariances is not None:
                squares += cols.covariances[:, strip] * in_factors[strip]
            variance += entries.sample(rows.covariances[:, strip], squares * twice[strip])
        if cols.covariances is not None:
            variance += entries.sample(g[:, i] * g[:, j] * twice[strip], cols.covariances[:, strip])
    return Moments(mean, variance.clamp_min_(0), entries.sample(1 / rows.noise[:, None], 1 / cols.noise[:, None]))
