"""`Chain`: what a table of series and its dynamics say of any series at any time, in standardized units.

Between two known values, an autoregression is a weighted sum of them plus fresh noise. That bridges the factors from
one row to the next, and a residual from one known value of its series to the next. A series of −1, or a time of NaN,
is one of which nothing is known.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._memory import chunks
from ...linalg import eigh, running_sums, sent, unpack, widest_dtype
from ...sparse import block_products
from ._dynamics import Dynamics, Path, correlations, doubled
from ._learning import with_series_laws
from ._series import SHORTEST, Series, earlier
from ._smoother import smoothed

# A new series' loadings and the law of its residual depend on each other, and are found in so many rounds.
_ROUNDS = 4


class _Bridge(NamedTuple):
    """A value is `left` times that at the row `before`, plus `right` times that at the row `after`, plus noise with
    the share `fresh` of its variance."""

    before: Tensor
    after: Tensor
    left: Tensor
    right: Tensor
    fresh: Tensor


@dataclass(frozen=True)
class Chain:
    series: Series
    dynamics: Dynamics

    @cached_property
    def posterior(self) -> tuple[Path, Tensor]:
        """The factors' path, and the log likelihood."""
        return smoothed(self.series, self.dynamics)

    @cached_property
    def components(self) -> Tensor:
        """The factors' means and the cycles, at each row."""
        return torch.cat([self.posterior[0].means, self.dynamics.cycles(self.series.times)], 1)

    def _bridge(self, times: Tensor, before: Tensor, after: Tensor, memories: Tensor, shortest: float) -> _Bridge:
        # Differences of times need float64, so a device that has none leaves them to the CPU.
        clock = before.device if widest_dtype(before.device) == torch.float64 else times.device
        asked, own = sent(times, clock), sent(self.series.times, clock)

        def distances(rows: Tensor) -> Tensor:
            apart = (asked - own[rows := rows.to(clock)]).abs().where(rows >= 0, math.inf)
            return apart.nan_to_num(math.inf, math.inf).to(memories).view(-1, *[1] * (memories.ndim - 1))

        back, ahead = distances(before), distances(after)
        ahead = ahead.where(back > 0, math.inf)  # The next value adds nothing to that of the very same time.
        (a, lost_a), (b, lost_b) = (correlations(apart.clamp_min(shortest), memories) for apart in (back, ahead))
        total = lost_a + lost_b - lost_a * lost_b
        return _Bridge(before, after, a * lost_b / total, b * lost_a / total, lost_a * lost_b / total)

    def _between_rows(self, times: Tensor) -> _Bridge:
        after = sent(torch.searchsorted(self.series.times, times.contiguous(), right=True), self.dynamics.H.device)
        ends = after - 1, after.where(after < len(self.series.times), -1)
        return self._bridge(times, *ends, self.dynamics.factor_memories[None], 0.0)

    def _components(self, times: Tensor, rows: _Bridge) -> Tensor:
        z = self.posterior[0].means
        return torch.cat([rows.left * z[rows.before] + rows.right * z[rows.after], self.dynamics.cycles(times)], 1)

    def components_at(self, times: Tensor) -> Tensor:
        return self._components(times, self._between_rows(times))

    def predicted(self, times: Tensor, series: Tensor, with_variances: bool) -> Tensor:
        """For each pair, the mean of a new measurement and, if asked, its variance, stacked."""
        size = self.dynamics.H.shape[1]
        found = self.dynamics.H.new_empty(1 + with_variances, len(series))
        for part in chunks(len(series), size * (2 * size if with_variances else 16)):
            found[:, part] = self._predicted(times[part], series[part].to(found.device), with_variances)
        return found

    def _predicted(self, times: Tensor, series: Tensor, with_variances: bool) -> Tensor:
        rows, laws = self._between_rows(times), self._laws
        gap = self._bridge(times, *self.series.neighbours(rows.before, series), laws.memories[series], SHORTEST)
        # With the residuals at the ends of the gap written as y − h·x, the mean is linear in h.
        x, values = self._components(times, rows), self.series.values
        x -= gap.left[:, None] * self.components[gap.before] + gap.right[:, None] * self.components[gap.after]
        ends = gap.left * values[gap.before, series] + gap.right * values[gap.after, series]
        mean = ends + (x * laws.H[series]).sum(1)
        if not with_variances:
            return mean[None]
        z = x[:, : laws.rank].contiguous()
        from_loadings = (z * block_products(laws.covariances[series], z)).sum(1)
        from_loadings += laws.level_variances[series] * (1 - gap.left - gap.right) ** 2
        variance = self._from_factors(rows, gap, series) + from_loadings + gap.fresh * laws.noise[series]
        return torch.stack([mean, variance])

    @cached_property
    def _laws(self) -> Dynamics:
        """The dynamics with a last series for −1 to find."""
        return self.dynamics.take(
            pad(torch.arange(len(self.dynamics.H), device=self.dynamics.H.device), (0, 1), value=-1)
        )

    @cached_property
    def _doubts(self) -> tuple[Tensor, Tensor]:
        """For each cell, the posterior deviation of h·z; and the logarithms of its correlations with that of the cell
        above, summed down the series. Their product stands in for the correlation of cells that lie further apart."""
        path, moments = self.posterior[0], doubled(self._laws.second_moments()).mT
        tiny = torch.finfo(moments.dtype).tiny ** 0.5
        deviations = (path.covariances @ moments).clamp_min_(tiny).sqrt_()
        links = (path.lagged @ moments).div_(deviations).div_(earlier(deviations)).nan_to_num_(0.0, 0.0, 0.0)
        return deviations, running_sums(links.clamp_(1e-3, 1).log_())

    def _from_factors(self, rows: _Bridge, gap: _Bridge, series: Tensor) -> Tensor:
        """The variance of h·z, less its weighted values at the ends of the gap."""
        (_, P, C), (deviations, logs), rank = self.posterior[0], self._doubts, self.dynamics.rank
        h, lagged = self._laws.H[series, :rank], C[rows.after]
        u, v = rows.left * h, rows.right * h
        # The covariances of h·z now with z at the rows before and after.
        with_before = block_products(P[rows.before], u) + block_products(lagged, v)
        with_after = block_products(lagged, u) + block_products(P[rows.after], v)
        squares = h.square() + unpack(self._laws.covariances).diagonal(dim1=1, dim2=2)[series]
        variance = (with_before * u + with_after * v + rows.fresh * squares).sum(1)
        ends = gap.left * deviations[gap.before, series], gap.right * deviations[gap.after, series]

        def correlation(first: Tensor, second: Tensor) -> Tensor:
            return (logs[first, series] - logs[second, series]).abs().neg().exp()

        for end, far, near, covariances in zip(ends, gap[:2], rows[:2], (with_before, with_after), strict=True):
            variance += end * (end - 2 * (covariances * h).sum(1) / deviations[near, series] * correlation(near, far))
        return (variance + 2 * ends[0] * ends[1] * correlation(gap.before, gap.after)).clamp_min(0)

    def draws(self, times: Tensor, series: Tensor, count: int, generator: torch.Generator) -> Tensor:
        """Joint draws of new measurements, by Matheron's rule: the error in predicting a made-up table from its values
        in the known cells has the law of the error in the real one."""
        like, known, rank = self.dynamics.H, self.series.known, self.dynamics.rank
        series = series.to(like.device)

        def normal(*shape: int) -> Tensor:
            return torch.randn(shape, generator=generator, dtype=like.dtype, device="cpu").to(like.device)

        # Unknown ids cannot be told apart, so each pair has its own.
        is_vague = times.isnan().to(like.device) | (series < 0)
        moments, places = torch.cat([self.series.times, times.nan_to_num()]).unique(return_inverse=True)
        own, asked = places.to(like.device).split([len(known), len(times)])
        steps = pad(moments.diff(), (1, 0), value=math.inf).to(like).unsqueeze(1)
        memories = torch.cat([self.dynamics.factor_memories, self.dynamics.memories])
        is_known = known.new_zeros(len(moments), len(like)).index_copy_(0, own, known)[asked, series]
        kept, fresh = correlations(like.new_tensor(SHORTEST) * is_known, self.dynamics.memories[series])
        (mean, variance), (spreads, axes) = self.predicted(times, series, True), eigh(unpack(self.dynamics.covariances))
        roots = axes * spreads.clamp_min(0).sqrt().unsqueeze(1)
        draws, cycles = mean.repeat(count, 1), self.dynamics.cycles(self.series.times) @ like[:, rank:].mT
        for draw in draws:
            z, e = _autoregressions(steps, memories, normal(len(steps), len(memories))).tensor_split([rank], 1)
            H = like[:, :rank] + (roots @ normal(len(like), rank, 1)).squeeze(2)
            fit = z @ H.mT + self.dynamics.level_variances.sqrt() * normal(len(like))
            table = Series((fit[own] + e[own] * self.dynamics.noise.sqrt() + cycles) * known, known, self.series.times)
            residual = (kept * e[asked, series] + fresh.sqrt() * normal(len(series))) * self.dynamics.noise[
                series
            ].sqrt()
            truth = fit[asked, series] + residual + (self.dynamics.cycles(times) * like[series, rank:]).sum(1)
            error = truth - Chain(table, self.dynamics).predicted(times, series, False)[0]
            draw += error.where(~is_vague, variance.sqrt() * normal(len(series)))
        return draws

    def learned(self, is_new: Tensor) -> "Chain":
        """The chain with these series fitted afresh to the factors that the others give."""
        series, places = self.series, torch.arange(len(is_new), device=is_new.device)
        laws = dynamics = self.dynamics.take(places.masked_fill(is_new, -1))
        path = smoothed(Series(series.values * ~is_new, series.known & ~is_new, series.times), dynamics)[0]
        for _ in range(_ROUNDS):
            laws = with_series_laws(series, laws, path)._replace(variances=dynamics.variances)
        for name in ("H", "covariances", "level_variances", "noise", "memories"):
            getattr(dynamics, name)[is_new] = getattr(laws, name)[is_new]
        return Chain(series, dynamics)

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


def _autoregressions(steps: Tensor, memories: Tensor, normal: Tensor) -> Tensor:
    """One AR(1) of unit variance in each column. Each pass doubles the number of earlier rows that a row has summed."""
    rho, fresh = correlations(steps, memories)
    x, reach = normal * fresh.sqrt(), 1
    while reach < len(x):
        x[reach:] += rho[reach:] * x[:-reach]
        rho[reach:] = rho[reach:] * rho[:-reach]
        reach *= 2
    return x
