"""The plan of a matrix completion: named phases, each of which says which comes next, and from what start.

A checkpoint holds a phase and its start, so a resumed fit goes on exactly where the plan stood.
"""

import dataclasses
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import torch

from ...bayes import CLEAR_GAIN, DETERMINED, LEAST_NOISE, Assessment, Belief, around, assess_least_squares, capped_error
from ...data import Labels
from ...objectives import Estimate, LeastSquares
from ...optim import Best, Iterate, Stage, State, Status, Steps
from .._chaining import ChainSweep
from ._alternation import Alternated, alternate
from ._checkpoint import Progress
from ._descent import Outcome, Task, descend
from ._least_squares import (
    ROUGH_STALL,
    SCARCE,
    chosen_start,
    exact_start,
    grow_rank,
    named_start,
    resized,
    simpler_start,
)
from ._options import ORDERS
from ._ordering import Ordering, Timeline, ordered_axis
from ._report import Report, is_poor_minimum
from ._sweeps import Sweep, Sweeps, detectable_rank, squared_error


class Fit(NamedTuple):
    belief: Belief
    loss: float
    status: Status
    report: Report
    timeline: Timeline | None = None


class _Next(NamedTuple):
    phase: str
    start: Estimate | None = None


class Plan:
    """`best` is what the running phase has to beat, and `sweeps` the variational fit, if there is one."""

    _plain: tuple[Fit, Progress]

    def __init__(self, task: Task, warm: Estimate | None, resumed: Progress | None) -> None:
        self.task, self.run, self.options = task, task.run, task.options
        self.best: Best[Outcome] = Best()
        self._gaussian: Fit | None = None
        self._dynamics = None if resumed is None else resumed.dynamics
        self._earlier: dict[str, Sweeps] = {}  # By likelihood: a callback's best state may be one of theirs.
        if resumed is not None and resumed.phase is None:  # Format 1 kept an estimate alone.
            warm, resumed = resumed.current, None
        self._warm, self._resumed_sweep = warm, resumed and resumed.sweep
        if resumed is None:
            self._next = self._first(warm)
        else:
            self._next, self.best.item = _Next(resumed.phase or "", resumed.current), resumed.best
            task.generator.set_state(resumed.generator)
            task.run.resumed_losses = resumed.losses

    @cached_property
    def sweeps(self) -> Sweeps:
        """Their start is dear, and data that is plainly exact never needs it."""
        warm, sweep, self._warm, self._resumed_sweep = self._warm, self._resumed_sweep, None, None
        name = sweep.belief.likelihood.name if sweep else self.options.likelihood.replace("auto", "gaussian")
        return Sweeps(self.task, name, warm, sweep)

    def _first(self, warm: Estimate | None) -> _Next:
        task, rank = self.task, self.options.fixed_rank
        if self.options.learns:
            start = exact_start(task) if warm is None else None
            return _Next("sweeps") if start is None else _Next("exact alternation", start)
        if rank is None and warm is not None:
            return _Next(
                "growth", resized(task, warm, max(1, min(warm.rank, self.options.rank or min(task.entries.shape))))
            )
        if rank is None:
            return _Next("growth", named_start(task, 1, self.options.init or "spectral"))
        if warm is not None:
            return _Next("descent", resized(task, warm, rank))
        name, is_tentative = chosen_start(task, rank)
        if is_tentative and not (self.options.solver_was_named or self.options.biases):
            return _Next("alternation", named_start(task, rank, "rough"))
        return _Next("spectral descent" if is_tentative else "descent", named_start(task, rank, name))

    def execute(self, labels: tuple[Labels, Labels], order: str | None) -> Fit:
        """The plain fit, and then a chain in time if the `order` is named or seems to be there."""
        fit = self._without_order()
        # An exact fit needs no help, unless it has as many unknowns as entries, as that of a lone series has.
        is_exact = not fit.belief.learned and self.task.oversampling(fit.belief.rank) > 1
        if order == "auto" and (is_exact or self.run.halt is not None):
            return fit
        if (axis := ordered_axis(self.task, labels, order)) is None:
            return fit
        phase = "robust sweeps" if self.run.phase == "robust sweeps" else "noisy sweeps"
        self._plain = fit, Progress(phase, None, None, self.sweeps.latest, [], self.task.generator.get_state())
        rival = fit.belief if fit.belief.learned else self.sweeps.belief(self.sweeps.latest)
        self._ordering = ordering = Ordering(self.task, labels[axis], axis, rival, fit.report)
        self._is_wanted, self._comparison, self.run.phase = order != "auto", "not compared", "order trial"
        self._errors: Assessment | None = None
        chain = ordering.trial(self._dynamics)
        if not self.run.was_asked_to_stop:
            is_better, self._comparison = ordering.compare(chain)
            self._is_wanted |= is_better
            self._errors = ordering.assess(chain, fit.belief.units) if self._is_wanted else None
        if not self._is_wanted:
            note = f"a chain of the {ORDERS[axis]} was tried, with {self._comparison}"
            return fit._replace(report=dataclasses.replace(fit.report, order=note))
        self.run.phase, dynamics = "ordered sweeps", chain.dynamics
        del chain
        stage = ordering.sweeps.finish(ordering.series, dynamics)
        return self._ordered(stage.current, stage.status)

    def _ordered(self, sweep: ChainSweep, status: Status) -> Fit:
        fit, ordering = self._plain[0], self._ordering
        report = ordering.report(fit.report, self._comparison, self._errors)
        return Fit(fit.belief, sweep.loss, status, report, ordering.timeline(sweep.chain))

    def _without_order(self) -> Fit:
        while True:
            self.run.phase = self._next.phase
            following = _PHASES[self._next.phase](self, self._next.start)
            if isinstance(following, Fit):
                return following
            self._next = following

    def recover(self, state: State) -> Fit:
        """The fit that a state of any phase stands for."""
        if isinstance(state, ChainSweep):
            return self._ordered(state, Status.STOPPED) if self._is_wanted else self._plain[0]
        if isinstance(state, Sweep):
            return self._learned(state, Status.STOPPED)
        if isinstance(state, Alternated):
            return self._least_squares(state.outcome(), 0.0)
        assert isinstance(state, Iterate) and isinstance(state.objective, LeastSquares)
        return self._least_squares(Outcome.at(state), state.objective.ridge)

    def progress(self, stage: Stage[Any]) -> Progress:
        state, generator = stage.current, self.task.generator.get_state()
        if isinstance(state, ChainSweep):
            return self._plain[1]._replace(dynamics=state.chain.dynamics)
        if isinstance(state, Sweep):
            return Progress(self.run.phase, None, None, state, stage.losses[:-1], generator)
        if isinstance(state, Alternated):
            return Progress(self.run.phase, state.outcome().estimate, None, None, stage.losses[:-1], generator)
        # The sweeps go on if the data turns out not to be exact.
        sweep = self.sweeps.latest if self.run.phase in _EXACT_PHASES else None
        return Progress(self.run.phase, Outcome.at(state).estimate, self.best.item, sweep, stage.losses[:-1], generator)

    def _learned(self, sweep: Sweep, status: Status) -> Fit:
        name = sweep.belief.likelihood.name
        sweeps = self.sweeps if name == self.sweeps.fit.likelihood.name else self._earlier[name]
        report, belief = sweeps.report(sweep), sweeps.belief(sweep)
        return Fit(belief, float(squared_error(belief, self.task.entries)), status, report)

    def _least_squares(self, outcome: Outcome, ridge: float | None) -> Fit:
        (estimate, loss, status), entries, errors = outcome, self.task.entries, None
        belief = around(estimate.padded(self.options.fixed_rank), entries, ridge or 0.0, None if ridge else loss)
        if status is Status.NOISE_LEVEL and self.options.ridge == 0:
            errors = assess_least_squares(estimate, entries, loss, float(belief.units.scale[0]))
            status = Status.LOCAL_MINIMUM if is_poor_minimum(entries, estimate, self.task.generator) else status
        return Fit(belief, loss, status, Report(errors))

    # A given regularization.

    def _descent(self, start: Estimate) -> Fit:
        outcome = descend(self.task, start)
        if (first := self.best.item) is not None and first.loss < outcome.loss:
            outcome = first._replace(status=outcome.status)
        return self._least_squares(outcome, self.options.ridge)

    def _alternation(self, start: Estimate) -> Fit | _Next:
        outcome = alternate(self.task, start, self.task.target)
        if outcome.status is Status.CONVERGED or not self.run.may_continue():
            return self._least_squares(outcome, 0.0)
        return _Next("spectral descent", outcome.estimate)

    def _spectral_descent(self, start: Estimate) -> Fit | _Next:
        """The spectral start is quick to find, but on some data only the annealed one leads anywhere."""
        outcome = descend(self.task, start, hasty=True)
        if outcome.status is not Status.NO_DESCENT or not self.run.may_continue():
            return self._least_squares(outcome, self.options.ridge)
        self.best.item = outcome
        return _Next("descent", named_start(self.task, start.rank, "annealed"))

    def _growth(self, start: Estimate) -> Fit | _Next:
        selecting = self.options.rank is None or self.task.validation is not None
        outcome, is_rough = grow_rank(self.task, start, self.best, selecting)
        self.best = Best()
        if is_rough and self.run.may_continue():
            return _Next("descent", outcome.estimate)
        return self._least_squares(outcome, self.options.ridge)

    # Learned regularization, with a trial of plain least squares if the data may be exact.

    def _exact_alternation(self, start: Estimate) -> Fit | _Next:
        outcome = alternate(self.task, start, self.task.target)
        if not (outcome.status is Status.CONVERGED or self.run.may_continue()):
            return self._least_squares(outcome, 0.0)
        if outcome.status is Status.CONVERGED and self.options.rank is None:
            return self._simplified(outcome)
        return self._judged(outcome) if outcome.status is Status.CONVERGED else _Next("sweeps")

    def _sweeps(self, _: None) -> Fit | _Next:
        stage, rank = self.sweeps.run(until_exact=True), self.options.rank
        settled = stage.status is Status.CONVERGED
        if settled and self.sweeps.looks_exact and self.run.may_continue():
            estimate, plain = self.sweeps.estimates()
            if rank is None or plain.rank <= rank:
                return _Next("exact growth", plain.truncated(plain.rank))
            return _Next("exact descent", resized(self.task.unregularized(self.options.biases), estimate, rank))
        # Annealing is tried at the rank that was given, or at rank 1 if the sweeps found no more.
        rank = rank or (1 if self.sweeps.fit.rank == 1 else None)
        if settled and rank and self._may_hide_an_exact_fit(rank) and self.run.may_continue():
            start = named_start(self.task.unregularized(biases=False), rank, self.options.init or "annealed")
            return _Next("exact descent", start)
        return self._after_sweeps(stage)

    def _may_hide_an_exact_fit(self, rank: int) -> bool:
        """Too few exact entries look like noise to the sweeps, and annealing can tell the difference."""
        sweeps, oversampling = self.sweeps, self.task.oversampling(rank)
        if not sweeps.fit.likelihood.is_linear or sweeps.is_ratings or sweeps.meets_tolerance:
            return False
        # The sweeps must find the biases too, so they can miss what would be plain to a fit without.
        if SCARCE <= oversampling < SCARCE * (rank + sweeps.fit.biased) / rank:
            errors = sweeps.report(sweeps.latest).errors
            return errors is not None and not errors.beats_baseline
        return DETERMINED < oversampling < SCARCE

    def _exact_growth(self, start: Estimate) -> Fit | _Next:
        outcome, is_rough = grow_rank(self.task.unregularized(biases=False), start, self.best, selecting=True)
        if is_rough and self.run.may_continue():
            return _Next("exact polish", outcome.estimate)
        return self._simplified(outcome)

    def _exact_polish(self, start: Estimate) -> Fit | _Next:
        # Most lines of a table can be exact while others are not.
        limit = self._trial_steps(self.sweeps.fits_all_lines)
        return self._simplified(descend(self.task.unregularized(biases=False), start, limit))

    def _exact_descent(self, start: Estimate) -> Fit | _Next:
        limit = self._trial_steps(bool(self.options.rank) or self.sweeps.looks_exact)
        return self._judged(descend(self.task.unregularized(start.biases is not None), start, limit))

    def _trial_steps(self, is_called_for: bool) -> Steps:
        """A trial that neither the user's rank nor the sweeps' residual calls for must leave most of the iterations."""
        return Steps(math.inf if is_called_for else self.run.max_iter // 4)

    def _simplification(self, start: Estimate) -> Fit | _Next:
        lower, exact = descend(self.task.unregularized(biases=False), start, stall=ROUGH_STALL), self.best.item
        assert exact is not None
        return self._simplified(lower) if lower.status is Status.CONVERGED else self._judged(exact)

    def _simplified(self, outcome: Outcome) -> Fit | _Next:
        """An exact fit gives way to an exact fit of lower rank."""
        task = self.task.unregularized(biases=False)
        start = simpler_start(task, outcome.estimate) if outcome.status is Status.CONVERGED else None
        if start is not None and self.run.may_continue():
            self.best.item = outcome
            return _Next("simplification", start())
        return self._judged(outcome)

    def _is_negligible(self, loss: float) -> bool:
        """Whether it meets `tol`, or leaves too little for regularization to matter in this dtype."""
        entries, eps = self.task.entries, torch.finfo(self.task.entries.values.dtype).eps
        negligible = max(LEAST_NOISE, 100 * eps) * entries.variance * entries.total_weight
        return loss <= max(negligible + max(1e-11, 10 * eps) ** 2 * entries.sum_of_squares, self.task.target)

    def _judged(self, trial: Outcome) -> Fit | _Next:
        self.best = Best()
        if self._is_negligible(trial.loss):
            return self._after_learning(self._least_squares(trial, 0.0))
        if self.run.may_continue():
            if not self.sweeps.looks_exact and self._has_found_more(trial):
                self.sweeps = Sweeps(self.task, self.sweeps.fit.likelihood.name, trial.estimate, None)
            return _Next("noisy sweeps")
        if self.sweeps.looks_exact:
            return self._least_squares(trial, 0.0)
        return self._learned(self.sweeps.latest, trial.status)

    def _has_found_more(self, trial: Outcome) -> bool:
        """On scarce data the sweeps can take for noise what the trial has fitted. Its error on new entries is then
        less than half of theirs on the training entries."""
        entries = self.task.entries
        error = assess_least_squares(trial.estimate, entries, trial.loss, 1.0).error
        return (2 * error) ** 2 * entries.total_weight < self.sweeps.latest.loss

    def _noisy_sweeps(self, _: None) -> Fit | _Next:
        stage = self.sweeps.run(until_exact=False)
        return self._after_sweeps(stage)

    def _after_sweeps(self, stage: Stage[Sweep]) -> Fit | _Next:
        """If the likelihood is left to choose and the Gaussian one looks wrong, the robust one gets a trial."""
        sweeps, fit = self.sweeps, self._learned(stage.kept, stage.status)
        is_open = self.options.likelihood == "auto" and self.options.ridge is None and sweeps.schedule.rival is None
        if not (is_open and not sweeps.meets_tolerance and sweeps.has_heavy_tails and self.run.may_continue()):
            return self._after_learning(fit)
        self._gaussian = fit
        return self._start_again("robust sweeps", "robust", self._capped_error(fit))

    def _robust_sweeps(self, _: None) -> Fit | _Next:
        stage, rival = self.sweeps.run(until_exact=False), self.sweeps.schedule.rival
        fit = self._learned(stage.kept, stage.status)
        if rival is not None and self._capped_error(fit) < (1 - CLEAR_GAIN) * rival:
            return fit
        if self._gaussian is None and self.run.may_continue():  # A checkpoint keeps only the rival's error.
            return self._start_again("noisy sweeps", "gaussian", math.inf)
        return self._gaussian or fit

    def _start_again(self, phase: str, likelihood: str, rival: float) -> _Next:
        self._earlier[self.sweeps.fit.likelihood.name] = self.sweeps
        self.sweeps = Sweeps(self.task, likelihood, None, None)
        self.sweeps.schedule.rival = rival
        return _Next(phase)

    def _capped_error(self, fit: Fit) -> float:
        if (validation := self.task.validation) is not None:
            errors, units = validation.residual(*fit.belief.estimate().pair()), fit.belief.units
            return capped_error(validation, errors / validation.spread_out(units.axis, units.scale[:-1]))
        return math.inf if fit.report.errors is None else fit.report.errors.capped

    def _after_learning(self, fit: Fit) -> Fit | _Next:
        """A numeric regularization takes over at the rank that was learned."""
        if self.options.ridge is None or not self.run.may_continue():
            return fit
        rank = fit.belief.rank if self.options.ridge else detectable_rank(fit.belief, self.task.entries.total_weight)
        return _Next("descent", resized(self.task, fit.belief.estimate(), rank))


_EXACT_PHASES = {
    "exact growth": Plan._exact_growth,
    "exact polish": Plan._exact_polish,
    "exact descent": Plan._exact_descent,
    "simplification": Plan._simplification,
}
_PHASES: dict[str, Callable[[Plan, Any], Fit | _Next]] = {
    "exact alternation": Plan._exact_alternation,
    "sweeps": Plan._sweeps,
    **_EXACT_PHASES,
    "noisy sweeps": Plan._noisy_sweeps,
    "robust sweeps": Plan._robust_sweeps,
    "growth": Plan._growth,
    "alternation": Plan._alternation,
    "spectral descent": Plan._spectral_descent,
    "descent": Plan._descent,
}
