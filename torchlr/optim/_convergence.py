"""When `minimize` has converged: no worthwhile decrease remains, whatever the units and however far the start was."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..geometry import Product
from ..linalg import dot, floored
from ._method import Method, minimum_along, reach
from ._objective import Iterate
from ._result import Status
from ._run import Run
from ._stage import Stage, StopRule

_STUCK = Status.PRECISION_LIMIT, Status.NO_DESCENT


class Stationary(StopRule):
    """The gradient has fallen to `tol` times its first norm, and no worthwhile decrease remains nearby.

    The first test alone is met far from the minimum if the start is far enough. The second needs no start: either
    the loss is flat, or it is zero to within what a relative change of `tol` in the point would make of it.
    """

    status = Status.CONVERGED

    def __init__(self, tol: float, start: Iterate) -> None:
        self.tol, self.target = tol, tol * start.gradient_norm
        # A minimum at the origin has no size of its own, and is found to sixteen digits of the start. A loss that
        # only tends to zero is followed until squares would underflow.
        self.resolution, self.underflow = 1e-16 * start.x.abs(), 100 * math.sqrt(torch.finfo(start.x.dtype).tiny)

    def fires(self, stage: Stage[Iterate]) -> bool:
        current, loss = stage.current, abs(stage.current.loss)
        if not current.gradient_norm <= self.target:
            return False
        slopes, promise = current.differential.abs(), reach(current)
        slack = self.tol * min(float(dot(slopes, current.x.abs())), promise) + float(dot(slopes, self.resolution))
        if loss <= slack or max(loss, current.gradient_norm) <= self.underflow:
            return True
        # Near a minimum the gain goes as the square of the gradient.
        worthwhile = max(self.tol**2 * loss, current.rounding)
        return promise <= math.sqrt(self.tol) * loss and minimum_along(current, current.gradient)[1] <= worthwhile

    def reviewed(self, stage: Stage[Iterate]) -> Status:
        """The status of a stage that may have got stuck: by rounding alone, or on a slope that it could not follow."""
        current, status, root, loss = stage.current, stage.status, math.sqrt(self.tol), abs(stage.current.loss)
        if status not in _STUCK:
            return status
        # The gradient of a stiff factor can hide that of another, along which there is still far to go.
        for gradient in _by_factor(current):
            distance, gain = minimum_along(current, gradient)
            if distance > torch.finfo(gradient.dtype).eps ** 0.5 and min(gain, reach(current, gradient)) > max(
                root * loss, 5 * current.rounding
            ):
                return Status.NO_DESCENT
        # A loss that is a difference of large terms has more rounding than its size shows, so no step may be found.
        near = reach(current) <= root * loss or minimum_along(current, current.gradient, root)[0] <= root
        return Status.CONVERGED if near and current.gradient_norm <= self.target else status


def _by_factor(current: Iterate) -> Iterator[Tensor]:
    """The gradient's part in each factor of each point."""

    def factors(u: Tensor) -> list[Tensor]:
        pieces = current.geometry.factors(u) if isinstance(current.geometry, Product) else [u]
        points = zip(current.points(), pieces, strict=True)
        return [factor for (space, _), piece in points for factor in space.factors(piece)]

    for place, own in enumerate(parts := factors(current.gradient)):
        if len(parts) > 1:
            factors(alone := torch.zeros_like(current.gradient))[place].copy_(own)
            yield current.geometry.tangent(current.x, alone)


class Unbounded(StopRule):
    """The loss has fallen below zero by so much that neither the start nor its slope accounts for it."""

    status = Status.UNBOUNDED

    def __init__(self, start: Iterate) -> None:
        limits = torch.finfo(start.x.dtype)
        self.far, self.overflow = max(abs(start.loss), reach(start), 1.0) / limits.eps, math.sqrt(limits.max)
        self.bottom = min(-min(self.far / limits.eps**2, self.overflow), 2 * start.loss)

    def fires(self, stage: Stage[Iterate]) -> bool:
        return stage.current.loss < self.bottom

    def explains(self, end: Iterate) -> bool:
        """Whether a descent got stuck because numbers ran out: on a steep slope far down, or as a logarithm does."""
        overflows = not end.gradient_norm + float(end.x.norm() + end.egrad.norm()) < self.overflow
        return end.loss < 0 and (overflows or (end.loss < -self.far and not reach(end) < -end.loss / 10))


def _replaced(current: Iterate, place: int, x: Tensor) -> Iterate:
    """The iterate with `x` as one of its points."""
    if isinstance(product := current.geometry, Product):
        x = product.pack(*(x if own == place else piece for own, piece in enumerate(product.factors(current.x))))
    return Iterate(current.objective, x)


def _off_the_edge(current: Iterate, tol: float) -> Iterate:
    """The iterate with the scales that the loss no longer sees raised until it does, and no factors that cancel."""
    limits = torch.finfo(current.x.dtype)

    def tenfold(scales: Tensor) -> Tensor:
        return scales.clamp_min(10 * floored(scales, limits.eps).min())

    for place, (space, x) in enumerate(current.points()):
        if (balanced := space._with_scales(x, torch.clone)) is x:
            continue
        if balanced.norm() < x.norm() / 10:
            current = _replaced(current, place, balanced)
        for rung in range(int(math.log10(limits.max) / 2)):
            trial = _replaced(current, place, x := space._with_scales(x, tenfold))
            # A scale has collapsed if the first rung changes little. It is well inside once the loss changes much.
            if not abs(trial.loss - current.loss) <= (0.1 if rung else 10 * math.sqrt(tol)) * abs(current.loss):
                current = trial if rung and trial.is_finite else current
                break
    return current


def converge(
    run: Run, start: Iterate, method: Method, tol: float, observe: Callable[[Iterate], None]
) -> tuple[Iterate, Status]:
    """Descend until `Stationary`, and again from further inside wherever a factor has collapsed on the way.

    Toward the edge of a manifold its metric can make the gradient vanish, though the loss would fall further. A point
    there is a minimum only if a descent from inside returns to the same loss.
    """
    unbounded, stationary = Unbounded(start), Stationary(tol, start)
    best, inside = start, start
    while True:
        stage = run.descend(inside, method, [unbounded, stationary], observe)
        end, status = stage.kept, stationary.reviewed(stage)
        if stage.status in _STUCK and unbounded.explains(end):
            return end, Status.UNBOUNDED
        is_confirmed = abs(end.loss - best.loss) <= math.sqrt(tol) / 10 * abs(best.loss) and inside is not start
        best = end if end.loss <= best.loss or inside is start else best
        if is_confirmed or status not in (Status.CONVERGED, *_STUCK):
            return best, status
        if (inside := _off_the_edge(end, tol)) is end:
            return best, status
        run.phase = "restart"
