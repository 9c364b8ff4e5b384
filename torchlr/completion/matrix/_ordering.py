"""`order`: whether a matrix's rows or columns follow each other in time, and the chain that is fitted if they do."""

import dataclasses
import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ...bayes import (
    CLEAR_GAIN,
    ERROR_CAP,
    Assessment,
    Belief,
    Chain,
    Dynamics,
    Gaussian,
    Series,
    Variational,
    assess_held_out,
    first_dynamics,
    persistence,
)
from ...data import Clock, Labels, Units, series_units
from ...sparse import Entries
from .._chaining import ChainSweeps, HeldOut
from ._options import ORDERS
from ._report import Report
from ._task import Task

# "auto" looks for order only if this share of the cells is known, since a chain costs as much for a gap as for an
# entry; and only where successive values have this correlation, below which they say next to nothing of each other.
_DENSE, _PERSISTENT = 0.1, 0.1
# A chain is a larger model, so "auto" wants this gain from it.
_WORTH = 0.03
# With dates, forecasts may be wanted. Times with no entry then count as this share of the gaps at least.
_FORECASTS = 0.1
# Time shows factors that the plain fit takes for noise, so a chain starts with some more. Its cost limits them.
_SPARE_RANK, _MOST_RANK = 8, 40
# The plain fit forgets the held-out entries in so many sweeps without them.
_FORGETTING = 3


class Timeline(NamedTuple):
    """A chain, with what ties it to the user's matrix: the `axis` along which time runs, its `clock`, and the series'
    `units`."""

    chain: Chain
    axis: int
    clock: Clock
    units: Units


def times_of(clock: Clock, labels: Labels) -> Tensor:
    return torch.from_numpy(clock.times(labels.all_ids(), labels))


def ordered_axis(task: Task, labels: tuple[Labels, Labels], order: str | None) -> int | None:
    """The axis that was named or, under "auto", the one worth a trial. Dates go before any other evidence."""
    if order != "auto":
        return None if order is None else ORDERS.index(order)
    if task.entries.count < _DENSE * math.prod(task.entries.shape):
        return None
    clocks = list(map(Clock.of, labels))
    axes = [axis for axis in (0, 1) if clocks[axis].kind == "dates"] or [0, 1]
    found = {axis: persistence(task.entries, axis, times_of(clocks[axis], labels[axis])) for axis in axes}
    # Successive columns of a table are often alike in size, with no order among them. Long axes are seldom so.
    return max((axis for axis in axes if found[axis] > _PERSISTENT), key=task.entries.shape.__getitem__, default=None)


