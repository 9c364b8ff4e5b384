"""Growing or truncating a layer in the middle of training."""

from typing import Any

import torch
from torch import Tensor, nn

from ...geometry import FixedRank, TwoFactor
from ...linalg import orthonormal, pair_svd, working_dtype
from ...optim import Recombination, RiemannianOptimizer, coordinates, measures_the_matrix
from ...parameter import ManifoldParameter
from ..layers import LowRankLayer, Pivoted, Weight, adapter_of, point_from_svd, replace_point


@torch.no_grad()
def set_rank(layer: nn.Module | ManifoldParameter, rank: int, optimizer: torch.optim.Optimizer | None = None) -> None:
    """Change, in place, the rank of a low-rank layer, of a layer's adapter, or of a fixed-rank parameter.

    Truncation keeps the largest singular values, and growth keeps the function, except that under "polar" and
    "subspace" new values start at a hundredth of the smallest. Give the `optimizer` if it has made a step:
    `RMuon`, `RAdamW` and `RSGD` carry their state over, and any other starts afresh on this weight.
    """
    holder, parameter, old = _point_of(layer)
    new = old.with_rank(rank)
    optimizer = None if optimizer is None else owner_of(parameter, optimizer)
    if new == old:
        return
    x = parameter.detach().to(working_dtype(parameter.dtype))
    if not x.isfinite().all():
        raise ValueError("the factors are not finite, so the layer has no singular values to keep")
    if isinstance(old, Pivoted):
        U, s, V = pair_svd(*holder._pair())
        holder._set_svd(_widened(U, rank), nn.functional.pad(s, (0, rank - len(s))), _widened(V, rank), new)
        y = parameter.detach()
    else:
        y = _grown(old, new, x) if rank > old.rank else point_from_svd(new, *old.svd(x), x[: new.n])
    if isinstance(optimizer, RiemannianOptimizer):
        maps = map(coordinates, old.factors(x), new.factors(y))
        optimizer._change_rank(parameter, Recombination(new.n, *maps) if isinstance(new, TwoFactor) else None)
    elif optimizer is not None:
        optimizer.state.pop(parameter, None)
    replace_point(parameter, new, y)


def _point_of(layer: Any) -> tuple[Any, ManifoldParameter, FixedRank]:
    if isinstance(layer, Weight):
        layer = layer.layer
    elif isinstance(layer, nn.Module):
        layer = adapter_of(layer) or layer
    parameter = layer.point if isinstance(layer, LowRankLayer) else layer
    if not isinstance(parameter, ManifoldParameter) or not isinstance(parameter.geometry, FixedRank):
        raise TypeError(
            "set_rank needs a low-rank layer, a layer with an adapter or a fixed-rank ManifoldParameter, "
            f"got {type(layer).__name__}"
        )
    if layer is parameter and isinstance(parameter.geometry, Pivoted):
        raise TypeError("another rank needs other pivot rows: give set_rank the layer, and not its point")
    return layer, parameter, parameter.geometry


def owner_of(parameter: Tensor, optimizer: Any) -> torch.optim.Optimizer:
    """`optimizer` without the wrappers of Lightning and Accelerate, once it is known to hold `parameter`."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
    if not any(parameter is held for group in optimizer.param_groups for held in group["params"]):
        raise ValueError("the optimizer does not hold this layer's weight")
    return optimizer


def _widened(X: Tensor, rank: int) -> Tensor:
    """X, and up to `rank` columns in all, orthonormal ones that are orthogonal to it."""
    # The seed is fixed so that every process of a distributed run draws the same directions.
    generator, extra = torch.Generator().manual_seed(X.shape[1]), max(rank - X.shape[1], 0)
    draw = torch.randn(len(X), extra, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
    return torch.cat([X, orthonormal(torch.cat([X, draw], 1))[:, X.shape[1] :]], 1)


def _grown(old: FixedRank, new: FixedRank, x: Tensor) -> Tensor:
    extra = new.rank - old.rank
    if isinstance(new, TwoFactor):
        # Like a new adapter: zeros in G keep the function, and H's new columns give them a gradient.
        G, H = old.factors(x)
        length = float(H.norm()) / old.rank**0.5 or 1.0
        return new.pack(nn.functional.pad(G, (0, extra)), _widened(H / length, new.rank) * length)
    U, s, V = old.svd(x)
    U, V = _widened(U, new.rank), _widened(V, new.rank)
    # Under the other metrics a step multiplies a singular value, which would never leave a start near zero.
    start = 0.0 if measures_the_matrix(new) else 0.01
    return point_from_svd(new, U, torch.cat([s, (start * s[-1]).expand(extra)]), V)
