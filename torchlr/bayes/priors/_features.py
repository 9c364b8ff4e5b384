"""What side features say of a row that has no entries: a ridge regression on the rows that have some."""

import dataclasses

import torch
from torch import Tensor

from ...linalg import eigh, gram, pack, to_double
from .._posterior import FactorPosterior

# The ridges that are tried, relative to the features' largest variance. The last switches them off.
_RIDGES = *(10 ** (k / 2) for k in range(-12, 4)), torch.inf


def regressed(targets: Tensor, features: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's `targets` as the features predict them from the other rows, and the rows' weights.

    Each target takes the ridge with the least leave-one-out error, so features that tell nothing change nothing.
    Rows weigh as their `counts` of entries, since a prediction is judged by the entries that will come.
    """
    shares = to_double(counts / counts.sum()).unsqueeze(1)
    X, Y = to_double(features), to_double(targets).where(shares > 0, 0.0)
    average, X = shares.mT @ Y, X - shares.mT @ X
    best, least = average.expand_as(Y), Y.new_full(Y.shape[1:], torch.inf)
    if X.shape[1] and (shares > 0).sum() > 2:
        variances, axes = eigh(gram(X * shares.sqrt()))
        X, variances = X @ axes, variances.clamp_min(0)
        crossed, squares = X.mT @ (shares * (Y - average)), X.square() * shares
        for ridge in _RIDGES[::-1]:
            gains = (1 / (variances + ridge * variances[-1])).nan_to_num(0.0, 0.0).unsqueeze(1)
            errors = (Y - torch.addmm(average, X, gains * crossed)) / (1 - shares - squares @ gains)
            scores = (shares * errors.square()).sum(0)
            best, least = (Y - errors).where(scores < least, best), least.fmin(scores)
    return best.to(targets), shares.to(targets)


def from_features(side: FactorPosterior, features: Tensor, counts: Tensor) -> FactorPosterior:
    """The posterior, with the members that have no entries predicted from their features."""
    if (is_seen := (counts > 0).unsqueeze(1)).all():
        return side
    (predicted, shares), covariances = regressed(side.means, features, counts), side.covariances
    if covariances is not None:
        missed = pack(gram((side.means - predicted) * shares.sqrt())).to(covariances)
        covariances = covariances.where(is_seen, missed + shares.mT @ covariances)
    # Offsets are linear in the features, so the regression finds them too.
    offsets = (
        None if side.offsets is None else side.offsets.where(is_seen, regressed(side.offsets, features, counts)[0])
    )
    return dataclasses.replace(
        side, means=side.means.where(is_seen, predicted), covariances=covariances, offsets=offsets
    )
