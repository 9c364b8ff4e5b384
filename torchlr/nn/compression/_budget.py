"""Spreading a budget of parameters over layers by their singular values."""

import heapq
import math
from typing import Any

import torch
from torch import nn

from ..._checks import check_integer
from ...linalg import to_double
from .._counterparts import is_packed, is_quantized
from .._hosts import as_dense
from .._spectra import log_spectra
from .._targets import Targets, select
from ..layers import LowRankLayer, hook_of
from ._rank import owner_of, set_rank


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
        named: dict[str, Any] = select(model, targets, self._is_eligible, "trainable low-rank layer or adapter")
        layers = (layer.adapter if hook_of(layer) is not None else layer for layer in named.values())
        self._layers: list[LowRankLayer] = list({layer.point: layer for layer in layers}.values())
        self._hosts: dict[Any, Any] = {m.adapter: m for m in model.modules() if hook_of(m) is not None}
        for layer in self._layers:
            owner_of(layer.point, optimizer)
        if budget < (least := sum(_cost(layer, self._least(layer)) for layer in self._layers)):
            raise ValueError(f"a budget of {budget} is too small: at rank {min_rank} the factors hold {least} numbers")
        self._steps, self._initial_size = 0, self.size
        # For each layer, the most that a new direction can be worth, going by the last one that it gave up.
        self._ceilings = [1.0] * len(self._layers)

    @staticmethod
    def _is_eligible(layer: Any) -> bool:
        layer = layer if hook_of(layer) is None else layer.adapter
        return isinstance(layer, LowRankLayer) and layer.point.requires_grad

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
        return min(self.min_rank, layer.geometry.n, layer.geometry.m)

    def _allocate(self, worths: list[list[float]], budget: int) -> list[int]:
        """Greedily: the next unit of rank goes to the layer where it is worth most for its cost."""
        if any(math.isnan(worth[0]) for worth in worths):
            return [layer.rank for layer in self._layers]
        ranks = [self._least(layer) for layer in self._layers]
        budget -= sum(map(_cost, self._layers, ranks))
        offers: list[tuple[float, int, int, int]] = []

        def offer(place: int) -> None:
            layer, rank = self._layers[place], ranks[place]
            if rank < len(worths[place]):
                price = _cost(layer, rank + 1) - _cost(layer, rank)
                heapq.heappush(offers, (-worths[place][rank] / price, rank, place, price))

        for place in range(len(ranks)):
            offer(place)
        while offers:
            *_, place, price = heapq.heappop(offers)
            if price <= budget:
                budget -= price
                ranks[place] += 1
                offer(place)
        return ranks

    def _worths(self, layer: LowRankLayer, ceiling: float) -> list[float]:
        """The share of the weight's squared norm in each direction, then guesses for directions to come."""
        energies = to_double(layer.singular_values()).square()
        total = float(energies.sum())
        if (host := self._hosts.get(layer)) is not None:
            energies = energies * layer._scale**2
            total = float(energies.sum()) + _squared_norm(host)
        shares = (energies / (total or 1.0)).tolist()
        # A new direction is a guess and must be learned from zero, so it counts for half of what the
        # spectrum's mean decay suggests. A layer at most doubles in a round.
        decay = (shares[-1] / shares[0]) ** (1 / (layer.rank - 1)) if layer.rank > 1 and shares[0] else 0.5
        room = min(layer.rank, min(layer.geometry.n, layer.geometry.m) - layer.rank)
        return shares + [min(shares[-1] * decay**place, ceiling) / 2 for place in range(1, room + 1)]


def _squared_norm(layer: Any) -> float:
    if isinstance(layer, LowRankLayer):
        return float(layer.singular_values().square().sum())
    # A packed weight cannot be read. The identity's outputs are its columns.
    with torch.no_grad(), as_dense(layer):
        if not is_packed(layer):
            return float(layer.weight.dequantize().norm() if is_quantized(layer) else layer.weight.float().norm()) ** 2
        eye = torch.eye(layer.in_features, device=layer.adapter.point.device)
        return float((layer.forward(eye) - layer.forward(0 * eye[:1])).square().sum())


def _cost(layer: LowRankLayer, rank: int) -> int:
    return math.prod(layer.geometry.with_rank(rank).shape)
