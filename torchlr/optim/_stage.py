"""A stage is a run of iterations of one kind, such as a descent at one rank: its states, and when it ends."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from ..geometry import Geometry
from ._result import Status

_Item = TypeVar("_Item")
AnyState = TypeVar("AnyState", bound="State")


class NotFinite(ValueError):
    """A state's loss or gradient is NaN or infinite."""


class State:
    """Where an iteration has arrived: an `Iterate` of a descent, or a sweep's posterior.

    A `provisional` state is a means to an end and not a candidate answer, as one with spare components is.
    """

    step = 0.0
    provisional = False

    def __init__(self, loss: float, metrics: dict[str, Any]) -> None:
        self.loss, self.metrics = loss, metrics

    @property
    def gradient_norm(self) -> float:
        return 0.0

    @property
    def is_finite(self) -> bool:
        return math.isfinite(self.loss)

    def checked(self: AnyState) -> AnyState:
        if not self.is_finite:
            raise NotFinite(f"the loss ({self.loss}) or its gradient is not finite at the starting point")
        return self

    def points(self) -> list[tuple[Geometry, Tensor]]:
        """What callbacks see of it."""
        return []


class Best(Generic[_Item]):
    """The item with the least score so far, and how many offers it has `waited` through since.

    To take its place, an item must lower the score by the fraction `gain`. A score of NaN never does.
    """

    def __init__(self, gain: float = 0.0) -> None:
        self.item: _Item | None = None
        self.gain, self.score, self.waited = gain, math.inf, 0

    def offer(self, item: _Item, score: float) -> None:
        if score < (1 - self.gain) * self.score or (self.item is None and not math.isnan(score)):
            self.item, self.score, self.waited = item, score, 0
        elif self.item is not None:
            self.waited += 1


class Stage(Generic[AnyState]):
    """The `current` state, all `losses` up to it, the `best` on validation data, and at the end a `status`."""

    status: Status

    def __init__(self, start: AnyState, losses: Sequence[float] = ()) -> None:
        self.current, self.losses = start, list(losses)
        self.best: Best[AnyState] = Best()

    @property
    def kept(self) -> AnyState:
        """The state that the stage stands for."""
        return self.best.item or self.current


class StopRule(ABC):
    """A stage ends with the `status` of its first rule that fires. A rule only reads it, so one can serve many."""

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
        losses, enough = stage.losses, self.gain * (stage.losses[-1] + self.floor * stage.losses[0])
        return len(losses) > self.window and losses[-self.window - 1] - losses[-1] <= enough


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
