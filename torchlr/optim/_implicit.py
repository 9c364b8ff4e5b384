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
from ._method import as_long_as_the_point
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


def parameter_solution(objective: ParameterObjective, at: Iterate) -> tuple[Tensor, ...]:
    """The parameters' values, at the minimizer, as functions of all other tensors that the loss reads."""
    try:
        egrad, hessian = _second_derivatives(objective, at)
    finally:
        objective.write(at.x)
    at = Iterate(SecondOrder(objective.geometry, at.x, at.egrad, hessian), at.x)
    return tuple(objective.pieces(implicit_solution(at, egrad)))


def _second_derivatives(objective: ParameterObjective, at: Iterate) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`_gradient_graph` at the minimizer, or the mean of two beside it if that tells better how the gradient changes.

    Autograd goes through each operation alone. Where one has a kink, as in |z|² at z = 0 or a decomposition at equal
    eigenvalues, its second derivatives are wrong although the loss is smooth. A minimizer often sits on such a point,
    and its neighbours do not. Elsewhere the mean has twice the error of the midpoint, and is not taken.
    """
    space, x = at.geometry, at.x
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0), dtype=x.dtype, device="cpu").to(x.device)
    step = as_long_as_the_point(at, space.tangent(x, noise)) * torch.finfo(x.dtype).eps ** (1 / 3)
    egrad, hessian = _gradient_graph(objective, x)
    try:
        ends = [space._aligned(x, space.retract(x, u)) for u in (step, -step)]
        (ahead, first), (behind, second) = (_gradient_graph(objective, end) for end in ends)
    except torch.linalg.LinAlgError:  # type: ignore[attr-defined]
        return egrad, hessian

    def mean(u: Tensor) -> Tensor:
        return (first(u) + second(u)) / 2

    def error(product: Callable[[Tensor], Tensor]) -> Tensor:
        return (product(ends[0] - ends[1]) - (ahead - behind)).abs().max().nan_to_num(math.inf, math.inf)

    return ((ahead + behind) / 2, mean) if error(mean) < error(hessian) / 2 else (egrad, hessian)


def _gradient_graph(objective: ParameterObjective, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """The gradient at `x` with its graph, and the Hessian as an operator.

    The graph leads to stand-ins and holds copies, so the parameters get no gradient and are free to change.
    """
    objective.write(x)
    stand_ins = [parameter.detach().clone().requires_grad_() for parameter in objective.parameters]
    try:
        for parameter, stand_in in zip(objective.parameters, stand_ins, strict=True):
            parameter.requires_grad_(False).copy_(stand_in)
        with torch.autograd.graph.saved_tensors_hooks(lambda saved: saved.detach().clone(), lambda saved: saved):
            return objective.gradient_graph(stand_ins)
    finally:
        for parameter in objective.parameters:
            parameter.detach_().requires_grad_()
