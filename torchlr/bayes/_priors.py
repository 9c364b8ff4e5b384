"""Priors, which are refitted to raise the bound: those of the rows' vectors, and those of their noise.

The first learn from where the entries lie, since people rate the films that they chose to see.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg import floored, gram, positive_eigh, sym, to_double
from ..sparse import Entries, RowView, scaled_svd
from ._constants import LANCZOS_STEPS, NOISE_SHAPE
from ._posterior import FactorPosterior, Prior

# Variation below this share of a feature's size is rounding or collinearity, which whitening must not blow up.
_NEGLIGIBLE = 1e-4
# The pattern is described by at most so many singular vectors, and by one for so many rows and columns.
_MOST_FEATURES, _ROWS_PER_FEATURE = 16, 25


def mask_embedding(
    entries: Entries, generator: torch.Generator, most: int = _MOST_FEATURES
) -> tuple[list[Tensor], bool]:
    """Rows' and columns' places in the leading singular vectors of the normalized pattern, and whether it is clustered:
    made of blocks or bands that are loosely linked, which bring its second singular value nearer to 1 than to that of
    a random pattern."""
    like, count = entries.values.real, min(most, min(entries.shape) // _ROWS_PER_FEATURE)
    if min(entries.shape) < 2:
        return [like.new_zeros(side, 0) for side in entries.shape], False
    left, right = ((entries.totals_along(axis, None) + 1).rsqrt() for axis in (0, 1))
    U, s, V = scaled_svd(entries, None, (left, right), max(count, 2), generator, oversampling=0, max_iter=LANCZOS_STEPS)
    if_random = sum(math.sqrt(side / entries.count) for side in entries.shape)
    clustered = float(s[1]) > (1 + if_random) / 2
    return [left.unsqueeze(1) * U[:, :count], right.unsqueeze(1) * V[:, :count]], clustered


def is_clustered(entries: Entries, generator: torch.Generator) -> bool:
    return mask_embedding(entries, generator, 0)[1]


def pattern_features(entries: RowView, embedding: Tensor) -> Tensor:
    """For each row, the log of its number of entries, and a normalized sum of its columns' `embedding`."""
    counts = entries.row_sums(None).unsqueeze(1) + 1
    if embedding.shape[1] == 0:
        return counts.log()
    return torch.cat([counts.log(), entries.multiply(None, embedding) * counts.rsqrt()], 1)


def pattern_coordinates(features: Tensor, whitening: Tensor, limits: Tensor) -> Tensor:
    """Whitened features, zero for a row without entries. They are held within the `limits` seen in training,
    since a regression says nothing of a row with far fewer entries than any there."""
    low, high = limits
    return (features @ whitening).clamp(low, high) - torch.zeros_like(low).clamp(low, high)


