"""Trust regions with truncated conjugate gradients. Absil, Baker and Gallivan 2007."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import check_integer, check_number
from ._closure import ClosureOptimizer
from ._line_search import first_step
from ._method import Memory, Method
from ._objective import Iterate
from ._parameters import Preconditioner

_MAX_REJECTIONS = 25


class _Model:
    """The quadratic model of the loss at an iterate."""

    def __init__(self, at: Iterate) -> None:
        self.at, self.geometry, self.x = at, at.geometry, at.x
        self.products = 0
        self._euclidean: Callable[[Tensor], Tensor] | None = at.objective.hessian(at.x)
        # A loss that tells representatives apart lives on the total space, not on the quotient.
        vertical = at.gradient - self.geometry.horizontal(at.x, at.gradient)
        self._on_quotient = self.inner(vertical, vertical) <= 1e-6 * abs(at.slope(at.gradient))

    def inner(self, u: Tensor, v: Tensor) -> float:
        return float(self.geometry.inner(self.x, u, v))

    def project(self, u: Tensor) -> Tensor:
        return self.geometry.project(self.x, u) if self._on_quotient else self.geometry.tangent(self.x, u)

    def precondition(self, u: Tensor) -> Tensor:
        z = self.at.precondition(u)
        return z if z is u else self.project(z)

    def hessian(self, u: Tensor) -> Tensor:
        """The Hessian product, before its projection."""
        self.products += 1
        at = self.at
        if self._euclidean is not None:
            try:
                bending = self.geometry.connection(self.x, at.egrad, u)
            except NotImplementedError:
                self._euclidean = None
            else:
                product = self._euclidean(u)
                # Double backward through a decomposition gives NaN at equal eigenvalues, however smooth the loss.
                if self.products > 1 or math.isfinite(product.sum()):
                    return self.geometry.gradient(self.x, product + bending)
                self._euclidean = None
        step = at.relative_step(u, math.sqrt(torch.finfo(u.dtype).eps))
        near = at.moved(u, step)
        return torch.zeros_like(u) if near is None else (at.carried(near.x, near.gradient) - at.gradient) / step


@dataclass(frozen=True)
class TrustRegions(Method):
    max_inner: int | None = None
    kappa: float = 0.1
    theta: float = 1.0
    radius: float | None = None

    def __post_init__(self) -> None:
        if self.max_inner is not None:
            check_integer("max_inner", self.max_inner)
        if self.radius is not None:
            check_number("radius", self.radius, positive=True)
        if check_number("kappa", self.kappa, positive=True) >= 1:
            raise ValueError(f"kappa must be below 1, got {self.kappa}")
        check_number("theta", self.theta)

    def step(self, current: Iterate, memory: Memory) -> Iterate | None:
        if not current.gradient_norm > 0:
            return None
        model = _Model(current)
        # Measuring the gradient against the largest seen makes the forcing term free of units.
        memory["largest_gradient"] = max(memory.get("largest_gradient", 0.0), current.gradient_norm)
        forcing = min(self.kappa, (current.gradient_norm / memory["largest_gradient"]) ** self.theta)
        forcing = max(forcing, math.sqrt(torch.finfo(current.x.dtype).eps))
        radius = memory.pop("radius", None) or self.radius or self._first_radius(model)
        for _ in range(_MAX_REJECTIONS):
            step, length, predicted = self._truncated_cg(model, radius, forcing, memory)
            if not predicted > 0:
                break
            trial = current.moved(step, 1.0)
            # Adding the rounding level to both sides keeps the ratio meaningful near a minimum.
            achieved = -math.inf if trial is None else current.loss - trial.loss
            ratio = (achieved + current.rounding) / (predicted + current.rounding)
            # Where the loss cannot judge a step, the gradient must: noise in it can send the step far afield.
            if trial is not None and achieved <= current.rounding and trial.gradient_norm > 4 * current.gradient_norm:
                ratio = 0.0
            if ratio < 0.25:
                radius = length / 4
            elif ratio > 0.75 and length >= radius:
                radius *= 2
            if trial is not None and ratio > 0.1:
                memory["radius"], trial.step = radius, length
                trial.metrics["hessian_products"] = model.products
                return trial
        return None

    @staticmethod
    def _first_radius(model: _Model) -> float:
        """A few times the distance to the model's minimum along the gradient."""
        at = model.at
        square = abs(at.slope(at.ascent))
        curvature = abs(model.inner(model.hessian(at.ascent), at.ascent))
        cautious = first_step(at, -at.ascent, -square) if square else 0.0
        step = min(4 * square / curvature, 10 * cautious) if curvature > 0 else cautious
        return step * math.sqrt(square)

    def _truncated_cg(
        self, model: _Model, radius: float, forcing: float, memory: Memory
    ) -> tuple[Tensor, float, float]:
        """Steihaug–Toint: the step, its length in the preconditioner's norm, and the model's decrease.

        Where the loss is not convex, long inner runs chase narrow directions of negative curvature into poor
        regions. So meeting one cuts the next run to a gradient step, from which runs lengthen again.
        """
        limit = self.max_inner or min(max(2 * model.geometry.dim, 10), 500)
        allowed = min(memory.get("inner_iterations", limit), limit)
        memory["inner_iterations"] = 1.6 * allowed
        residual = model.project(model.at.gradient)
        z = model.precondition(residual)
        step, direction = torch.zeros_like(z), -z
        square = first_square = model.inner(residual, z)
        step_step, step_direction, direction_direction, decrease = 0.0, 0.0, square, 0.0
        for _ in range(int(allowed)):
            if not square > forcing**2 * abs(first_square):
                break
            product = model.hessian(direction)
            curvature = model.inner(product, direction)
            if curvature <= 0:
                memory["inner_iterations"] = 1.0
            room = math.sqrt(max(step_direction**2 + direction_direction * (radius**2 - step_step), 0.0))
            to_boundary = (room - step_direction) / direction_direction
            inside = curvature * to_boundary > square
            alpha = square / curvature if inside else to_boundary
            step = step + alpha * direction
            decrease += alpha * (square - alpha * curvature / 2)
            if not inside:
                return step, radius, decrease
            step_step += alpha * (2 * step_direction + alpha * direction_direction)
            residual = model.project(residual + alpha * product)
            z = model.precondition(residual)
            previous, square = square, model.inner(residual, z)
            beta = square / previous
            direction = beta * direction - z
            step_direction = beta * (step_direction + alpha * direction_direction)
            direction_direction = square + beta**2 * direction_direction
        return step, math.sqrt(step_step), decrease


class RTR(ClosureOptimizer):
    """Riemannian trust regions. Each `step(closure)` ends with one accepted step.

    A closure frees its graph, so Hessian products are differences of gradients here; `minimize` has exact ones.

    Args:
        max_inner: the most Hessian products in one subproblem; by default up to 500.
        kappa, theta: a subproblem ends when its residual has fallen by min(kappa, g ** theta), where g is the
            gradient norm relative to the largest seen.
        radius: the first radius; by default it follows from the curvature along the gradient.
        preconditioner, distributed: see `minimize`.
    """

    _method = TrustRegions

    def __init__(
        self,
        params: ParamsT,
        max_inner: int | None = None,
        kappa: float = 0.1,
        theta: float = 1.0,
        radius: float | None = None,
        *,
        preconditioner: Preconditioner | None = None,
        distributed: bool | None = None,
    ) -> None:
        settings = {"max_inner": max_inner, "kappa": kappa, "theta": theta, "radius": radius}
        super().__init__(params, settings, preconditioner, distributed)
