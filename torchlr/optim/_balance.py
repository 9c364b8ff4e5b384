"""Balancing: the change of representative that gives G and H equal Gram matrices. Meyer 2011, section 5.4."""

import torch
from torch import Tensor

from .._checks import check_integer
from ..geometry import TwoFactor
from ..linalg import balancing, gram, wide
from ..parameter import geometry_of
from ._state import RiemannianOptimizer


def balance(
    optimizer: torch.optim.Optimizer, every: int | None = None
) -> torch.utils.hooks.RemovableHandle | None:
    """Balance the optimizer's two-factor points, keeping their matrices and carrying its state along.

    With `every`, do so after each `every` steps from now on, and return a handle whose `remove()` ends that.
    """
    if not isinstance(optimizer, RiemannianOptimizer):
        raise TypeError(
            f"balance needs a torchlr optimizer to carry its state, got {type(optimizer).__name__}"
        )
    if every is None:
        for parameter in optimizer._parameters():
            if parameter.requires_grad and isinstance(geometry := geometry_of(parameter), TwoFactor):
                _balance_point(optimizer, parameter, geometry)
        return None
    period, steps = check_integer("every", every), 0

    def after_step(*_: object) -> None:
        nonlocal steps
        steps += 1
        if steps % period == 0:
            balance(optimizer)

    return optimizer.register_step_post_hook(after_step)


@torch.no_grad()
def _balance_point(optimizer: RiemannianOptimizer, parameter: Tensor, geometry: TwoFactor) -> None:
    G, H = geometry.factors(parameter)
    if any(torch.linalg.matrix_rank(gram(factor), hermitian=True) < geometry.rank for factor in (G, H)):
        return  # Below full rank, as a new adapter is, no invertible change balances the factors.
    left, right = balancing(G, H)

    def change(u: Tensor) -> Tensor:
        u_G, u_H = geometry.factors(wide(u))
        return geometry.pack(u_G @ left, u_H @ right).to(u.dtype)

    optimizer._change_representative(parameter, change)
    if parameter.grad is not None:
        e_G, e_H = geometry.factors(wide(parameter.grad.to_dense()))
        parameter.grad = geometry.pack(e_G @ right, e_H @ left).to(parameter.dtype)
    parameter.copy_(change(parameter))
