"""`regularization="auto"`: variational sweeps as stages of the loop, with the rank cut and grown on the way."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ... import bayes
from ...bayes import CLEAR_GAIN, FIRST_RANK, NEARLY_EXACT, Gaussian, MatrixPosterior, Prediction, Variational
from ...data import Standardization, choose_units, table_units
from ...geometry import Geometry, TwoFactor
from ...linalg import dot, fetch, pair_svd, to_double
from ...objectives import Estimate
from ...optim import Patience, Stage, State, Status, When
from ...sparse import Entries
from . import _starts
from ._least_squares import STALL_PER_TOL, named_start, resized
from ._report import Fit, Report, distrusted
from ._task import Task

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


class Sweep(State):
    """All that the next sweep starts from. `revision` is the change of rank or floor that is due before it, if any."""

    step = 1.0
    revision: Callable[["Sweeps"], None] | None = None

    def __init__(self, posterior: MatrixPosterior, schedule: Schedule) -> None:
        super().__init__(math.nan, {})
        self.posterior, self.schedule = posterior, schedule

    @property
    def gradient_norm(self) -> float:
        # A sweep is a unit natural-gradient step, so its length stands for the gradient's norm.
        return 0.0 if self.schedule.movement == math.inf else self.schedule.movement

    def points(self) -> list[tuple[Geometry, Tensor]]:
        estimate, rank = self.posterior.estimate(), self.posterior.rank
        space = TwoFactor(len(estimate.G), len(estimate.H), rank)
        return [(space, space.pack(estimate.G[:, :rank], estimate.H[:, :rank]))]


class Sweeps:
    """The variational fit under the likelihood of this `name`, from a warm estimate, a sweep, or its own `start`."""

    latest: Sweep

    def __init__(self, task: Task, name: str, start: Estimate | Sweep | None) -> None:
        self.task, self.name, options = task, name, task.options
        # Ratings have two digits, so nothing is lost by sweeping in float32.
        self.entries = entries = task.coarse if task.has_few_levels else task.entries
        self.is_adaptive = options.fixed_rank is None
        self.limit = options.rank or max(1, min(bayes.MOST_RANK, min(entries.shape) - 1))
        likelihood, self.units, data = _prepared(task, entries, name)
        self._unit_variance = float(self.units.scale[:-1].square().mean())
        if isinstance(start, Sweep):
            posterior, self.schedule = start.posterior.to(data.values.device, data.values.dtype), start.schedule
            self.fit = Variational(
                data, posterior.likelihood, [posterior.rows, posterior.cols], posterior.biased, task.features
            )
        else:
            standard = dataclasses.replace(task, entries=likelihood.working(data, None).entries, mixed_precision=False)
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
        wanted = warm.rank if warm else 1 if options.rank_strategy == "grow" else FIRST_RANK
        rank = min(wanted, self.limit) if self.is_adaptive else self.limit
        if warm is None:
            # The many weak components of ratings and tables repay more steps of Lanczos; elsewhere they are noise.
            name = "spectral" if self.task.has_few_levels or self.task.is_table else "rough"
            start = named_start(standard, rank, options.init or name)
        else:
            start = resized(standard, _standardized(warm.to(units.scale.dtype), units, options.biases), rank)
        if start.biases is not None:
            start.biases[self.entries.shape[0] :] += start.offset
        return dataclasses.replace(start, offset=0.0)

    def run(self, until_exact: bool, roughly: bool) -> Stage[Sweep]:
        """Sweep until the predictions settle or meet `tol`, or with `until_exact` until the data `looks_exact`."""
        # As in a descent, a small `tol` asks for a smaller stall. Below a tenth, only the priors would drift on.
        accuracy = math.sqrt(STALL_PER_TOL * (math.inf if self.task.options.tol is None else self.task.options.tol))
        accuracy = _NEARLY_SETTLED if roughly else min(_SETTLED, max(accuracy, _SETTLED / 10))
        rules = [Patience(bayes.PATIENCE), When(lambda _: self.meets_tolerance or (until_exact and self.looks_exact))]
        rules.append(When(lambda sweep: not (sweep.revision or sweep.provisional) and self._has_settled(accuracy)))
        # A second stage starts where the first ended, but has a record of its own.
        return self.task.run.iterate(self._take_stock() if self.task.run.history else self.latest, self._step, rules)

    def _step(self, current: Sweep) -> Sweep:
        if "validation_error" not in current.metrics:
            # Covariances are the largest thing held, and only a sweep that may turn out the best needs its own.
            current.posterior = current.posterior.without_covariances()
        if current.revision is not None:
            current.revision(self)
        before = self.fit.estimate()
        self.fit.sweep(self.schedule.relaxation, self.schedule.noise_floor)
        return self._take_stock(self.fit.distance(before, self.fit.estimate()))

    def _take_stock(self, distance: Tensor | None = None) -> Sweep:
        """Set `latest` to where the fit stands, after a sweep that moved it by this `distance`."""
        fit, schedule, validation, posterior = (
            self.fit,
            self.schedule,
            self.task.validation,
            self.fit.posterior(self.units),
        )
        found: dict[str, Any] = {"distance": distance, "loss": squared_error(posterior, self.entries)}
        found |= {"noise": fit.noise, "median": fit.median_noise}
        metrics: dict[str, Any] = {} if fit.bound is None else {"bound": fit.bound}
        if validation is not None:
            squares = squared_error(posterior, validation.to(self.entries.values.dtype))
            metrics["validation_error"] = (squares / validation.total_weight).sqrt()
        fetch(found, metrics)
        self._noise, self._median_noise = found["noise"], found["median"]
        if distance is not None:
            previous, schedule.movement = schedule.movement, found["distance"] / schedule.relaxation
            is_slow = schedule.movement > previous / 2
            schedule.relaxation = _OVERRELAXATION if is_slow and fit.likelihood.is_bound else 1.0
            if fit.rank < self.latest.posterior.rank:  # A cut changes the priors, which only the next sweep will feel.
                schedule.movement = max(schedule.movement, previous / 2)
        self.latest = sweep = Sweep(posterior, dataclasses.replace(schedule))
        sweep.loss, sweep.metrics = found["loss"], metrics | {"noise": math.sqrt(self._noise * self._unit_variance)}
        sweep.provisional = self._noise_is_held or fit.rank > self.limit
        if sweep.is_finite and schedule.movement < math.inf:
            sweep.revision = self._rank_revision() if self.is_adaptive else None
            if sweep.revision is None and sweep.provisional and self._has_settled(_SETTLED):
                sweep.revision = Sweeps._ease_noise
        return sweep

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
        spare = 1 - sum(self.entries.shape) * (self.fit.rank + 1) / self.fit.entries.count
        residual = self.latest.loss / (self.entries.total_weight * self._unit_variance)
        return self._median_noise < NEARLY_EXACT or residual < NEARLY_EXACT * spare

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the residuals do. The values count too, since a component can absorb a lone outlier."""
        data = self.fit.data
        is_heavy = bayes.tail_weight(data, self.fit.estimate()) > bayes.HEAVY_TAILS
        return is_heavy or data.sum(data.values, lambda part: part.abs() > 2 * bayes.FAR) > 0

    def _hold_noise(self, floor: float, add_spares: bool) -> None:
        """Two blocks' components can only merge by way of extra ones, so a fit that has none to spare gets some."""
        fit, self.schedule.noise_floor = self.fit, floor
        if add_spares and (spare := min(FIRST_RANK // 2, min(fit.entries.shape) - fit.rank)):
            fit.release(0)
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

    def _rank_revision(self) -> Callable[["Sweeps"], None] | None:
        """Dead components are to be cut. Once at each rank, a weak tail is to be tried as noise, or more are sought."""
        strengths, nearly_settled = self.fit.strengths().tolist(), self._has_settled(_NEARLY_SETTLED)
        detectable = math.sqrt(self._noise * sum(self.entries.shape) / self.fit.entries.count)
        least = _DEAD * detectable * (1.0 if nearly_settled else _DEAD)
        live = max(1, sum(strength > least for strength in strengths))
        is_due = nearly_settled and self.schedule.grown_from < live
        gaps = [k for k in range(1, live) if 2 * strengths[k] < min(strengths[k - 1], 4 * detectable)]
        # While the weakest component is barely used, it would take up anything that the others had missed.
        grows = is_due and live < self.limit and strengths[live - 1] > detectable / 2
        # In a narrow table, many weak components together can stand in for the noise, and would take ages to die.
        is_narrow = 4 * live > min(self.entries.shape) and not self.schedule.noise_floor
        tail = gaps[0] if is_due and is_narrow and gaps else 0
        return (lambda sweeps: sweeps._resize(live, tail, grows)) if tail or grows or live < self.fit.rank else None

    def _resize(self, live: int, tail: int, grows: bool) -> None:
        fit, most = self.fit, min(2 + live // 2, self.limit - live)
        self.schedule.grown_from = live if tail or grows else self.schedule.grown_from
        leaner = fit.without_tail(tail) if tail else None
        if leaner is not None and (1 - 2 * CLEAR_GAIN) * bayes.assess(leaner).error < bayes.assess(fit).error:
            self.fit = leaner
            return
        if live < fit.rank:
            fit.cut(live)
        if grows:
            fit.release(0)
            if (found := _starts.beyond_chance(fit.entries, fit.estimate(), most, self.task.generator)) is not None:
                fit.grow(found)

    def result(self, sweep: Sweep, status: Status) -> Fit:
        """The fit that this sweep stands for, without spare components and in the task's dtype."""
        fit, posterior, entries = self.fit, sweep.posterior, self.fit.entries
        # The self-check needs the fit's present state, with its covariances.
        is_whole = sweep is self.latest and posterior.rows.covariances is not None and not sweep.provisional
        errors = bayes.assess(fit) if is_whole and not self.task.run.was_asked_to_stop else None
        report = Report(errors, distrusted(fit.data, fit.working.counts, self.units))
        if posterior.rank > self.limit:
            fit.sides = [posterior.rows, posterior.cols]
            fit.cut(self.limit)
            posterior = fit.posterior(self.units)
        if posterior.biased and posterior.likelihood.has_noise and not self.task.is_table:
            # Rows with little noise weigh more in the fit, and on a bounded scale they lie near its ends. So the level
            # of all predictions is set again, without regard to the noise.
            G, H = Estimate.from_sides(posterior.rows.means, posterior.cols.means, True).pair()
            fitted = float(dot(to_double(G), to_double(entries.multiply(entries.weights, H)))) / entries.total_weight
            posterior = dataclasses.replace(posterior, units=self.units.raised(entries.mean - fitted))
        posterior = fit.with_cold_start_prior(posterior).to(dtype=self.task.entries.values.dtype)
        return Fit(posterior, float(squared_error(posterior, self.task.entries)), status, report)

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
        """The present estimate, and the same with no biases apart, cut to the components that stand above the noise."""
        estimate = self.fit.posterior(self.units).estimate().to(self.task.entries.values.dtype)
        (G, H), (left, right) = estimate.pair(), self.units.scales()
        U, s, V = pair_svd(G / left, H / right)
        rank = max(1, int((s > 2 * math.sqrt(self._median_noise * len(G) * len(H))).sum()))
        return estimate, Estimate(U[:, :rank] * s[:rank] * left, V[:, :rank] * right)


def _prepared(task: Task, entries: Entries, name: str) -> tuple[Gaussian, Standardization, Entries]:
    """The likelihood to begin with, the units, and one standardized entry for each cell."""
    likelihood = bayes.LIKELIHOODS[name]()
    latent = likelihood.latent(entries)
    cells = latent.merged()
    if not likelihood.has_noise:
        return likelihood, Standardization.uniform(cells.values, cells.shape[1], 0.0, 1.0), cells
    unweighted = cells if cells.weights is None else cells.with_weights(None)
    units, varies = table_units(unweighted) if task.is_table else (_units(task, unweighted), None)
    data, scatter, unit = units.standardized(cells), 0.0, 1.0
    if cells is not latent:
        scatter = max(units.standardized(latent).sum_of_squares - data.sum_of_squares, 0.0) / latent.total_weight
    if varies is not None and varies.any() and not varies.all():  # A constant quantity says nothing of the others.
        data = data.select(varies[data.pattern.columns])
    if data.weights is not None:
        unit = math.exp(data.sum(data.weights, torch.log) / data.count)
        # Weights that are all equal say nothing.
        spread = data.sum(data.weights, lambda part: (part / unit).log_().abs_())
        data = data if spread > 1e-6 * data.count else data.with_weights(None)
    return dataclasses.replace(likelihood, unit=unit, shared=0.5, scatter=scatter), units, data


def _units(task: Task, cells: Entries) -> Standardization:
    """Ratings nearly always share one scale, which a sample of a large matrix's rows is enough to show."""
    if task.has_few_levels and (step := cells.count // (10 * bayes.CHECKED_ENTRIES)) > 1:
        sample = cells.of_rows(torch.arange(0, cells.shape[0], step, device=cells.values.device))
        is_like = sample.count and cells.variance < 2 * sample.variance
        if is_like and (units := choose_units(sample, task.options.biases)).is_uniform:
            return units
    return choose_units(cells, task.options.biases)


def _standardized(estimate: Estimate, units: Standardization, biased: bool) -> Estimate:
    """An estimate in `units`, with its row and column means split off as biases if they are wanted."""
    factors, centres = list(estimate.pair()), units.centre[:-1, None]
    factors[units.axis] = torch.cat([factors[units.axis], -centres], 1)
    factors[1 - units.axis] = torch.nn.functional.pad(factors[1 - units.axis], (0, 1), value=1.0)
    G, H = (factor / scale for factor, scale in zip(factors, units.scales(), strict=True))
    g, h = (G.mean(0), H.mean(0)) if biased else (0.0, 0.0)
    biases = torch.cat([((G - g) * h).sum(1), (H * g).sum(1)]) if biased else None
    return Estimate(G - g, H - h, biases).truncated(estimate.rank)


def squared_error(posterior: MatrixPosterior, entries: Entries) -> Tensor:
    """Σ w (prediction − y)². Where the prediction is not linear, it leaves out the posterior's variance."""
    G, H = posterior.estimate().pair()
    if posterior.likelihood.is_linear:
        return entries.loss_on_device(G, H)
    fit = entries.sample(G, H)
    mean, _ = posterior.likelihood.moments(Prediction(fit, torch.zeros_like(fit), torch.zeros_like(fit)))
    return entries.sum_on_device(entries.weighted((mean - entries.values).square()))


def detectable_rank(posterior: MatrixPosterior, weight: float) -> int:
    """How many components entries of this total weight could tell from noise without the help of a prior."""
    estimate = Estimate.from_sides(posterior.rows.means, posterior.cols.means, posterior.biased)
    (n, m), noise = (len(estimate.G), len(estimate.H)), posterior.rows.prior.noise * posterior.cols.prior.noise
    return max(1, int((pair_svd(estimate.G, estimate.H)[1] ** 2 > noise * (n + m) * n * m / (4 * weight)).sum()))
