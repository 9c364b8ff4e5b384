"""Muon for low-rank networks: one optimizer, and one rate, for a whole model."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._checks import check_integer, check_number
from ..geometry import Euclidean, Geometry, TwoFactor, members
from ..linalg import normalized, norms, rough_polar
from ._groups import muon_groups
from ._learned_metric import DiagonalMetric, SketchedMetric, initial_metric
from ._moments import Rates, adamw_update, adaptive_step, add_multiple, check_betas, saturated
from ._point import Point
from ._rule import Rule
from ._stack import State
from ._state import Recombination

# Entries of shorter vectors, and scalars such as a temperature, move no faster than those of this many.
_LEAST_WIDTH = 100


class RMuon(Rule):
    """Muon's step on two-factor points, in a metric learned from the gradients; Muon's own on dense matrices; and
    AdamW's on all else.

    Args:
        params: a model, in which it finds LoRA pairs, the scales of adapters, embeddings and the head. Or parameters
            or groups, in which every plain parameter with two axes counts as a matrix.
        lr: how far a step moves each column of a factor, and a dense matrix in the spectral norm. For n > m rows
            it is √(n / m) times as far. AdamW's rate is 2 lr / √d, for vectors or rows of d ≥ 100 entries.
        betas: the decay of the momentum, and of the metric and AdamW's second moment.
        weight_decay: each step multiplies a matrix, or a plain parameter, by 1 − its rate · weight_decay.
        eps, fused: as for AdamW, on the parameters that take its step.

    A group may also set:
        matrices: whether its plain parameters take Muon's step, with any axes after the first joined.
        scale: what the model multiplies the matrices of its two-factor points by.
        eigenvectors: how many the metric has beside its diagonal. It is 16, but 0 for adapters.
    """

    _rank_free = ("step", "mean_square")

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float | Tensor = 0.05,
        betas: tuple[float, float] = (0.8, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        maximize: bool = False,
        fused: bool | None = None,
    ) -> None:
        numbers = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        by_group = {"matrices": None, "scale": 1.0, "eigenvectors": 16}
        groups = muon_groups(params) if isinstance(params, nn.Module) else params
        super().__init__(groups, {**numbers, **by_group, "maximize": maximize, "fused": fused})

    def add_param_group(self, param_group: State) -> None:
        if param_group.get("pairs"):
            param_group.setdefault("eigenvectors", 0)
        settings = {**self.defaults, **param_group}
        check_betas(settings["betas"])
        check_number("scale", settings["scale"], positive=True)
        check_integer("eigenvectors", settings["eigenvectors"], 0)
        super().add_param_group(param_group)

    def load_state_dict(self, state_dict: State) -> None:
        if any("matrices" not in group for group in state_dict.get("param_groups", ())):
            raise ValueError("this state was saved by another kind of optimizer than RMuon")
        super().load_state_dict(state_dict)

    def initial_state(self, geometry: Geometry, x: Tensor, group: State) -> State:
        metric = initial_metric(x, group["eigenvectors"]) if isinstance(members(geometry)[0], TwoFactor) else {}
        return {"momentum": torch.zeros_like(x), **metric}

    def update(self, geometry: Geometry, x: Tensor, egrad: Tensor, state: State, group: State) -> tuple[Tensor, State]:
        if isinstance(space := members(geometry)[0], TwoFactor | Euclidean):
            step = _two_factor_step if isinstance(space, TwoFactor) else _dense_step
            self._replayed(step, space, x, egrad, state, group)
            return x, state
        return adaptive_step(geometry, x, saturated(egrad), state, _for_adamw(group, max(space.shape))), state

    def recombine(self, state: State, change: Recombination) -> State:
        return {**state, "momentum": change.dual(state["momentum"])}

    def _leaves_to_torch(self, point: Point, group: State) -> bool:
        if not point.is_plain:
            return False
        axes = len(members(point.geometry)[0].shape)
        is_matrix = axes == 2 if group["matrices"] is None else group["matrices"] and axes >= 2
        return not is_matrix or point.key.is_complex() or not point.key.numel()

    def _torch_update(self, xs: list[Tensor], gradients: list[Any], states: list[State], group: State) -> None:
        by_width = defaultdict(list)
        for x, gradient, state in zip(xs, gradients, states, strict=True):
            by_width[max(math.prod(x.shape[x.ndim > 1 :]), _LEAST_WIDTH)].append((x, gradient, state))
        for width, alike in by_width.items():
            xs, gradients, states = map(list, zip(*alike, strict=True))
            adamw_update(xs, gradients, states, _for_adamw(group, width))


def _dense_step(space: Geometry, x: Tensor, egrad: Tensor, state: State, rates: Rates, group: State) -> None:
    ahead = _with_momentum(egrad.flatten(2), state["momentum"], float(group["betas"][0]))[1]
    # As torch's Muon does. Products in bfloat16 are many times faster on a GPU, and slower on most CPUs.
    direction = rough_polar(ahead.bfloat16() if x.is_cuda and x.dtype == torch.float32 else ahead)
    if group["weight_decay"]:
        x.mul_(rates.shrinkage)
    add_multiple(x, direction.reshape(x.shape), rates.lr * -_widening(*ahead.shape[1:]))


def _two_factor_step(space: TwoFactor, x: Tensor, egrad: Tensor, state: State, rates: Rates, group: State) -> None:
    # The step is that of the factors (scale · G, H), so that the scale changes nothing.
    if (scale := group["scale"]) != 1:
        egrad = torch.cat([egrad[:, : space.n] / scale, egrad[:, space.n :]], 1)
    metric = (SketchedMetric if "sketch" in state else DiagonalMetric)(space.n, state, rates.step)
    D = metric.directions(x, *_with_momentum(egrad, state["momentum"], float(group["betas"][0])), rates.newest)
    if group["weight_decay"]:
        x.mul_(rates.shrinkage**0.5)
    length = rates.lr * (_widening(space.n, space.m) * math.sqrt(space.rank))
    for X, D_X, own_scale in zip(space.factors(x), space.factors(D), (scale, 1), strict=True):
        X.addcmul_(D_X, length / norms(D_X), value=-1 / own_scale)


def _with_momentum(egrad: Tensor, momentum: Tensor, decay: float) -> tuple[Tensor, Tensor]:
    """Add a gradient to `momentum`. Returns how the two differed, and Nesterov's look-ahead.

    Only directions count, so every gradient gets the same say, and no single one can take the momentum over.
    """
    egrad = normalized(egrad)
    surprise = egrad - momentum.reshape(egrad.shape)
    momentum.add_(surprise.reshape(momentum.shape), alpha=1 - decay)
    return surprise, egrad.sub_(surprise, alpha=decay**2)


def _widening(n: int, m: int) -> float:
    return math.sqrt(max(n / m, 1))


def _for_adamw(group: State, width: int) -> State:
    """Settings under which a vector of `width` entries moves by about `lr`: AdamW moves each by half its rate or so."""
    return {**group, "lr": group["lr"] * (2 / math.sqrt(max(width, _LEAST_WIDTH))), "amsgrad": False, "foreach": None}
