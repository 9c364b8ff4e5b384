"""Stop rules. A stage takes a list of them, and ends with the `status` of the first that fires.

A rule only reads the stage, so one can serve any number of stages.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ._result import Status
from ._stage import Stage


class StopRule(ABC):
    status: Status

    @abstractmethod
    def fires(self, stage: Stage[Any]) -> bool: ...


@dataclass(frozen=True)
class When(StopRule):
    """The current state passes a solver's own `test`, such as that of a tolerance."""

    test: Callable[[Any], bool]
    status: Status = Status.CONVERGED

    def fires(self, stage: Stage[Any]) -> bool:
        return self.test(stage.current)


@dataclass(frozen=True)
class Stall(StopRule):
    """The last `window` iterations together lowered the loss by no more than the fraction `gain`.

    A loss that falls geometrically to zero never stalls, unless it is taken to be `floor` times the first at least.
    """

    window: int
    gain: float
    status: Status = Status.CONVERGED
    floor: float = 0.0

    def fires(self, stage: Stage[Any]) -> bool:
        return stage.gain(self.window) <= self.gain * (stage.losses[-1] + self.floor * stage.losses[0])


@dataclass(frozen=True)
class Patience(StopRule):
    """This many `iterations` have not lowered the solver's own validation error. Without one, it never fires."""

    iterations: int
    status: Status = Status.EARLY_STOPPED

    def fires(self, stage: Stage[Any]) -> bool:
        return stage.best.waited >= self.iterations


@dataclass(frozen=True)
class Steps(StopRule):
    """The stage has made `count` steps. Unlike the run's `max_iter`, that leaves later stages free to begin."""

    count: float
    status: Status = Status.MAX_ITERATIONS

    def fires(self, stage: Stage[Any]) -> bool:
        return len(stage.losses) > self.count
