"""`order`: the step of the plan that tries a model of series, and keeps it if it was named or predicts better."""

import dataclasses
import math
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ... import bayes
from ...bayes import Assessment, Dynamics, MatrixPosterior, Mixture, Series, StateSpace, Variational
from ...data import FOLDS, Clock, Observations
from ...optim import Status
from ...sparse import Entries
from .._series_fit import SeriesSweep, SeriesSweeps, Split
from ._options import ORDERS
from ._report import Fit, Report
from ._task import Task
from ._timeline import Scale, Timeline, mapped, times_of

# "auto" looks for order only if this share of the cells is known, since series cost as much for a gap as for an entry.
_DENSE = 0.1
# A model of series is the larger one, so "auto" wants this gain from it. It also holds the observed values. So a table
# with no gaps to fill, and no ids that tell time, must gain the second.
_WORTH, _UNCALLED_FOR = 0.03, 0.6
# The hold-out flatters the plain fit, which now and then runs away where series persist. So its error counts for more,
# in proportion to the persistence beyond what chance gives: a little within the series, and much at their ends.
_BY_CHANCE, _WITHIN, _AT_ENDS = 0.5, 0.2, 2.0
# Nine of its errors in ten should lie within 1.64 deviations. Beyond this many, as between tracks, they count for more.
_TOO_NARROW = 1.8
# Time shows factors that the plain fit takes for noise, so the sweeps start with some more. Their cost limits them.
_SPARE_RANK, _MOST_RANK = 8, 40
# The plain fit forgets the held-out entries in so many sweeps without them.
_FORGETTING = 3


class _Fold(NamedTuple):
    """Each candidate's `means` and `variances` at the held-out entries of a `split`."""

    split: Split
    means: Tensor
    variances: Tensor


def time_axes(task: Task, data: Observations, order: str | None) -> dict[int, float]:
    """The persistence along each axis that is worth a trial. That along a named one is infinite."""
    if order != "auto":
        return {} if order is None else {ORDERS.index(order): math.inf}
    if task.entries.count < _DENSE * math.prod(task.entries.shape):
        return {}
    # Known times go before any other evidence. Without them, features do: series could not use those.
    timings = [_timing(data, axis) for axis in (0, 1)]
    axes = [axis for axis in (0, 1) if timings[axis][0].is_calendar or timings[axis][0].kind == "table"]
    axes = axes or [axis for axis in (0, 1) if task.features[axis] is None]
    return {axis: found for axis in axes if (found := bayes.persistence(task.entries, axis, timings[axis][1]))}


