"""Everything that a fit knows about the matrix, by position: the numbers behind a model."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Units
from ..linalg import gram, to_double, unpack
from ..objectives import Estimate, degrees_of_freedom
from ..sparse import Entries
from ._posterior import Evidence, Posterior, Prior, regressors


@dataclass(frozen=True)
class Belief:
    """`learned` beliefs come from the variational fit. The others surround a least-squares estimate."""

    rows: Posterior
    cols: Posterior
    units: Units
    biased: bool
    learned: bool

    @property
    def rank(self) -> int:
        return self.rows.means.shape[1] - self.biased

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "Belief":
        parts = {name: getattr(self, name).to(device, dtype) for name in ("rows", "cols", "units")}
        return dataclasses.replace(self, **parts)

    def without_covariances(self) -> "Belief":
        return dataclasses.replace(self, rows=self.rows.without_covariances(), cols=self.cols.without_covariances())

    def take(self, rows: Tensor, cols: Tensor) -> "Belief":
        """The belief about these positions, with the prior standing in for −1."""
        units = self.units.take(cols if self.units.axis else rows)
        return dataclasses.replace(self, rows=self.rows.take(rows), cols=self.cols.take(cols), units=units)

    def estimate(self) -> Estimate:
        """The posterior mean in the user's units. Lines with units of their own leave no separate biases."""
        centre, scale = self.units.centre, self.units.scale
        standard = Estimate.from_sides(self.rows.means, self.cols.means, self.biased)
        if self.units.is_uniform:
            biases, root = None if standard.biases is None else standard.biases * scale[0], scale[0].sqrt()
            return Estimate(standard.G * root, standard.H * root, biases, float(centre[0]))
        rows, cols = (torch.arange(len(side.means), device=scale.device) for side in (self.rows, self.cols))
        return Estimate(self.row_factor(rows), self.column_factor(cols))

    def row_factor(self, positions: Tensor) -> Tensor:
        """With `column_factor`, the predictions as a product."""
        means = self.rows.means_at(positions)
        return self._in_units(0, positions, torch.nn.functional.pad(means, (0, 1), value=1.0) if self.biased else means)

    def column_factor(self, positions: Tensor) -> Tensor:
        means = self.cols.means_at(positions)
        return self._in_units(
            1, positions, torch.cat([regressors(means, True), means[:, -1:]], 1) if self.biased else means
        )

    def _in_units(self, axis: int, positions: Tensor, factor: Tensor) -> Tensor:
        """One side's factor, with that side's scales and, in the column of its biases, its centres."""
        if axis == self.units.axis:
            factor = factor * self.units.scale[positions, None]
            if self.biased:
                factor[:, self.rank + axis] += self.units.centre[positions]
        return factor

    def variance(self, row_positions: Tensor, col_positions: Tensor) -> Tensor:
        """The predictive variance at these pairs, noise included."""
        rows, cols = self.rows.take(row_positions), self.cols.take(col_positions)
        assert rows.covariances is not None and cols.covariances is not None
        A, B, rank = unpack(rows.covariances), unpack(cols.covariances), self.rank
        total = rows.noise * cols.noise + (A[:, :rank, :rank] * B[:, :rank, :rank]).sum((1, 2)).clamp_min(0)
        for spread, other in ((A, cols), (B, rows)):
            features = regressors(other.means, self.biased)
            total += ((spread * features.unsqueeze(1)).sum(2) * features).sum(1).clamp_min(0)
        return total * self.units.scale[col_positions if self.units.axis else row_positions] ** 2

    def with_covariances(self, entries: Entries) -> "Belief":
        """Fill in covariances that a fit did not keep. They depend on where entries lie, not on their values."""
        if self.rows.covariances is not None and self.cols.covariances is not None:
            return self
        dtype = to_double(self.rows.noise).dtype
        precise, sides = entries.to(dtype), []
        for side, other, seen in ((self.rows, self.cols, precise), (self.cols, self.rows, precise.by_columns)):
            if side.covariances is None:
                work = side.to(dtype=dtype)
                evidence = Evidence.gather(seen, other.to(dtype=dtype), self.biased)
                covariances = evidence.posterior(work.noise, work.means, work.prior.covariance)[1]
                side = dataclasses.replace(side, covariances=covariances.to(side.means))
            sides.append(side)
        return dataclasses.replace(self, rows=sides[0], cols=sides[1])


def around(estimate: Estimate, entries: Entries, ridge: float) -> Belief:
    """The belief that a least-squares estimate amounts to.

    The noise is what the residual shows. The prior is the one that `ridge` expresses or, without one, the
    spread of the fitted rows, which also stands in for rows that have no entries.
    """
    like, rank, (n, m) = estimate.G, estimate.rank, entries.shape
    variance = entries.sum_of_squares / entries.total_weight if estimate.biases is None else entries.variance
    scale = variance**0.5 or 1.0
    biases = None if estimate.biases is None else estimate.biases / scale
    sides = Estimate(estimate.G / scale**0.5, estimate.H / scale**0.5, biases).sides()
    spare = max(entries.count - degrees_of_freedom((n, m), rank), entries.count / 10)
    noise = max(entries.loss(*estimate.pair()) / spare / scale**2, 1e-13)

    def side(means: Tensor, weights: Tensor, own_noise: float) -> Posterior:
        seen, identity = ((weights > 0).unsqueeze(1), torch.eye(means.shape[1], dtype=like.dtype, device=like.device))
        if ridge:
            mean, covariance = means.new_zeros(means.shape[1]), identity * (noise * scale / ridge)
        else:
            mean = (means * seen).sum(0) / seen.sum()
            covariance = (gram(means * seen) / seen.sum()).to(like) + 1e-12 * identity
        prior = Prior.plain(mean, covariance, own_noise)
        return Posterior(torch.where(seen, means, mean), None, prior.noise.repeat(len(means)), means[:, :0], prior)

    rows = side(sides[0], entries.row_sums(entries.weights), 1.0)
    cols = side(sides[1], entries.column_sums(entries.weights), noise)
    return Belief(rows, cols, Units.uniform(like, m, estimate.offset, scale), estimate.biases is not None, False)
