"""Growing or truncating a layer in the middle of training."""

from typing import Any

import torch
from torch import Tensor, nn

from ...geometry import FixedRank, TwoFactor
from ...linalg import orthonormal, working_dtype
from ...optim import Recombination, RiemannianOptimizer, coordinates, measures_the_matrix
from ...parameter import ManifoldParameter
from ..layers import LowRankLayer, Weight, adapter_of, point_from_svd, replace_point


@torch.no_grad()
def set_rank(layer: nn.Module | ManifoldParameter, rank: int, optimizer: torch.optim.Optimizer | None = None) -> None:
    """Change, in place, the rank of a low-rank layer, of a layer's adapter, or of a fixed-rank parameter.

    Truncation keeps the largest singular values, and growth keeps the function, except that under "polar" and
    "subspace" new values start at a hundredth of the smallest. Give the `optimizer` if it has made a step:
    `RMuon`, `RAdamW` and `RSGD` carry their state over, and any other starts afresh on this weight.
    """
    parameter, old = _point_of(layer)
    new = old.with_rank(rank)
    optimizer = None if optimizer is None else owner_of(parameter, optimizer)
    if new == old:
        return
    x = parameter.detach().to(working_dtype(parameter.dtype))
    if not x.isfinite().all():
        raise ValueError("the factors are not finite, so the layer has no singular values to keep")
    y = _grown(old, new, x) if new.rank > old.rank else point_from_svd(new, *old.svd(x))
    if isinstance(new, TwoFactor):
        # A row that is zero, such as an embedding's padding, must not pick up rounding.
        y[: new.n] *= x[: new.n].any(1, keepdim=True)
    if isinstance(optimizer, RiemannianOptimizer):
        maps = map(coordinates, old.factors(x), new.factors(y))
        optimizer._change_rank(parameter, Recombination(new.n, *maps) if isinstance(new, TwoFactor) else None)
    elif optimizer is not None:
        optimizer.state.pop(parameter, None)
    replace_point(parameter, new, y)


def _point_of(layer: Any) -> tuple[ManifoldParameter, FixedRank]:
    if isinstance(layer, Weight):
        layer = layer.sources[0]
    if isinstance(layer, nn.Module):
        layer = adapter_of(layer) or layer
    parameter = layer.point if isinstance(layer, LowRankLayer) else layer
    if not isinstance(parameter, ManifoldParameter) or not isinstance(parameter.geometry, FixedRank):
        raise TypeError(
            "set_rank needs a low-rank layer, a layer with an adapter or a fixed-rank ManifoldParameter, "
            f"got {type(layer).__name__}"
        )
    return parameter, parameter.geometry


def owner_of(parameter: Tensor, optimizer: Any) -> torch.optim.Optimizer:
    """`optimizer` without the wrappers of Lightning and Accelerate, once it is known to hold `parameter`."""
    while hasattr(optimizer, "optimizer"):
        optimizer = optimizer.optimizer
    if not isinstance(optimizer, torch.optim.Optimizer):
        raise TypeError(f"optimizer must be a torch.optim.Optimizer, got {type(optimizer).__name__}")
    if not any(parameter is held for group in optimizer.param_groups for held in group["params"]):
        raise ValueError("the optimizer does not hold this layer's weight")
    return optimizer


def _grown(old: FixedRank, new: FixedRank, x: Tensor) -> Tensor:
    # The seed is fixed so that every process of a distributed run draws the same directions.
    generator, extra = torch.Generator().manual_seed(old.rank), new.rank - old.rank

    def beside(X: Tensor) -> Tensor:
        draw = torch.randn(len(X), extra, generator=generator, dtype=X.dtype, device="cpu").to(X.device)
        return orthonormal(torch.cat([X, draw], 1))[:, old.rank :]

    if isinstance(new, TwoFactor):
        # Like a new adapter: zeros in G keep the function, and H's new columns give them a gradient.
        G, H = old.factors(x)
        length = float(H.norm()) / old.rank**0.5 or 1.0
        return new.pack(torch.cat([G, G.new_zeros(new.n, extra)], 1), torch.cat([H, beside(H) * length], 1))
    U, s, V = old.svd(x)
    U, V = (torch.cat([frame, beside(frame)], 1) for frame in (U, V))
    # Under the other metrics a step multiplies a singular value, which would never leave a start near zero.
    start = 0.0 if measures_the_matrix(new) else 0.01
    return point_from_svd(new, U, torch.cat([s, (start * s[-1]).expand(extra)]), V)
