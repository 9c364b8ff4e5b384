"""`regularization="auto"`: variational sweeps, with the rank cut and grown on the way, and a hand-over to the
Riemannian solver if the data turns out to be exact."""

import dataclasses
import math

import torch

from ...bayes import Belief, Variational, around
from ...data import Units, choose_units, is_rating_scale
from ...geometry import TwoFactor
from ...linalg import dot, pair_svd, to_double
from ...objectives import Estimate
from ...optim import Status
from . import _least_squares, _starts
from ._descent import UNFINISHED, Outcome, Task, root_mean_square_error, waited

FIRST_RANK, _MOST_RANK = 20, 128
# Sweeps end when one moves the predictions by less than this fraction of the noise.
_SETTLED = 0.01
# Once a sweep no longer halves the movement, the next overshoots by this factor, as in Young's SOR.
_OVERRELAXATION = 1.5
# A component is dead once it is this fraction of the weakest one that the entries could tell from noise.
_DEAD = 0.02
# Noise with this fraction of the data's variance may be no noise at all.
_SUSPICIOUSLY_SMALL = 1e-5
_PATIENCE = 3
# On a clustered pattern the noise is let down in steps between these fractions of the data's variance.
_FIRST_FLOOR, _LAST_FLOOR = 2e-3, 1e-7


def _standardized(estimate: Estimate, units: Units, biased: bool) -> Estimate:
    """An estimate in `units`, with its row and column means split off as biases if they are wanted."""
    factors, centres = list(estimate.pair()), units.centre[:-1, None]
    factors[units.axis] = torch.cat([factors[units.axis], -centres], 1)
    factors[1 - units.axis] = torch.nn.functional.pad(factors[1 - units.axis], (0, 1), value=1.0)
    G, H = (factor / scale for factor, scale in zip(factors, units.scales(), strict=True))
    g, h = (G.mean(0), H.mean(0)) if biased else (0.0, 0.0)
    biases = torch.cat([((G - g) * h).sum(1), (H * g).sum(1)]) if biased else None
    return Estimate(G - g, H - h, biases).truncated(estimate.rank)


