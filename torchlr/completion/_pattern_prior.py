"""Priors that learn from where the entries lie: people rate the films that they chose to see."""

import torch
from torch import Tensor

from ..linalg import floored, gram, positive_eigh, positive_inverse, wide
from ..sparse._entries import Entries, Lines
from ._posterior import Prior, pattern_features
from ._starts import scaled_svd

_PATTERN_FEATURES = 16


def signatures(entries: Entries, generator: torch.Generator) -> list[Tensor]:
    """Rows' and columns' places in the leading singular vectors of the normalized pattern."""
    like, count = entries.values, min(_PATTERN_FEATURES, min(entries.shape) // 25)
    if count == 0:
        return [like.new_zeros(side, 0) for side in entries.shape]
    left, right = ((side.row_sums(None) + 1).rsqrt() for side in (entries, entries.by_columns))
    U, _, V = scaled_svd(entries, None, (left, right), count, generator, oversampling=0, tol=0.01, max_iter=3)
    return [left.unsqueeze(1) * U, right.unsqueeze(1) * V]


class PriorFit:
    """Fits one side's prior to its posteriors. The mean is a regression on the pattern features, with a
    learned ridge for each direction of them, so that a pattern that tells nothing is ignored."""

    def __init__(self, entries: Lines, other_signatures: Tensor) -> None:
        self.counts = entries.row_sums(None)
        self.seen = (self.counts > 0).to(self.counts).unsqueeze(1)
        self.members = float(self.seen.sum())
        self.features = pattern_features(entries, other_signatures)
        self.centre = (self.features * self.seen).sum(0) / self.members
        centred = (self.features - self.centre) * self.seen
        # A count that is the same for all rows varies only by rounding, which must not be blown up.
        varies = centred.abs().amax(0) > 1e-4 * self.centre.abs()
        scale = floored(wide(centred).square().sum(0)).rsqrt() * varies
        values, vectors = positive_eigh(gram(centred) * scale * scale.unsqueeze(1))
        self.whitening = (scale.unsqueeze(1) * vectors * torch.where(values > 1e-4, values.rsqrt(), 0.0)).to(
            centred
        )
        self.ridges = torch.full_like(self.centre, 0.1 if self.members >= 50 else 1e6)

    def means(self, prior: Prior) -> Tensor:
        """Each member's prior mean."""
        return torch.addmm(prior.mean, self.features, prior.slopes)

    def fit(self, means: Tensor, covariance_sum: Tensor, noise: Tensor) -> Prior:
        """The prior that best explains these posterior means and the sum of their covariances."""
        size, kept = means.shape[1], 1 / (1 + self.ridges)
        average = (self.seen.mT @ means).squeeze(0) / self.members
        centred = (means - average) * self.seen
        overlap = self.whitening.mT @ (self.features.mT @ centred)
        weights = kept.unsqueeze(1) * overlap
        slopes = self.whitening @ weights
        centred -= (self.features - self.centre) @ slopes * self.seen
        scatter = gram(centred) + gram(weights * self.ridges.sqrt().unsqueeze(1))
        covariance = (scatter + covariance_sum) / self.members
        strength = ((weights @ positive_inverse(covariance).to(means)) * weights).sum(1)
        self.ridges = size / (strength + size * kept)
        return Prior(average - self.centre @ slopes, covariance.to(means), noise, slopes)
