"""`Timeline`: a model of series with what ties it to the user's matrix, which is its `Scale` and its clock."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...bayes import Mixture, Series, StateSpace, regressed, shared_changes
from ...data import APART, Clock, Labels, Standardization, cold_start_standardization, series_standardization
from ...linalg import add_at, running_sums, sent
from ...sparse import Entries

# Changes in proportion to size are the rule, so another scale must gain so many nats for each series. So many
# values show that a series keeps its sign.
_HANDICAP, _FEW = 1.0, 10
# The choice looks at no more than so many times and series.
_MOST_TIMES, _MOST_SERIES = 20_000, 256
# A panel's subjects share their periods if a period has so many rows on average.
_SHARED = 3


class Scale(NamedTuple):
    """A series whose sign in `signs` is ±1 is fitted as ±log(±y + shift), and one with 0 as it is. Then the `units`
    standardize it. In a panel it also loses the `effects` that all subjects have in common, at each of the `periods`.

    The last column of each serves unknown series.
    """

    units: Standardization
    signs: Tensor
    shifts: Tensor
    periods: Tensor
    effects: Tensor

    @classmethod
    def linear(cls, units: Standardization) -> "Scale":
        zeros = torch.zeros_like(units.scale)
        return cls(units, zeros, zeros, torch.zeros(1, dtype=torch.float64, device="cpu"), zeros[None])

    @classmethod
    def chosen(cls, cells: Entries, times: Tensor, may_take_logs: bool) -> "Scale":
        """Series that keep one sign take logarithms, all or none, if that makes their changes likelier. They are tried
        as they are, and raised by half their mean, which is milder."""
        values, width, table = cells.values, cells.shape[1], Series.of(cells, times)
        above, below = (cells.column_sums(side.to(values)) for side in (values > 0, values < 0))
        signs, nonzero = (below == 0).to(values) - ((above == 0) & (below > 0)).to(values), above + below
        counts, means = cells.column_sums(None), (cells.column_sums(values.abs()) / nonzero).nan_to_num(1.0)
        # Values can share a sign by chance. The fewer series keep theirs, the more values it takes.
        signs *= (counts * signs.abs().mean() >= _FEW) | (signs * signs.mean() > 0.75)
        # A series with zeros needs a shift, which is half the harmonic mean of its other values.
        least = (nonzero / cells.column_sums((1 / values.abs()).where(values != 0, 0.0))).nan_to_num(1.0) / 2
        options = [(scale := cls.linear(Standardization.uniform(values, width, 0.0, 1.0)), _HANDICAP)]
        if may_take_logs and signs.any():
            for share, handicap in ((0.0, 0.0), (0.5, _HANDICAP)):
                shifts = (share * means).maximum(least * (nonzero < counts)) * (counts > 0)
                options.append((scale._replace(signs=_with_median(signs), shifts=_with_median(shifts)), handicap))
            scale = min(options, key=lambda option: option[0]._cost(table, option[1]))[0]
        return scale._replace(units=series_standardization(mapped(cells, times, scale.relative))).with_effects(table)

    def _cost(self, series: Series, handicap: float) -> float:
        """The negative log likelihood of the changes in the user's units. Each series' changes follow a Laplace
        distribution of their own, whose widths follow a log-normal one."""
        columns = torch.arange(0, count := series.values.shape[1], -(-count // _MOST_SERIES), device=self.signs.device)
        values = self.relative(series.values[:_MOST_TIMES, columns], series.times, columns)
        changes = values.diff(dim=0).where(series.follows[1:_MOST_TIMES, columns], torch.nan)
        counts, widths = changes.isfinite().sum(0), (changes - changes.nanmean(0)).abs().nanmean(0)
        logs, varies = (widths + 1e-3 * changes.abs().nanmean(0)).log(), (counts > 1) & (changes.abs().nansum(0) > 0)
        jacobians = (values[1:] * self.signs[columns]).where(changes.isfinite(), 0.0).sum(0)
        spread = (logs - logs[varies].mean()).square() + 1 / counts
        return float((handicap + counts * logs + jacobians + spread[varies].mean().log() / 2)[varies].sum())

    def with_effects(self, table: Series) -> "Scale":
        """With the subjects' mean change from each period to the next, if the `table` is a panel's."""
        plain = self.linear(self.units)._replace(signs=self.signs, shifts=self.shifts)
        periods, places = (table.times % APART).unique(return_inverse=True)
        if _SHARED * len(periods) > len(table.times):
            return plain
        series, places = table.mapped(plain.standardized), places.to(table.values.device)
        used = series.follows[1:] & (places.diff() == 1)[:, None]
        changes, totals = series.values.diff(dim=0) * used, series.values.new_zeros(3, len(periods), used.shape[1])
        counts, sums, squares = add_at(totals, places[1:], torch.stack([used.to(changes), changes, changes**2]), 1)
        steps = shared_changes(counts, sums, squares)[0]
        effects = running_sums(steps.where(counts > 0, (steps * counts).sum(0) / counts.sum(0).clamp_min(1)))
        return self._replace(periods=periods, effects=pad(effects - effects.mean(0), (0, 1)))

    def take(self, series: Tensor) -> "Scale":
        own = pad(series, (0, 1), value=-1)
        return Scale(self.units.take(series), self.signs[own], self.shifts[own], self.periods, self.effects[:, own])

    @property
    def log_scales(self) -> Tensor:
        return self.signs * self.units.scale

    def _effects(self, times: Tensor, series: Tensor) -> Tensor:
        places = torch.searchsorted(self.periods, times % APART).clamp_max_(len(self.periods) - 1)
        return self.effects[sent(places, series.device), series]

    def relative(self, values: Tensor, times: Tensor, series: Tensor) -> Tensor:
        """A value that has no logarithm is not finite."""
        signs = self.signs[series]
        return values.where(signs == 0, signs * (signs * values + self.shifts[series]).log())

    def standardized(self, values: Tensor, times: Tensor, series: Tensor) -> Tensor:
        deviations = self.relative(values, times, series) - self.units.centre[series]
        return deviations / self.units.scale[series] - self._effects(times, series)

    def restored(self, standardized: Tensor, times: Tensor, series: Tensor) -> Tensor:
        values = self.units.centre[series] + self.units.scale[series] * (standardized + self._effects(times, series))
        signs = self.signs[series]
        return values.where(signs == 0, signs * ((signs * values).exp() - self.shifts[series]).clamp_min(0))


def _with_median(numbers: Tensor) -> Tensor:
    return torch.cat([numbers, numbers.sort().values[len(numbers) // 2, None]])


def mapped(cells: Entries, times: Tensor, function: Callable[[Tensor, Tensor, Tensor], Tensor]) -> Entries:
    """With a `function` of each cell's value, time and series. The rows of the `cells` lie at `times`."""
    values = function(cells.values, times[cells.pattern.rows().cpu()], cells.pattern.columns)
    return cells.with_values(values.to(cells.values))


