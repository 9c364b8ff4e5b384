"""Eigenpairs as differentiable functions of the pencil.

The subspace minimizes the Rayleigh quotient, so it moves by the rule of `optim.implicit_solution`. Within it, the
pairs follow first-order perturbation theory.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ...geometry import Euclidean
from ...linalg import real_product
from ...optim import Iterate, Objective, implicit_solution, linearized
from .._operator import Product
from .._pencil import Pencil


class _Expansion(Objective):
    """The quotient near the eigenvectors `X`, with the Hessian Z ↦ A Z − B Z Λ, made definite within their span."""

    def __init__(self, pencil: Pencil, values: Tensor, X: Tensor, inverse: Product) -> None:
        self.geometry, self.pencil, self.values, self.inverse = Euclidean(*X.shape), pencil, values, inverse
        self.BX, spread = pencil.mass(X), float(values.abs().max() + values[-1] - values[0]) or 1.0
        self.lifts = values - values.unsqueeze(1) + spread

    def evaluate(self, x: Tensor) -> tuple[float, Tensor]:
        return 0.0, torch.zeros_like(x)

    def hessian(self, x: Tensor) -> Callable[[Tensor], Tensor]:
        A, B, BX = self.pencil.A.multiply, self.pencil.mass, self.BX
        return lambda Z: A(Z) - B(Z) * self.values + BX @ (self.lifts * (BX.mH @ Z))

    def precondition(self, x: Tensor, covector: Tensor) -> Tensor:
        return self.inverse(covector)


def tracked_pairs(pencil: Pencil, values: Tensor, X: Tensor, errors: Tensor, inverse: Product) -> tuple[Tensor, Tensor]:
    """The `values` and vectors `X`, with the graph of the operators. `inverse` is a preconditioner.

    Values that differ by no more than their `errors` count as equal. Their vectors are not turned into one another,
    which gives the right gradient for every loss that has one.
    """
    expansion = _Expansion(pencil, values, X, inverse)
    BX = (pencil.B.tracked or pencil.mass)(X) if pencil.B is not None else X
    residual = (pencil.A.tracked or pencil.A.multiply)(X) - BX * values
    outward = implicit_solution(Iterate(expansion, torch.zeros_like(X)), residual)
    outward = outward - X @ (expansion.BX.mH @ outward)
    gaps = values - values.unsqueeze(1)
    equal = gaps.abs() <= errors + errors.unsqueeze(1)
    turn = torch.where(equal, -(X.mH @ BX) / 2, X.mH @ residual / torch.where(equal, 1.0, gaps))
    return linearized(values, real_product(X, residual).sum(0)), linearized(X, outward + X @ turn)
