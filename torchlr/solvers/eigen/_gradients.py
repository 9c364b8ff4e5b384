"""Eigenpairs as differentiable functions of the pencil.

The subspace minimizes the Rayleigh quotient, so it moves by the rule of `optim.implicit_solution`. Within it, the
pairs follow first-order perturbation theory.
"""

import torch
from torch import Tensor

from ...geometry import Euclidean
from ...linalg import real_product
from ...optim import Iterate, SecondOrder, implicit_solution, linearized
from .._operator import Product
from .._pencil import Pencil


def tracked_pairs(pencil: Pencil, values: Tensor, X: Tensor, errors: Tensor, inverse: Product) -> tuple[Tensor, Tensor]:
    """The `values` and vectors `X`, with the graph of the operators. `inverse` is a preconditioner.

    Values that differ by no more than their `errors` count as equal. Their vectors are not turned into one another,
    which gives the right gradient for every loss that has one.
    """
    zero, mass, gaps = torch.zeros_like(X), pencil.mass(X), values - values.unsqueeze(1)
    lifts = gaps + (float(values.abs().max() + values[-1] - values[0]) or 1.0)

    def hessian(Z: Tensor) -> Tensor:
        """The quotient's, Z ↦ A Z − B Z Λ, made definite within the span of X."""
        return pencil.A.multiply(Z) - pencil.mass(Z) * values + mass @ (lifts * (mass.mH @ Z))

    BX = (pencil.B.tracked or pencil.mass)(X) if pencil.B is not None else X
    residual = (pencil.A.tracked or pencil.A.multiply)(X) - BX * values
    outward = implicit_solution(Iterate(SecondOrder(Euclidean(*X.shape), zero, zero, hessian, inverse), zero), residual)
    outward = outward - X @ (mass.mH @ outward)
    equal = gaps.abs() <= errors + errors.unsqueeze(1)
    turn = torch.where(equal, -(X.mH @ BX) / 2, X.mH @ residual / torch.where(equal, 1.0, gaps))
    return linearized(values, real_product(X, residual).sum(0)), linearized(X, outward + X @ turn)
