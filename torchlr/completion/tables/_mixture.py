"""Mixtures of t distributions over a table's rows, for what a low-rank model misses: curves and clusters.

Each component has a mean and a covariance of its own, with the low-rank model's as their prior. Mixtures of several
sizes are fitted by EM from random starts, and their predictions are averaged. Tables are standardized, with NaN for
their gaps. Shapes are (components, rows, columns).
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._memory import chunks
from ...linalg import eigh
from ...sparse import RowSystems

# The mixtures' numbers of components. A component stands for at least so many rows, and so gives none away.
_SIZES, _LEAST_ROWS = (2, 4, 8, 16), 5
# All covariances together hold at most so many numbers, so a wide table has fewer mixtures or none.
_NUMBERS = 1 << 17
# The degrees of freedom of the components. Real rows have heavier tails than a Gaussian.
_FREEDOM = 8.0
# More steps of EM gain less than 0.2% on real tables. This share of the cells is hidden from all but the last.
_STEPS, _HIDDEN = 4, 0.05
# So many rows tell whether the mixtures help. Only then do further steps see the rest.
_TRIAL_ROWS = 768
# This share of each variance is added to it, so that an exact relation leaves a covariance invertible.
_JITTER = 1e-9
# A fill averages over components more evenly than their densities say, since those were fitted to few rows.
_TEMPERING = 0.7


class _Batch(NamedTuple):
    """The E-step for `rows` with as many `gaps` each: their expected `deviations` from each mean, the packed
    `covariances` of the gaps, the known cells' squared Mahalanobis `distances`, and their `log_densities`."""

    rows: Tensor
    gaps: Tensor
    deviations: Tensor
    covariances: Tensor
    distances: Tensor
    log_densities: Tensor


