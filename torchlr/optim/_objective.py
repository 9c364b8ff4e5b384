"""The small interface between a problem and the algorithms."""

import cmath
import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry, Product
from ..linalg import dot, fetch
from ._stage import State


class Objective(ABC):
    """A smooth loss on `geometry`. Only `evaluate` is required; each other method makes runs faster."""

    geometry: Geometry
    # Whether `precondition` is a metric in its own right, in which the gradient's norm is then reported.
    _has_own_metric = False
    # Whether `evaluate` gives a loss of NaN for a gradient that is not finite, which spares a GPU a second wait.
    _checks_gradient = False

    @abstractmethod
    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        """The loss and its Euclidean gradient, as a tensor that is not changed afterwards."""

    def _preview(self, x: Tensor) -> float:
        """The loss alone, if `evaluate(x)` can then go on from it at no extra cost. Otherwise NaN."""
        return math.nan

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor] | None:
        """The Euclidean Hessian at `x` as an operator. Without one, gradients are differenced."""
        return None

    def exact_step(self, x: Tensor, direction: Tensor) -> float | None:
        """The step that minimizes the loss along `direction`, or a good model of it."""
        return None

    def rounding(self, x: Tensor) -> float:
        """The absolute error in the loss, where cancellation makes it more than the loss's last digits."""
        return 0.0

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        """A tangent vector that approximates the inverse Hessian applied to a Euclidean gradient.

        It must be a symmetric positive map. It takes the place of the geometry's metric.
        """
        return None


class Iterate(State):
    """A point with its loss and, on demand, the forms of its gradient.

    Tensors among its `metrics` and the next step's `scalars` become numbers along with the gradient's norm, so that
    the host waits for a GPU only once.
    """

    def __init__(self, objective: Objective, x: Tensor, step: float = 0.0) -> None:
        self.objective, self.geometry, self.x, self.step = objective, objective.geometry, x, step
        self.loss, self.egrad = objective.evaluate(x)
        self.metrics, self.scalars = {}, dict[str, Any]()

    @cached_property
    def gradient(self) -> Tensor:
        return self.geometry.gradient(self.x, self.egrad)

    @cached_property
    def differential(self) -> Tensor:
        """The covector whose dot product with a tangent vector is the derivative along it.

        `egrad` is one, but its normal part does not vanish at a minimum and would drown small gradients.
        """
        return self.egrad if self.geometry.is_open else self.geometry._differential(self.x, self.egrad, self.gradient)

    @cached_property
    def gradient_norm(self) -> float:
        vector = self.ascent if self.objective._has_own_metric else self.gradient
        fetch(own := {"square": dot(self.differential, vector)}, self.scalars, self.metrics)
        return math.sqrt(abs(own["square"]))

    @cached_property
    def ascent(self) -> Tensor:
        """The preconditioned gradient."""
        preconditioned = self.objective.precondition(self.x, self.differential)
        return self.gradient if preconditioned is None else preconditioned

    @cached_property
    def rounding(self) -> float:
        """How far apart two losses must be for the difference to mean something."""
        return max(100 * torch.finfo(self.x.dtype).eps * abs(self.loss), self.objective.rounding(self.x))

    def slope(self, u: Tensor) -> float:
        return float(dot(self.differential, u))

    def precondition(self, u: Tensor) -> Tensor:
        """The preconditioner as a map of tangent vectors."""
        if self.ascent is self.gradient:
            return u
        preconditioned = self.objective.precondition(self.x, self.geometry.lower(self.x, u))
        assert preconditioned is not None
        return preconditioned

    def relative_step(self, direction: Tensor, fraction: float) -> float:
        """The step along `direction` that changes the point by `fraction` of its size (of 1, at zero)."""
        return fraction * (float(self.x.norm()) or 1.0) / (float(direction.norm()) or 1.0)

    def moved(self, direction: Tensor, step: float, rather: Callable[[float], float] | None = None) -> "Iterate | None":
        """The iterate `step` along `direction`, or None if the loss there is not finite.

        `rather` sees a preview of that loss, and says which step to take in its place.
        """
        try:
            x = self.geometry.retract(self.x, step * direction)
            if rather is not None and (better := rather(self.objective._preview(x))) != step:
                return self.moved(direction, better)
            trial = Iterate(self.objective, x, step)
        except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
            return None  # A step that overflows makes decompositions fail; a shorter one will do.
        return trial if trial.is_finite else None

    @cached_property
    def is_finite(self) -> bool:
        return math.isfinite(self.loss) and (self.objective._checks_gradient or cmath.isfinite(self.egrad.sum().item()))

    def slope_from(self, origin: Tensor, u: Tensor) -> Tensor:
        """The slope along a tangent vector at `origin`, once moved here. A mere projection would not change it."""
        return dot(self.differential, u if type(self.geometry).carry is Geometry.carry else self.carried(origin, u))

    def points(self) -> list[tuple[Geometry, Tensor]]:
        if isinstance(self.geometry, Product):
            return list(zip(self.geometry.parts, self.geometry.factors(self.x), strict=True))
        return [(self.geometry, self.x)]

    def carried(self, origin: Tensor, u: Tensor) -> Tensor:
        """A tangent vector at `origin`, moved here."""
        return self.geometry.carry(origin, self.x, u)
