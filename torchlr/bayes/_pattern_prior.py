"""Priors that learn from where the entries lie: people rate the films that they chose to see."""

import math

import torch
from torch import Tensor

from ..linalg import floored, gram, positive_eigh, positive_inverse
from ..sparse import Entries, Lines, scaled_svd
from ._posterior import Prior, pattern_coordinates, pattern_features

_PATTERN_FEATURES = 16


def signatures(entries: Entries, generator: torch.Generator) -> tuple[list[Tensor], bool]:
    """Rows' and columns' places in the leading singular vectors of the normalized pattern, and whether it is clustered:
    made of blocks or bands that are loosely linked, which bring its second singular value near 1."""
    like, count = entries.values, min(_PATTERN_FEATURES, min(entries.shape) // 25)
    if min(entries.shape) < 2:
        return [like.new_zeros(side, 0) for side in entries.shape], False
    left, right = ((side.row_sums(None) + 1).rsqrt() for side in (entries, entries.by_columns))
    U, s, V = scaled_svd(entries, None, (left, right), max(count, 2), generator, oversampling=0, tol=0.01, max_iter=3)
    if_random = sum(math.sqrt(side / entries.count) for side in entries.shape)
    clustered = float(s[1]) > min(0.85, max(0.4, 1.5 * if_random))
    return [left.unsqueeze(1) * U[:, :count], right.unsqueeze(1) * V[:, :count]], clustered


class PriorFit:
    """Fits one side's prior to its posteriors. The mean is a regression on the pattern features, with a
    learned ridge for each direction of them, so that a pattern that tells nothing is ignored."""

    def __init__(self, entries: Lines, other_signatures: Tensor) -> None:
        self.counts = entries.row_sums(None)
        self.seen = (self.counts > 0).to(self.counts).unsqueeze(1)
        self.members = float(self.seen.sum())
        features = pattern_features(entries, other_signatures)
        centre = (self.seen.mT @ features).squeeze(0) / self.members
        centred = (features - centre) * self.seen
        # A count that is the same for all rows varies only by rounding, which must not be blown up.
        varies = centred.abs().amax(0) > 1e-4 * centre.abs()
        scale = floored(gram(centred).diagonal()).rsqrt() * varies
        values, vectors = positive_eigh(gram(centred) * scale * scale.unsqueeze(1))
        self.whitening = (scale.unsqueeze(1) * vectors * torch.where(values > 1e-4, values.rsqrt(), 0.0)).to(centred)
        self.limits = torch.stack(((centred + centre) @ self.whitening).aminmax(dim=0))
        self.coordinates = pattern_coordinates(features, self.whitening, self.limits)
        self.centre = (self.seen.mT @ self.coordinates).squeeze(0) / self.members
        self.ridges = torch.full_like(centre, 0.1 if self.members >= 50 else 1e6)

    def means(self, prior: Prior) -> Tensor:
        """Each member's prior mean."""
        return torch.addmm(prior.mean, self.coordinates, prior.slopes)

    def fit(self, means: Tensor, covariance_sum: Tensor, noise: Tensor) -> Prior:
        """The prior that best explains these posterior means and the sum of their covariances."""
        size, kept = means.shape[1], 1 / (1 + self.ridges)
        average = (self.seen.mT @ means).squeeze(0) / self.members
        slopes = kept.unsqueeze(1) * (self.coordinates.mT @ (means - average).mul_(self.seen))
        mean = average - self.centre @ slopes
        unexplained = torch.addmm(mean, self.coordinates, slopes).sub_(means).mul_(self.seen)
        scatter = gram(unexplained) + gram(slopes * self.ridges.sqrt().unsqueeze(1))
        covariance = (scatter + covariance_sum) / self.members
        strength = ((slopes @ positive_inverse(covariance).to(means)) * slopes).sum(1)
        self.ridges = size / (strength + size * kept)
        return Prior(mean, covariance.to(means), noise, slopes, self.whitening, self.limits)
