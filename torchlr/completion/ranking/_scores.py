"""From the fit's factors to scores. Nothing here needs another sweep, so these settings are cheap to choose."""

import dataclasses
from typing import NamedTuple

import torch
from torch import Tensor

from ...linalg import positive_inverse, reciprocal
from ...sparse import Entries
from ._feedback import Feedback
from ._sweeps import Factors, Sweeps, shared_system

# A row's targets are scaled by its number of entries to the first power, and a column's to the second, or the fit
# would spend its rank on the busiest of them. Each count is first raised by the third, since a count of 1 is luck.
_POWERS, _PSEUDOCOUNT = (-0.25, -0.2), 5.0
# A column with one entry links no two rows. It only lengthens its row, and the fit would give each such long row a
# component of its own. This share of the usual weight leaves the rank to what rows have in common.
_LONE = 0.2
# Scarce data with some structure asks for a regularization of about this, and data with none for far more.
_VERY_HIGH = 2.0


class Settings(NamedTuple):
    """All that is chosen on the hold-out. `recommender` explains each."""

    rank: int
    regularization: float
    confidence: float
    popularity: float
    prior: float


class About(NamedTuple):
    """What the fit read and chose. `held_out` is its NDCG on the hold-out and popularity's, if it had one."""

    feedback: Feedback
    settings: Settings
    ridge: float
    held_out: tuple[float, float] | None


def count_weights(cells: Entries, axis: int) -> Tensor:
    counts = cells.totals_along(axis, None)
    weights = (counts + _PSEUDOCOUNT) ** _POWERS[axis]
    return weights.where(counts != 1, _LONE * weights) if axis else weights


class Targets:
    """The `cells` with their targets; and `sweeps` over the weighted ones, or over this process's share of those."""

    def __init__(self, cells: Entries, feedback: Feedback, shared: bool) -> None:
        self.cells = cells.with_values(feedback.targets(cells))
        self.row_weights, self.weights = (count_weights(cells, axis) for axis in (0, 1))
        weights = cells.sample(self.row_weights.unsqueeze(1), self.weights.unsqueeze(1))
        weighted = cells.with_values(weights.mul_(self.cells.values))
        if shared:
            places = torch.arange(len(weights), device=weights.device)
            own = places * torch.distributed.get_world_size() // len(places) == torch.distributed.get_rank()
            weighted = dataclasses.replace(weighted.select(own), shared=True)
        self.sweeps = Sweeps(weighted)


def shares_of(targets: Entries) -> Tensor:
    """Each column's mean target, over the rows that have entries."""
    return targets.column_sums(targets.values) / (targets.row_sums(None) > 0).sum()


class Columns(NamedTuple):
    """A score is (g ∘ `damping`)·h times its column's number in `scales`, plus `prior` times the column's `shares`.

    A row's targets are multiplied by `weights` before its g is solved for: the `count_weights` that H was solved with.
    `is_fitted` marks the columns that had entries in the fit.
    """

    H: Tensor
    weights: Tensor
    damping: Tensor
    scales: Tensor
    shares: Tensor
    is_fitted: Tensor

    def factor(self, places: Tensor | slice = slice(None)) -> Tensor:
        return torch.cat([self.H[places] * self.scales[places, None], self.shares[places, None]], 1)

    def scores(self, G: Tensor, priors: Tensor) -> Tensor:
        """Of all columns, with no copy of their factors."""
        return ((G * self.damping) @ self.H.mT).mul_(self.scales).addcmul_(priors, self.shares)

    def own_scores(self, g: Tensor, prior: float) -> Tensor:
        """The same for one row. With `out`, autocast leaves the product alone."""
        products = torch.mv(self.H, g * self.damping, out=torch.empty_like(self.scales))
        return products.mul_(self.scales).add_(self.shares, alpha=prior)

    def directions(self, rows: int, popularity: float) -> Tensor:
        """Vectors whose products are the columns' cosines, for a fit to so many `rows`.

        A rare column is mostly noise, which h leaves out, so by h's own length it would be close to anything in its
        direction. So lengths grow as those of whole columns do, with the root of the total target, and are just so
        large that no h exceeds its own.
        """
        own = (self.H.square() @ self.damping).sqrt_()
        # A total's power undoes the `popularity` in `scales`, which is meant for rows' lists.
        whole = (self.shares * rows + _PSEUDOCOUNT) ** (0.5 + popularity) / self.scales
        return self.H * self.damping.sqrt() * reciprocal(whole * (own / whole).max()).unsqueeze(1)


class Readout:
    """Makes `Columns` for any settings, from one fit to the targets `cells`."""

    def __init__(self, H: Tensor, weights: Tensor, cells: Entries, ridge: float, confidence: float) -> None:
        self.H, self.weights, counts = H, weights, cells.column_sums(None)
        rows = (cells.row_sums(None) > 0).sum()
        self.shares, self._has_entries = shares_of(cells), counts > 0
        self._relative = (counts + _PSEUDOCOUNT) / (counts.max() + _PSEUDOCOUNT)
        # An average row's system stands in for each row's own. Without confidence they are all the same.
        average = shared_system(H * (1 + confidence * counts / rows).sqrt().unsqueeze(1), ridge)
        self._leverages = (H @ positive_inverse(average).to(H)).mul_(H)

    def columns(self, damping: Tensor, popularity: float) -> Columns:
        """A column that a row has not chosen entered that row's fit as a zero, and pulled its own score down by its
        leverage. Dividing by the rest gives the score from the row's other cells alone, as in EASE (Steck 2019), so
        that even a fit of full rank is no identity."""
        left_out = (1 - self._leverages @ damping).clamp_min(torch.finfo(damping.dtype).eps ** 0.5)
        scales = self._relative**popularity / (self.weights * left_out)
        return Columns(self.H, self.weights, damping, scales, self.shares, self._has_entries)


def damping_of(factors: Factors, settings: Settings) -> Tensor:
    """The share of each component that a ridge regression on the rows' factors would keep; none beyond the rank.

    A fit with confidence has shrunk the weak components already, so the shares fall off later.
    """
    halfway = settings.regularization / (1 + settings.confidence)
    damping = 1 / (1 + (halfway * factors.strengths[0] / factors.strengths) ** 2)
    # That would drown a given prior, to which a very high regularization must leave the lists at any confidence.
    damping *= (1 + (halfway / _VERY_HIGH) ** 4) / (1 + (settings.regularization / _VERY_HIGH) ** 4)
    damping[settings.rank :] = 0
    return damping
