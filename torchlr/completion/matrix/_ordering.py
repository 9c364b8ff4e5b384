"""`order`: the step of the plan that tries a model of series, and keeps it if it was named or predicts better."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...bayes import (
    CHECKED_ENTRIES,
    ERROR_CAP,
    FAR,
    Assessment,
    Dynamics,
    Gaussian,
    MatrixPosterior,
    Mixture,
    Series,
    StateSpace,
    Variational,
    assess_held_out,
    calibration,
    candidates,
    persistence,
)
from ...data import FOLDS, Clock, Labels, Observations
from ...optim import Status
from ...sparse import Entries
from .._series_fit import SeriesSweep, SeriesSweeps, Split
from ._options import ORDERS
from ._report import Fit, Report
from ._series_scale import Scale
from ._task import Task
from ._timeline import Timeline, times_of

# "auto" looks for order only if this share of the cells is known, since series cost as much for a gap as for an entry.
_DENSE = 0.1
# A model of series is the larger one, so "auto" wants this gain from it. But in gaps at the ends of series the plain
# fit now and then runs away, with narrow intervals, so there its error counts for more.
_WORTH, _EXTRAPOLATION = 0.03, 1.5
# It also holds the observed values. So a table with no gaps to fill, and no ids that tell time, must gain this much.
_UNCALLED_FOR = 0.6
# Nine errors in ten lie within 1.64 deviations. Beyond this many, intervals are too narrow.
_TOO_NARROW = 1.8
# With dates, forecasts may be wanted. The ends of the series then count as this share of the gaps at least.
_FORECASTS = 0.1
# Time shows factors that the plain fit takes for noise, so the sweeps start with some more. Their cost limits them.
_SPARE_RANK, _MOST_RANK = 8, 40
# The plain fit forgets the held-out entries in so many sweeps without them.
_FORGETTING = 3
# The errors of one series go together over about so many steps: within it, and beyond its ends.
_STRETCHES = 4, 64


class _Fold(NamedTuple):
    """For the held-out entries of a `split`: each candidate's `errors` and `variances`, and each one's stretch."""

    split: Split
    errors: Tensor
    variances: Tensor
    stretches: Tensor

    @classmethod
    def of(cls, split: Split, model: StateSpace, number: int) -> "_Fold":
        times, series = split.times, split.series
        means, variances = torch.stack([one.predicted(times, series, True) for one in candidates(model)], 1)
        spans = (times // torch.where(split.beyond.cpu(), *_STRETCHES[::-1])).long().to(series.device)
        stretches = (spans * split.held.shape[1] + series) * FOLDS + number
        return cls(split, means - split.held.values, variances, stretches)


class OrderTrial:
    """Entries here have times as their rows."""

    def __init__(self, task: Task, clock: Clock, labels: Labels, axis: int, plain: Fit, rival: MatrixPosterior) -> None:
        self._task, self._clock, self._axis = task, clock, axis
        self._times = times = times_of(clock, labels)
        self._has_times = clock.kind == "table" or (labels.ids is not None and clock.kind != "positions")
        self._plain, self._rival, self._is_wanted = plain, rival, task.options.order != "auto"
        cells = self._oriented(task.entries).merged().with_weights(None)
        cells, distrusted = _without_spikes(cells, times, axis, rival, plain.report)
        self._scale = Scale.chosen(cells, times, rival.likelihood.is_linear)
        self._cells = self._scale.standardized(cells, times)
        self._report = dataclasses.replace(plain.report, errors=None, distrusted=distrusted, order="not compared")
        self._calibration: tuple[Tensor, Tensor] | None = None

    @classmethod
    def of(
        cls, task: Task, data: Observations, order: str | None, plain: Fit, learned: Callable[[], MatrixPosterior]
    ) -> "OrderTrial | None":
        """The trial against the `plain` fit, if an axis is worth one. Where that fit is exact, `learned` stands in."""
        # An exact fit needs no help, unless it has as many unknowns as entries, as that of a lone series has.
        is_exact = not plain.posterior.learned and task.oversampling(plain.posterior.rank) > 1
        is_sparse = task.entries.count < _DENSE * math.prod(task.entries.shape)
        if order is None or (order == "auto" and (is_exact or is_sparse or task.run.halt is not None)):
            return None
        labels = data._labels
        clocks = Clock.of(labels[0], data._rows), Clock.of(labels[1])
        if order == "auto":
            # Known times go before any other evidence. Without them, features do: series could not use those.
            axes = [axis for axis in (0, 1) if clocks[axis].kind in ("dates", "table")]
            axes = axes or [axis for axis in (0, 1) if task.features[axis] is None]
            found = {axis: persistence(task.entries, axis, times_of(clocks[axis], labels[axis])) for axis in axes}
            if not any(found.values()):
                return None
            axis = max(axes, key=found.__getitem__)
        else:
            axis = ORDERS.index(order)
        return cls(
            task, clocks[axis], labels[axis], axis, plain, plain.posterior if plain.posterior.learned else learned()
        )

    def run(self, resumed: Dynamics | None) -> Fit:
        run, options, folds = self._task.run, self._task.options, []
        rank = options.fixed_rank or min(self._rival.rank + _SPARE_RANK, options.rank or _MOST_RANK)
        sweeps = SeriesSweeps(run, self._scale.units, self._axis, rank, not options.fixed_rank)
        # A small table needs all folds to decide anything, and a large one cannot afford them.
        count = min(max(CHECKED_ENTRIES // self._cells.count, 1), FOLDS) if self._task.validation is None else 1
        run.phase = "order trial"
        for number in range(count):
            model = sweeps.trial(split := self._split(number), resumed)
            folds += [] if run.was_asked_to_stop else [_Fold.of(split, model, number)]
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
            mixture = Mixture(tuple(candidates(model, is_used)), weights[:, is_used], inflation)
        timeline = Timeline(mixture, self._axis, self._clock, self._scale)
        return Fit(self._plain.posterior, sweep.loss, status, self._report, timeline)

    def _oriented(self, entries: Entries) -> Entries:
        return self._rival.likelihood.latent(entries.T if self._axis else entries)

    def _split(self, fold: int) -> Split:
        if (validation := self._task.validation) is None:
            return Split.like_the_gaps(self._cells, self._times, fold)
        held = self._scale.standardized(self._oriented(validation.without_weightless()).with_weights(None), self._times)
        return Split.of(self._cells, held.select(held.values.isfinite()), self._times, math.nan)

    def _calibrate(self, folds: list[_Fold]) -> None:
        beyond = torch.cat([fold.split.beyond for fold in folds])
        errors, variances, stretches = (torch.cat(parts, -1) for parts in list(zip(*folds, strict=True))[1:])
        sizes = torch.cat([self._sizes(fold.split) for fold in folds]).to(errors)
        found = [
            calibration(errors[:, side], variances[:, side], stretches[side], sizes[side]) for side in (~beyond, beyond)
        ]
        weights = torch.stack([weights for weights, _ in found])
        self._calibration = weights, errors.new_tensor([inflation for _, inflation in found])
        if folds := [fold for fold in folds if len(fold.split.beyond) > 1]:
            self._compare(folds, [(weights[fold.split.beyond.long()] * fold.errors.mT).sum(1) for fold in folds])

    def _sizes(self, split: Split) -> Tensor:
        """What a standardized error comes to in the user's units, where large series will bear most of the error. It is
        taken as 1 within the series, and for a table's columns, which have no unit in common."""
        sizes = self._restored(split.held, 0.5).values - self._restored(split.held, -0.5).values
        return sizes.where(split.beyond & bool(self._axis or not self._task.is_table), 1.0)

    def _compare(self, folds: list[_Fold], errors: list[Tensor]) -> None:
        """The mixture's `errors` with those of the plain fit and of means. The ends of the series count in proportion
        to the real gaps there."""
        misses, scores = map(torch.cat, zip(*(self._plain_errors(fold.split) for fold in folds), strict=True))
        ours, theirs = (
            part.to(errors[0]).nan_to_num(ERROR_CAP).clamp(-ERROR_CAP, ERROR_CAP).square()
            for part in (torch.cat(errors), misses)
        )
        splits, least = [fold.split for fold in folds], _FORECASTS * (self._clock.kind == "dates")
        beyond, shares = torch.cat([one.beyond for one in splits]), torch.cat([one.shares(least) for one in splits])
        shares, has_gaps = shares / len(splits), self._task.entries.count < math.prod(self._cells.shape)
        worth = _WORTH if has_gaps or self._has_times else _UNCALLED_FOR
        # The plain fit's errors count for more where its intervals are clearly too narrow, as they are between tracks.
        within = scores[~beyond].abs().nan_to_num()
        narrow = min(max(float(within.quantile(0.9)) / _TOO_NARROW, 1), 2) if has_gaps and len(within) else 1
        # A few held-out ends can favour it by luck.
        ends = sum(len(fold.stretches[fold.split.beyond].unique()) for fold in folds)
        doubt = _EXTRAPOLATION * (1 + 2 / math.sqrt(max(ends, 1)))
        gains = theirs * torch.where(beyond & has_gaps, doubt, (1 - worth) * narrow) ** 2 - ours
        is_better = shares @ gains > (shares * (gains - shares @ gains)).norm() / 2  # By half a standard error.
        # Any guess beats the plain fit on an empty row or column. Mere positions must also do about as well within.
        is_plausible = self._has_times or ours[~beyond].sum() <= (_EXTRAPOLATION * narrow) ** 2 * theirs[~beyond].sum()
        self._is_wanted |= bool(is_better and is_plausible)
        note = f"{math.sqrt(shares @ ours / (shares @ theirs + 1e-30)):.2f} times the held-out error without order"
        note += "; the features of the times are not used" * (self._task.features[self._axis] is not None)
        checks = torch.tensor(list(map(self._assessment, folds, errors)), device="cpu").square().mean(0).sqrt()
        self._report = dataclasses.replace(self._report, errors=Assessment(*checks.tolist()), order=note)

    def _restored(self, cells: Entries, errors: Tensor | float = 0.0) -> Entries:
        times, series = self._times[cells.pattern.rows().cpu()], cells.pattern.columns.long()
        return cells.with_values(self._scale.restored(cells.values + errors, times, series).to(cells.values))

    def _assessment(self, fold: _Fold, errors: Tensor) -> Assessment:
        """The self-check, in the units of the plain fit."""
        split, units = (
            fold.split,
            dataclasses.replace(units := self._plain.posterior.units, axis=units.axis ^ self._axis),
        )
        parts = self._restored(split.training), self._restored(split.held), self._restored(split.held, errors)
        training, held, predicted = map(units.standardized, parts)
        return assess_held_out(training, held, predicted.values - held.values, split.shares())

    def _plain_errors(self, split: Split) -> tuple[Tensor, Tensor]:
        """Those of the plain fit as it would be without the held-out entries; and the same in its own deviations."""
        plain, training, held = self._rival, self._restored(split.training), split.held
        training = training.T if self._axis else training
        if self._task.validation is None:
            data = plain.units.standardized(training)
            fit = Variational(data, Gaussian(), [plain.rows, plain.cols], plain.biased, features=self._task.features)
            for _ in range(_FORGETTING):
                fit.sweep()
            plain = fit.with_cold_start_prior(fit.posterior(plain.units))
        rows, cols = (held.pattern.rows().long(), split.series)[:: -1 if self._axis else 1]
        found = plain.with_covariances(training).prediction(rows, cols)
        errors = self._scale.standardized(held.with_values(found.mean), self._times).values - held.values
        return errors, (found.mean - self._restored(held).values) / found.deviation


