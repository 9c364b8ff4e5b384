"""Taylor checks: how fast the error of a local model vanishes with the step, as a slope on log-log axes."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ..linalg import dot, widest_dtype
from ._base import Geometry

_STEPS = np.logspace(-8, 0, 33)
_FITTED_STEPS = 5


def _point_and_direction(
    geometry: Geometry, x: Tensor | None, u: Tensor | None, generator: torch.Generator | None
) -> tuple[Tensor, Tensor]:
    generator = generator or torch.Generator().manual_seed(0)
    x = geometry.random(generator, widest_dtype(torch.get_default_device())) if x is None else x.detach()
    return x, _scaled_to(geometry, x, _direction(geometry, x, generator) if u is None else u.detach())


def _direction(geometry: Geometry, x: Tensor, generator: torch.Generator) -> Tensor:
    """A random horizontal vector whose length as a tensor is like its length in the metric.

    Near a singular point, some directions are enormous in one of the two and slight in the other. A plain random
    vector would be all of that kind, and the error of a model along it would be lost in rounding.
    """

    noise = torch.randn(x.shape, generator=generator, dtype=x.dtype, device=generator.device).to(x.device)
    noise = geometry._damped(x, noise)
    # Taking the noise for a Euclidean gradient shortens what is long in the metric, and lowering it does the opposite.
    plain, *others = (geometry.project(x, u) for u in (noise, geometry.gradient(x, noise), geometry.lower(x, noise)))

    def imbalance(u: Tensor) -> float:
        return max(both := _lengths(geometry, x, u)) / (min(both) or math.inf)

    return plain if imbalance(plain) <= 10 else min(plain, *others, key=imbalance)


def _lengths(geometry: Geometry, x: Tensor, u: Tensor) -> list[float]:
    """The length of `u` relative to that of `x`, as a tensor and in the metric."""
    pairs = (u.norm(), x.norm()), (geometry.norm(x, u), geometry.norm(x, x))
    return [float(length) / (float(size) or 1.0) for length, size in pairs]


def _scaled_to(geometry: Geometry, x: Tensor, u: Tensor) -> Tensor:
    """`u` at no more than the length of `x`, so that steps are relative."""
    return u / (max(_lengths(geometry, x, u)) or 1.0)


def _slope(error: Callable[[float], Tensor], size: Tensor, curvature_error: float = 0.0) -> float:
    """The slope over the smallest steps whose error stands clear of the rounding in a value of this size.

    Odd and even orders are measured apart, so that they cannot cancel, and the even ones only as far as they exceed
    what is not known of the model's curvature.
    """
    with torch.no_grad():
        sides = ((error(step), error(-step)) for step in _STEPS.tolist())
        odd, even = np.array([(float((a - b).norm()), float((a + b).norm())) for a, b in sides]).T / 2
    if np.isnan(odd[0]):
        return math.nan
    unknown = 10 * curvature_error * _STEPS**2
    if (odd + even <= unknown).all():
        return math.inf
    errors = odd + (even - unknown).clip(0)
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
    rate = geometry.inner(x, grad, u)

    def second_derivative(scale: float) -> Tensor:
        v = scale * u
        ehess = torch.autograd.functional.vhp(cost, x, v)[1]
        total = geometry.inner(x, geometry.hessian(x, egrad, ehess, v), v)
        if not geometry._retracts_by_truncation and grad.norm() > 0:
            along = scale * _scaled_to(geometry, x, grad)
            total = total + _acceleration(geometry, x, v, along) * grad.norm() / along.norm()
        return total / scale**2

    # Its terms can cancel to far less than their size. A second value, rounded differently, shows what that costs.
    curvature = second_derivative(1.0)
    uncertain = float((curvature - second_derivative(0.7)).abs())
    return _slope(lambda t: cost(geometry.retract(x, t * u)) - value - t * rate - t**2 / 2 * curvature, size, uncertain)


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
    geometry: Geometry, x: Tensor | None = None, u: Tensor | None = None, *, generator: torch.Generator | None = None
) -> float:
    """The order at which a retracted matrix leaves its tangent line: 2 for a retraction, less otherwise."""
    x, u = _point_and_direction(geometry, x, u, generator)
    X, velocity = torch.autograd.functional.jvp(geometry.dense, x, u)
    return _slope(lambda t: geometry.dense(geometry.retract(x, t * u)) - X - t * velocity, X.norm())
