"""The quadratic model of a loss, and conjugate gradients on it: for trust regions and for implicit gradients."""

import contextlib
import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._objective import Iterate


class Minimizer(NamedTuple):
    """A `step`, its `length` in the preconditioner's norm, the model's `decrease`, and the relative `residual`."""

    step: Tensor
    length: float
    decrease: float
    residual: float
    is_convex: bool


class Quadratic:
    """The Hessian at an iterate, on its horizontal space if `on_quotient`, and otherwise on all its tangents."""

    def __init__(self, at: Iterate, on_quotient: bool) -> None:
        self.at, self.geometry, self.x = at, at.geometry, at.x
        self.products = 0
        self._euclidean = at.objective.hessian(at.x)
        self._project = self.geometry.project if on_quotient else self.geometry.tangent

    def inner(self, u: Tensor, v: Tensor) -> float:
        return float(self.geometry.inner(self.x, u, v))

    def _precondition(self, u: Tensor) -> Tensor:
        z = self.at.precondition(u)
        return z if z is u else self._project(self.x, z)

    def hessian(self, u: Tensor) -> Tensor:
        """The Hessian product, before its projection."""
        self.products += 1
        at = self.at
        if self._euclidean is not None:
            # The geometry may lack a connection, and the loss a double backward. That through a decomposition gives
            # NaN at equal eigenvalues, however smooth the loss.
            with contextlib.suppress(NotImplementedError):
                product = self.geometry.connection(self.x, at.egrad, u) + self._euclidean(u)
                if self.products > 1 or product.sum().isfinite():
                    return self.geometry.gradient(self.x, product)
            self._euclidean = None
        step = at.relative_step(u, math.sqrt(torch.finfo(u.dtype).eps))
        near = at.moved(u, step)
        return torch.zeros_like(u) if near is None else (at.carried(near.x, near.gradient) - at.gradient) / step

    def minimize(self, gradient: Tensor, radius: float, tol: float, max_iter: int) -> Minimizer:
        """Steihaug–Toint on ⟨gradient, u⟩ + ½ ⟨Hess u, u⟩. Without a finite `radius`, negative curvature ends it."""
        residual = self._project(self.x, gradient)
        z = self._precondition(residual)
        step, direction = torch.zeros_like(z), -z
        square = first_square = self.inner(residual, z)
        step_step, step_direction, direction_direction, decrease, curvature = 0.0, 0.0, square, 0.0, 1.0
        for _ in range(max_iter):
            if not square > tol**2 * abs(first_square):
                break
            product = self.hessian(direction)
            curvature = self.inner(product, direction)
            along = step_direction / direction_direction
            to_boundary = math.sqrt(max(along * along + (radius * radius - step_step) / direction_direction, 0)) - along
            inside = curvature * to_boundary > square
            if not (alpha := square / curvature if inside else to_boundary) < math.inf:
                break
            step = step + alpha * direction
            decrease += alpha * (square - alpha * curvature / 2)
            if not inside:
                return Minimizer(step, radius, decrease, 1.0, curvature > 0)
            step_step += alpha * (2 * step_direction + alpha * direction_direction)
            residual = self._project(self.x, residual + alpha * product)
            z = self._precondition(residual)
            previous, square = square, self.inner(residual, z)
            beta = square / previous
            direction = beta * direction - z
            step_direction = beta * (step_direction + alpha * direction_direction)
            direction_direction = square + beta * beta * direction_direction
        remaining = math.sqrt(abs(square / first_square)) if first_square else 0.0
        return Minimizer(step, math.sqrt(step_step), decrease, remaining, curvature > 0)
