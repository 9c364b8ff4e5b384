"""Changing ranks in the middle of training: that of one layer, or those of all within a budget of parameters."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._checks import check_integer
from ...geometry import FixedRank, TwoFactor
from ...linalg import orthonormal, pair_svd, to_double, working_dtype
from ...optim import Recombination, RiemannianOptimizer, coordinates, measures_the_matrix
from ...parameter import ManifoldParameter
from .._counterparts import matrix_of
from .._spectra import log_spectra
from .._surgery import Targets, select
from ..layers import LowRankLayer, Pivoted, Weight, adapter_of, point_from_svd, replace_point
from ._truncation import share_budget, tails_of


@torch.no_grad()
def set_rank(layer: nn.Module | ManifoldParameter, rank: int, optimizer: torch.optim.Optimizer | None = None) -> None:
    """Change, in place, the rank of a low-rank layer, of a layer's adapter, or of a fixed-rank parameter.

    Truncation keeps the largest singular values, and growth keeps the function, except that under "polar" and
    "subspace" new values start at a hundredth of the smallest. Give the `optimizer` if it has made a step:
    `RMuon`, `RAdamW` and `RSGD` carry their state over, and any other starts afresh on this weight.
    """
    holder, parameter, old = _point_of(layer)
    new = old.with_rank(rank)
    optimizer = None if optimizer is None else _owner_of(parameter, optimizer)
    if new == old:
        return
    x = parameter.detach().to(working_dtype(parameter.dtype))
    if not x.isfinite().all():
        raise ValueError("the factors are not finite, so the layer has no singular values to keep")
    if isinstance(new, TwoFactor) and rank > old.rank:
        # Like a new adapter: zeros in G keep the function, and H's new columns give them a gradient.
        G, H = old.factors(x)
        length = float(H.norm()) / old.rank**0.5 or 1.0
        y = new.pack(functional.pad(G, (0, rank - old.rank)), _widened(H / length, rank) * length)
    elif isinstance(new, Pivoted):
        U, s, V = pair_svd(*holder._pair())
        holder._set_svd(_widened(U, rank), functional.pad(s, (0, rank - len(s))), _widened(V, rank), new)
        y = parameter.detach()
    else:
        U, s, V = old.svd(x)
        # Under the other metrics a step multiplies a singular value, which would never leave a start near zero.
        s = functional.pad(s, (0, rank - len(s)), value=0.0 if measures_the_matrix(new) else 0.01 * float(s[-1]))
        y = point_from_svd(new, _widened(U, rank), s, _widened(V, rank), x[: new.n])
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


def _owner_of(parameter: Tensor, optimizer: Any) -> torch.optim.Optimizer:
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


class RankScheduler:
    """Every `every` calls of `step`, sets the ranks so that the factors hold at most `budget` numbers.

    Rank goes where it keeps the largest share of a weight's squared norm for each parameter spent. A model
    over budget shrinks to it in `ramp` steps, and ranks are final after `until` steps. `targets` picks among
    the trainable low-rank layers and adapters. With `writer`, each round is logged by `log_spectra`.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        budget: int,
        *,
        every: int = 100,
        ramp: int = 0,
        until: int | None = None,
        min_rank: int = 1,
        targets: Targets = None,
        writer: Any = None,
    ) -> None:
        self.model, self.optimizer, self.writer = model, optimizer, writer
        self.budget, self.every = check_integer("budget", budget), check_integer("every", every)
        self.ramp, self.min_rank = check_integer("ramp", ramp, 0), check_integer("min_rank", min_rank)
        # The first round that ends the ramp must still take place.
        self.until = math.inf if until is None else check_integer("until", until, max(-(-ramp // every), 1) * every)
        named = select(model, targets, _is_trainable, "trainable low-rank layer or adapter")
        layers: list[Any] = [adapter_of(layer) or layer for layer in named.values()]
        self._layers: list[LowRankLayer] = list({layer.point: layer for layer in layers}.values())
        self._hosts: dict[Any, Any] = {m.adapter: m for m in model.modules() if adapter_of(m)}
        for layer in self._layers:
            _owner_of(layer.point, optimizer)
        if budget < (least := sum(_cost(layer, self._least(layer)) for layer in self._layers)):
            raise ValueError(f"a budget of {budget} is too small: at rank {min_rank} the factors hold {least} numbers")
        self._steps, self._initial_size = 0, self.size
        # For each layer, the most that a new direction can be worth, going by the last one that it gave up.
        self._ceilings = [1.0] * len(self._layers)

    @property
    def size(self) -> int:
        """How many numbers the factors hold now."""
        return sum(layer.point.numel() for layer in self._layers)

    def step(self) -> bool:
        """Call after each step of the optimizer. Returns whether a rank changed."""
        self._steps += 1
        if self._steps % self.every or self._steps > self.until:
            return False
        excess = max(self._initial_size - self.budget, 0) * max(1 - self._steps / max(self.ramp, 1), 0)
        worths = list(map(self._worths, self._layers, self._ceilings))
        ranks, changed = self._allocate(worths, self.budget + int(excess)), False
        for place, (layer, rank) in enumerate(zip(self._layers, ranks, strict=True)):
            if rank != layer.rank:
                self._ceilings[place], changed = worths[place][rank] if rank < layer.rank else 1.0, True
                set_rank(layer, rank, self.optimizer)
        if self.writer is not None:
            log_spectra(self.model, self.writer, self._steps)
        return changed

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self._steps, "initial_size": self._initial_size, "ceilings": list(self._ceilings)}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if len(state_dict["ceilings"]) != len(self._layers):
            raise ValueError(f"the saved scheduler had {len(state_dict['ceilings'])} layers, not {len(self._layers)}")
        self._steps, self._initial_size = state_dict["steps"], state_dict["initial_size"]
        self._ceilings = list(state_dict["ceilings"])

    def _least(self, layer: LowRankLayer) -> int:
        return min(self.min_rank, *layer._sides)

    def _allocate(self, worths: list[list[float]], budget: int) -> list[int]:
        if any(math.isnan(worth[0]) for worth in worths):
            return [layer.rank for layer in self._layers]
        menus = []
        for layer, own in zip(self._layers, worths, strict=True):
            tails = tails_of(torch.tensor(own, dtype=torch.float64, device="cpu")).tolist()
            menus.append([(_cost(layer, r), tails[r], r) for r in range(self._least(layer), len(tails))])
        return share_budget(menus, budget)

    def _worths(self, layer: LowRankLayer, ceiling: float) -> list[float]:
        """The share of the weight's squared norm in each direction, then guesses for directions to come."""
        energies = to_double(layer.singular_values()).square()
        total = float(energies.sum())
        if (host := self._hosts.get(layer)) is not None:
            energies = energies * layer._scale**2
            total = float(energies.sum()) + float(matrix_of(host).float().norm()) ** 2
        shares = (energies / (total or 1.0)).tolist()
        # A new direction is a guess and must be learned from zero, so it counts for half of what the
        # spectrum's mean decay suggests. A layer at most doubles in a round.
        decay = (shares[-1] / shares[0]) ** (1 / (layer.rank - 1)) if layer.rank > 1 and shares[0] else 0.5
        room = min(max(layer.rank, self.min_rank), min(layer._sides) - layer.rank)
        return shares + [min(shares[-1] * decay**place, ceiling) / 2 for place in range(1, room + 1)]


def _is_trainable(layer: Any) -> bool:
    layer = adapter_of(layer) or layer
    return isinstance(layer, LowRankLayer) and layer.point.requires_grad


def _cost(layer: LowRankLayer, rank: int) -> int:
    return math.prod(layer.geometry.with_rank(rank).shape)
