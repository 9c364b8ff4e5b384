"""Spreading a budget of parameters over layers by their singular values."""

import math
from typing import Any

import torch
from torch import nn

from ..._checks import check_integer
from ...linalg import to_double
from .._counterparts import matrix_of
from .._spectra import log_spectra
from .._targets import Targets, select
from ..layers import LowRankLayer, hook_of
from ._rank import owner_of, set_rank
from ._truncation import share_budget, tails_of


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
        room = min(max(layer.rank, self.min_rank), min(layer.geometry.n, layer.geometry.m) - layer.rank)
        return shares + [min(shares[-1] * decay**place, ceiling) / 2 for place in range(1, room + 1)]


def _cost(layer: LowRankLayer, rank: int) -> int:
    return math.prod(layer.geometry.with_rank(rank).shape)
