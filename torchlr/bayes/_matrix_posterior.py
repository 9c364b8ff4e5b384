"""Everything that a fit knows about the matrix, by position: the numbers behind a model."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import Standardization
from ..linalg import floored, gram, real_product, spectral_function, to_double, unpack
from ..objectives import Estimate, degrees_of_freedom
from ..sparse import Entries, pair_products
from ._likelihoods import Gaussian, Prediction
from ._posterior import Evidence, FactorPosterior, Movable, Prior, fit_moments, regressors
from ._support import Support

# Less noise than this, as a share of the data's mean square, is none. Systems of that condition keep four digits.
_LEAST_NOISE = 1e-12


@dataclass(frozen=True)
class MatrixPosterior(Movable):
    """A `learned` posterior comes from the variational fit, and any other surrounds a least-squares estimate.
    Predictions keep to the `support`, if there is one. The position −1 stands for an unknown row or column."""

    rows: FactorPosterior
    cols: FactorPosterior
    units: Standardization
    biased: bool
    learned: bool
    likelihood: Gaussian = field(default_factory=Gaussian)
    support: Support | None = None

    @property
    def rank(self) -> int:
        return self.rows.means.shape[1] - self.biased

    @property
    def sides(self) -> tuple[FactorPosterior, FactorPosterior]:
        return self.rows, self.cols

    def with_side(self, axis: int, side: FactorPosterior) -> "MatrixPosterior":
        return replace(self, cols=side) if axis else replace(self, rows=side)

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
        return replace(self, support=self.support and self.support.widened(cols, values))

    def is_cold(self, axis: int, positions: Tensor) -> Tensor:
        """Which of these rows (axis 0) or columns (axis 1) the fit had no entries for."""
        return ~self.sides[axis].at("is_fitted", positions)

    def without_covariances(self) -> "MatrixPosterior":
        return replace(self, rows=self.rows.without_covariances(), cols=self.cols.without_covariances())

    def take(self, axis: int, positions: Tensor) -> "MatrixPosterior":
        """The posterior of these rows or columns, with the prior for those that it lacks. The others are not copied."""
        side = self.sides[axis]
        units = self.units.take(positions.clamp_max(len(side.means))) if axis == self.units.axis else self.units
        return replace(self.with_side(axis, side.take(positions)), units=units)

    def extended(self, shape: tuple[int, int]) -> "MatrixPosterior":
        """With the prior for further rows and columns, up to this shape."""
        posterior = self
        for axis, size in enumerate(shape):
            if size > len(self.sides[axis].means):
                posterior = posterior.take(axis, torch.arange(size, device=self.rows.means.device))
        return posterior

    def standardized(self) -> Estimate:
        """The posterior mean in standardized units."""
        return Estimate.from_sides(self.rows.means, self.cols.means, self.biased)

    def estimate(self) -> Estimate:
        """The same in the user's units. Rows or columns with units of their own leave no separate biases."""
        scale, standard = self.units.scale, self.standardized()
        if self.units.is_uniform:
            biases, root = None if standard.biases is None else standard.biases * scale[0], scale[0].sqrt()
            return Estimate(standard.G * root, standard.H * root, biases, self.units.offset)
        return Estimate(self.factor(0), self.factor(1))

    def factor(self, axis: int, positions: Tensor | None = None) -> Tensor:
        """The factor of all rows (axis 0) or columns, or of some. The product of the two is the fit in the user's
        units: with biases they are [G, a, 1] and [H, 1, b], and one of them has the scales and the centres."""
        if positions is None:
            positions = torch.arange(len(self.sides[axis].means), device=self.rows.means.device)
        factor = self.sides[axis].at("means", positions)
        if self.biased:
            factor = torch.cat([regressors(factor, True), factor[:, -1:]], 1) if axis else pad(factor, (0, 1), value=1)
        if axis == self.units.axis:
            factor *= self.units.scale[positions, None]
            if self.biased:
                factor[:, self.rank + axis] += self.units.centre[positions]
        return factor

    def selection(self, rows: Tensor, cols: Tensor) -> Tensor | float:
        """What the selection effects add to the fit, at pairs that broadcast."""
        total: Tensor | float = 0.0
        for side, own, other, theirs in ((self.rows, rows, self.cols, cols), (self.cols, cols, self.rows, rows)):
            # Nothing is known of a partner if no entry and no feature has moved its bias.
            is_unknown = pad(other.means[:, -1] == other.prior.average[-1], (0, 1), value=True)
            if side.selection is not None and (is_unknown := is_unknown[theirs]).any():
                total = total + side.at("selection", own) * is_unknown * self.units.at(rows, cols)[1]
        return total

    def means(self, rows: Tensor, cols: Tensor) -> Tensor:
        """The fit at these pairs, in the user's units."""
        factors, indices = [], []
        for axis, wanted in enumerate((rows.reshape(-1), cols.reshape(-1))):
            # A factor for each pair, or for each row or column if those are fewer.
            size = len(self.sides[axis].means)
            every = torch.arange(-1, min(size, len(wanted)), device=wanted.device)
            factors.append(self.factor(axis, wanted if len(wanted) < size else every))
            indices.append(every[1:] if len(wanted) < size else wanted + 1)
        means = pair_products(indices[0], indices[1], factors[0], factors[1])
        return means.view(rows.shape).add_(self.selection(rows, cols))

    def prediction(self, rows: Tensor, cols: Tensor) -> Prediction:
        """The posterior of the cells at these pairs."""
        (met_rows, own), (met_cols, theirs) = (index.unique(return_inverse=True) for index in (rows, cols))
        order, shape = torch.arange(len(own), device=own.device), (len(met_rows), len(met_cols))
        pairs = Entries.from_triples(own, theirs, order, shape)
        cells = Entries(pairs.pattern, self.rows.noise.new_zeros(len(own)))
        moments = fit_moments(cells, (self.rows.take(met_rows), self.cols.take(met_cols)), self.biased)[:2]
        mean, variance = (torch.empty_like(part).index_copy_(0, pairs.values, part) for part in moments)
        return self._in_units(rows, cols, mean, variance)

    def _in_units(self, rows: Tensor, cols: Tensor, mean: Tensor, variance: Tensor) -> Prediction:
        """The prediction at pairs whose fit has these standardized moments."""
        centres, scales = self.units.at(rows, cols)
        noise = self.rows.at("noise", rows) * self.cols.at("noise", cols) + self.likelihood.scatter
        mean = centres + scales * mean + self.selection(rows, cols)
        return Prediction(mean, variance * scales**2, noise * scales**2)

    def draw(self, rows: Tensor, cols: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """`count` joint draws from the likelihood at these pairs. Those in one row or column share its draw."""
        like, draws, normals, places = self.rows.means, self.rows.means.new_empty(count, len(rows)), [], []

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)

        for side, positions in zip(self.sides, (rows, cols), strict=True):
            # Unknown ids cannot be told apart, so each pair has its own.
            apart = positions.where(positions >= 0, -1 - torch.arange(len(rows), device=rows.device))
            members, place = apart.unique(return_inverse=True)
            roots = spectral_function(unpack(side.at("covariances", members)), torch.sqrt).to(like)
            normals.append((side.at("means", members), roots))
            places.append(place)
        zero = like.new_zeros(len(rows))
        level, scales = self._in_units(rows, cols, zero, zero), self.units.at(rows, cols)[1]
        for draw in draws:
            G, H = (means + (roots * normal(len(roots), 1, roots.shape[2])).sum(2) for means, roots in normals)
            fit = pair_products(places[0], places[1], *Estimate.from_sides(G, H, self.biased).pair())
            draw.copy_(self.likelihood.quantile(level._replace(mean=level.mean + scales * fit), normal(len(rows))))
        return draws

    def with_covariances(self, entries: Entries) -> "MatrixPosterior":
        """Fill in covariances that a fit did not keep. They depend on where entries lie, not on their values."""
        posterior = self
        for axis, side in enumerate(self.sides):
            if side.covariances is None:
                dtype = to_double(side.noise).dtype
                precise = entries.with_weights(self.likelihood.precisions(entries.weights)).to(dtype)
                own, other = side.to(dtype=dtype), self.sides[1 - axis].to(dtype=dtype)
                evidence = Evidence.gather(precise.by_columns if axis else precise, other, self.biased)
                covariances = evidence.solve(own.noise, own.means, own.prior.precision())[1]
                posterior = posterior.with_side(axis, replace(side, covariances=covariances.to(side.means)))
        return posterior


