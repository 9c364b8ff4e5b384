"""The step of the plan that tries an order in time, and keeps it if it was named or predicts better."""

import dataclasses
from collections.abc import Callable

from ...bayes import Assessment, Belief, Dynamics
from ...data import Observations
from ...optim import Status
from .._chaining import ChainSweep
from ._options import ORDERS
from ._ordering import Ordering, ordered_axis
from ._report import Fit
from ._task import Task


class OrderTrial:
    def __init__(self, task: Task, ordering: Ordering, plain: Fit, is_named: bool) -> None:
        self._run, self._ordering, self._plain, self._is_wanted = task.run, ordering, plain, is_named
        self._comparison = "not compared"
        self._errors: Assessment | None = None

    @classmethod
    def of(
        cls, task: Task, data: Observations, order: str | None, plain: Fit, learned: Callable[[], Belief]
    ) -> "OrderTrial | None":
        """The trial against the `plain` fit, if an axis is worth one. Where that fit is exact, `learned` stands in."""
        # An exact fit needs no help, unless it has as many unknowns as entries, as that of a lone series has.
        is_exact = not plain.belief.learned and task.oversampling(plain.belief.rank) > 1
        if order == "auto" and (is_exact or task.run.halt is not None):
            return None
        if (axis := ordered_axis(task, data._labels, order)) is None:
            return None
        rival = plain.belief if plain.belief.learned else learned()
        return cls(task, Ordering(task, data._labels[axis], axis, rival, plain.report), plain, order != "auto")

    def run(self, resumed: Dynamics | None) -> Fit:
        ordering, plain, self._run.phase = self._ordering, self._plain, "order trial"
        chain = ordering.trial(resumed)
        if not self._run.was_asked_to_stop:
            is_better, self._comparison = ordering.compare(chain)
            self._is_wanted |= is_better
            self._errors = ordering.assess(chain, plain.belief.units) if self._is_wanted else None
        if not self._is_wanted:
            note = f"a chain of the {ORDERS[ordering.axis]} was tried, with {self._comparison}"
            return plain._replace(report=dataclasses.replace(plain.report, order=note))
        self._run.phase, dynamics = "ordered sweeps", chain.dynamics
        del chain
        stage = ordering.sweeps.finish(ordering.series, dynamics)
        return self.recover(stage.current, stage.status)

    def recover(self, sweep: ChainSweep, status: Status = Status.STOPPED) -> Fit:
        """The fit that a sweep of the trial stands for."""
        if not self._is_wanted:
            return self._plain
        report = self._ordering.report(self._plain.report, self._comparison, self._errors)
        return Fit(self._plain.belief, sweep.loss, status, report, self._ordering.timeline(sweep.chain))
