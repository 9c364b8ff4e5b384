"""`regularization="auto"`: variational sweeps as stages of the loop, with the rank cut and grown on the way."""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ...bayes import (
    DEAD,
    DETERMINED,
    FAR,
    FIRST_FLOOR,
    FIRST_RANK,
    HEAVY_TAILS,
    LAST_FLOOR,
    LIKELIHOODS,
    MOST_RANK,
    MOST_SETTLED,
    NEARLY_SETTLED,
    OVERRELAXATION,
    PATIENCE,
    SETTLED,
    SUSPICIOUSLY_SMALL,
    Belief,
    Gaussian,
    Noise,
    Prediction,
    Variational,
    assess,
    signatures,
    tail_weight,
)
from ...data import Units, choose_units, table_units
from ...geometry import Geometry, TwoFactor
from ...linalg import dot, fetch, numbers, pair_svd, to_double
from ...objectives import Estimate
from ...optim import Patience, Stage, State, When
from ...sparse import Entries
from . import _starts
from ._descent import STALL_PER_TOL, Task
from ._least_squares import named_start, resized
from ._report import Report, advise, distrusted


def _standardized(estimate: Estimate, units: Units, biased: bool) -> Estimate:
    """An estimate in `units`, with its row and column means split off as biases if they are wanted."""
    factors, centres = list(estimate.pair()), units.centre[:-1, None]
    factors[units.axis] = torch.cat([factors[units.axis], -centres], 1)
    factors[1 - units.axis] = torch.nn.functional.pad(factors[1 - units.axis], (0, 1), value=1.0)
    G, H = (factor / scale for factor, scale in zip(factors, units.scales(), strict=True))
    g, h = (G.mean(0), H.mean(0)) if biased else (0.0, 0.0)
    biases = torch.cat([((G - g) * h).sum(1), (H * g).sum(1)]) if biased else None
    return Estimate(G - g, H - h, biases).truncated(estimate.rank)


@dataclass
class Schedule:
    """What steers the next sweep: the last one's `movement`, the `relaxation` that follows from it, the floor under
    the noise, the rank at which new components were last sought, and the capped error under the `rival` likelihood."""

    movement: float = math.inf
    relaxation: float = 1.0
    noise_floor: float = 0.0
    grown_from: int = 0
    rival: float | None = None


class Sweep(State):
    """All that the next sweep starts from. `revision` is the change of rank or floor that is due before it, if any."""

    step = 1.0
    revision: Callable[["Sweeps"], None] | None = None

    def __init__(self, belief: Belief, noises: list[Noise], schedule: Schedule) -> None:
        super().__init__(math.nan, {})
        self.belief, self.noises, self.schedule = belief, noises, schedule

    @property
    def gradient_norm(self) -> float:
        # A sweep is a unit natural-gradient step, so its length stands for the gradient's norm.
        return 0.0 if self.schedule.movement == math.inf else self.schedule.movement

    def points(self) -> list[tuple[Geometry, Tensor]]:
        estimate, rank = self.belief.estimate(), self.belief.rank
        space = TwoFactor(len(estimate.G), len(estimate.H), rank)
        return [(space, space.pack(estimate.G[:, :rank], estimate.H[:, :rank]))]


def _prepared(entries: Entries, name: str, centred: bool, is_table: bool) -> tuple[Gaussian, Units, Entries]:
    """The likelihood to begin with, the units, and one standardized entry for each cell."""
    likelihood = LIKELIHOODS[name]()
    latent = likelihood.latent(entries)
    cells = latent.merged()
    if not likelihood.has_noise:
        return likelihood, Units.uniform(cells.values, cells.shape[1], 0.0, 1.0), cells
    unweighted = cells if cells.weights is None else cells.with_weights(None)
    units, varies = table_units(unweighted) if is_table else (choose_units(unweighted, centred), None)
    data, scatter, unit = units.standardized(cells), 0.0, 1.0
    if cells is not latent:
        scatter = max(units.standardized(latent).sum_of_squares - data.sum_of_squares, 0.0) / latent.total_weight
    if varies is not None and varies.any():  # A constant quantity says nothing of the others.
        data = data.select(varies[data.pattern.columns])
    if data.weights is not None:
        unit = math.exp(data.sum(data.weights, torch.log) / data.count)
        # Weights that are all equal say nothing.
        spread = data.sum(data.weights, lambda part: (part / unit).log_().abs_())
        data = data if spread > 1e-6 * data.count else data.with_weights(None)
    return dataclasses.replace(likelihood, unit=unit, shared=0.5, scatter=scatter), units, data


