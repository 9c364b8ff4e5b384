"""`regularization="auto"`: variational sweeps as stages of the loop, with the rank cut and grown on the way."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ... import bayes
from ...bayes import CLEAR_GAIN, Gaussian, MatrixPosterior, Prediction, Variational
from ...data import Standardization, choose_standardization, table_standardization
from ...linalg import fetch, pair_svd
from ...objectives import Estimate
from ...optim import Patience, Status, When
from ...sparse import Entries
from .._fitting import Sweep
from . import _starts
from ._least_squares import STALL_PER_TOL, named_start, resized
from ._report import HEAVY_TAILS, Fit, Report, tail_weight, triples
from ._task import FIRST_RANK, NEARLY_EXACT, PATIENCE, Task

# Sweeps end when one moves the predictions by less than the first fraction of the noise. Ranks and rival likelihoods
# are judged at the second, so that few sweeps are spent on one that will not stay.
_SETTLED, _NEARLY_SETTLED = 0.01, 0.05
# Once a sweep no longer halves the movement, the next overshoots by this factor, as in Young's SOR.
_OVERRELAXATION = 1.5
# A component is dead once it is this fraction of the weakest one that the entries could tell from noise. Before the
# sweeps have nearly settled, one that will matter can still be very weak, so the fraction is squared.
_DEAD = 0.02
# Loosely linked blocks of entries can each be fitted by components of their own, which predict nothing between the
# blocks. Only the prior prefers shared components, and its weight is that of the noise. So on such a pattern the noise
# is held above a floor, which falls tenfold at a time between these fractions of the data's variance.
_FIRST_FLOOR, _LAST_FLOOR = 2e-3, 1e-7


@dataclass
class Schedule:
    """What steers the next sweep: the last one's `movement`, the `relaxation` that follows from it, the floor under
    the noise, the highest rank at which others were tried, and whether a polish has been."""

    movement: float = math.inf
    relaxation: float = 1.0
    noise_floor: float = 0.0
    grown_from: int = 0
    polished: bool = False


Position = tuple[MatrixPosterior, Schedule]


class Sweeps:
    """The variational fit under the likelihood of this `name`. It begins at a warm estimate, at the `position` of an
    earlier fit, or at a start of its own."""

    def __init__(self, task: Task, name: str, start: Estimate | Position | None) -> None:
        self.task, self.name, options = task, name, task.options
        # Ratings have two digits, so nothing is lost by sweeping in float32.
        self.entries = entries = task.coarse if task.has_few_levels else task.entries
        self.is_adaptive = options.fixed_rank is None
        self.limit = options.rank or max(1, min(bayes.MOST_RANK, min(entries.shape) - 1))
        likelihood, self.units, data = _prepared(task, entries, name)
        self._unit_variance = float(self.units.scale[:-1].square().mean())
        if isinstance(start, tuple):
            posterior, self.schedule = start[0].to(data.values.device, data.values.dtype), start[1]
            self.fit = Variational(data, posterior.likelihood, list(posterior.sides), posterior.biased, task.features)
        else:
            standard = replace(task, entries=likelihood.working(data, None).entries, mixed_precision=False)
            first, self.schedule = self._start(standard, start), Schedule()
            embedding, is_clustered = bayes.mask_embedding(data, task.generator)
            self.fit = Variational.around(data, likelihood, first, embedding, task.features)
            # A warm start may have separate components too, unless it is exact.
            is_exact = start is not None and self.fit.noise < _LAST_FLOOR
            if is_clustered and likelihood.has_noise and not (task.has_few_levels or is_exact):
                self._hold_noise(_FIRST_FLOOR, add_spares=start is not None or not self.is_adaptive)
        self._take_stock()

    def _start(self, standard: Task, warm: Estimate | None) -> Estimate:
        options, units = self.task.options, self.units
        # Twice the rank that the entries could determine leaves enough to spare.
        members = sum(int(self.entries.totals_along(axis, None).count_nonzero()) for axis in (0, 1))
        ample = min(FIRST_RANK, math.ceil(2 * self.entries.count / members))
        wanted = warm.rank if warm else 1 if options.rank_strategy == "grow" else ample
        rank = min(wanted, self.limit) if self.is_adaptive else self.limit
        if warm is None:
            # The many weak components of ratings repay more steps of Lanczos; elsewhere they are noise.
            start = named_start(standard, rank, options.init or ("spectral" if self.task.has_few_levels else "rough"))
        else:
            start = resized(standard, _standardized(warm.to(units.scale.dtype), units, options.biases), rank)
        if start.biases is not None:
            start.biases[self.entries.shape[0] :] += start.offset
        return replace(start, offset=0.0)

    def run(self, until_exact: bool, roughly: bool) -> Fit:
        """Sweep until the predictions settle or meet `tol`, or with `until_exact` until the data `looks_exact`."""
        # As in a descent, a small `tol` asks for a smaller stall. Below a tenth, only the priors would drift on.
        accuracy = math.sqrt(STALL_PER_TOL * (math.inf if self.task.options.tol is None else self.task.options.tol))
        accuracy = _NEARLY_SETTLED if roughly else min(_SETTLED, max(accuracy, _SETTLED / 10))
        rules = [Patience(PATIENCE), When(lambda _: self.meets_tolerance or (until_exact and self.looks_exact))]
        # A second stage starts where the first ended, but has a record of its own.
        start = self._take_stock() if self.task.run.history else self.latest
        stage = self.task.run.iterate(start, lambda current: self._step(current, accuracy), rules)
        return self.result(stage.kept, stage.status)

    def _step(self, current: Sweep[MatrixPosterior], accuracy: float) -> Sweep[MatrixPosterior] | Status:
        if "validation_error" not in current.metrics:
            # Covariances are the largest thing held, and only a sweep that may turn out the best needs its own.
            current.fit = current.fit.without_covariances()
        is_revised = self.is_adaptive and self.schedule.movement < math.inf and self._revise_rank()
        if not is_revised and current.provisional and self._has_settled(_SETTLED):
            self._ease_noise()
        elif not (is_revised or current.provisional) and self._has_settled(accuracy):
            current.fit = self.fit.posterior(self.units)
            return Status.CONVERGED
        before = self.fit.estimate()
        self.fit.sweep(self.schedule.relaxation, self.schedule.noise_floor)
        return self._take_stock(self.fit.distance(before))

    def _take_stock(self, distance: Tensor | None = None) -> Sweep[MatrixPosterior]:
        """Set `latest` to where the fit stands, after a sweep that moved it by this `distance`."""
        fit, schedule, posterior = self.fit, self.schedule, self.fit.posterior(self.units)
        found: dict[str, Any] = {"distance": distance, "loss": squared_error(posterior, self.entries)}
        found |= {"noise": fit.noise, "median": fit.median_noise}
        metrics: dict[str, Any] = {} if fit.bound is None else {"bound": fit.bound}
        if (validation := self.task.validation) is not None:
            squares = squared_error(posterior, validation.to(self.entries.values.dtype))
            metrics["validation_error"] = (squares / validation.total_weight).sqrt()
        fetch(found, metrics)
        self._noise, self._median_noise = found["noise"], found["median"]
        if distance is not None:
            previous, schedule.movement = schedule.movement, found["distance"] / schedule.relaxation
            is_slow = schedule.movement > previous / 2
            schedule.relaxation = _OVERRELAXATION if is_slow and fit.likelihood.is_bound else 1.0
        sweep = Sweep(posterior, _factors, found["loss"], schedule.movement if schedule.movement < math.inf else 0.0)
        sweep.metrics = metrics | {"noise": math.sqrt(self._noise * self._unit_variance)}
        sweep.provisional = self._noise_is_held or fit.rank > self.limit
        self.latest: Sweep[MatrixPosterior] = sweep
        self._latest_schedule = replace(schedule)
        return sweep

    @property
    def position(self) -> Position:
        """All that the next sweep starts from, even if the last was interrupted."""
        return self.latest.fit, self._latest_schedule

    def _has_settled(self, fraction_of_noise: float) -> bool:
        return self.schedule.movement < fraction_of_noise * self._noise**0.5

    @property
    def _noise_is_held(self) -> bool:
        return self._median_noise < 2 * self.schedule.noise_floor

    @property
    def meets_tolerance(self) -> bool:
        """The noise must meet it as well as the residual, which surplus components can make as small as they like."""
        if self.task.options.tol is None or self.latest.provisional or self.schedule.movement == math.inf:
            return False
        return max(self.latest.loss, self._noise * self._unit_variance * self.entries.total_weight) <= self.task.target

    @property
    def looks_exact(self) -> bool:
        """Whether the typical noise is tiny, or the residual is, which long sums in float32 cannot blur."""
        if self.schedule.movement == math.inf or self.schedule.noise_floor or not self.fit.likelihood.is_linear:
            return False
        data, spare = self.fit.data, 1 - sum(self.entries.shape) * (self.fit.rank + 1) / self.fit.entries.count
        tiny = NEARLY_EXACT * spare * self.entries.total_weight
        # The loss is at hand, but a few large columns can make up all of it. The standardized one takes a pass.
        is_tiny = self.latest.loss < tiny * self._unit_variance and data.loss(*self.fit.estimate().pair()) < tiny
        return self._median_noise < NEARLY_EXACT or is_tiny

    @property
    def is_swamped(self) -> bool:
        """Whether a few values are so vast that a sum of squares has under half its digits left for all the others."""
        data = self.fit.data
        return data.sum_of_squares * torch.finfo(data.values.dtype).eps ** 0.5 > data.total_weight

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the residuals do. The values count too, since a component can absorb a lone outlier."""
        data = self.fit.data
        is_heavy = tail_weight(data, self.fit.estimate()) > HEAVY_TAILS
        return is_heavy or data.sum(data.values, lambda part: part.abs() > 2 * bayes.FAR) > 0

    def _hold_noise(self, floor: float, add_spares: bool) -> None:
        """Two blocks' components can only merge by way of extra ones, so a fit that has none to spare gets some."""
        fit, self.schedule.noise_floor = self.fit, floor
        if add_spares and (spare := min(FIRST_RANK // 2, min(fit.entries.shape) - fit.rank)):
            fit.grow(_starts.spectral(_starts.misfit(fit.entries, fit.estimate()), spare, self.task.generator))

    def _ease_noise(self) -> None:
        """Drop the spare components, and lower a floor that holds the noise, so that weaker components can come in."""
        fit, schedule, rank = self.fit, self.schedule, min(self.fit.rank, self.limit)
        lower, schedule.noise_floor = schedule.noise_floor / 10 if self._noise_is_held else 0.0, 0.0
        if lower and self.is_adaptive:
            rank, schedule.grown_from = min(rank, max(1, int((fit.strengths() > self._median_noise**0.5).sum()))), 0
        if rank < fit.rank:
            fit.cut(rank)
        if lower > max(_LAST_FLOOR, 100 * torch.finfo(self.entries.values.dtype).eps):
            self._hold_noise(lower, add_spares=not self.is_adaptive)

    @property
    def _detectable(self) -> float:
        """The strength of the weakest component that the entries could tell from noise."""
        return math.sqrt(self._noise * sum(self.entries.shape) / self.fit.entries.count)

    @property
    def rank_without_prior(self) -> int:
        """How many components would not be lost in the noise without the help of a prior."""
        return max(1, int((self.fit.strengths() > self._detectable / 2).sum()))

    def _revise_rank(self) -> bool:
        """Cut dead components. Once at each rank, try a weak tail as noise, or seek more. Says whether any was due."""
        fit, detectable, nearly_settled = self.fit, self._detectable, self._has_settled(_NEARLY_SETTLED)
        strengths, least = fit.strengths().tolist(), _DEAD * detectable * (1.0 if nearly_settled else _DEAD)
        live = max(1, sum(strength > least for strength in strengths))
        is_due, has_dead = nearly_settled and self.schedule.grown_from < live, live < fit.rank
        # While the weakest component is barely used, it would take up anything that the others had missed.
        grows = is_due and live < self.limit and strengths[live - 1] > detectable / 2
        # In a narrow table, many weak components together can stand in for the noise, and would take ages to die.
        gaps = [k for k in range(1, live) if 2 * strengths[k] < min(strengths[k - 1], 4 * detectable)]
        has_tail = bool(gaps) and is_due and 4 * live > min(self.entries.shape) and not self.schedule.noise_floor
        if has_tail or grows:
            self.schedule.grown_from = live
        leaner = fit.without_tail(gaps[0]) if has_tail else None
        if leaner is not None and (1 - 2 * CLEAR_GAIN) * bayes.assess(leaner).error < bayes.assess(fit).error:
            self.fit = leaner
            return True
        if has_dead:
            fit.cut(live)
        if grows:
            fit.release(0)
            residual, most = _starts.misfit(fit.entries, fit.estimate()), min(2 + live // 2, self.limit - live)
            if (found := _starts.beyond_chance(residual, most, self.task.generator)) is not None:
                fit.grow(found)
        return has_dead or has_tail or grows

    def result(self, sweep: Sweep[MatrixPosterior], status: Status) -> Fit:
        """The fit that this sweep stands for, without spare components and in the task's dtype."""
        fit, posterior, outliers = self.fit, sweep.fit, None
        # The self-check needs the fit's present state, with its covariances.
        is_whole = sweep is self.latest and posterior.rows.covariances is not None and not sweep.provisional
        errors = bayes.assess(fit) if is_whole and not self.task.run.was_asked_to_stop else None
        if fit.working.counts is not None:
            rows, cols, values = triples(fit.data.select(fit.working.counts < 0.5))
            centres, scales = self.units.at(rows, cols)
            outliers = rows, cols, centres + scales * values
        if posterior.rank > self.limit:
            fit.sides = list(posterior.sides)
            fit.cut(self.limit)
            posterior = fit.posterior(self.units)
        if posterior.biased and posterior.likelihood.has_noise and not self.task.is_table:
            # Rows with little noise weigh more in the fit, and on a bounded scale they lie near its ends. So the level
            # of all predictions is set again, without regard to the noise.
            residual = fit.entries.with_values(fit.entries.residual(*posterior.standardized().pair()))
            posterior = replace(posterior, units=self.units.raised(-residual.mean))
        posterior = fit.with_cold_start_prior(posterior).to(dtype=self.task.entries.values.dtype)
        return Fit(posterior, float(squared_error(posterior, self.task.entries)), status, Report(errors, outliers))

    def score(self, fit: Fit, by_probability: bool) -> float:
        """What rival likelihoods are compared by: the capped error on the validation data, or else on entries left
        out. Those on different scales are compared `by_probability`. Any but the Gaussian must be clearly better."""
        if by_probability:
            return bayes.log_loss(self.fit, self.units, self.entries) + CLEAR_GAIN * (not self.fit.likelihood.is_linear)
        error, units = math.inf if fit.report.errors is None else fit.report.errors.capped, fit.posterior.units
        if (held := self.task.validation) is not None:
            errors = held.residual(*fit.posterior.estimate().pair()) / held.spread_out(units.axis, units.scale[:-1])
            error = bayes.capped_error(held, errors)
        return error if self.name == "gaussian" else error / (1 - CLEAR_GAIN)

    def estimates(self) -> tuple[Estimate, Estimate]:
        """The present estimate; and the same with no biases apart, and without the components that a nearly exact fit
        could hold by mistake. A polish can add one that is real, but one that is not keeps it from converging."""
        estimate = self.fit.posterior(self.units).estimate().to(self.task.entries.values.dtype)
        (G, H), (left, right) = estimate.pair(), self.units.scales()
        U, s, V = pair_svd(G / left, H / right)
        rank = max(1, int((s > math.sqrt(max(4 * self._noise, NEARLY_EXACT) * len(G) * len(H))).sum()))
        return estimate, Estimate(U[:, :rank] * s[:rank] * left, V[:, :rank] * right)


def _prepared(task: Task, entries: Entries, name: str) -> tuple[Gaussian, Standardization, Entries]:
    """The likelihood to begin with, the units, and one standardized entry for each cell."""
    likelihood = bayes.LIKELIHOODS[name]()
    latent = likelihood.latent(entries)
    cells = latent.merged()
    if not likelihood.has_noise:
        return likelihood, Standardization.uniform(cells.values, cells.shape[1], 0.0, 1.0), cells
    plain = cells if cells.weights is None else cells.with_weights(None)
    units, varies = table_standardization(plain) if task.is_table else (_units(task, plain), None)
    data, scatter, unit = units.standardized(cells), 0.0, 1.0
    if cells is not latent:
        scatter = max(units.standardized(latent).sum_of_squares - data.sum_of_squares, 0.0) / latent.total_weight
    if varies is not None and varies.any() and not varies.all():  # A constant quantity says nothing of the others.
        data = data.select(varies[data.pattern.columns])
    if data.weights is not None:
        unit = math.exp(data.sum(data.weights, torch.log) / data.count)
    return replace(likelihood, unit=unit, shared=0.5, scatter=scatter), units, data


def _units(task: Task, cells: Entries) -> Standardization:
    """Ratings nearly always share one scale, which a sample of a large matrix's rows is enough to show."""
    if task.has_few_levels and (step := cells.count // (10 * bayes.CHECKED_ENTRIES)) > 1:
        sample = cells.of_rows(torch.arange(0, cells.shape[0], step, device=cells.values.device))
        is_like = sample.count and cells.variance < 2 * sample.variance
        if is_like and (units := choose_standardization(sample, task.options.biases)).is_uniform:
            return units
    return choose_standardization(cells, task.options.biases)


def _standardized(estimate: Estimate, units: Standardization, biased: bool) -> Estimate:
    """An estimate in `units`, with its row and column means split off as biases if they are wanted."""
    factors, centres = list(estimate.pair()), units.centre[:-1, None]
    factors[units.axis] = torch.cat([factors[units.axis], -centres], 1)
    factors[1 - units.axis] = torch.nn.functional.pad(factors[1 - units.axis], (0, 1), value=1.0)
    G, H = (factor / scale for factor, scale in zip(factors, units.scales(), strict=True))
    g, h = (G.mean(0), H.mean(0)) if biased else (0.0, 0.0)
    biases = torch.cat([((G - g) * h).sum(1), (H * g).sum(1)]) if biased else None
    return Estimate(G - g, H - h, biases).truncated(estimate.rank)


def _factors(posterior: MatrixPosterior) -> tuple[Tensor, Tensor]:
    estimate = posterior.estimate()
    return estimate.G[:, : posterior.rank], estimate.H[:, : posterior.rank]


def squared_error(posterior: MatrixPosterior, entries: Entries) -> Tensor:
    """Σ w (prediction − y)². Where the prediction is not linear, it leaves out the posterior's variance."""
    G, H = posterior.estimate().pair()
    if posterior.likelihood.is_linear:
        return entries.loss_on_device(G, H)
    fit = entries.sample(G, H)
    mean, _ = posterior.likelihood.moments(Prediction(fit, torch.zeros_like(fit), torch.zeros_like(fit)))
    return entries.sum_on_device(entries.weighted((mean - entries.values).square()))
