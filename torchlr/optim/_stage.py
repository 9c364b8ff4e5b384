"""A stage is a run of iterations of one kind, such as a descent at one rank. This is what the loop keeps of it."""

import math
from collections.abc import Sequence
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

    def gain(self, iterations: int) -> float:
        """How far the loss has fallen in the last `iterations`; infinity if there have not been that many."""
        return self.losses[-iterations - 1] - self.losses[-1] if len(self.losses) > iterations else math.inf