def times_of(clock: Clock, labels: Labels) -> Tensor:
    return torch.from_numpy(clock.times(labels.all_ids(), labels))


class Timeline(NamedTuple):
    """Time runs along the user's `axis`, by its `clock`."""

    mixture: Mixture
    axis: int
    clock: Clock
    scale: Scale

    def widened(self, width: int) -> "Timeline":
        """With more series, of which nothing is known."""
        places, series = torch.arange(width, device=self.scale.signs.device), self.mixture.series.widened(width)
        places[self.mixture.series.values.shape[1] :] = -1
        models = tuple(StateSpace(series, model.dynamics.take(places)) for model in self.mixture.models)
        return self._replace(mixture=replace(self.mixture, models=models), scale=self.scale.take(places))

    def continued(self, cells: Entries, times: Tensor, is_cold: Tensor) -> "Timeline":
        """With more `cells`, whose rows lie at `times`. `is_cold` marks the series that the fit had no values for.

        Their first batch may be a single reading, so each later one measures their units and parameters again. So it
        does for a series that was fitted in logarithms and now changes its sign.
        """
        mixture, axis, clock, scale = self.widened(cells.shape[1])
        table = mixture.series.mapped(scale.restored).joined(cells, times)
        has_no_log = (table.known & ~(series := table.mapped(scale.standardized)).known).any(0)
        is_new = (is_cold | has_no_log | ~mixture.series.known.any(0)) & (cells.column_sums(None) > 0)
        if not len(new := is_new.nonzero().squeeze(1)):
            return Timeline(mixture.of(series), axis, clock, scale)
        scale = scale._replace(signs=scale.signs * ~pad(has_no_log, (0, 1)))
        relative = table.mapped(scale.relative).entries().to(scale.signs.dtype)
        units = cold_start_standardization(relative, True, self.scale.units)
        scale = scale._replace(units=scale.units.replaced(new, units))
        models = tuple(model.learned(is_new) for model in mixture.of(table.mapped(scale.standardized)).models)
        return Timeline(replace(mixture, models=models), axis, clock, scale)


def with_new_series(timeline: Timeline, features: Tensor) -> Timeline:
    """A series without entries gets the level and the loadings that its features suggest."""
    mixture, _, _, scale = timeline = timeline.widened(len(features))
    counts = mixture.series.known.sum(0).to(mixture.weights)
    centres, scales = scale.units.centre[:-1, None], scale.units.scale[:-1, None]
    for own, sizes in [(centres, torch.ones_like(scales)), *((model.dynamics.H, scales) for model in mixture.models)]:
        own.copy_(own.where(counts[:, None] > 0, regressed(own * sizes, features, counts)[0] / sizes))
    return timeline
