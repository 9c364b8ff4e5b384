"""Everything that a fit knows about the matrix, by position: the numbers behind a model."""

import dataclasses
from dataclasses import dataclass

import torch
from torch import Tensor

from ..data import Standardization
from ..linalg import spectral_function, to_double, unpack
from ..objectives import Estimate
from ..sparse import Entries, pair_products
from ._posterior import Evidence, FactorPosterior, fit_moments, precision_of, regressors
from .likelihoods import Gaussian, Prediction, Support


@dataclass(frozen=True)
class MatrixPosterior:
    """A `learned` posterior comes from the variational fit. Any other surrounds a least-squares estimate.

    Once a fit is over, `fitted` marks the rows, and the columns, that had entries in it. It does not grow with them,
    nor does `selection`, which each of them adds to its predictions for a partner of which nothing is known.
    Predictions keep to the `support`, if there is one.
    """

    rows: FactorPosterior
    cols: FactorPosterior
    units: Standardization
    biased: bool
    learned: bool
    likelihood: Gaussian = dataclasses.field(default_factory=Gaussian)
    fitted: tuple[Tensor, ...] = ()
    selection: tuple[Tensor, ...] = ()
    support: Support | None = None

    @property
    def rank(self) -> int:
        return self.rows.means.shape[1] - self.biased

    def to(self, device: torch.device | str | None = None, dtype: torch.dtype | None = None) -> "MatrixPosterior":
        parts = {name: getattr(self, name).to(device, dtype) for name in ("rows", "cols", "units")}
        parts["selection"] = tuple(effects.to(device, dtype) for effects in self.selection)
        parts["support"] = self.support and self.support.to(device, dtype)
        return dataclasses.replace(self, **parts, fitted=tuple(marks.to(device) for marks in self.fitted))

    @property
    def is_linear(self) -> bool:
        """Whether a prediction within the support is the product of the factors."""
        return self.likelihood.is_linear and (self.support is None or self.support.is_linear)

    def moments(self, prediction: Prediction, cols: Tensor) -> tuple[Tensor, Tensor]:
        """The predictions, and the standard deviations of new measurements, in these columns."""
        moments = self.likelihood.moments(prediction)
        return moments if self.support is None else self.support.at(cols).moments(*moments)

    def measured(self, latent: Tensor, cols: Tensor) -> Tensor:
        """The possible values for the likelihood's quantiles or draws, in these columns."""
        return latent if self.support is None else self.support.at(cols).measured(latent)

    def widened(self, cols: Tensor, values: Tensor) -> "MatrixPosterior":
        """With a support that holds these values in these columns."""
        return dataclasses.replace(self, support=self.support and self.support.widened(cols, values))

    def is_cold(self, axis: int, positions: Tensor) -> Tensor:
        """Which of these rows (axis 0) or columns (axis 1) the fit had no entries for."""
        marks = self.fitted[axis]
        return (positions >= len(marks)) | ~marks[positions.clamp_max(len(marks) - 1)]

    def without_covariances(self) -> "MatrixPosterior":
        return dataclasses.replace(self, rows=self.rows.without_covariances(), cols=self.cols.without_covariances())

    def take(self, rows: Tensor, cols: Tensor) -> "MatrixPosterior":
        """The posterior of these positions, with the prior standing in for −1."""
        units = self.units.take(cols if self.units.axis else rows)
        return dataclasses.replace(self, rows=self.rows.take(rows), cols=self.cols.take(cols), units=units)

    def of_rows(self, rows: Tensor) -> "MatrixPosterior":
        """The same for these rows and all columns, which are not copied."""
        units = self.units if self.units.axis else self.units.take(rows)
        return dataclasses.replace(self, rows=self.rows.take(rows), units=units)

    def estimate(self) -> Estimate:
        """The posterior mean in the user's units. Rows or columns with units of their own leave no separate biases."""
        scale, standard = self.units.scale, Estimate.from_sides(self.rows.means, self.cols.means, self.biased)
        if self.units.is_uniform:
            biases, root = None if standard.biases is None else standard.biases * scale[0], scale[0].sqrt()
            return Estimate(standard.G * root, standard.H * root, biases, self.units.offset)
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

    def prediction(self, row_positions: Tensor, col_positions: Tensor) -> Prediction:
        """The posterior of the cells at these pairs."""
        (rows, own), (cols, theirs) = (index.unique(return_inverse=True) for index in (row_positions, col_positions))
        sides = self.rows.take(rows), self.cols.take(cols)
        pairs = Entries.from_triples(own, theirs, torch.arange(len(own), device=own.device), (len(rows), len(cols)))
        moments = fit_moments(Entries(pairs.pattern, self.rows.noise.new_zeros(len(own))), *sides, self.biased)
        mean, variance = (torch.empty_like(part).index_copy_(0, pairs.values, part) for part in moments)
        centres, scales = self.units.at(row_positions, col_positions)
        noise = self.noise(sides[0].noise[own], sides[1].noise[theirs])
        return Prediction(centres + scales * mean, variance * scales**2, noise * scales**2)

    def noise(self, row_levels: Tensor, col_levels: Tensor) -> Tensor:
        return row_levels * col_levels + self.likelihood.scatter

    def draw(
        self, rows: Tensor, cols: Tensor, offsets: Tensor | float, count: int, generator: torch.Generator
    ) -> Tensor:
        """`count` joint draws from the likelihood at these pairs, whose fits are moved by `offsets`. Pairs with a row
        or a column in common share its draw."""
        like, sides, places = self.rows.means, [], []

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)

        for side, positions in ((self.rows, rows), (self.cols, cols)):
            # Unknown ids cannot be told apart, so each pair has its own.
            members, place = positions.where(positions >= 0, -1 - torch.arange(len(rows), device=rows.device)).unique(
                return_inverse=True
            )
            sides.append(side.take(members.clamp_min(-1)))
            places.append(place)
        roots = [
            spectral_function(unpack(side.covariances), torch.sqrt).to(like)
            for side in sides
            if side.covariances is not None
        ]
        centres, scales = self.units.at(rows, cols)
        noise, draws = (
            self.noise(sides[0].noise[places[0]], sides[1].noise[places[1]]) * scales**2,
            like.new_empty(count, len(rows)),
        )
        for draw in draws:
            vectors = [
                side.means + (root * normal(len(root), 1, root.shape[2])).sum(2)
                for side, root in zip(sides, roots, strict=True)
            ]
            fit = pair_products(places[0], places[1], *Estimate.from_sides(vectors[0], vectors[1], self.biased).pair())
            draw.copy_(self.likelihood.measured(offsets + centres + scales * fit, noise, normal(len(rows))))
        return draws

    def with_covariances(self, entries: Entries) -> "MatrixPosterior":
        """Fill in covariances that a fit did not keep. They depend on where entries lie, not on their values."""
        if self.rows.covariances is not None and self.cols.covariances is not None:
            return self
        dtype = to_double(self.rows.noise).dtype
        precise, sides = entries.with_weights(self.likelihood.precisions(entries.weights)).to(dtype), []
        for side, other, seen in ((self.rows, self.cols, precise), (self.cols, self.rows, precise.by_columns)):
            if side.covariances is None:
                work = side.to(dtype=dtype)
                evidence = Evidence.gather(seen, other.to(dtype=dtype), self.biased)
                covariances = evidence.systems(work.noise, precision_of(work.prior)).inverses
                side = dataclasses.replace(side, covariances=covariances.to(side.means))
            sides.append(side)
        return dataclasses.replace(self, rows=sides[0], cols=sides[1])
