"""An algorithm as a rule from one iterate to the next, and the tests that tell a minimum from a failure to descend."""

import math
from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ._objective import Iterate
from ._result import Status
from ._stage import Best

Memory = dict[str, Any]
_IDLE_ITERATIONS = 20


class Method(ABC):
    """The settings of an algorithm. What it learns on the way goes in a `Memory`.

    A memory holds numbers, and points or tangent vectors that are never changed in place, alone or in
    lists. So it can be saved in a `state_dict`, and mapped along with a change of representative.
    """

    def prepare(self, current: Iterate, memory: Memory) -> tuple[dict[str, Any], Any]:
        """The part of a step that needs no decision: the scalar tensors on which the first ones rest, and all else.

        A descent on a GPU leaves it in `memory["ahead"]`, so that the scalars reach the host with those of the record.
        """
        return {}, None

    @abstractmethod
    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        """The next iterate, or None if no step makes progress."""


class Descent:
    """Steps of `method` with its memory, until it finds none or they have long improved neither loss nor gradient."""

    def __init__(self, method: Method) -> None:
        self.method, self.memory = method, Memory()
        self.losses, self.gradients = Best[bool](), Best[bool]()

    def __call__(self, current: Iterate) -> Iterate | Status:
        # A fall within rounding is none.
        self.losses.offer(True, current.loss if current.loss < self.losses.score - current.rounding else math.inf)
        self.gradients.offer(True, current.gradient_norm)
        is_idle = min(self.losses.waited, self.gradients.waited) >= _IDLE_ITERATIONS
        if not is_idle and (following := self.method.step(current, self.memory)) is not None:
            if not following.x.is_cpu:  # A CPU does not wait, and would only do one preparation too many.
                following.scalars, _ = self.memory["ahead"] = self.method.prepare(following, self.memory)
            return following
        # Rounding is to blame if the minimum along the gradient is too near or too shallow to see.
        distance, gain = minimum_along(current, current.gradient)
        unseen = distance <= 100 * torch.finfo(current.x.dtype).eps or gain <= 5 * current.rounding
        return Status.PRECISION_LIMIT if unseen else Status.NO_DESCENT


def as_long_as_the_point(current: Iterate, u: Tensor) -> Tensor:
    """`u` at the point's own length: as a tensor or, if that is less, in the metric, which may weigh small entries
    more, as it does on `SPD`."""
    u = u / u.abs().max().clamp_min(torch.finfo(u.dtype).tiny)  # Its squares must not overflow.
    in_metric = float(current.geometry.norm(current.x, current.x) / current.geometry.norm(current.x, u))
    return u * min(current.relative_step(u, 1.0), in_metric or math.inf)


def minimum_along(current: Iterate, gradient: Tensor, fraction: float | None = None) -> tuple[float, float]:
    """The distance to the minimum against a `gradient`, relative to the point's size, and the loss to gain there.

    They are a parabola's, whose curvature comes from the slope at this `fraction` of the point's size.
    """
    direction, fraction = as_long_as_the_point(current, -gradient), fraction or torch.finfo(gradient.dtype).eps ** 0.5
    if (slope := current.slope(direction)) >= 0:
        return 0.0, 0.0
    near = current.moved(direction, fraction)
    if near is None or not 0 < (rise := float(near.slope_from(current.x, direction)) - slope) < math.inf:
        return math.inf, math.inf
    return (distance := fraction * -slope / rise), distance * -slope / 2


def reach(current: Iterate, gradient: Tensor | None = None) -> float:
    """What the slope promises over the point's own size. If the loss is convex, no point that near gains more."""
    return abs(current.slope(as_long_as_the_point(current, current.gradient if gradient is None else gradient)))
