"""Muon for low-rank networks: one optimizer, and one rate, for a whole model."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from .._checks import check_number
from ..geometry import Euclidean, Geometry, TwoFactor, members
from ..linalg import normalized, rough_polar
from ._groups import muon_groups
from ._learned_metric import LearnedMetric, initial_metric
from ._moments import adamw_update, adaptive_step, check_betas, saturated, shrinkage
from ._point import Point
from ._rule import Rule
from ._stack import State
from ._state import Recombination

# A dense matrix's step, in the spectral norm, as a share of `lr`.
_DENSE_SHARE = 0.4
# Entries of shorter vectors, and scalars such as a temperature, move no faster than those of this many.
_LEAST_WIDTH = 100


class RMuon(Rule):
    """Muon's step on two-factor points, in a metric learned from the gradients; Muon's own on dense matrices; and
    AdamW's on all else.

    Args:
        params: a model, in which it finds LoRA pairs, the scales of adapters, embeddings and the head. Or parameters or
            groups: then every plain parameter with two axes is a matrix. A group can say otherwise, by `"matrices":
            False` or True, and give the `"scale"` by which the model multiplies its two-factor points.
        lr: how far a step moves each column of a factor of a square layer. In other layers the longer factor moves
            farther, by the root of the ratio of the sides.
        betas: the decay of the momentum, and of the metric and AdamW's second moment.
        weight_decay: each step multiplies a matrix, or a plain parameter, by 1 − its rate · weight_decay.
        eps, fused: as for AdamW, on the parameters that take its step.
    """

    _rank_free = ("step", "mean_square")

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float | Tensor = 0.05,
        betas: tuple[float, float] = (0.9, 0.99),
        eps: float = 1e-8,
        weight_decay: float = 0,
        *,
        maximize: bool = False,
        fused: bool | None = None,
    ) -> None:
        numbers = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay, "scale": 1.0}
        groups = muon_groups(params) if isinstance(params, nn.Module) else params
        super().__init__(groups, {**numbers, "matrices": None, "maximize": maximize, "fused": fused})

    def add_param_group(self, param_group: State) -> None:
        check_betas(param_group.get("betas", self.defaults["betas"]))
        check_number("scale", param_group.get("scale", 1.0), positive=True)
        super().add_param_group(param_group)

    def load_state_dict(self, state_dict: State) -> None:
        if any("matrices" not in group for group in state_dict.get("param_groups", ())):
            raise ValueError("this state was saved by another kind of optimizer than RMuon")
        super().load_state_dict(state_dict)

    def initial_state(self, geometry: Geometry, x: Tensor) -> State:
        metric = initial_metric(x) if isinstance(members(geometry)[0], TwoFactor) else {}
        return {"momentum": torch.zeros_like(x), **metric}

    def update(self, geometry: Geometry, x: Tensor, egrad: Tensor, state: State, group: State) -> tuple[Tensor, State]:
        space, lr, (decay, slow_decay) = members(geometry)[0], group["lr"], map(float, group["betas"])
        if not isinstance(space, TwoFactor | Euclidean):
            return adaptive_step(geometry, x, saturated(egrad), state, _for_adamw(group, max(space.shape))), state
        # Only directions count, so every gradient gets the same say, and no single one can take the momentum over.
        egrad = normalized(egrad.flatten(2))
        ahead = egrad.lerp(state["momentum"].lerp_(egrad.view_as(x), 1 - decay).flatten(2), decay)
        if isinstance(space, Euclidean):
            # As torch's Muon does. Products in bfloat16 are many times faster on a GPU, and slower on most CPUs.
            direction = rough_polar(ahead.bfloat16() if x.is_cuda and x.dtype == torch.float32 else ahead)
            lr *= _DENSE_SHARE
            length = lr * math.sqrt(ahead.shape[1] / min(ahead.shape[1:]))
            return x.mul_(shrinkage({**group, "lr": lr})).sub_(direction.reshape(x.shape), alpha=length), state
        direction = LearnedMetric(space.n, state).direction(x, egrad, ahead, slow_decay)
        if group["scale"] != 1:  # The step is that of the factors (scale · G, H), so that the scale changes nothing.
            direction[:, : space.n].div_(group["scale"])
        if group["weight_decay"]:
            x.mul_(math.sqrt(shrinkage(group)))
        return x.sub_(direction, alpha=lr / math.sqrt(min(space.n, space.m))), state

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


def _for_adamw(group: State, width: int) -> State:
    """Settings under which a vector of `width` entries moves by about `lr`: AdamW moves each by half its rate or so."""
    return {**group, "lr": group["lr"] * (2 / math.sqrt(max(width, _LEAST_WIDTH))), "amsgrad": False, "foreach": None}