class Mixtures(NamedTuple):
    """The components of all mixtures in turn. `sizes` counts them, and `votes` are the mixtures' shares in a mean."""

    means: Tensor
    covariances: Tensor
    log_weights: Tensor
    sizes: list[int]
    votes: list[float]

    @classmethod
    def single(cls, mean: Tensor, covariance: Tensor) -> "Mixtures":
        """One component. Its variance along any direction is held to what a standardized table can have."""
        variances, axes = eigh(covariance)
        covariance = axes * variances.clamp(_JITTER, 2 * len(mean)) @ axes.mT
        return cls(mean[None], covariance[None], mean.new_zeros(1), [1], [1.0])

    @staticmethod
    def sizes_for(rows: int, columns: int) -> list[int]:
        return [size for size in _SIZES if size * _LEAST_ROWS <= rows and 2 * size * columns**2 <= _NUMBERS]

    def _batches(self, table: Tensor) -> Iterator[_Batch]:
        """With precisions, a row costs one solve the size of its gaps."""
        roots = torch.linalg.cholesky(self.covariances)
        precisions, log_dets = torch.cholesky_inverse(roots).contiguous(), 2 * roots.diagonal(0, 1, 2).log().sum(1)
        (count, width), counts = self.means.shape, table.isnan().sum(1)
        for size in counts.unique().tolist():
            alike = (counts == size).nonzero()[:, 0]
            for part in chunks(len(alike), 8 * count * (width + size**2)):
                cells = table[rows := alike[part]]
                gaps = cells.isnan().nonzero()[:, 1].view(len(rows), size)
                deviations = (cells - self.means[:, None]).nan_to_num_(0.0)
                slopes, places = deviations @ precisions, gaps.expand(count, -1, -1)
                distances, own_dets = torch.linalg.vecdot(slopes, deviations), slopes.new_zeros(count, len(rows))
                blocks = precisions.flatten(1).index_select(1, _packed_places(gaps, width)).view(own_dets.numel(), -1)
                if size:
                    slopes = slopes.gather(2, places)
                    steps = RowSystems(blocks, log_dets=own_dets.view(-1)).solve(slopes.flatten(0, 1)).view_as(slopes)
                    deviations.scatter_(2, places, -steps)
                    distances = (distances - torch.linalg.vecdot(steps, slopes)).clamp_min(0)
                tails = (_FREEDOM + width - size) * (distances / _FREEDOM).log1p()
                densities = (own_dets - log_dets[:, None] - tails) / 2
                yield _Batch(rows, gaps, deviations, blocks.view(count, len(rows), -1), distances, densities)

    def _responsibilities(self, log_densities: Tensor) -> Tensor:
        return torch.cat([own.softmax(0) for own in (log_densities + self.log_weights[:, None]).split(self.sizes)])

    def predicted(self, table: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The completed table, the variances of its cells, and each row's mean square distance from its components."""
        completed, variances, remoteness = table.clone(), torch.zeros_like(table), table.new_zeros(len(table))
        votes = table.new_tensor(np.repeat(self.votes, self.sizes))[:, None]
        for rows, gaps, deviations, covariances, distances, log_densities in self._batches(table):
            shares, size = self._responsibilities(_TEMPERING * log_densities) * votes, gaps.shape[1]
            fills = deviations.gather(2, gaps.expand(len(shares), -1, -1)) + self.means[:, gaps]
            mean, diagonal = (shares[..., None] * fills).sum(0), [k * (k + 3) // 2 for k in range(size)]
            completed[rows[:, None], gaps] = mean
            spread = covariances[..., diagonal] + (fills - mean).square()
            variances[rows[:, None], gaps] = (shares[..., None] * spread).sum(0)
            remoteness[rows] = ((shares * distances).sum(0) + 2) / (table.shape[1] - size + 2)
        return completed, variances, remoteness

    def _refitted(self, table: Tensor, prior: "Mixtures") -> "Mixtures":
        """One step of EM. The `prior` counts for two rows, and for one more with every three columns."""
        (count, width), like = self.means.shape, self.means
        (rows, weights), sums = like.new_zeros(2, count), torch.zeros_like(like)
        squares, unknown = like.new_zeros(2, count, width, width)
        for batch in self._batches(table):
            shares = self._responsibilities(batch.log_densities)
            trusted = shares * (_FREEDOM + width - batch.gaps.shape[1]) / (_FREEDOM + batch.distances)
            weighted = batch.deviations * trusted[..., None]
            rows, weights, sums = rows + shares.sum(1), weights + trusted.sum(1), sums + weighted.sum(1)
            squares.baddbmm_(weighted.mT, batch.deviations)
            blocks = batch.covariances.mul_(shares[..., None]).flatten(1)
            unknown.flatten(1).index_add_(1, _packed_places(batch.gaps, width), blocks)
        steps = sums / weights.clamp_min(_JITTER)[:, None]
        scatter = squares - sums[:, :, None] * steps[:, None] + unknown + unknown.tril(-1).mT
        strength, sizes = 2 + width / 3, like.new_tensor(np.repeat(self.sizes, self.sizes))
        scatter += prior.covariances * (strength / sizes)[:, None, None]
        covariances = (scatter + scatter.mT) / (2 * (rows + strength))[:, None, None]
        means = prior.means.lerp(self.means + steps, (rows / (rows + 0.5))[:, None])
        return self._replace(means=means, covariances=covariances, log_weights=rows.clamp_min(_JITTER).log())

    def refined(self, table: Tensor, random: np.random.Generator) -> "Mixtures":
        """The mixtures that have this single component as their prior, and the prior with the vote that it deserves."""
        sizes, trial = self.sizes_for(*table.shape), table[:_TRIAL_ROWS]
        hidden = torch.from_numpy(random.random(trial.shape) < _HIDDEN) & ~trial.isnan()
        shown, tested = trial.masked_fill(hidden, torch.nan), hidden.any(1)
        linear = self.predicted(shown)[0]
        means = torch.cat([_centres(linear, size, random) for size in sizes])
        # Narrow, round components give each row to its nearest centre at first.
        variances = table.new_tensor(1 / (3 * np.repeat(sizes, sizes)))
        covariances = torch.diag_embed(variances[:, None].expand_as(means))
        fit = Mixtures(means, covariances, means.new_zeros(len(means)), sizes, [1 / len(sizes)] * len(sizes))
        for rows in [linear] + [shown] * (_STEPS - 2):
            fit = fit._refitted(rows, self)
        moves = (fit.predicted(shown[tested])[0] - linear[tested])[hidden[tested]]
        if not (vote := _vote(moves, (trial - linear)[hidden])):
            return self
        for _ in range(1 + 2 * (len(table) > len(trial))):
            fit = fit._refitted(table, self)
        # Each mixture gets the prior as one more component, for rows like none of its own. The first has no other.
        starts, is_kept = np.cumsum([1, *sizes]).tolist(), (fit.log_weights >= np.log(_LEAST_ROWS - 1)).tolist()
        members = [[0]] + [[0] + [k for k in range(*span) if is_kept[k - 1]] for span in itertools.pairwise(starts)]
        order = list(itertools.chain(*members))
        prior = self.means, self.covariances, self.log_weights + np.log(_LEAST_ROWS)
        means, covariances, log_weights = (torch.cat(pair)[order] for pair in zip(prior, fit[:3], strict=True))
        votes = [1 - vote, *(vote * share for share in fit.votes)]
        return Mixtures(means, covariances, log_weights, list(map(len, members)), votes)


def _packed_places(gaps: Tensor, width: int) -> Tensor:
    """Where each row's packed block of gaps lies in a flattened covariance."""
    first, second = torch.tril_indices(gaps.shape[1], gaps.shape[1], device=gaps.device)
    return (gaps[:, first] * width + gaps[:, second]).flatten()


def _centres(rows: Tensor, count: int, random: np.random.Generator) -> Tensor:
    """Two steps of k-means, with random weights on the columns so that the mixtures differ."""
    weights = rows.new_tensor(random.exponential(size=rows.shape[1])).sqrt()
    centres = rows[torch.from_numpy(random.choice(len(rows), count, replace=False))]
    for _ in range(2):
        nearest = torch.cdist(rows * weights, centres * weights).argmin(1)
        centres = centres.index_add(0, nearest, rows) / (1 + nearest.bincount(minlength=count)[:, None])
    return centres


def _vote(moves: Tensor, errors: Tensor) -> float:
    """The multiple of the mixtures' `moves` that best explains the prior's `errors`.

    The test favours the prior, which has seen the hidden cells. So a multiple within two standard errors of 1 is 1.
    """
    if not (size := float(moves @ moves)):
        return 1.0
    slope = float(moves @ errors) / size
    return 1.0 if slope + 2 * float((moves * (errors - slope * moves)).norm()) / size >= 1 else max(slope, 0.0)


def log_likelihood(table: Tensor) -> float:
    """Of the known cells, under one component after a few steps of EM. Constants that count cells are left out."""
    fit = prior = Mixtures.single(table.new_zeros(table.shape[1]), table.new_ones(table.shape[1]).diag())
    # An exact relation must show. So the prior is weak, and complete rows go first, since gaps would hide it for long.
    prior, whole = prior._replace(covariances=1e-3 * prior.covariances), table[~table.isnan().any(1)]
    for rows in [whole] * (len(whole) > 2 * table.shape[1]) + [table] * _STEPS:
        fit = fit._refitted(rows, prior)
    return sum(float(batch.log_densities.sum()) for batch in fit._batches(table))
