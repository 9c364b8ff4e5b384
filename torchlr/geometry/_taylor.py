"""Taylor checks: how fast the error of a local model vanishes with the step, as a slope on log-log axes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..linalg import dot
from ._base import Geometry
from ._embedded import Embedded
from ._tucker import Tucker

_STEPS = np.logspace(-8, 0, 33)
_FITTED_STEPS = 5


def _point_and_direction(
    geometry: Geometry, x: Tensor | None, u: Tensor | None, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    generator = generator or torch.Generator().manual_seed(0)
    x = geometry.random(generator, torch.float64) if x is None else x.detach()
    if u is None:
        u = geometry.project(x, torch.randn(x.shape, generator=generator, dtype=x.dtype).to(x.device))
    return x, _scaled_to(x, u.detach())


def _scaled_to(x: Tensor, u: Tensor) -> Tensor:
    """`u` at the length of `x`, so that steps are relative."""
    return u * ((float(x.norm()) or 1.0) / (float(u.norm()) or 1.0))


def _slope(error: Callable[[float], Tensor], size: Tensor) -> float:
    """The slope over the smallest steps whose error stands clear of the rounding in a value of this size."""
    with torch.no_grad():
        errors = np.array([float(error(float(step)).norm()) for step in _STEPS])
    if np.isnan(errors[0]):
        return math.nan
    drowned = np.flatnonzero(errors <= 300 * torch.finfo(size.dtype).eps * float(size))
    first = drowned[-1] + 1 if len(drowned) else 0
    window = slice(first, first + _FITTED_STEPS)
    if len(errors[window]) < 2:
        return math.inf
    return float(np.polyfit(np.log(_STEPS[window]), np.log(errors[window]), 1)[0])


def _derivatives(cost: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The cost, its gradient, and the size of the terms that it sums."""
    value, egrad = torch.autograd.functional.vjp(cost, x)
    return value, egrad, value.abs() + dot(egrad.abs(), x.abs())


def check_gradient(
    geometry: Geometry,
    cost: Callable[[Tensor], Tensor],
    x: Tensor | None = None,
    u: Tensor | None = None,
    *,
    generator: torch.Generator | None = None,
) -> float:
    """The order of the first-order model's error: 2 if the gradient is right, 1 if it is wrong.

    `cost` maps a point to a scalar tensor. The point `x` and direction `u` default to random ones in
    float64. A model that is exact to rounding gives infinity.
    """
    x, u = _point_and_direction(geometry, x, u, generator)
    value, egrad, size = _derivatives(cost, x)
    rate = geometry.inner(x, geometry.gradient(x, egrad), u)
    return _slope(lambda t: cost(geometry.retract(x, t * u)) - value - t * rate, size)


def check_hessian(
    geometry: Geometry,
    cost: Callable[[Tensor], Tensor],
    x: Tensor | None = None,
    u: Tensor | None = None,
    *,
    generator: torch.Generator | None = None,
) -> float:
    """The order of the second-order model's error: 3 if the Hessian is right, 2 if it is wrong.

    Arguments are as for `check_gradient`. It holds at any point and for any retraction, because the
    acceleration of the retraction is measured from the metric and added to the model.
    """
    x, u = _point_and_direction(geometry, x, u, generator)
    value, egrad, size = _derivatives(cost, x)
    grad = geometry.gradient(x, egrad)
    ehess = torch.autograd.functional.vhp(cost, x, u)[1]
    rate = geometry.inner(x, grad, u)
    curvature = geometry.inner(x, geometry.hessian(x, egrad, ehess, u), u)
    if not _retracts_by_truncation(geometry) and grad.norm() > 0:
        along = _scaled_to(x, grad)
        curvature = curvature + _acceleration(geometry, x, u, along) * grad.norm() / along.norm()
    return _slope(lambda t: cost(geometry.retract(x, t * u)) - value - t * rate - t**2 / 2 * curvature, size)


def _retracts_by_truncation(geometry: Geometry) -> bool:
    """A truncated SVD or HOSVD has no acceleration, and its factors jump, so they cannot be differenced."""
    return isinstance(geometry, Embedded) or (isinstance(geometry, Tucker) and geometry.metric == "embedded")


def _acceleration(geometry: Geometry, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
    """⟨∇ₜċ, v⟩ at t = 0 for c(t) = retract(x, t u), by the Christoffel formula in the retraction's chart."""
    h = torch.finfo(x.dtype).eps ** 0.2 / 2

    def derivative(function: Callable[[float], Tensor]) -> Tensor:
        return (8 * (function(h) - function(-h)) - function(2 * h) + function(-2 * h)) / (12 * h)

    def metric(at: Tensor, a: Tensor, b: Tensor) -> Tensor:
        def velocity(direction: Tensor) -> Tensor:
            return derivative(lambda s: geometry.retract(x, at + s * direction))

        return geometry.inner(geometry.retract(x, at), velocity(a), velocity(b))

    return derivative(lambda t: metric(t * u, u, v) - metric(t * v, u, u) / 2)


def check_retraction(
    geometry: Geometry,
    x: Tensor | None = None,
    u: Tensor | None = None,
    *,
    generator: torch.Generator | None = None,
) -> float:
    """The order at which a retracted matrix leaves its tangent line: 2 for a retraction, less otherwise."""
    x, u = _point_and_direction(geometry, x, u, generator)
    X, velocity = torch.autograd.functional.jvp(geometry.dense, x, u)
    return _slope(lambda t: geometry.dense(geometry.retract(x, t * u)) - X - t * velocity, X.norm())
