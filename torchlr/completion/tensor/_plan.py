"""The plan of a tensor completion has three steps.

- "growth" raises the ranks, with a rough descent at each.
- "sweeps" finish a learned fit to noisy data, and a "descent" to the tolerance finishes any other.
- "refit" takes in the entries that were held out.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from ...bayes import TuckerSweep, TuckerSweeps
from ...data import seen_slices
from ...geometry import Tucker
from ...objectives import LearnedPenalty, TraceNormPenalty, TuckerLeastSquares
from ...optim import Best, Iterate, Method, Patience, Run, Stall, State, Status, Steps, StopRule, When, search_ranks
from ...sparse import TensorSamples, sum_of_squares
from .._fitting import ending, stalled_status
from ._hold_out import Split, leave_one_out
from ._ranks import Factors, Growth, feasible, pruned, truncated, without_spikes

# A stage has stalled when its window of iterations lowers the loss by less than its fraction. A regularization that
# the user chose defines a minimum to be found accurately; a learned one is itself only an estimate.
_ROUGH, _FINE, _EXACT = (3, 3e-2), (5, 1e-3), (5, 1e-6)
# Sweeps have settled when one changes the bound by this fraction. It can rise, as blocks come to count for less.
_SETTLED = 2.5e-3
_PATIENCE, _REFIT_ITERATIONS = 10, 5
# Ranks grow by the first factor, or by the second where so many entries remain for each degree of freedom that weak
# components show beside strong ones.
_GROWTH, _LEAP, _PLENTY = 1.5, 4, 20
# Higher ranks or a further sweep must lower the validation error by this fraction. Components that may yet grow are
# held to less.
_GAIN, _GROWING_SLACK = 0.005, 0.002
# With fewer entries than this for each degree of freedom, exact data has plateaus that a rough descent takes for noise.
_SCARCE = 5
# Below this relative residual the priors no longer matter, and a descent goes on to the tolerance.
_NEARLY_EXACT = 1e-5
# A descent looks for spikes at this period. They go so often at most, or growth could bring them back for ever.
_SPIKE_PERIOD, _MOST_PRUNINGS = 10, 8


class Fit(NamedTuple):
    """`factors`, with the `status` and `loss` of the stage that found them, and its `sweep` if they are its mean."""

    factors: Factors
    status: Status = Status.STOPPED
    loss: float = math.nan
    sweep: TuckerSweep | None = None

    @classmethod
    def at(cls, state: State, status: Status = Status.STOPPED) -> "Fit":
        ((space, x),) = state.points()
        swept = state if isinstance(state, TuckerSweep) and not state.provisional else None
        return cls(space.factors(x), status, state.loss, swept)

    @property
    def ranks(self) -> tuple[int, ...]:
        return tuple(self.factors[0].shape)


@dataclass
class TensorPlan:
    """What all steps of one fit share. `weight` is None if the regularization is learned."""

    split: Split
    target: Tucker  # With rank one, if the ranks are to be chosen.
    weight: float | None
    tol: float
    method: Method
    run: Run
    growth: Growth
    grows: bool

    def __post_init__(self) -> None:
        self.judged: Fit | None = None  # The last fit that had not seen what was held out.
        self._prunings = _MOST_PRUNINGS if self.grows and not self.weight else 0

    def start(self, init: str | Factors) -> Factors:
        """From the name of a start, or from factors whose ranks are at most the target's."""
        if isinstance(init, str):
            space = self.target.with_ranks([1] * len(self.target.sizes)) if self.grows else self.target
            return self.growth.random(space) if init == "random" else self.growth.spectral(space)
        return init if self.grows or init[0].shape == self.target.ranks else self.growth.grown(init, self.target.ranks)

    def fit_ranks(self, start: Factors) -> Fit:
        """Raise the ranks in steps to the target's. It ends below them if the fit is already exact, or halts."""
        target, count = self.target, len(self.split.training)
        if start[0].shape == target.ranks and self.weight is not None:
            return self._descend("descent", start)
        limit = Steps(max(self.run.max_iter // 10, 1))  # No stage may use up the iterations of those after it.

        def grow(fit: Fit) -> Fit:
            step, leap = (feasible([math.ceil(f * rank) for rank in fit.ranks], target.ranks) for f in (_GROWTH, _LEAP))
            ranks = leap if count >= _PLENTY * target.with_ranks(leap).dim else step
            return self._descend("growth", self.growth.grown(fit.factors, ranks), limit)

        first = self._descend("growth", start, limit)
        fit = search_ranks(self.run, first, grow, lambda fit: fit.ranks == target.ranks or self._is_exact(fit))
        if count < _SCARCE * target.dim and self._is_noisy(fit):
            fit = self._descend("descent", fit.factors)
        return self._refitted(self._finished(fit))

    def choose_ranks(self, start: Factors) -> Fit:
        """Grow all modes and prune each, until two rounds in a row do not lower the validation error."""
        best: Best[Fit] = Best(gain=_GAIN)
        rounds: list[Fit] = []  # Each before it was pruned.

        def round_from(factors: Factors) -> Fit:
            rounds.append(self._descend("growth", factors))
            return self._pruned(rounds[-1])

        def base(lean: Fit) -> Fit:
            # After a round that did not gain, its weak components stay: they may only be short of partners.
            return rounds[-1] if best.waited else lean

        lean = search_ranks(
            self.run,
            round_from(start),
            lambda lean: round_from(self.growth.grown(base(lean).factors, self._next_ranks(base(lean)))),
            lambda lean: self._is_exact(rounds[-1]) or not self._next_ranks(base(lean)),
            lambda lean: self._validation_error(lean.factors),
            best,
            patience=2,
        )
        if not self._is_noisy(lean):
            fit = self._finished(lean)
            return self._refitted(fit if (lean := self._pruned(fit)) is fit else self._finished(lean))
        # Sweeps overfit less than a descent, so they may gain from the ranks of the round after its best.
        swept, held = self._sweep("sweeps", rounds[-max(best.waited, 1)]), self.split.like_the_gaps
        assert held is not None
        has_gained = held.error(swept.factors) <= (1 - _GAIN) * held.error(lean.factors)
        if not has_gained and lean.ranks != swept.ranks and self.run.may_continue():
            swept = self._sweep("sweeps", lean)
        # Weak components help to fill missing blocks while they are fitted, so they go only at the end.
        ranks, fit = self._pruned(swept, _GAIN).ranks, self._refitted(swept)
        return fit if self.run.was_asked_to_stop else fit._replace(factors=truncated(fit.factors, ranks))

    def _next_ranks(self, fit: Fit) -> tuple[int, ...]:
        """The ranks to try next; empty if none would leave two entries for each degree of freedom."""
        for factor in (_GROWTH, 1.2, 1.01):
            ranks = feasible([math.ceil(factor * rank) for rank in fit.ranks], self.target.sizes)
            if ranks != fit.ranks and 2 * self.target.with_ranks(ranks).dim <= len(self.split.training):
                return ranks
        return ()

    def _validation_error(self, factors: Factors) -> float:
        assert self.split.scattered is not None
        return float(self.split.scattered.error(factors))

    def _pruned(self, fit: Fit, slack: float = _GROWING_SLACK) -> Fit:
        if self.run.was_asked_to_stop:
            return fit
        values = self.split.training.values
        negligible = 10 * max(self.tol, torch.finfo(values.dtype).eps) * math.sqrt(sum_of_squares(values) / len(values))
        lean = Fit(pruned(fit.factors, self._validation_error, negligible, slack))
        return fit if lean.ranks == fit.ranks else lean

    def _is_exact(self, fit: Fit) -> bool:
        return fit.status in (Status.CONVERGED, Status.PRECISION_LIMIT) and not self.weight

    def _is_noisy(self, fit: Fit) -> bool:
        """Whether sweeps are to finish this fit."""
        if self.weight is not None or self._is_exact(fit) or not self.run.may_continue():
            return False
        samples = self.split.training
        return samples.misfit(fit.factors) > max(self.tol, _NEARLY_EXACT) ** 2 * sum_of_squares(samples.values)

    def _finished(self, fit: Fit) -> Fit:
        if fit.status is Status.CONVERGED and not self.weight:
            return fit
        return self._sweep("sweeps", fit) if self._is_noisy(fit) else self._descend("descent", fit.factors)

    def _refitted(self, fit: Fit) -> Fit:
        self.judged, final = fit, self.split.final
        if self.split.training is final or not self.run.may_continue():
            return fit
        self.split, self._prunings = Split(final, final, self.split.blocks), 0
        if fit.sweep is not None:
            return self._sweep("refit", fit, Steps(1, fit.status))
        # A fit that had to be stopped early would overfit if it went on for long.
        steps = _REFIT_ITERATIONS if fit.status is Status.EARLY_STOPPED else math.inf
        return self._descend("refit", fit.factors, Steps(steps, Status.EARLY_STOPPED))

    def _descend(self, phase: str, start: Factors, *limits: StopRule) -> Fit:
        """Optimize to the tolerance, a stall, or the least validation error. The ranks may fall on the way."""
        space, samples, held = self.target.with_ranks(start[0].shape), self.split.training, self.split.scattered
        total, begun = sum_of_squares(samples.values), len(self.run.history)
        objective = TuckerLeastSquares(samples, space)
        if self.weight:
            objective = TraceNormPenalty(samples, space, self.weight)
        elif self.weight is None and (misfit := samples.misfit(start)) > 0:
            objective = LearnedPenalty(samples, space, misfit)
        window, gain = _ROUGH if phase == "growth" else _FINE if self.weight is None else _EXACT

        def observe(current: Iterate) -> None:
            current.metrics.update(_metrics(space.factors(current.x), objective.misfit(current.x), total, held))

        def leaner(current: Iterate) -> Factors | None:
            if not self._prunings:
                return None
            return without_spikes(samples, space.factors(current.x), objective.misfit(current.x))

        def has_spikes(current: Iterate) -> bool:
            return (len(self.run.history) - begun) % _SPIKE_PERIOD == 0 and leaner(current) is not None

        rules = [
            When(lambda current: current.metrics["residual"] <= self.tol),
            Patience(window if phase == "growth" else _PATIENCE),
            Stall(window, gain, stalled_status(bool(self.weight))),
            When(has_spikes, Status.RANK_LIMIT),
        ]
        self.run.phase = phase
        stage = self.run.descend(Iterate(objective, space.pack(*start)), self.method, [*rules, *limits], observe)
        if stage.status is not Status.MAX_ITERATIONS and not self.run.halt and (factors := leaner(stage.current)):
            self._prunings -= 1
            return self._descend(phase, factors, *limits)
        misfit = stage.kept.metrics.get("residual", 0.0) ** 2 * total
        return Fit.at(stage.kept, ending(stage.status, bool(self.weight), misfit, total, samples.values.dtype))

    def _sweep(self, phase: str, start: Fit, *limits: StopRule) -> Fit:
        """Sweep until the bound settles or the held-out error stops falling. Exact data then gets a descent."""
        samples, held, blocks = self.split.training, self.split.like_the_gaps, self.split.blocks
        sweeps = TuckerSweeps(samples, seen_slices(self.split.final), blocks.modes if blocks else ())
        total, errors = sum_of_squares(samples.values), list[float]()

        def observe(current: TuckerSweep) -> None:
            current.metrics = _metrics(current.factors(), current.misfit, total, held)
            errors.append(float(current.metrics.get("validation_error", math.nan)))

        def step(last: TuckerSweep) -> TuckerSweep | Status:
            following = sweeps.sweep(last)
            # If the ranks are too low, a slice's residual is not all noise, and less weight only makes it grow. With
            # nothing held out, that shows as a sweep that lowers the weighted error at the cost of the plain one.
            before, after = (leave_one_out(own.misfit, own.freedom, len(samples)) for own in (last, following))
            is_worse = after > before and following.weighted_misfit < last.weighted_misfit
            is_unguided = held is None and blocks is None and not last.provisional
            return Status.NOISE_LEVEL if is_unguided and is_worse else following

        # The first sweep may lose, as it replaces the descent's priors. The error of a few held-out blocks wavers.
        no_gain = When(lambda _: len(errors) > 2 and errors[-1] > (1 - _GAIN) * errors[-2], Status.EARLY_STOPPED)
        rules = [
            When(lambda current: current.metrics["residual"] <= max(self.tol, _NEARLY_EXACT)),
            *limits,
            When(lambda current: current.change < _SETTLED, Status.NOISE_LEVEL),
            Patience(2) if blocks else no_gain,
        ]
        self.run.phase = phase
        first = sweeps.resumed(start.sweep) if start.sweep else sweeps.start(self.target, start.factors)
        stage = self.run.iterate(first, step, rules, observe)
        fit = Fit.at(stage.kept, stage.status)
        return self._descend("descent", fit.factors) if stage.status is Status.CONVERGED else fit


def _metrics(factors: Factors, misfit: float, total: float, held: TensorSamples | None) -> dict[str, Any]:
    """What descents and sweeps both record. `total` is the values' sum of squares."""
    metrics = {"residual": math.sqrt(misfit / total) if total else 0.0}
    metrics |= {f"rank/mode_{mode}": rank for mode, rank in enumerate(factors[0].shape)}
    return metrics if held is None else metrics | {"validation_error": held.error(factors)}
