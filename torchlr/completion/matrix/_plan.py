"""The plan of a matrix completion, in four steps. docs/completion.md states the rule that chooses between them.

1. A start. If it is nearly exact already, the polish comes next.
2. The variational fit, in sweeps.
3. A least-squares polish of data that may be exact, kept only if it predicts held-out entries exactly.
4. Refits under rival likelihoods, if the residuals call for them, each kept only if it predicts better.

A number as regularization is minimized at the rank that was given or learned. Last, an order in time is
tried, and failing that the likelihoods for counts, positive values, or zeros and ones.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ...bayes import LIKELIHOODS, around, assess_least_squares, plausible_likelihoods, separated
from ...data import Observations
from ...objectives import Estimate, LeastSquares
from ...optim import Best, Iterate, Stage, State, Status
from .._fitting import Sweep
from .._series_fit import SeriesSweep
from ._checkpoint import Progress
from ._inputs import without_copies
from ._least_squares import Outcome, fit_rank, grow_rank, minimize, named_start, resized
from ._ordering import OrderTrial, time_axes
from ._polish import Polish
from ._report import Fit, Report, is_poor_minimum
from ._sweeps import Position, Sweeps, squared_error
from ._task import PATIENCE, SCARCE, Task


class Plan:
    """`task` is that of the first four steps, which do not see copies of rows or columns. `sweeps` is the running
    variational fit, `best` what a running descent has to beat, and `scores` are those of the rival likelihoods."""

    def __init__(self, task: Task, warm: Estimate | None, resumed: Progress | None) -> None:
        self.whole, self.run, self.options = task, task.run, task.options
        self.task, self._originals = without_copies(task) if task.options.learns else (task, None)
        self._resumed = resumed = resumed or Progress(None, warm)
        self._warm = None if resumed.phase else resumed.current
        self.best: Best[Outcome] = Best()
        self.best.item, self.scores, self.run.resumed_losses = resumed.best, dict(resumed.scores), resumed.losses
        self.sweeps: Sweeps | None = None
        self._all_sweeps: dict[str, Sweeps] = {}  # A callback's best state may be one of any likelihood.
        self._order: OrderTrial | None = None
        if resumed.generator is not None:
            task.generator.set_state(resumed.generator)
        if resumed.position is not None:
            self._switch_to(resumed.position[0].likelihood.name, resumed.position)
            self._resumed = resumed._replace(position=None)

    def execute(self, data: Observations, order: str | None) -> Fit:
        options, fit = self.options, None
        if options.learns and self._resumed.phase != "least squares":
            # A fit that has come to the likelihoods on other scales, and is resumed, has been through the trial.
            fit = self._with_order(data, None if self._compares_scales else order)
        if fit is None or (options.ridge is not None and self.run.may_continue()):
            return self._least_squares(fit)
        fit = fit if self._compares_scales else self._with_scale(fit)
        is_free = options.fixed_rank is None and options.biases and all(known is None for known in self.task.features)
        if not is_free or fit.timeline or self.sweeps is None:  # A polish goes first only on a well-linked pattern.
            return fit
        return fit._replace(posterior=separated(fit.posterior, self.whole.entries))

    def _with_order(self, data: Observations, order: str | None) -> Fit:
        """The four steps. Where an order is worth a trial, they are finished only if that fails."""
        axes = time_axes(self.whole, data, order)
        fit = self._with_copies(self._learn(roughly=bool(axes)))
        # An exact fit needs no help, unless it has as many unknowns as entries, as that of a lone series has.
        is_exact = not fit.posterior.learned and self.whole.oversampling(fit.posterior.rank) > 1
        if not axes or (order == "auto" and (is_exact or self.run.halt is not None)):
            return fit
        rival = fit if fit.posterior.learned else self.recover(self._swept().latest)
        self._order = OrderTrial(self.whole, data, axes, fit, rival.posterior)
        tried = self._order.run(self._resumed.dynamics)
        if tried.timeline or not (fit.posterior.learned and self.run.may_continue()):
            return tried
        fit = self._with_copies(self._learn(roughly=False))
        return fit._replace(report=replace(fit.report, order=tried.report.order))

    def _with_scale(self, fit: Fit) -> Fit:
        """The fit, or one of log-odds or logarithms if that predicts better. A table's columns share no scale."""
        if self.options.likelihood != "auto" or not fit.posterior.learned or fit.timeline or self.task.is_table:
            return fit
        rivals = plausible_likelihoods(self.task.entries, self._swept().fit.data)
        if not (rivals and self.run.may_continue()):
            return fit
        return fit if (best := self._contest(fit, rivals, roughly=False)) is fit else self._with_copies(best)

    @property
    def _compares_scales(self) -> bool:
        return not all(LIKELIHOODS[name].is_linear for name in self.scores)

    def _learn(self, roughly: bool) -> Fit:
        if self.scores:
            return self._contest(None, (), roughly)
        fit = None
        if self._resumed.phase == "polish":
            fit, self._resumed = self._polish(lambda _: self._resumed.current), self._resumed._replace(phase=None)
        elif self.sweeps is None and self._warm is None and Polish.may_go_first(self.task):
            fit = self._polish(Polish.quick_start)
        is_open = self.options.likelihood == "auto" and self.options.ridge is None
        if fit is None and is_open and self._swept().is_swamped:  # Gaussian sweeps would never settle.
            self._switch_to("robust")
        fit = fit or self._sweep(roughly)
        if fit.posterior.learned and self._calls_for_polish(fit):
            fit = self._polish(self._polish_start) or self._sweep(roughly)
        is_open = is_open and fit.posterior.learned
        if is_open and not self._swept().meets_tolerance and self._swept().has_heavy_tails and self.run.may_continue():
            return self._contest(fit, ["robust"], roughly)
        return fit

    def _switch_to(self, likelihood: str, start: Estimate | Position | None = None) -> Sweeps:
        """Make the sweeps under this likelihood the running ones: from a `start`, or else from where they stand."""
        if start is not None or likelihood not in self._all_sweeps:
            self._all_sweeps[likelihood] = Sweeps(self.task, likelihood, start)
        self.sweeps = self._all_sweeps[likelihood]
        return self.sweeps

    def _swept(self) -> Sweeps:
        """The running variational fit. Its start is dear, and data that is plainly exact never needs it."""
        return self.sweeps or self._switch_to(self.options.likelihood.replace("auto", "gaussian"), self._warm)

    def _sweep(self, roughly: bool) -> Fit:
        sweeps = self._swept()
        is_first = sweeps.name == self.options.likelihood.replace("auto", "gaussian")
        self.run.phase = "sweeps" if is_first else f"{sweeps.name} sweeps"
        return sweeps.run(not (self.scores or sweeps.schedule.polished), roughly)

    def _calls_for_polish(self, fit: Fit) -> bool:
        """The noise is next to none, or the entries are so few that exact ones would look like noise."""
        sweeps, errors, rank = self._swept(), fit.report.errors, self.options.rank or fit.posterior.rank
        if fit.status is not Status.CONVERGED or sweeps.schedule.polished or not sweeps.fit.likelihood.is_linear:
            return False
        # The sweeps must find biases too, so with twice the entries they can still miss what is plain without.
        scarce = SCARCE if errors is None or errors.beats_baseline else SCARCE * (rank + 1) / rank
        may_hide = (self.options.rank or rank == 1) and 1 < self.task.oversampling(rank) < scarce
        may_hide = may_hide and not (self.task.has_few_levels or sweeps.meets_tolerance)
        return bool(sweeps.looks_exact or may_hide) and self.run.may_continue()

    def _polish_start(self, polish: Polish) -> Estimate:
        sweeps, rank, task = self._swept(), self.options.rank, polish.task
        if not sweeps.looks_exact:
            return named_start(task, rank or 1, self.options.init or "annealed")
        estimate, plain = sweeps.estimates()
        if rank is None or plain.rank <= rank:
            return plain.truncated(plain.rank)
        return resized(task.unregularized(self.options.biases), estimate, rank)

    def _polish(self, find_start: Callable[[Polish], Estimate | None]) -> Fit | None:
        """The polished fit, or None if the sweeps are to go on."""
        if (start := find_start(polish := Polish(self.task))) is None:
            return None
        sweeps, self.run.phase = self.sweeps, "polish"
        may_be_exact = sweeps is None or sweeps.looks_exact
        estimate, _, status = outcome = polish.run(start, self.best, may_grow=may_be_exact)
        self.best = Best()
        if polish.predicts_exactly(estimate):
            return self._around(self.task, polish.finish(outcome))
        outcome = Outcome(estimate, self.task.entries.loss(*estimate.pair()), status)
        if sweeps is None:
            return None if self.run.may_continue() else self._around(self.task, outcome)
        # On scarce data the sweeps can take for noise what the polish has fitted. They then go on from there.
        is_better = polish.held.loss(*estimate.pair()) < polish.held.loss(*sweeps.estimates()[0].pair())
        if is_better and not self.run.may_continue():
            return self._around(self.task, outcome)
        if is_better and not may_be_exact:
            sweeps = self._switch_to(sweeps.name, estimate)
        sweeps.schedule.polished = True
        return None

    def _contest(self, fit: Fit | None, rivals: Sequence[str], roughly: bool) -> Fit:
        """The best of the present `fit` and those under the `rivals` likelihoods, which are finished only if they lead.
        A checkpoint holds only the scores of earlier fits, so a resumed contest repeats the one that wins."""
        first, fits = self._swept(), {}
        if fit is not None:
            fits[first.name] = fit
            self.scores = dict.fromkeys([first.name, *rivals])
            self.scores[first.name] = first.score(fit, self._compares_scales)
        for name, score in self.scores.items():
            if score is None and self.run.may_continue():
                sweeps, rough = self._switch_to(name), self._sweep(roughly=True)
                self.scores[name] = sweeps.score(rough, self._compares_scales)
                fits |= {name: rough} if roughly else {}
        while True:
            if (winner := self._leader) in self._all_sweeps or self.run.may_continue():
                self._switch_to(winner)
            if self._swept().name in fits:
                return fits[self._swept().name]
            finished = self._sweep(roughly)
            # A lead can be lost. Where many values tie, a robust fit may go on to call all the others outliers.
            if self.run.halt is None:
                self.scores[winner] = self._swept().score(finished, self._compares_scales)
            if self._leader == winner:
                return finished

    @property
    def _leader(self) -> str:
        return min((score, name) for name, score in self.scores.items() if score is not None)[1]

    def _least_squares(self, learned: Fit | None) -> Fit:
        task, options, rank, warm = self.whole, self.options, self.options.fixed_rank, self._warm
        start = self._resumed.current if self._resumed.phase == "least squares" else None
        self.run.phase = "least squares"
        if learned is not None:
            posterior = learned.posterior
            rank = self._swept().rank_without_prior if posterior.learned and not options.ridge else posterior.rank
            start = resized(task, posterior.estimate(), rank)
        elif start is None and warm is not None:
            start = resized(task, warm, rank or max(1, min(warm.rank, options.rank or min(task.entries.shape))))
        if options.learns or (rank and warm):
            assert start is not None
            outcome = minimize(task, start)
        elif rank:
            outcome = fit_rank(task, rank, self.best, start)
        else:
            patience = PATIENCE if options.rank is None or task.validation is not None else math.inf
            outcome = grow_rank(task, start or named_start(task, 1, options.init or "spectral"), self.best, patience)
        return self._around(task, outcome, options.ridge or 0.0)

    def _around(self, task: Task, outcome: Outcome, ridge: float = 0.0) -> Fit:
        (estimate, loss, status), entries, errors = outcome, task.entries, None
        posterior = around(estimate.padded(self.options.fixed_rank), entries, ridge, None if ridge else loss)
        if status is Status.NOISE_LEVEL and self.options.ridge == 0:
            errors = assess_least_squares(estimate, entries, loss, float(posterior.units.scale[0]))
            status = Status.LOCAL_MINIMUM if is_poor_minimum(entries, estimate, task.generator) else status
        return Fit(posterior, loss, status, Report(errors))

    def _with_copies(self, fit: Fit) -> Fit:
        if self._originals is None:
            return fit
        posterior = fit.posterior.take(0, self._originals[0]).take(1, self._originals[1])
        return fit._replace(posterior=posterior, loss=float(squared_error(posterior, self.whole.entries)))

    def recover(self, state: State) -> Fit:
        """The fit that a state of any step stands for."""
        if isinstance(state, SeriesSweep) and self._order is not None:
            return self._order.recover(state)
        if isinstance(state, Sweep):
            return self._with_copies(self._all_sweeps[state.fit.likelihood.name].result(state, Status.STOPPED))
        assert isinstance(state, Iterate) and isinstance(state.objective, LeastSquares)
        estimate, ridge = Outcome.at(state).estimate, state.objective.ridge
        loss = state.loss if ridge else self.task.entries.loss(*estimate.pair())
        return self._with_copies(self._around(self.task, Outcome(estimate, loss, Status.STOPPED), ridge))

    def progress(self, stage: Stage[Any]) -> Progress:
        """What a checkpoint holds of this stage. The sweeps are kept while they may go on."""
        state, phase = stage.current, self.run.phase
        position = None if self.sweeps is None or phase == "least squares" else self.sweeps.position
        progress = Progress(phase, None, self.best.item, position, self.scores, self.task.generator.get_state())
        if isinstance(state, SeriesSweep):
            return progress._replace(phase="sweeps", dynamics=state.model.dynamics)
        current = Outcome.at(state).estimate if isinstance(state, Iterate) else None
        return progress._replace(current=current, losses=stage.losses[:-1])
