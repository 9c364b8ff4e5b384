"""Gradients through a minimizer, by the implicit function theorem.

At a minimum x, a change dg of the gradient that the data brings about moves x by −Hess⁻¹ dg. So the backward pass
is one linear solve, whatever found x, and autograd takes its result on from the gradient to the data.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..geometry import Geometry
from ..linalg import full_precision
from ._objective import Iterate, Objective
from ._parameters import ParameterObjective
from ._quadratic import Quadratic


class _Linearized(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, cause: Tensor, adjoint: Callable[[Tensor], Tensor]) -> Tensor:
        ctx.adjoint = adjoint
        return value.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("a solution has first derivatives only, so create_graph=True cannot pass it")
        with full_precision(cotangent.device):
            return None, ctx.adjoint(cotangent), None


def linearized(
    value: Tensor, cause: Tensor, adjoint: Callable[[Tensor], Tensor] = lambda cotangent: cotangent
) -> Tensor:
    """`value`, which changes with `cause` by the map with this `adjoint`. It refuses to give second derivatives."""
    return _Linearized.apply(value.detach(), cause, adjoint)


def implicit_solution(at: Iterate, egrad: Tensor) -> Tensor:
    """The minimizer `at.x` as a function of the data. `egrad` is its Euclidean gradient, with the data's graph."""

    def adjoint(cotangent: Tensor) -> Tensor:
        space, x, eps = at.geometry, at.x, torch.finfo(cotangent.dtype).eps
        # Tangents that only change the representative have no curvature. That is harmless unless a loss sees them.
        model, most = Quadratic(at, on_quotient=False), 100 + min(10 * x.numel(), 5000)
        found = model.minimize(space.gradient(x, cotangent), math.inf, eps**0.6, most)
        if found.residual > eps**0.25 or space.horizontal(x, found.step).norm() < eps**0.25 * found.step.norm():
            warnings.warn(
                "the gradient through a solution is unreliable: the point is no isolated minimum, or the loss after it "
                "depends on the choice of factors or basis",
                RuntimeWarning,
                stacklevel=2,
            )
        return found.step

    return linearized(at.x, egrad, adjoint)


@dataclass(eq=False)
class SecondOrder(Objective):
    """A loss near `x`, known only by its gradient there, its Hessian `product` and maybe an approximate `inverse`."""

    geometry: Geometry
    x: Tensor
    egrad: Tensor
    product: Callable[[Tensor], Tensor]
    inverse: Callable[[Tensor], Tensor | None] = lambda covector: None

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        return 0.0, self.egrad if x is self.x else self.egrad + self.product(x - self.x)

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        return self.product

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor | None:
        return self.inverse(covector)


def polished(at: Iterate) -> Iterate:
    """A minimizer after one Newton step, which takes it as far beyond the tolerance as finite differences need."""
    trial = at.moved(Quadratic(at, on_quotient=False).minimize(at.gradient, math.inf, 1e-4, 500).step, 1.0)
    is_better = trial is not None and trial.gradient_norm < at.gradient_norm and trial.loss <= at.loss + at.rounding
    return trial if trial is not None and is_better else at


def parameter_solution(objective: ParameterObjective, x: Tensor) -> tuple[Tensor, ...]:
    """The parameters' values, at the minimizer `x`, as functions of all other tensors that the loss reads."""
    stand_ins = [parameter.detach().clone().requires_grad_() for parameter in objective.parameters]
    # The graph leads to stand-ins and holds copies, so the parameters get no gradient and are free to change.
    try:
        for parameter, stand_in in zip(objective.parameters, stand_ins, strict=True):
            parameter.requires_grad_(False).copy_(stand_in)
        with torch.autograd.graph.saved_tensors_hooks(lambda saved: saved.detach().clone(), lambda saved: saved):
            egrad, hessian = objective.gradient_graph(stand_ins)
    finally:
        for parameter in objective.parameters:
            parameter.detach_().requires_grad_()
    at = Iterate(SecondOrder(objective.geometry, x, egrad.detach(), hessian), x)
    return tuple(objective.pieces(implicit_solution(at, egrad)))