class PriorFit:
    """Fits one side's prior to its posteriors. The mean is a regression on the pattern features and on
    any `side_features`, with a learned ridge for each direction of them, so that what tells nothing is ignored."""

    def __init__(self, entries: RowView, other_embedding: Tensor, side_features: Tensor | None = None) -> None:
        self.counts = entries.row_sums(None)
        self.seen = (self.counts > 0).to(self.counts).unsqueeze(1)
        self.members = int(self.seen.count_nonzero())
        features = pattern_features(entries, other_embedding)
        centre = (self.seen.mT @ features).squeeze(0) / self.members
        centred = (features - centre) * self.seen
        varies = centred.abs().amax(0) > _NEGLIGIBLE * centre.abs()
        scale = floored(gram(centred).diagonal()).rsqrt() * varies
        values, vectors = positive_eigh(gram(centred) * scale * scale.unsqueeze(1))
        roots = values.rsqrt().where(values > _NEGLIGIBLE, 0.0)
        self.whitening = (scale.unsqueeze(1) * vectors * roots).to(centred)
        self.limits = torch.stack(((centred + centre) @ self.whitening).aminmax(dim=0))
        self.coordinates = pattern_coordinates(features, self.whitening, self.limits)
        self.centre = (self.seen.mT @ self.coordinates).squeeze(0) / self.members
        self._regressors = self.coordinates
        self._side: tuple[Tensor, Tensor] | None = None
        if side_features is not None and side_features.shape[1]:
            self._add(side_features.to(centred))

    def _add(self, features: Tensor) -> None:
        """Side features enter by their part that the pattern does not explain, and so take nothing from it."""
        features, pattern = features - self.seen.mT @ features / self.members, self.coordinates - self.centre
        overlap = pattern.mT @ (features * self.seen)
        rest = torch.addmm(features, pattern, overlap, alpha=-1).mul_(self.seen)
        values, vectors = positive_eigh(gram(rest))
        kept = values > _NEGLIGIBLE * gram(features * self.seen).diagonal().max()
        # The symmetric root keeps each direction close to one feature, so that each feature gets its own ridge.
        whitening = (vectors * values.rsqrt())[:, kept]
        whitening = (whitening @ vectors.mT if kept.all() else whitening).to(rest)
        self._regressors = torch.cat([self.coordinates, rest @ whitening], 1)
        self._side = features @ whitening, overlap @ whitening

    def means(self, side: FactorPosterior) -> Tensor:
        """Each member's prior mean."""
        means = torch.addmm(side.prior.mean, self.coordinates, side.prior.slopes)
        return means if side.offsets is None else means.add_(side.offsets)

    def fit(
        self, prior: Prior, precision: Tensor, means: Tensor, covariance_sum: Tensor
    ) -> tuple[Prior, Tensor | None, Tensor]:
        """The prior that best explains these posterior means and the sum of their covariances; the side features'
        offsets; and their part of the bound, which lacks only the posteriors' ½ Σ log det. `precision` is the
        old prior's.

        Each row of slopes has the prior's covariance over a ridge. Its best ridge keeps the James–Stein share of it.
        """
        size, average = means.shape[1], (self.seen.mT @ means).squeeze(0) / self.members
        plain = self._regressors.mT @ (means - average).mul_(self.seen)
        strengths = (plain @ precision * plain).sum(1).clamp_min(size)
        slopes = (1 - size / strengths).unsqueeze(1) * plain
        mean, offsets = average - self.centre @ slopes[: len(self.centre)], None
        unexplained = torch.addmm(mean, self._regressors, slopes).sub_(means).mul_(self.seen)
        covariance = gram(unexplained) + gram(slopes, plain * (size / strengths).unsqueeze(1)) + covariance_sum
        covariance = sym(covariance / self.members)
        bound = -(self.members * torch.linalg.slogdet(covariance)[1] + size * (strengths / size).log().sum()) / 2
        if self._side is not None:
            (features, overlap), (slopes, own) = self._side, slopes.tensor_split([len(self.centre)])
            mean, slopes, offsets = mean + self.centre @ overlap @ own, slopes - overlap @ own, features @ own
        refitted = {"mean": mean, "covariance": covariance.to(means), "slopes": slopes}
        return replace(prior, **refitted, whitening=self.whitening, limits=self.limits), offsets, bound

    def with_cold_start(self, posterior: FactorPosterior) -> FactorPosterior:
        """The posterior, with what to expect of a member whose pattern is unknown or empty.

        The regression says nothing there. Such a member may be a rare one, like most members, or a new one that will
        have many entries, like that of a random entry. Weights of the square root of the counts lie between the two.
        """
        prior, shares = posterior.prior, (self.counts.sqrt() / self.counts.sqrt().sum()).unsqueeze(1)
        expected = self.means(posterior)
        between = gram((expected - (shares * expected).sum(0)) * shares.sqrt()).to(expected)
        prior = replace(prior, average=(shares * posterior.means).sum(0), spread=prior.covariance + between)
        posterior = replace(posterior, prior=prior)
        if self.members == len(shares):
            return posterior
        return posterior.take(torch.arange(len(shares), device=shares.device).masked_fill(self.counts == 0, -1))


def noise_levels(levels: Tensor, errors: Tensor, counts: Tensor, seen: Tensor, floor: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's noise precision has a gamma prior, whose rate is learned and draws the rows toward a common level.

    Returns new `levels`, each one over a posterior mean precision, for rows with these expected squared `errors`
    over `counts` entries; and their part of the bound, less the −errors / (2 levels) that the columns will change.
    """
    errors, shapes, total = to_double(errors) / 2, NOISE_SHAPE + to_double(counts) / 2, NOISE_SHAPE * seen.sum()
    rate = total / to_double(seen / levels).sum()
    for _ in range(3):
        rate = total / (seen * shapes / (rate + errors)).sum()
    new = ((rate + errors) / shapes).maximum(floor)
    each = shapes.lgamma() - math.lgamma(NOISE_SHAPE) + shapes * (1 - (shapes * new).log()) - rate / new
    return new.to(levels), (seen * each).sum() + total * rate.log()


def log_precisions(levels: Tensor, counts: Tensor) -> Tensor:
    """The posterior mean of each precision's logarithm."""
    shapes = NOISE_SHAPE + counts / 2
    return shapes.digamma() - (shapes * levels).log()