class Sweeps:
    """The variational fit of one task, from a `warm` estimate, a `resumed` sweep, or the task's own start."""

    def __init__(self, task: Task, likelihood_name: str, warm: Estimate | None, resumed: Sweep | None) -> None:
        self.task, options = task, task.options
        self.is_ratings = task.has_few_levels
        # Ratings have two digits, so nothing is lost by sweeping in float32.
        self.entries = entries = task.coarse if self.is_ratings else task.entries
        self.adaptive = options.fixed_rank is None
        self.limit = options.rank or max(1, min(MOST_RANK, min(entries.shape) - 1))
        likelihood, self.units, data = _prepared(entries, likelihood_name, options.biases, task.is_table)
        scale = self.units.scale
        self._mean_scale, self._median_scale, self._mean_square_scale = numbers(
            scale.mean(), scale.median(), scale[:-1].square().mean()
        )
        if resumed is not None:
            belief, self.schedule = resumed.belief.to(data.values.device, data.values.dtype), resumed.schedule
            noises = [Noise(*(part.to(data.values) for part in noise)) for noise in resumed.noises]
            self.fit = Variational(
                data, belief.likelihood, [belief.rows, belief.cols], belief.biased, noises, task.features
            )
        else:
            standard = dataclasses.replace(task, entries=likelihood.working(data, None).entries, mixed_precision=False)
            start, self.schedule = self._start(standard, warm), Schedule()
            signs, clustered = signatures(data, task.generator)
            self.fit = Variational.around(data, likelihood, start, signs, task.features)
            # A warm start may have separate components too, unless it is exact.
            if (
                clustered
                and likelihood.has_noise
                and not self.is_ratings
                and (warm is None or self.fit.noise > LAST_FLOOR)
            ):
                self._hold_noise(FIRST_FLOOR, add_spares=warm is not None or not self.adaptive)
        self.latest = self._state()

    def _start(self, standard: Task, warm: Estimate | None) -> Estimate:
        options = self.task.options
        wanted = warm.rank if warm else 1 if options.rank_strategy == "grow" else FIRST_RANK
        rank = min(wanted, self.limit) if self.adaptive else self.limit
        if warm is None:
            start = named_start(standard, rank, options.init or "spectral")
        else:
            start = resized(
                standard, _standardized(warm.to(self.entries.values.dtype), self.units, options.biases), rank
            )
        if start.biases is not None:
            start.biases[self.entries.shape[0] :] += start.offset
        return dataclasses.replace(start, offset=0.0)

    def run(self, until_exact: bool) -> Stage[Sweep]:
        """Sweep until the predictions settle or meet `tol`, or with `until_exact` until the data `looks_exact`."""
        rules = [Patience(PATIENCE), When(lambda _: self.meets_tolerance or (until_exact and self.looks_exact))]
        rules.append(When(lambda sweep: sweep.revision is None and self._has_settled(self._final_accuracy)))
        # A second stage starts where the first ended, but has a record of its own.
        self.latest = self._state() if self.task.run.history else self.latest
        return self.task.run.iterate(self.latest, self._step, rules)

    def _step(self, current: Sweep) -> Sweep:
        fit, schedule = self.fit, self.schedule
        if current.revision is not None:
            current.revision(self)
        if "validation_error" not in current.metrics:
            # Covariances are the largest thing held, and only a sweep that may turn out the best needs its own.
            current.belief = current.belief.without_covariances()
        before = fit.estimate()
        fit.sweep(schedule.relaxation, schedule.noise_floor)
        self.latest = self._state(fit.distance(before, fit.estimate()))
        return self.latest

    def _state(self, distance: Tensor | None = None) -> Sweep:
        """Where the fit stands, after a sweep that moved it by this `distance`."""
        fit, schedule, validation, belief = self.fit, self.schedule, self.task.validation, self.fit.belief(self.units)
        found: dict[str, Any] = {"distance": distance, "bound": fit.bound, "loss": squared_error(belief, self.entries)}
        found |= {"noise": fit.noise, "median": fit.median_noise}
        if validation is not None:
            found["validation"] = squared_error(belief, validation.to(self.entries.values.dtype))
        fetch(found)
        self._noise, self._median_noise = found["noise"], found["median"]
        if distance is not None:
            previous, schedule.movement = schedule.movement, found["distance"] / schedule.relaxation
            schedule.relaxation = OVERRELAXATION if schedule.movement > previous / 2 else 1.0
        sweep = Sweep(belief, list(fit.noises), dataclasses.replace(schedule))
        sweep.loss = found["loss"]
        if fit.bound is not None:
            sweep.metrics["bound"] = found["bound"]
        sweep.metrics["noise"] = self._noise**0.5 * self._mean_scale
        if validation is not None:
            sweep.metrics["validation_error"] = math.sqrt(found["validation"] / validation.total_weight)
        sweep.provisional = self._noise_is_held or self.fit.rank > self.limit
        if sweep.is_finite and self.schedule.movement < math.inf:
            sweep.revision = self._rank_revision() if self.adaptive else None
            if sweep.revision is None and sweep.provisional and self._has_settled(SETTLED):
                sweep.revision = Sweeps._ease_noise
        return sweep

    def _has_settled(self, fraction_of_noise: float) -> bool:
        return self.schedule.movement < fraction_of_noise * self._noise**0.5

    @property
    def _final_accuracy(self) -> float:
        """As in a descent, a small `tol` asks for a smaller stall, here in the square of the movement."""
        tol = self.task.options.tol
        return SETTLED if tol is None else min(SETTLED, max(math.sqrt(STALL_PER_TOL * tol), MOST_SETTLED))

    @property
    def _noise_is_held(self) -> bool:
        return self._median_noise < 2 * self.schedule.noise_floor

    @property
    def meets_tolerance(self) -> bool:
        """The noise must meet it as well as the residual, which surplus components can make as small as they like."""
        if self.task.options.tol is None or self.latest.provisional or self.schedule.movement == math.inf:
            return False
        expected = self._noise * self._mean_square_scale * self.entries.total_weight
        return max(self.latest.loss, expected) <= self.task.target

    @property
    def looks_exact(self) -> bool:
        if self.schedule.movement == math.inf or self.schedule.noise_floor or not self.fit.likelihood.is_linear:
            return False
        return self._median_noise < SUSPICIOUSLY_SMALL or self.fits_all_lines

    @property
    def fits_all_lines(self) -> bool:
        """Whether the residual is tiny. It is a second estimate of the noise, which long float32 sums cannot blur."""
        oversampling = self.fit.entries.count / (sum(self.entries.shape) * (self.fit.rank + 1))
        total = self.entries.total_weight * self._median_scale**2
        return oversampling > DETERMINED and self.latest.loss / total < SUSPICIOUSLY_SMALL * (1 - 1 / oversampling)

    @property
    def has_heavy_tails(self) -> bool:
        """Whether the residuals do. The values count too, since a component can absorb a lone outlier."""
        data = self.fit.data
        return (
            tail_weight(data, self.fit.estimate()) > HEAVY_TAILS
            or data.sum(data.values, lambda part: part.abs() > 2 * FAR) > 0
        )

    def _hold_noise(self, floor: float, add_spares: bool) -> None:
        """Two blocks' components can only merge by way of extra ones, so a fit that has none to spare gets some."""
        fit, self.schedule.noise_floor = self.fit, floor
        if add_spares and (spare := min(FIRST_RANK // 2, min(fit.entries.shape) - fit.rank)):
            fit.release(0)
            more = _starts.spectral(_starts.misfit(fit.entries, fit.estimate()), spare, self.task.generator)
            fit.grow(more.G, more.H)

    def _ease_noise(self) -> None:
        """Drop the spare components, and lower a floor that holds the noise, so that weaker components can come in."""
        fit, schedule, rank = self.fit, self.schedule, min(self.fit.rank, self.limit)
        lower = schedule.noise_floor / 10 if self._noise_is_held else 0.0
        if lower and self.adaptive:
            rank, schedule.grown_from = min(rank, max(1, int((fit.strengths() > self._median_noise**0.5).sum()))), 0
        if rank < fit.rank:
            fit.cut(rank)
        schedule.noise_floor = 0.0
        if lower > max(LAST_FLOOR, 100 * torch.finfo(self.entries.values.dtype).eps):
            self._hold_noise(lower, add_spares=not self.adaptive)

    def _rank_revision(self) -> Callable[["Sweeps"], None] | None:
        """Dead components are to be cut and, once at each rank, new ones sought."""
        strengths, nearly_settled = self.fit.strengths().tolist(), self._has_settled(NEARLY_SETTLED)
        detectable = math.sqrt(self._noise * sum(self.entries.shape) / self.fit.entries.count)
        least = DEAD * detectable * (1.0 if nearly_settled else DEAD)
        live = max(1, sum(strength > least for strength in strengths))
        # While the weakest component is barely used, it would take up anything that the others had missed.
        grows = nearly_settled and self.schedule.grown_from < live < self.limit and strengths[live - 1] > detectable / 2
        return functools.partial(Sweeps._resize, live=live, grows=grows) if grows or live < self.fit.rank else None

    def _resize(self, live: int, grows: bool) -> None:
        fit = self.fit
        if live < fit.rank:
            fit.cut(live)
        if grows:
            fit.release(0)
            self.schedule.grown_from, most = live, min(2 + live // 2, self.limit - live)
            if (found := _starts.beyond_chance(fit.entries, fit.estimate(), most, self.task.generator)) is not None:
                fit.grow(found.G, found.H)

    def belief(self, sweep: Sweep) -> Belief:
        """What this sweep believes, without spare components and in the task's dtype."""
        belief, entries = sweep.belief, self.fit.entries
        if belief.rank > self.limit:
            self.fit.sides = [belief.rows, belief.cols]
            self.fit.cut(self.limit)
            belief = self.fit.belief(self.units)
        if belief.biased and belief.likelihood.has_noise and not self.task.is_table:
            # Rows with little noise weigh more in the fit, and on a bounded scale they lie near its ends. So the level
            # of all predictions is set again, without regard to the noise.
            G, H = Estimate.from_sides(belief.rows.means, belief.cols.means, True).pair()
            fitted = float(dot(to_double(G), to_double(entries.multiply(entries.weights, H)))) / entries.total_weight
            belief = dataclasses.replace(belief, units=self.units.raised(entries.mean - fitted))
        return self.fit.with_strangers(belief).to(dtype=self.task.entries.values.dtype)

    def report(self, sweep: Sweep) -> Report:
        """The self-check and the distrusted entries, if this is the fit's present state and has its covariances."""
        fit, belief = self.fit, sweep.belief
        whole = sweep is self.latest and belief.rows.covariances is not None and not sweep.provisional
        errors = assess(fit) if whole and not self.task.run.was_asked_to_stop else None
        advice = advise(self.entries, fit.data) if whole and fit.likelihood.is_linear else ""
        return Report(errors, distrusted(fit.data, fit.working.counts, self.units), advice)

    def estimates(self) -> tuple[Estimate, Estimate]:
        """The present estimate, and the same with no biases apart, cut to the components that stand above the noise."""
        estimate = self.fit.belief(self.units).estimate().to(self.task.entries.values.dtype)
        (G, H), (left, right) = estimate.pair(), self.units.scales()
        U, s, V = pair_svd(G / left, H / right)
        rank = max(1, int((s > 2 * math.sqrt(self._median_noise * len(G) * len(H))).sum()))
        return estimate, Estimate(U[:, :rank] * s[:rank] * left, V[:, :rank] * right)


def squared_error(belief: Belief, entries: Entries) -> Tensor:
    """Σ w (prediction − y)². Where the prediction is not linear, it leaves out the posterior's variance."""
    G, H = belief.estimate().pair()
    if belief.likelihood.is_linear:
        return entries.loss_on_device(G, H)
    fit = entries.sample(G, H)
    mean, _ = belief.likelihood.moments(Prediction(fit, torch.zeros_like(fit), torch.zeros_like(fit)))
    return entries.sum_on_device(entries.weighted((mean - entries.values).square()))


def detectable_rank(belief: Belief, weight: float) -> int:
    """How many components entries of this total weight could tell from noise without the help of a prior."""
    estimate = Estimate.from_sides(belief.rows.means, belief.cols.means, belief.biased)
    (n, m), noise = (len(estimate.G), len(estimate.H)), belief.rows.prior.noise * belief.cols.prior.noise
    return max(1, int((pair_svd(estimate.G, estimate.H)[1] ** 2 > noise * (n + m) * n * m / (4 * weight)).sum()))