class Ordering:
    """The trial of a chain against the `plain` fit. Entries here have times as their rows."""

    def __init__(self, task: Task, labels: Labels, axis: int, plain: Belief, report: Report) -> None:
        self.task, self.axis, self.plain, self.clock = task, axis, plain, Clock.of(labels)
        self.times = times_of(self.clock, labels)
        latent = self._oriented(task.entries).merged().with_weights(None)
        latent, self.distrusted = _without_spikes(latent, self.times, axis, plain, report)
        self.units = series_units(latent)
        self.cells = self.units.standardized(latent)
        self.sweeps = ChainSweeps(task.run, self.times, self.units, axis, task.options.fixed_rank is None)
        generator = torch.Generator().manual_seed(task.generator.initial_seed())
        if task.validation is None:
            self.training, self.held = HeldOut.split(self.cells, generator)
        else:
            held = self.units.standardized(self._oriented(task.validation.without_weightless()).with_weights(None))
            self.training, self.held = self.cells, HeldOut.of(held, torch.zeros_like(held.values, dtype=torch.bool))
        self.generator = generator

    def _oriented(self, entries: Entries) -> Entries:
        return self.plain.likelihood.latent(entries.T if self.axis else entries)

    def trial(self, start: Dynamics | None) -> Chain:
        series, options = Series.of(self.training, self.times), self.task.options
        most = min(self.plain.rank + _SPARE_RANK, options.rank or _MOST_RANK, *series.values.shape)
        start = start or first_dynamics(series, options.fixed_rank or most, self.generator)
        return self.sweeps.trial(series, start, self.held).current.chain

    @cached_property
    def series(self) -> Series:
        return Series.of(self.cells, self.times)

    def timeline(self, chain: Chain) -> Timeline:
        """A chain of the trial is given all the entries."""
        chain = chain if chain.series is self.series else Chain(self.series, chain.dynamics)
        return Timeline(chain, self.axis, self.clock, self.units)

    def compare(self, chain: Chain) -> tuple[bool, str]:
        """Whether the chain is clearly better on the held-out entries, and their errors in words.

        Whole times count in proportion to their share of the real gaps, and errors are in the plain fit's units.
        """
        entries, alone, _ = self.held
        if len(entries.values) < 2:
            return False, "not compared with the fit without it"
        rows, cols = entries.pattern.rows().long(), entries.pattern.columns.long()
        pairs, scales = (cols, rows) if self.axis else (rows, cols), self.units.scale[cols]
        without = self._forgetful()
        fit = (without.row_factor(pairs[0]) * without.column_factor(pairs[1])).sum(1)
        both = self.held.errors(chain, self.times) * scales, fit - self.units.centre[cols] - scales * entries.values
        own, plain = ((errors / without.scales(*pairs)).clamp(-ERROR_CAP, ERROR_CAP).square() for errors in both)
        weights = self.held.shares(max(self._empty, _FORECASTS * (self.clock.kind == "dates"))).to(own)
        error, rival = math.sqrt(weights @ own), math.sqrt(weights @ plain.to(own))
        gains = plain - own - (rival**2 - error**2)
        is_clear = rival**2 - error**2 > float((weights * gains).norm()) and error < (1 - _WORTH) * rival
        # What is gained on whole times must not be paid for in scattered cells, if those are the only gaps.
        costs = not self._empty and bool(own[~alone].sum() > (1 + 10 * CLEAR_GAIN) * plain[~alone].sum())
        return is_clear and not costs, f"{error / max(rival, 1e-30):.2f} times the held-out error without order"

    def assess(self, chain: Chain, units: Units) -> Assessment | None:
        """The self-check of a chain of the trial, in the `units` of the user's matrix."""
        held, units = self.held.entries, dataclasses.replace(units, axis=units.axis ^ self.axis)
        if len(held.values) < 2:
            return None
        errors = self.held.errors(chain, self.times) * held.spread_out(1, self.units.scale[:-1])
        errors /= held.spread_out(units.axis, units.scale[:-1])
        training, held = (units.standardized(self._restored(part)) for part in (self.training, held))
        return assess_held_out(training, held, errors, self.held.shares(self._empty))

    @cached_property
    def _empty(self) -> float:
        """The share of the gaps that lie at times with no entry."""
        count, width = self.cells.shape
        return int((self.cells.row_sums(None) == 0).sum()) * width / max(count * width - self.cells.count, 1)

    def _restored(self, entries: Entries) -> Entries:
        """Standardized entries, back in their series' own units."""
        values = entries.values * entries.spread_out(1, self.units.scale[:-1])
        return entries.with_values(values.add_(entries.spread_out(1, self.units.centre[:-1])))

    def _forgetful(self) -> Belief:
        """The plain fit as it would be without the held-out entries."""
        if self.task.validation is not None:
            return self.plain
        training = self._restored(self.training)
        data, plain = self.plain.units.standardized(training.T if self.axis else training), self.plain
        fit = Variational(data, Gaussian(), [plain.rows, plain.cols], plain.biased, features=self.task.features)
        for _ in range(_FORGETTING):
            fit.sweep()
        return fit.with_strangers(fit.belief(plain.units))

    def report(self, report: Report, comparison: str, errors: Assessment | None) -> Report:
        comparison += "; the features of the times are not used" * (self.task.features[self.axis] is not None)
        return dataclasses.replace(report, errors=errors, distrusted=self.distrusted, order=comparison)


def _without_spikes(
    cells: Entries, times: Tensor, axis: int, plain: Belief, report: Report
) -> tuple[Entries, tuple[Tensor, Tensor, Tensor] | None]:
    """The cells less the outliers, and those. A value that the robust fit distrusts is a real event after all if it is
    nearer to its neighbour in time than to that fit."""
    if report.distrusted is None:
        return cells, None
    *pairs, values = report.distrusted
    own, series = times[pairs[axis].cpu()], pairs[1 - axis]
    table, expected = Series.of(cells, times), (plain.row_factor(pairs[0]) * plain.column_factor(pairs[1])).sum(1)
    rows = torch.searchsorted(table.times, own).to(series.device)
    is_spike = torch.ones_like(values, dtype=torch.bool)
    for near in (table.neighbours(rows - 1, series)[0], table.neighbours(rows, series)[1]):
        is_spike &= (near < 0) | ((table.values[near, series] - values).abs() > (expected - values).abs() / 2)
    flagged = torch.zeros(cells.shape, dtype=torch.bool, device=values.device)
    flagged[pairs[axis][is_spike], series[is_spike]] = True
    kept = cells.select(~flagged[cells.pattern.rows(), cells.pattern.columns])
    return kept, (pairs[0][is_spike], pairs[1][is_spike], values[is_spike])
