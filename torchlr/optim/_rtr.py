"""Trust regions with truncated conjugate gradients. Absil, Baker and Gallivan 2007."""

import math
from dataclasses import dataclass

import torch
from torch.optim.optimizer import ParamsT

from .._checks import check_integer, check_number
from ._closure import ClosureOptimizer
from ._line_search import first_step
from ._method import Memory, Method
from ._objective import Iterate
from ._parameters import Preconditioner
from ._quadratic import Quadratic

_MAX_REJECTIONS = 25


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
        geometry, x = current.geometry, current.x
        # A loss that tells representatives apart lives on the total space, not on the quotient.
        vertical = current.gradient - geometry.horizontal(x, current.gradient)
        square = float(geometry.inner(x, vertical, vertical))
        model = Quadratic(current, on_quotient=square <= 1e-6 * abs(current.slope(current.gradient)))
        limit = self.max_inner or min(max(2 * geometry.dim * (1 + x.is_complex()), 10), 500)
        # Measuring the gradient against the largest seen makes the forcing term free of units.
        memory["largest_gradient"] = max(memory.get("largest_gradient", 0.0), current.gradient_norm)
        forcing = min(self.kappa, (current.gradient_norm / memory["largest_gradient"]) ** self.theta)
        forcing = max(forcing, math.sqrt(torch.finfo(current.x.dtype).eps))
        radius = memory.pop("radius", None) or self.radius or self._first_radius(model)
        for _attempt in range(_MAX_REJECTIONS):
            allowed = min(memory.get("inner_iterations", limit), limit)
            step, length, predicted, _, is_convex = model.minimize(current.gradient, radius, forcing, int(allowed))
            # Where the loss is not convex, long inner runs chase narrow directions of negative curvature into poor
            # regions. So meeting one cuts the next run to a gradient step, from which runs lengthen again.
            memory["inner_iterations"] = 1.6 * allowed if is_convex else 1.0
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
    def _first_radius(model: Quadratic) -> float:
        """A few times the distance to the model's minimum along the gradient."""
        at = model.at
        square = abs(at.slope(at.ascent))
        curvature = abs(model.inner(model.hessian(at.ascent), at.ascent))
        cautious = first_step(at, -at.ascent, -square) if square else 0.0
        step = min(4 * square / curvature, 10 * cautious) if curvature > 0 else cautious
        return step * math.sqrt(square)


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