def around(estimate: Estimate, entries: Entries, ridge: float, loss: float | None = None) -> MatrixPosterior:
    """The posterior that a least-squares estimate amounts to, so that it too has deviations and can fold in.

    The noise is what the residual's sum of squares shows, which is `loss` if that is given. The prior is the one that
    `ridge` expresses or, without one, the spread of the fitted rows. It also stands in for rows that have no entries.
    """
    like, rank, (n, m) = estimate.G, estimate.rank, entries.shape
    variance = entries.sum_of_squares / entries.total_weight if estimate.biases is None else entries.variance
    scale = variance**0.5 or 1.0
    biases = None if estimate.biases is None else estimate.biases / scale
    sides = Estimate(estimate.G / scale**0.5, estimate.H / scale**0.5, biases).sides()
    spare = max(entries.count - degrees_of_freedom((n, m), rank), entries.count / 10)
    noise = (entries.loss(*estimate.pair()) if loss is None else loss) / spare / scale**2
    # An exact fit has no noise, but a row with few entries then has a singular system. Its prior must still count.
    totals = [entries.totals_along(axis, entries.weights) for axis in (0, 1)]
    sizes = entries.column_squares() / totals[1] / scale**2
    levels = like.real.new_ones(n), (_LEAST_NOISE * sizes.where(sizes > 0, 1.0)).clamp_min(noise).to(like.real)

    def side(axis: int) -> FactorPosterior:
        means, seen = sides[axis], (totals[axis] > 0).unsqueeze(1)
        if ridge:
            mean = means.new_zeros(means.shape[1])
            covariance = torch.full_like(mean, max(noise, _LEAST_NOISE) * scale / ridge).diag()
        else:
            mean = (means * seen).sum(0) / seen.sum()
            covariance = (gram((means - mean) * seen) / seen.sum()).to(like)
            squares = floored(covariance.diagonal().real + real_product(mean))
            covariance += (_LEAST_NOISE * squares + 10 * torch.finfo(like.dtype).eps * covariance.diagonal()).diag()
        prior = Prior.plain(mean, covariance, float(levels[axis].mean()))
        return FactorPosterior(torch.where(seen, means, mean), None, levels[axis], means[:, :0], prior)

    units = Standardization.uniform(like.real, m, estimate.offset, scale)
    return MatrixPosterior(side(0), side(1), units, estimate.biases is not None, False)
