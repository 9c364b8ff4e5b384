"""Linear conjugate gradients, for a positive definite operator that is known only through products."""

from collections.abc import Callable

import torch
from torch import Tensor

from ._dense import real_product
from ._devices import numbers


def conjugate_gradients(
    multiply: Callable[[Tensor], Tensor],
    right_side: Tensor,
    precondition: Callable[[Tensor], Tensor],
    *,
    tol: float,
    max_iter: int,
) -> Tensor | None:
    """Solve one system for each column, or for a single vector. None if the operator is not positive.

    A column is done when its residual, in the preconditioner's norm, has fallen by `tol`.
    """
    solution, residual = torch.zeros_like(right_side), right_side
    direction = precondition(residual)
    square = real_product(residual, direction).sum(0)
    enough = tol**2 * square.abs()
    if not (active := square > enough).any():
        return solution
    for _ in range(max_iter):
        product = multiply(direction)
        curvature = real_product(direction, product).sum(0)
        step = torch.where(active, square / curvature, 0.0)
        solution, residual = solution + step * direction, residual - step * product
        preconditioned = precondition(residual)
        previous, square = square, real_product(residual, preconditioned).sum(0)
        direction = preconditioned + torch.where(active, square / previous, 0.0) * direction
        is_indefinite, goes_on = numbers((active & (curvature <= 0)).any(), (active := square > enough).any())
        if is_indefinite:
            return None
        if not goes_on:
            break
    return solution
