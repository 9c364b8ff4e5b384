"""A `Method` as the step of a stage, and the tests that tell a minimum from a failure to descend."""

import math

import torch
from torch import Tensor

from ._method import Memory, Method
from ._objective import Iterate
from ._result import Status
from ._stage import Best

_IDLE_ITERATIONS = 20


class Descent:
    """Steps of `method` with its memory, until it finds none or they have long improved neither loss nor gradient."""

    def __init__(self, method: Method) -> None:
        self.method = method
        self.memory: Memory = {}
        self.losses: Best[bool] = Best()
        self.gradients: Best[bool] = Best()

    def __call__(self, current: Iterate) -> Iterate | Status:
        # A fall within rounding is none.
        self.losses.offer(True, current.loss if current.loss < self.losses.score - current.rounding else math.inf)
        self.gradients.offer(True, current.gradient_norm)
        if min(self.losses.waited, self.gradients.waited) < _IDLE_ITERATIONS:
            following = self.method.step(current, self.memory)
            if following is not None:
                if not following.x.is_cpu:  # A CPU does not wait, and would only do one preparation too many.
                    self.method.look_ahead(following, self.memory)
                return following
        # Rounding is to blame if the minimum along the gradient is too near or too shallow to see.
        distance, gain = minimum_along(current, current.gradient)
        unseen = distance <= 100 * torch.finfo(current.x.dtype).eps or gain <= 5 * current.rounding
        return Status.PRECISION_LIMIT if unseen else Status.NO_DESCENT


def _as_long_as_the_point(current: Iterate, u: Tensor) -> Tensor:
    """`u` at the point's own length: as a tensor or, if that is less, in the metric, which may weigh small entries
    more, as it does on `SPD`."""
    u = u / u.abs().max().clamp_min(torch.finfo(u.dtype).tiny)  # Its squares must not overflow.
    in_metric = float(current.geometry.norm(current.x, current.x) / current.geometry.norm(current.x, u))
    return u * min(current.relative_step(u, 1.0), in_metric or math.inf)


def minimum_along(current: Iterate, gradient: Tensor, fraction: float | None = None) -> tuple[float, float]:
    """The distance to the minimum against a `gradient`, relative to the point's size, and the loss to gain there.

    They are a parabola's, whose curvature comes from the slope at this `fraction` of the point's size.
    """
    direction, fraction = _as_long_as_the_point(current, -gradient), fraction or torch.finfo(gradient.dtype).eps ** 0.5
    if (slope := current.slope(direction)) >= 0:
        return 0.0, 0.0
    near = current.moved(direction, fraction)
    if near is None or not 0 < (rise := float(near.slope_from(current.x, direction)) - slope) < math.inf:
        return math.inf, math.inf
    return (distance := fraction * -slope / rise), distance * -slope / 2


def reach(current: Iterate, gradient: Tensor | None = None) -> float:
    """What the slope promises over the point's own size. If the loss is convex, no point that near gains more."""
    return abs(current.slope(_as_long_as_the_point(current, current.gradient if gradient is None else gradient)))