class _Learning:
    def __init__(self, task: Task, warm: Estimate | None) -> None:
        self.task, options = task, task.options
        # Ratings have two digits, so nothing is lost by sweeping in float32.
        self.entries = entries = task.coarse if task.mixed_precision and is_rating_scale(task.entries) else task.entries
        self.adaptive = options.fixed_rank is None
        self.limit = options.rank or max(1, min(_MOST_RANK, min(entries.shape) - 1))
        self.units = choose_units(entries, options.biases)
        standard = dataclasses.replace(task, entries=self.units.standardized(entries), mixed_precision=False)
        wanted = warm.rank if warm else 1 if options.rank_strategy == "grow" else FIRST_RANK
        rank = min(wanted, self.limit) if self.adaptive else self.limit
        if warm is None:
            start = _least_squares.start(standard, rank, options.init or "spectral")
        else:
            start = _least_squares.resized(
                standard, _standardized(warm.to(entries.values.dtype), self.units, options.biases), rank
            )
        if start.biases is not None:
            start.biases[entries.shape[0] :] += start.offset
        self.fit = Variational(standard.entries, dataclasses.replace(start, offset=0.0), task.generator)
        self.best: Belief | None = None
        self._errors: list[float] = []
        self._grown_from = 0
        if warm is None and self.fit.clustered and not is_rating_scale(task.entries):
            self._hold_noise(_FIRST_FLOOR)

    def _hold_noise(self, floor: float) -> None:
        """Loosely linked blocks of entries start out with components of their own. Only the prior makes them share,
        and it needs spare components to move through, and noise to pull against."""
        fit = self.fit
        fit.noise_floor = floor
        if not self.adaptive and (spare := min(max(8, fit.rank), 16, min(fit.entries.shape) - fit.rank)):
            fit.release(0)
            more = _starts.spectral(_starts.misfit(fit.entries, fit.estimate()), spare, self.task.generator)
            fit.grow(more.G, more.H)

    def _ease_noise(self) -> bool:
        """Drop the spare components, and let held noise fall to where weaker ones come in. Returns whether that
        changes anything."""
        fit, rank, floor = self.fit, min(self.fit.rank, self.limit), self.fit.noise_floor
        held, fit.noise_floor = fit.noise_is_held, 0.0
        if held and self.adaptive:
            rank, self._grown_from = max(1, int((fit.strengths() > fit.noise**0.5).sum())), 0
        if cutting := rank < fit.rank:
            fit.cut(rank)
        if held and floor / 10 > max(_LAST_FLOOR, 100 * torch.finfo(self.entries.values.dtype).eps):
            self._hold_noise(floor / 10)
        return held or cutting

    def sweep_until(self, least_noise: float) -> Status | None:
        """Sweep until there is a reason to stop, or return None once the noise is below `least_noise`."""
        fit, movement, relaxation = self.fit, math.inf, 1.0
        while True:
            if status := self._record(0.0 if movement == math.inf else movement):
                return status
            if movement < math.inf and not fit.noise_floor and min(fit.noise, self._residual_variance()) < least_noise:
                return None
            relative = movement / fit.noise**0.5
            changed = self.adaptive and movement < math.inf and self._adapt_rank(nearly_settled=relative < 5 * _SETTLED)
            if relative < _SETTLED and not changed and not self._ease_noise():
                return Status.CONVERGED
            if self.task.run.exhausted:
                return Status.MAX_ITERATIONS
            before, previous = fit.estimate(), movement
            fit.sweep(relaxation)
            movement = fit.distance(before, fit.estimate()) / relaxation
            relaxation = _OVERRELAXATION if movement > previous / 2 else 1.0

    def belief(self) -> Belief:
        if self.fit.rank > self.limit:
            self.fit.cut(self.limit)
        belief, entries = self.best or self.fit.belief(self.units), self.fit.entries
        if belief.biased:
            # Quiet rows weigh more in the fit, and on a bounded scale they lie near its ends. So the level of all
            # predictions is set again, with every entry counting alike.
            G, H = Estimate.from_sides(belief.rows.means, belief.cols.means, True).pair()
            level = (
                entries.mean
                - float(dot(to_double(G), to_double(entries.multiply(entries.weights, H)))) / entries.total_weight
            )
            belief = dataclasses.replace(belief, units=self.units.raised(level))
        return belief.to(dtype=self.task.entries.values.dtype)

    def _record(self, movement: float) -> Status | None:
        task, belief = self.task, self.fit.belief(self.units)
        estimate = belief.estimate()
        metrics = {"noise": self.fit.noise**0.5 * float(self.units.scale.mean())}
        if task.validation is not None:
            metrics["validation_error"] = error = root_mean_square_error(task.validation, estimate)
            if belief.rank <= self.limit and not self.fit.noise_is_held:
                self._errors.append(error)
                self.best = belief if error <= min(self._errors) else self.best
        space = TwoFactor(*task.entries.shape, belief.rank)
        factors = estimate.G[:, : belief.rank], estimate.H[:, : belief.rank]
        task.progress(lambda: estimate)
        points = [(space, space.pack(*factors))] if task.run.callbacks else []
        # A sweep is a unit natural-gradient step, so its length stands for the gradient's norm.
        status = task.run.record(points, self.entries.loss(*estimate.pair()), movement, 1.0, metrics)
        return status or (Status.EARLY_STOPPED if waited(self._errors) >= _PATIENCE else None)

    def _residual_variance(self) -> float:
        """A second estimate of the noise, which long float32 sums cannot blur, if there are entries to spare."""
        spare = 1 - sum(self.entries.shape) * (self.fit.rank + 1) / self.entries.count
        total = self.entries.total_weight * float(self.units.scale.min()) ** 2
        return self.task.run.history[-1].loss / total / spare if spare > 0.2 else math.inf

    def _adapt_rank(self, nearly_settled: bool) -> bool:
        """Cut dead components and, once at each rank, look for new ones. Returns whether it did either."""
        fit, strengths = self.fit, self.fit.strengths().tolist()
        detectable = math.sqrt(fit.noise * min(sum(self.entries.shape) / self.entries.count, 0.1))
        # Early on, a component that will matter can still be very weak.
        least = _DEAD * detectable * (1.0 if nearly_settled else 0.05)
        live = max(1, sum(strength > least for strength in strengths))
        if cutting := live < fit.rank:
            fit.cut(live)
        # While the weakest component is barely used, it would take up anything that the others had missed.
        if not (nearly_settled and self._grown_from < live < self.limit and strengths[live - 1] > detectable / 2):
            return cutting
        fit.release(0)
        self._grown_from, most = live, min(max(4, live // 2), self.limit - live)
        found = _starts.beyond_chance(fit.entries, fit.estimate(), most, self.task.generator)
        if found is not None:
            fit.grow(found.G, found.H)
        return True

    def _plain_task(self, biases: bool) -> Task:
        return dataclasses.replace(self.task, options=dataclasses.replace(self.task.options, ridge=0.0, biases=biases))

    def finish_exactly(self) -> Outcome:
        """Plain least squares from here, at the rank of what stands above the noise."""
        dtype, (n, m) = self.task.entries.values.dtype, self.entries.shape
        estimate = self.fit.belief(self.units).estimate().to(dtype)
        (G, H), (left, right) = estimate.pair(), self.units.scales()
        U, s, V = pair_svd(G / left, H / right)
        rank = max(1, int((s > 2 * math.sqrt(self.fit.noise * n * m)).sum()))
        limit = self.task.options.rank
        if limit is None or rank <= limit:
            plain = Estimate(U[:, :rank] * s[:rank] * left, V[:, :rank] * right)
            task = self._plain_task(False)
            return _least_squares.simplified(task, _least_squares.growing_rank(task, limit, plain, selecting=True))
        return _least_squares.fixed_rank(self._plain_task(self.task.options.biases), limit, estimate)

    def anneal_if_scarce(self) -> Outcome | None:
        """Too few exact entries look like noise to the sweeps. Annealing can tell the difference."""
        rank = self.task.options.rank
        if rank is None or not 1.1 < self.task.oversampling(rank) < _least_squares.SCARCE:
            return None
        return None if is_rating_scale(self.task.entries) else _least_squares.fixed_rank(self._plain_task(False), rank)


def detectable_rank(belief: Belief, weight: float) -> int:
    """How many components entries of this total weight could tell from noise without the help of a prior."""
    estimate = Estimate.from_sides(belief.rows.means, belief.cols.means, belief.biased)
    (n, m), noise = (len(estimate.G), len(estimate.H)), belief.rows.prior.noise * belief.cols.prior.noise
    return max(1, int((pair_svd(estimate.G, estimate.H)[1] ** 2 > noise * (n + m) * n * m / (4 * weight)).sum()))


def learn(task: Task, warm: Estimate | None) -> tuple[Belief, Status]:
    """The belief about the matrix with everything learned. Ctrl-C ends the sweeps with the best so far."""
    learning, entries = _Learning(task, warm), task.entries
    try:
        status = learning.sweep_until(_SUSPICIOUSLY_SMALL)
        exact = None
        if status is None:
            exact = learning.finish_exactly()
        elif status is Status.CONVERGED:
            exact = learning.anneal_if_scarce()
        if exact is not None:
            # Below this residual, regularization has nothing to add in this precision.
            eps = torch.finfo(entries.values.dtype).eps
            negligible = max(1e-12, 100 * eps) * entries.variance * entries.total_weight
            negligible += max(1e-11, 10 * eps) ** 2 * entries.sum_of_squares
            if exact.loss <= negligible or (exact.status in UNFINISHED and status is None):
                return around(exact.estimate.padded(task.options.fixed_rank), entries, 0.0), exact.status
        status = status or learning.sweep_until(0.0)
    except KeyboardInterrupt:
        status = Status.INTERRUPTED
    assert status is not None
    return learning.belief(), status
