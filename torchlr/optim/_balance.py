"""Balancing: the change of representative that gives G and H equal Gram matrices. Meyer 2011, section 5.4."""

import torch

from .._checks import check_integer
from ..geometry import TwoFactor
from ..linalg import balancing, gram
from ._point import Point
from ._state import Recombination, RiemannianOptimizer


def balance(optimizer: torch.optim.Optimizer, every: int | None = None) -> torch.utils.hooks.RemovableHandle | None:
    """Balance the optimizer's two-factor points, keeping their matrices and carrying its state along.

    With `every`, do so after each `every` steps from now on, and return a handle whose `remove()` ends that.
    """
    if not isinstance(optimizer, RiemannianOptimizer):
        raise TypeError(f"balance needs a torchlr optimizer to carry its state, got {type(optimizer).__name__}")
    if every is None:
        for point in optimizer._points():
            if point.key.requires_grad:
                balance_point(optimizer, point)
        return None
    period, steps = check_integer("every", every), 0

    def after_step(*_: object) -> None:
        nonlocal steps
        steps += 1
        if steps % period == 0:
            balance(optimizer)

    return optimizer.register_step_post_hook(after_step)


@torch.no_grad()
def balance_point(optimizer: RiemannianOptimizer, point: Point) -> None:
    if not isinstance(geometry := point.geometry, TwoFactor) or not (x := optimizer._read(point)).isfinite().all():
        return
    G, H = geometry.factors(x)
    if any(torch.linalg.matrix_rank(gram(factor), hermitian=True) < geometry.rank for factor in (G, H)):
        return  # Below full rank, as a new adapter is, no invertible change balances the factors.
    left, right = balancing(G, H)
    change = Recombination(geometry.n, left, right)
    optimizer._change_representative(point.key, change)
    if point.has_gradient:
        point.write_gradient(Recombination(geometry.n, right, left)(point.gradient()))
    optimizer._write(point, change(x))
