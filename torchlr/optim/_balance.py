"""Balancing: the change of representative that gives G and H equal Gram matrices. Meyer 2011, section 5.4."""

import torch
from torch import Tensor

from .._checks import check_integer
from ..geometry import TwoFactor, members
from ..linalg import balancing, eigh, full_precision, gram, identity_like, real_product, spectral_function
from ._point import Point
from ._state import Recombination, RiemannianOptimizer

# Factors may grow four times too long, which costs two bits. A new adapter's H needs room to grow as it turns.
_LEEWAY = 16


def balance(optimizer: torch.optim.Optimizer, every: int | None = None) -> torch.utils.hooks.RemovableHandle | None:
    """Balance the optimizer's two-factor points, keeping their matrices and carrying its state along.

    With `every`, do so after each `every` steps from now on, and return a handle whose `remove()` ends that.
    """
    if not isinstance(optimizer, RiemannianOptimizer):
        raise TypeError(f"balance needs a torchlr optimizer to carry its state, got {type(optimizer).__name__}")
    if every is None:
        for point in optimizer._points():
            if point.key.requires_grad:
                _balance_point(optimizer, point)
        return None
    period, steps = check_integer("every", every), 0

    def after_step(*_: object) -> None:
        nonlocal steps
        steps += 1
        if steps % period == 0:
            balance(optimizer)

    return optimizer.register_step_post_hook(after_step)


@torch.no_grad()
def _balance_point(optimizer: RiemannianOptimizer, point: Point) -> None:
    if not isinstance(space := members(point.geometry)[0], TwoFactor):
        return
    with full_precision(point.key.device):
        change = balancer(space.n, x := optimizer._read(point))
        optimizer._change_representative(point.key, change)
        if point.has_gradient:
            point.write_gradient(change.dual(point.gradient()))
        optimizer._write(point, change(x))


def balancer(n: int, x: Tensor) -> Recombination:
    """The change that balances each of the points `x`, whose G have `n` rows."""
    G, H = x.nan_to_num(0.0, 0.0, 0.0).tensor_split([n], -2)
    values = eigh(torch.stack([gram(G), gram(H)]))[0]
    # Below full rank, as a new adapter is, no invertible change balances the factors.
    regular = (values[..., 0] > values[..., -1] * x.shape[-1] * torch.finfo(values.dtype).eps).all(0)
    regular = (regular & x.sum((-2, -1)).isfinite())[..., None, None]
    return Recombination(n, *(torch.where(regular, M, identity_like(M)) for M in balancing(G, H)))


def without_drift(n: int, x: Tensor, first_size: Tensor) -> Recombination | None:
    """As much balancing as keeps each ‖x‖² within `_LEEWAY` times its `first_size` plus what its matrix needs.

    That bounds the rounding errors in G Hᵀ. Any more would change the factors under an average of the weights.
    """
    A, B = map(gram, x.tensor_split([n], 1))
    size = (A + B).diagonal(dim1=1, dim2=2).real.sum(1)
    # Balanced factors have ‖x‖² = 2 ‖W‖_* ≤ 2 √r ‖W‖.
    excess = size / (_LEEWAY * (first_size + 2 * (x.shape[2] * real_product(A, B).sum((1, 2))).sqrt()))
    if not (excess > 1).any():
        return None
    full = balancer(n, x)
    # Along t ↦ Mᵗ the logarithm of the size is convex.
    share = (excess.clamp_min(1).log() / (size / real_product(full(x)).sum((1, 2))).log()).nan_to_num(0.0).clamp(0, 1)
    powers = (spectral_function(M, lambda values: values ** share[:, None]) for M in (full.left, full.right))
    return Recombination(n, *powers)