def _without_spikes(
    cells: Entries, times: Tensor, axis: int, plain: MatrixPosterior, report: Report
) -> tuple[Entries, tuple[Tensor, Tensor, Tensor] | None]:
    """The cells less the outliers, and those. A value that the robust fit distrusts is real after all if it is nearer
    to a neighbour in time than to that fit, or no further from it than its series often moves."""
    if report.distrusted is None:
        return cells, None
    *pairs, values = report.distrusted
    series, table = pairs[1 - axis], Series.of(cells, times)
    expected = (plain.row_factor(pairs[0]) * plain.column_factor(pairs[1])).sum(1)
    moves = table.values.diff(dim=0, prepend=table.values[:1]).abs_().masked_fill_(~table.follows, torch.nan)
    reach = ((expected - values).abs() / 2).maximum(FAR * moves.nanmedian(0).values.nan_to_num()[series])
    rows = torch.searchsorted(table.times, times[pairs[axis].cpu()]).to(series.device)
    near = torch.stack([table.neighbours(rows - 1, series)[:, 0], table.neighbours(rows, series)[:, 1]])
    is_spike = ((near < 0) | ((table.values[near, series] - values).abs() > reach)).all(0)
    flagged = torch.zeros(cells.shape, dtype=torch.bool, device=values.device)
    flagged[pairs[axis][is_spike], series[is_spike]] = True
    kept = cells.select(~flagged[cells.pattern.rows(), cells.pattern.columns])
    return kept, (pairs[0][is_spike], pairs[1][is_spike], values[is_spike])
