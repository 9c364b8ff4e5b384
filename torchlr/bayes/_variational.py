"""Variational Bayes for the factors, with priors and noise fitted to the data. Lim and Teh 2007; Ilin and Raiko 2010.

A sweep updates the rows' posteriors, noise and prior, then the columns', and then the likelihood. No update lowers
the bound. docs/model.md has the equations. Everything here is in standardized units.
"""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..data import Standardization
from ..linalg import eigh, gram, pack, positive_eigh, to_double, unpack
from ..objectives import Estimate
from ..sparse import Entries, block_products
from ._constants import CHECKED_ENTRIES
from ._likelihoods import Gaussian, Moments, Working
from ._matrix_posterior import MatrixPosterior
from ._posterior import Evidence, FactorPosterior, Prior, fit_moments
from ._priors import PriorFit, log_precisions, noise_levels


class Variational:
    """The state of a fit: `sides` holds the rows' and then the columns' posteriors."""

    def __init__(
        self,
        data: Entries,
        likelihood: Gaussian,
        sides: list[FactorPosterior],
        biased: bool,
        features: Sequence[Tensor | None] = (None, None),
    ) -> None:
        self.data, self.likelihood, self.sides, self.biased = data, likelihood, sides, biased
        self.bound: Tensor | None = None
        # The noise rests on so many entries of each row and column. Outliers will count for less.
        self._counts = [data.totals_along(axis, None) for axis in (0, 1)]
        is_resumed = likelihood.is_iterative and sides[0].covariances is not None
        self._work_on(likelihood.working(data, self.moments() if is_resumed else None))
        self._fits = [PriorFit(self._oriented[this], sides[1 - this].embedding, features[this]) for this in (0, 1)]

    @classmethod
    def around(
        cls,
        data: Entries,
        likelihood: Gaussian,
        start: Estimate,
        embedding: list[Tensor],
        features: Sequence[Tensor | None] = (None, None),
    ) -> "Variational":
        """The fit that begins at `start`, with all of its residual as noise."""
        like, sides, entries = start.G, [], likelihood.working(data, None).entries
        noise = 1.0
        if likelihood.has_noise:
            noise = max(entries.loss(*start.pair()) / entries.count, torch.finfo(like.dtype).eps)
        for axis, (means, own_embedding, level) in enumerate(zip(start.sides(), embedding, (1.0, noise), strict=True)):
            # The first prior is wider than the start, or a component that starts weak would be shrunk to zero.
            spread = (gram(means) / (data.totals_along(axis, None) > 0).sum()).to(like)
            spread.diagonal().add_((noise / entries.mean_weight / (2 * len(spread))) ** 0.5)
            prior = Prior.plain(like.new_zeros(len(spread)), spread, level, own_embedding.shape[1] + 1)
            sides.append(FactorPosterior(means, None, prior.noise.repeat(len(means)), own_embedding, prior))
        return cls(data, likelihood, sides, start.biases is not None, features)

    def _work_on(self, working: Working) -> None:
        self.working, self.entries = working, working.entries
        self._oriented, weights = (self.entries, self.entries.by_columns), self.entries.weights
        self._mean_weight = 1.0 if weights is None else self.entries.sum_on_device(weights) / self.entries.count

    def moments(self) -> Moments:
        return _moments(self.data, self.sides, self._counts, self.biased)

    @cached_property
    def _sample(self) -> tuple[Entries, Tensor, Tensor]:
        return self.data.thinned(CHECKED_ENTRIES)

    def _refit_likelihood(self) -> None:
        if self.likelihood.is_iterative:
            moments = self.moments()
            self.likelihood = self.likelihood.refitted(self.data, moments, self.working.counts)
            self._work_on(self.likelihood.working(self.data, moments))
        elif self.data.weights is not None:
            # Only one number is to be found, and the variances of all entries would cost several sweeps.
            sample, *sampled = self._sample
            sides = [side.take(members) for side, members in zip(self.sides, sampled, strict=True)]
            counts = [own[members] for own, members in zip(self._counts, sampled, strict=True)]
            likelihood = self.likelihood.refitted(sample, _moments(sample, sides, counts, self.biased), None)
            if likelihood != self.likelihood:
                self.likelihood = likelihood
                self._work_on(likelihood.working(self.data, None))

    def posterior(self, units: Standardization) -> MatrixPosterior:
        return MatrixPosterior(self.sides[0], self.sides[1], units, self.biased, True, self.likelihood)

    def with_cold_start_prior(self, posterior: MatrixPosterior) -> MatrixPosterior:
        """A posterior of this fit, ready for cold-start rows and columns."""
        rows, cols = map(PriorFit.with_cold_start, self._fits, posterior.sides)
        return replace(posterior, rows=rows, cols=cols)

    def estimate(self) -> Estimate:
        return Estimate.from_sides(self.sides[0].means, self.sides[1].means, self.biased)

    @property
    def rank(self) -> int:
        return self.sides[0].means.shape[1] - self.biased

    @property
    def noise(self) -> Tensor:
        """The mean variance of an entry's noise."""
        return self.sides[0].prior.noise * self.sides[1].prior.noise / self._mean_weight

    @property
    def median_noise(self) -> Tensor:
        """The same for a typical row and column, which a few that fit badly do not raise."""
        rows, cols = (
            side.noise.where(fit.counts > 0, torch.inf).sort().values[(fit.members - 1) // 2]
            for side, fit in zip(self.sides, self._fits, strict=True)
        )
        return rows * cols / self._mean_weight

    def release(self, this: int) -> None:
        """Free one side's covariances, the largest thing held. Its next update has no use for them."""
        self.sides[this] = self.sides[this].without_covariances()

    def sweep(self, relaxation: float = 1.0, noise_floor: float = 0.0) -> None:
        """Update everything once. The means go `relaxation` times as far as their update says."""
        row_terms, _ = self._update(0, relaxation, noise_floor)
        column_terms, misfit = self._update(1, relaxation, noise_floor)
        self.bound = self.working.constant + row_terms + column_terms - misfit / 2
        self._refit_likelihood()

    def _update(self, this: int, relaxation: float, noise_floor: float) -> tuple[Tensor, Tensor]:
        """Update one side. Returns its own terms of the bound, and the expected squared errors over the noise."""
        self.release(this)
        side, other, fit = self.sides[this], self.sides[1 - this], self._fits[this]
        evidence, expected = Evidence.gather(self._oriented[this], other, self.biased), fit.means(side)
        precision, levels, log_dets = side.prior.precision(), side.noise.unsqueeze(1), torch.empty_like(side.noise)
        old_image = None if relaxation == 1 else block_products(evidence.blocks, side.means)
        means, covariances = evidence.solve(side.noise, expected, precision, log_dets)

        # The expected squared errors need the blocks times the means, and the trace of the blocks times the
        # covariances. Both follow from the equations just solved, with no pass over the entries.
        image = torch.addcmul(evidence.linear, levels, (expected - means) @ precision)
        if old_image is not None:
            means.lerp_(side.means, 1 - relaxation)
            image.lerp_(old_image, 1 - relaxation)
        traces = side.noise * (len(precision) - covariances @ pack(2 * precision - precision.diag().diag()))
        errors = evidence.constant + (image.sub_(evidence.linear, alpha=2) * means).sum(1) + traces
        rounding = 10 * torch.finfo(errors.dtype).eps * (evidence.constant + fit.counts / other.prior.noise)
        errors, seen = errors.maximum(rounding) * fit.seen[:, 0], fit.seen[:, 0]

        prior, offsets, terms = fit.fit(side.prior, precision, means, unpack(seen @ covariances))
        noise, terms = side.noise, terms + to_double(seen) @ to_double(log_dets) / 2
        if self.likelihood.has_noise:
            if self.working.counts is not None:
                self._counts[this] = self.data.totals_along(this, self.working.counts)
            floor = noise_floor * self._mean_weight / other.prior.noise
            noise, noise_terms = noise_levels(noise, errors, self._counts[this], seen, floor)
            prior, terms = replace(prior, noise=noise @ fit.counts / fit.counts.sum()), terms + noise_terms
        self.sides[this] = FactorPosterior(means, covariances, noise, side.embedding, prior, offsets)
        return terms, to_double(errors / noise).sum()

    def solved(self, this: int, members: Tensor) -> FactorPosterior:
        """The posteriors of some rows or columns, given all else as it is now. The fit is unchanged."""
        side, entries = self.sides[this], self._oriented[this].of_rows(members)
        evidence, precision = Evidence.gather(entries, self.sides[1 - this], self.biased), side.prior.precision()
        expected, side = self._fits[this].means(side)[members], side.without_covariances().take(members)
        means, covariances = evidence.solve(side.noise, expected, precision)
        return replace(side, means=means, covariances=covariances)

    def distance(self, old: Estimate) -> Tensor:
        """The root mean square change from an `old` prediction, with rows and columns weighted by their entries."""
        (G, H), (old_G, old_H) = self.estimate().pair(), old.pair()
        # As ΔG Hᵀ + G ΔHᵀ the change has no large terms that cancel, so the factors' own precision will do.
        pair = torch.cat([G - old_G, old_G], 1), torch.cat([H, H - old_H], 1)
        left, right = (Z.mT @ (Z * fit.counts.unsqueeze(1)) for Z, fit in zip(pair, self._fits, strict=True))
        return (left * right).sum().clamp_min(0).sqrt() / self.entries.count

    def strengths(self) -> Tensor:
        """The root mean square of each component of the posterior mean, largest first."""
        return self._canonical_bases()[0]

    def _centres(self) -> list[Tensor]:
        """The part of each side's factors that the other side's biases can stand for."""
        means = [side.means[:, : self.rank] for side in self.sides]
        return [self.biased * (fit.seen.mT @ Z)[0] / fit.members for Z, fit in zip(means, self._fits, strict=True)]

    def _canonical_bases(self) -> tuple[Tensor, Tensor, Tensor]:
        """Strengths, and the M and M⁻ᵀ that make the components uncorrelated and put the strongest first."""
        rank, seconds = self.rank, []
        for side, fit, centre in zip(self.sides, self._fits, self._centres(), strict=True):
            seconds.append(gram((side.means[:, :rank] - centre) * fit.seen) / fit.members)
        # Whitening by a matrix that includes the prior stays well conditioned as components die.
        spread = seconds[0] + to_double(self.sides[0].prior.covariance[:rank, :rank])
        values, axes = positive_eigh(spread)
        root, inverse_root = axes * values.sqrt() @ axes.mT, axes * values.rsqrt() @ axes.mT
        rotation = eigh(root @ seconds[1] @ root)[1].flip(1)
        left, right = inverse_root @ rotation, root @ rotation
        squares = ((seconds[0] @ left) * left).sum(0) * ((seconds[1] @ right) * right).sum(0)
        strengths, order = squares.clamp_min(0).sqrt().sort(descending=True)
        return strengths, left[:, order], right[:, order]

    def cut(self, rank: int) -> None:
        """Keep the `rank` strongest components."""
        self.release(0)
        bases = [basis[:, :rank].to(self.sides[0].means) for basis in self._canonical_bases()[1:]]
        origins: list[Tensor] = self._centres()
        if self.biased:
            g, h = origins
            into_bias = [pad(centre, (0, 1), value=1.0).unsqueeze(1) for centre in (h, g)]
            bases = [torch.cat([pad(B, (0, 0, 0, 1)), last], 1) for B, last in zip(bases, into_bias, strict=True)]
            origins = [pad(g, (0, 1)), torch.cat([h, -(g @ h).unsqueeze(0)])]
        self.sides = list(map(FactorPosterior.transformed, self.sides, bases, origins))

    def without_tail(self, rank: int) -> "Variational | None":
        """The fit with only its `rank` strongest components, if two sweeps bring that to a higher bound."""
        trial = copy.copy(self)
        trial.sides, trial._counts = list(self.sides), list(self._counts)
        trial.cut(rank)
        for _ in range(2):
            trial.sweep()
        return trial if self.bound is not None and trial.bound is not None and trial.bound > self.bound else None

    def grow(self, more: Estimate) -> None:
        """Add these components, with priors as wide as they are."""
        self.release(0)
        G, H = more.pair()
        rank, new = self.rank, slice(self.rank, self.rank + G.shape[1])
        identity = torch.eye(rank + self.biased, dtype=G.dtype, device=G.device)
        widening = torch.cat([pad(identity[:, :rank], (0, G.shape[1])), identity[:, rank:]], 1)
        sides = [side.transformed(widening) for side in self.sides]
        for side, extra, fit in zip(sides, (G, H), self._fits, strict=True):
            side.means[:, new] = extra
            side.prior.covariance[new, new] = (2 * extra.square().sum(0) / fit.members).diag()
        self.sides = sides


def _moments(data: Entries, sides: list[FactorPosterior], counts: list[Tensor], biased: bool) -> Moments:
    precision = data.sample(*(side.noise.reciprocal().unsqueeze(1) for side in sides))
    rows, cols = (data.spread_out(axis, log_precisions(sides[axis].noise, counts[axis])) for axis in (0, 1))
    return Moments(*fit_moments(data, sides[0], sides[1], biased), precision, rows.add_(cols))