class OrderTrial:
    """The trial against the `plain` fit, for which a learned `rival` stands in if that is exact. Entries here have
    times as their rows."""

    def __init__(
        self, task: Task, data: Observations, axes: dict[int, float], plain: Fit, rival: MatrixPosterior
    ) -> None:
        # Neighbours are often alike in a table's columns too. But slices of unlike sizes are rather series than times.
        axis, persistence = max(axes.items(), key=lambda item: (not rival.units.is_unlike_along(item[0]), item[1]))
        self._task, self._axis, self._persistence, self._plain, self._rival = task, axis, persistence, plain, rival
        self._clock, self._times = clock, times = _timing(data, axis)
        self._has_times = clock.kind == "table" or (clock.kind != "positions" and data._labels[axis].ids is not None)
        self._is_wanted, cells = math.isinf(persistence), self._oriented(task.entries.merged())
        cells, distrusted = _without_spikes(cells, times, axis, rival, plain.report)
        table = Series.of(cells, times)
        self._scale, self._extremes = Scale.chosen(cells, times, table, rival.likelihood.is_linear), table.extremes
        self._cells = mapped(cells, times, self._scale.standardized)
        self._report = dataclasses.replace(plain.report, errors=None, distrusted=distrusted, order="not compared")
        self._calibration: tuple[Tensor, Tensor] | None = None

    def run(self, resumed: Dynamics | None) -> Fit:
        run, options, folds = self._task.run, self._task.options, []
        rank = options.fixed_rank or min(self._rival.rank + _SPARE_RANK, options.rank or _MOST_RANK)
        sweeps = SeriesSweeps(run, self._scale.units, self._axis, rank, not options.fixed_rank)
        # One fold of a small table decides nothing. It gets another for each factor of four by which it is smaller.
        needed = math.ceil(math.log(bayes.CHECKED_ENTRIES / self._cells.count, FOLDS))
        count = min(max(needed, 1), FOLDS) if self._task.validation is None else 1
        run.phase = "order trial"
        for fold in range(count):
            model = sweeps.trial(split := self._split(fold), resumed)
            if not run.was_asked_to_stop:
                found = [one.predicted(split.times, split.series, True) for one in bayes.candidates(model)]
                folds.append(_Fold(split, *torch.stack(found, 1)))
            if run.halt is not None:
                break
        if not run.was_asked_to_stop:
            self._calibrate(folds)
        if not self._is_wanted:
            note = f"series along the {ORDERS[self._axis]} were tried, with {self._report.order}"
            return self._plain._replace(report=dataclasses.replace(self._plain.report, order=note))
        run.phase, dynamics = "ordered sweeps", model.dynamics
        del model, split, folds
        stage = sweeps.finish(Series.of(self._cells, self._times), dynamics)
        return self.recover(stage.current, stage.status)

    def recover(self, sweep: SeriesSweep, status: Status = Status.STOPPED) -> Fit:
        """The fit that a sweep stands for. One of the trial is given all the entries."""
        if not self._is_wanted:
            return self._plain
        model = sweep.model
        if int(model.series.known.sum()) < self._cells.count:
            model = StateSpace(Series.of(self._cells, self._times), model.dynamics)
        mixture = Mixture.alone(model)
        if self._calibration is not None:
            weights, inflation = self._calibration
            is_used = [True, *weights[:, 1:].any(0).tolist()]
            mixture = Mixture(tuple(bayes.candidates(model, is_used)), weights[:, is_used], inflation)
        timeline = Timeline(mixture, self._axis, self._clock, self._scale)
        return Fit(self._plain.posterior, sweep.loss, status, self._report, timeline)

    def _oriented(self, entries: Entries) -> Entries:
        return self._rival.likelihood.latent(entries.T if self._axis else entries).with_weights(None)

    def _split(self, fold: int) -> Split:
        if (validation := self._task.validation) is None:
            return Split.like_the_gaps(self._cells, self._times, fold)
        held = mapped(self._oriented(validation.without_weightless()), self._times, self._scale.standardized)
        return Split.of(self._cells, held.select(held.values.isfinite()), self._times)

    def _calibrate(self, folds: list[_Fold]) -> None:
        beyond = torch.cat([fold.split.beyond for fold in folds])
        stretches = torch.cat([fold.split.stretches * len(folds) + number for number, fold in enumerate(folds)])
        errors = torch.cat([fold.means - fold.split.held.values for fold in folds], 1)
        variances = torch.cat([fold.variances for fold in folds], 1)
        sizes = torch.cat([self._sizes(fold.split) for fold in folds]).to(errors)
        series = torch.cat([fold.split.series for fold in folds])
        parts = errors, variances, series, stretches, sizes
        calibrated = partial(bayes.calibration, length=len(self._times))
        sides = [calibrated(*(part[..., at] for part in parts)) for at in (~beyond, beyond)]
        weights = torch.stack([weights for weights, _ in sides])
        self._calibration = weights, errors.new_tensor([inflation for _, inflation in sides])
        if figures := [self._figures(fold, weights) for fold in folds if len(fold.split.beyond) > 1]:
            *check, ours, theirs, width = torch.tensor(figures, device="cpu").square().mean(0).sqrt().tolist()
            self._is_wanted |= ours < self._allowance(folds[0].split.at_ends, width) * theirs
            note = f"{ours / (theirs + 1e-15):.2f} times the held-out error without order"
            note += "; the features of the times are not used" * (self._task.features[self._axis] is not None)
            self._report = dataclasses.replace(self._report, errors=Assessment(*check), order=note)

    def _sizes(self, split: Split) -> Tensor:
        """What a standardized error comes to in the user's units, where large series will bear most of the error. It is
        taken as 1 within the series, and for a table's columns, which have no unit in common."""
        low, high = (self._scale.restored(split.held.values + side, split.times, split.series) for side in (-0.5, 0.5))
        return (high - low).where(split.beyond & bool(self._axis or not self._task.is_table), 1.0)

    def _figures(self, fold: _Fold, weights: Tensor) -> list[float]:
        """In the units of the plain fit: the self-check, the mixture's error, and the plain fit's without the held-out
        entries. Last, within how many of its deviations nine in ten of its errors within series lie."""
        split, plain, units = fold.split, self._rival, self._plain.posterior.units
        training, held = (mapped(cells, self._times, self._scale.restored) for cells in (split.training, split.held))
        known, pairs = training, (held.pattern.rows().long(), split.series)
        if self._axis:
            known, pairs = known.T, pairs[::-1]
        if self._task.validation is None:
            sides, features = [plain.rows, plain.cols], self._task.features
            fit = Variational(plain.units.standardized(known), bayes.Gaussian(), sides, plain.biased, features=features)
            for _ in range(_FORGETTING):
                fit.sweep()
            plain = fit.with_cold_start_prior(fit.posterior(plain.units))
        rival, scales = plain.with_covariances(known).prediction(*pairs), units.at(*pairs)[1]
        # A table's constant column has the scale of rounding, by which any error would be vast.
        low, high = self._extremes[:, split.series]
        scales = scales.where(low < high, torch.inf)
        mixed = self._scale.restored((weights[split.beyond.long()] * fold.means.mT).sum(1), split.times, split.series)
        ours, theirs = ((means.to(scales) - held.values) / scales for means in (mixed, rival.mean))
        units = dataclasses.replace(units, axis=units.axis ^ self._axis)
        check = bayes.assess_held_out(units.standardized(training), units.standardized(held), ours, split.shares)
        scores = (theirs * scales / rival.deviation).abs().masked_fill(split.beyond, torch.nan)
        return [*check, split.error(ours), split.error(theirs), float(scores.nanquantile(0.9).nan_to_num())]

    def _allowance(self, at_ends: float, width: float) -> float:
        """The multiple of the plain fit's error below which "auto" keeps the order."""
        if self._task.entries.count == math.prod(self._cells.shape) and not self._has_times:
            return 1 - _UNCALLED_FOR
        # On a calendar, forecasts may be wanted. Mere positions may be a table's few columns, whose ends have scattered
        # gaps too, so there a small share counts for next to nothing.
        ends = 1.0 if self._clock.is_calendar else at_ends if self._has_times else at_ends**2
        doubt = max(self._persistence - _BY_CHANCE, 0) * (_WITHIN + _AT_ENDS * ends)
        return (1 - _WORTH) * (1 + doubt) * min(max(width / _TOO_NARROW, 1), 2)


