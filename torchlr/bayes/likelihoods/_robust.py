"""Gaussian noise, contaminated: each entry is, with a learned probability, an outlier that says nothing of the fit."""

import dataclasses
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ...data import plausibility
from ...linalg import numbers
from ...sparse import Entries
from .._constants import FAR
from ._gaussian import Gaussian, Moments, Working


@dataclass(frozen=True)
class Robust(Gaussian):
    """An outlier has a Cauchy distribution at its column's scale, so none is too large to be explained.

    An entry's count in the working problem is the posterior probability that it is no outlier.
    """

    name = "robust"
    is_iterative = True

    def working(self, entries: Entries, moments: Moments | None) -> Working:
        values, precisions = entries.values, self.precisions(entries.weights)
        weights = torch.ones_like(values) if precisions is None else precisions
        if moments is None or not self.outlying:  # No sweep has been made yet.
            counts = plausibility(entries, FAR, for_start=True)
            as_inlier, as_outlier = _log_densities(values, weights, _share(entries, entries.sum(1 - counts)))
        else:
            as_inlier, as_outlier = _log_densities(values, weights, self.outlying)
            errors = weights * moments.precision * ((values - moments.mean).square() + moments.variance)
            counts = (as_inlier + (moments.log_precision - errors) / 2 - as_outlier).sigmoid()
        entropy = torch.special.entr(counts) + torch.special.entr(1 - counts)
        constant = entries.sum_on_device(as_outlier.lerp(as_inlier, counts) + entropy)
        # An outlier's value must not reach the sums at all: its square may overflow.
        kept = Entries(entries.pattern, values.where(counts > 0, 0.0), weights * counts, entries.shared)
        return Working(kept, counts, constant)

    def refitted(self, entries: Entries, moments: Moments, counts: Tensor | None) -> Gaussian:
        assert counts is not None
        inliers = entries.with_values(entries.values.where(counts > 0, 0.0))
        bounds = self._bounds(inliers, moments, counts)
        outliers, *values = numbers(entries.sum_on_device(1 - counts), *bounds.values())
        return dataclasses.replace(
            self, shared=list(bounds)[values.index(max(values))], outlying=_share(entries, outliers)
        )


def _share(entries: Entries, outliers: float) -> float:
    # A share of exactly 0 could never grow again, and outliers are a minority by definition.
    return min(max(outliers, 0.5) / entries.count, 0.5)


def _log_densities(values: Tensor, weights: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """Of each value as an inlier, but for the terms that depend on the fit, and as an outlier."""
    as_inlier = (weights / (2 * math.pi)).log() / 2 + math.log1p(-share)
    return as_inlier, math.log(share / math.pi) - 2 * torch.hypot(values, values.new_ones(())).log()
