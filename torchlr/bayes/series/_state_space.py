"""`StateSpace`: what a table of series and its dynamics say of any series at any time, in standardized units.

The factors are known at the table's rows, and a residual where its series is. Elsewhere each is a weighted sum of
those values, plus fresh noise. A series of −1, or a time of NaN, is one of which nothing is known.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import chunks
from ...linalg import diagonal_places, eigh, running_sums, sent, unpack
from ...sparse import block_products
from ._dynamics import Dynamics, Path, correlations, doubled, smoothed
from ._kriging import Weights, fitted_variances, kriged
from ._learning import least_variance, loadings_prior, with_series_parameters
from ._series import SHORTEST, Series, earlier

# A new series' loadings and its residual's parameters depend on each other, and are found in so many rounds.
_ROUNDS = 4


@dataclass(frozen=True)
class StateSpace:
    series: Series
    dynamics: Dynamics

    @cached_property
    def posterior(self) -> tuple[Path, Tensor]:
        """The factors' path, and the log likelihood."""
        return smoothed(self.series, self.dynamics)

    @cached_property
    def regressors(self) -> Tensor:
        """The factors' means and the cycles, at each row."""
        return torch.cat([self.posterior[0].means, self.dynamics.cycles(self.series.times)], 1)

    @cached_property
    def _factors(self) -> Series:
        return Series.full(self.posterior[0].means, self.series.times)

    @cached_property
    def residuals(self) -> Series:
        series = self.series
        values = torch.addmm(series.values, self.regressors, self.dynamics.H.mT, alpha=-1).mul_(series.known)
        return Series(values, series.known, series.times)

    @cached_property
    def _padded(self) -> Dynamics:
        """The dynamics with a last series for −1 to find."""
        H = self.dynamics.H
        return self.dynamics.take(pad(torch.arange(len(H), device=H.device), (0, 1), value=-1))

    @cached_property
    def _errors(self) -> tuple[Tensor, Tensor]:
        """The posterior deviation of each series' h·z at each row, and the running sum of the logarithms of its
        correlations from row to row. Their product stands in for the correlation of rows that lie further apart."""
        (_, P, C), moments = self.posterior[0], doubled(self._padded.second_moments()).mT
        deviations = (P @ moments).clamp_min_(torch.finfo(P.dtype).tiny ** 0.5).sqrt_()
        links = (C @ moments).div_(deviations).div_(earlier(deviations)).nan_to_num_(0.0, 0.0, 0.0)
        return deviations, running_sums(links.clamp_(1e-3, 1).log_())

    def with_components(self) -> "StateSpace":
        """With a level, slopes and noise beside the AR(1) of each residual and each factor."""
        dynamics, least = self.dynamics, least_variance(self.dynamics.H) / 1e4
        own = fitted_variances(self.residuals, dynamics.timescales, least)
        shared = fitted_variances(self._factors, dynamics.factor_timescales, least)
        model = StateSpace(self.series, dynamics._replace(components=own, factor_components=shared))
        vars(model).update(posterior=self.posterior, residuals=self.residuals)  # The components change neither.
        return model

    def _between_rows(self, times: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """At each time: the regressors; the rows before and after; the factors' weights on either side; and the
        variances that those leave."""
        dynamics, rank, z, own = self.dynamics, self.dynamics.rank, self.posterior[0].means, self.series.times
        after = torch.searchsorted(own, times.contiguous(), right=True)
        ends = sent(torch.stack([after - 1, after.where(after < len(own), -1)]), z.device)
        x, sides, fresh = z[ends[0]], z.new_zeros(2, len(times), rank), z.new_zeros(len(times), rank)
        sides[0] = 1
        if len(off := (own[after - 1] != times).nonzero().squeeze(1)):
            moments, places = times[off].nan_to_num(math.inf, math.inf).unique(return_inverse=True)
            factors = torch.arange(rank, device=z.device).repeat(len(moments))
            variances = z.new_ones(rank, 1) if dynamics.factor_components is None else dynamics.factor_components
            moments, off, places = moments.repeat_interleave(rank), sent(off, z.device), sent(places, z.device)
            rows, weights, left = kriged(self._factors, moments, factors, dynamics.factor_timescales, variances, 1e-12)
            x[off] = (weights * z[rows, factors[:, None]]).sum(1).view(-1, rank)[places]
            sides[:, off] = weights.view(-1, rank, 2, weights.shape[1] // 2).sum(3)[places].movedim(2, 0)
            fresh[off] = left.view(-1, rank)[places]
        return torch.cat([x, dynamics.cycles(times)], 1), ends, sides, fresh

    def regressors_at(self, times: Tensor) -> Tensor:
        return self._between_rows(times)[0]

    def predicted(self, times: Tensor, series: Tensor, with_variances: bool) -> Tensor:
        """For each pair, the mean of a new measurement and, if asked, its variance, stacked."""
        size = self.dynamics.H.shape[1]
        found = self.dynamics.H.new_empty(1 + with_variances, len(series))
        for part in chunks(len(series), size * (2 * size if with_variances else 0) + 16 * size):
            found[:, part] = self._predicted(times[part], series[part].to(found.device), with_variances)
        return found

    def _predicted(self, times: Tensor, series: Tensor, with_variances: bool) -> Tensor:
        (x, ends, sides, fresh), dynamics, rank = self._between_rows(times), self._padded, self.dynamics.rank
        variances = dynamics.noise[:, None] if dynamics.components is None else dynamics.components
        own = kriged(self.series, times, series, dynamics.timescales, variances, SHORTEST)
        mean = (x * dynamics.H[series]).sum(1) + (own.weights * self.residuals.values[own.rows, series[:, None]]).sum(1)
        if not with_variances:
            return mean[None]
        # An error of the loadings is in the nearby residuals too, which take back part of it.
        z = x[:, :rank] - (own.weights[:, :, None] * self.posterior[0].means[own.rows]).sum(1)
        from_loadings = (z * block_products(dynamics.covariances[series], z)).sum(1)
        from_loadings += dynamics.level_variances[series] * (1 - own.weights.sum(1)) ** 2
        return torch.stack([mean, self._from_factors(ends, sides, fresh, own, series) + from_loadings + own.variance])

    def _from_factors(self, ends: Tensor, sides: Tensor, fresh: Tensor, own: Weights, series: Tensor) -> Tensor:
        """The variance of h·z, less its weighted values at the ends of the gap, which stand for all on their side."""
        (_, P, C), (deviations, logs), dynamics = self.posterior[0], self._errors, self._padded
        h, lagged = dynamics.H[series, : dynamics.rank], C[ends[1]]
        u, v = sides * h
        # The covariances of h·z now with z at the rows before and after.
        with_before = block_products(P[ends[0]], u) + block_products(lagged, v)
        with_after = block_products(lagged, u) + block_products(P[ends[1]], v)
        squares = h.square() + dynamics.covariances[:, diagonal_places(dynamics.rank, h.device)][series]
        variance = (with_before * u + with_after * v + fresh * squares).sum(1)
        gap = own.rows.unflatten(1, (2, -1))[..., 0].mT
        parts = own.weights.unflatten(1, (2, -1)).sum(2).mT * deviations[gap, series]
        near, far = logs[ends, series], logs[gap, series]
        shared = (torch.stack([with_before, with_after]) * h).sum(2) / deviations[ends, series]
        variance += (parts * (parts - 2 * shared * (-(near - far).abs()).exp())).sum(0)
        return (variance + 2 * parts.prod(0) * (-(far[0] - far[1]).abs()).exp()).clamp_min(0)

    def errors(self, times: Tensor, series: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws of the errors of new measurements, in their deviations. By Matheron's rule, the error in
        predicting a simulated table from its values in the known cells is distributed as that in the real one. The
        components are left out."""
        dynamics = self.dynamics._replace(components=None, factor_components=None)
        like, known, rank = dynamics.H, self.series.known, dynamics.rank

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)

        moments, places = torch.cat([self.series.times, times.nan_to_num()]).unique(return_inverse=True)
        own, asked = places.to(like.device).split([len(known), len(times)])
        steps = pad(moments.diff(), (1, 0), value=math.inf).to(like).unsqueeze(1)
        timescales, noise = torch.cat([dynamics.factor_timescales, dynamics.timescales]), dynamics.noise.sqrt()
        # Unknown ids cannot be told apart, so each pair has its own error. So has a second measurement of a known cell.
        is_known = known.new_zeros(len(moments), len(like)).index_copy_(0, own, known)[asked, series]
        is_alone = is_known | times.isnan().to(like.device) | (series < 0)
        deviations = StateSpace(self.series, dynamics).predicted(times, series, True)[1].sqrt()
        spreads, axes = eigh(unpack(dynamics.covariances))
        roots, cycles = axes * spreads.clamp_min(0).sqrt().unsqueeze(1), dynamics.cycles(moments) @ like[:, rank:].mT
        draws = normal(count, len(series))
        for draw in draws:
            z, e = _simulated(steps, timescales, normal(len(steps), len(timescales))).tensor_split([rank], 1)
            H = like[:, :rank] + (roots @ normal(len(like), rank, 1)).squeeze(2)
            fit = z @ H.mT + cycles + dynamics.level_variances.sqrt() * normal(len(like))
            fit += e * noise
            simulated = StateSpace(Series(fit[own] * known, known, self.series.times), dynamics)
            error = fit[asked, series] - simulated.predicted(times, series, False)[0]
            draw.copy_(draw.where(is_alone, error / deviations))
        return draws

    def learned(self, is_new: Tensor) -> "StateSpace":
        """With these series fitted afresh to the factors that the others give."""
        series, places = self.series, torch.arange(len(is_new), device=is_new.device)
        fitted = dynamics = self.dynamics.take(places.masked_fill(is_new, -1))
        prior = loadings_prior(dynamics.take(places[~is_new] if not is_new.all() else places))
        path = smoothed(Series(series.values * ~is_new, series.known & ~is_new, series.times), dynamics)[0]
        for _ in range(_ROUNDS):
            fitted = with_series_parameters(series, fitted, path, prior)
        for name in ("H", "covariances", "level_variances", "noise", "timescales"):
            getattr(dynamics, name)[is_new] = getattr(fitted, name)[is_new]
        if (own := dynamics.components) is not None:
            found = StateSpace(series, dynamics).with_components().dynamics.components if own.shape[1] > 1 else None
            own[is_new] = (dynamics.noise[:, None] if found is None else found)[is_new]
        return StateSpace(series, dynamics)

    def phase(self) -> int:
        """By how many steps the times must move for the series' changes to match the cycles best.

        That is for times that are only positions, which say nothing of the hour of the first row.
        """
        series, dynamics = self.series, self.dynamics
        if not len(dynamics.frequencies):
            return 0
        cycles, changes = dynamics.cycles(series.times), (series.values - earlier(series.values)) * series.paired
        c, s = ((cycles - earlier(cycles))[:, 1:].mT @ changes / dynamics.noise).chunk(2)
        a, b = dynamics.H[:, dynamics.rank + 1 :].mT.chunk(2)
        shifts = torch.arange(2 * math.ceil(1 / float(dynamics.frequencies.min())), dtype=torch.float64, device="cpu")
        return int((dynamics.cycles(shifts)[:, 1:] @ torch.cat([a * c + b * s, b * c - a * s]).sum(1)).argmax())


def _simulated(steps: Tensor, timescales: Tensor, normal: Tensor) -> Tensor:
    """One AR(1) of unit variance in each column. Each pass doubles the number of earlier rows that a row has summed."""
    rho, fresh = correlations(steps, timescales)
    x, reach = normal * fresh.sqrt(), 1
    while reach < len(x):
        x[reach:] += rho[reach:] * x[:-reach]
        rho[reach:] = rho[reach:] * rho[:-reach]
        reach *= 2
    return x