def _timing(data: Observations, axis: int) -> tuple[Clock, Tensor]:
    clock = Clock.of(data._labels[axis], None if axis else data._rows)
    return clock, times_of(clock, data._labels[axis])


def _without_spikes(
    cells: Entries, times: Tensor, axis: int, plain: MatrixPosterior, report: Report
) -> tuple[Entries, tuple[Tensor, Tensor, Tensor] | None]:
    """The cells less the outliers, and those. A value that the robust fit distrusts is real after all if it is nearer
    to a neighbour in time than to that fit, or no further from it than its series often moves."""
    if report.distrusted is None:
        return cells, None
    *pairs, values = report.distrusted
    series, table = pairs[1 - axis], Series.of(cells, times)
    expected = plain.means(pairs[0], pairs[1])
    moves = table.values.diff(dim=0, prepend=table.values[:1]).abs_().masked_fill_(~table.follows, torch.nan)
    reach = ((expected - values).abs() / 2).maximum(bayes.FAR * moves.nanmedian(0).values.nan_to_num()[series])
    moments = times[pairs[axis].cpu()]
    near = torch.stack([table.neighbours(moments - 1e-6, series)[:, 0], table.neighbours(moments, series)[:, 1]])
    is_spike = ((near < 0) | ((table.values[near, series] - values).abs() > reach)).all(0)
    flagged = torch.zeros(cells.shape, dtype=torch.bool, device=values.device)
    flagged[pairs[axis][is_spike], series[is_spike]] = True
    kept = cells.select(~flagged[cells.pattern.rows(), cells.pattern.columns])
    return kept, (pairs[0][is_spike], pairs[1][is_spike], values[is_spike])
