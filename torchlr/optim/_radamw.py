"""AdamW for any mix of manifold and plain parameters."""

from collections import defaultdict
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from .._checks import check_number
from ..geometry import TwoFactor
from ..linalg import full_precision
from ._balance import balance_point
from ._moments import adaptive_step
from ._point import Point
from ._state import Recombination, StochasticOptimizer
from ._two_factor_moments import recombine_moments, two_factor_steps

# Steps that ignore the choice of factors do nothing to keep it well conditioned, and noise makes it drift.
_BALANCE_EVERY = 64


class RAdamW(StochasticOptimizer):
    """Riemannian AdamW. On plain parameters it is `torch.optim.AdamW`, which `foreach` and `fused` concern.

    On `TwoFactor` points, whatever their metric, the course of the matrix G Hᵀ does not depend on the choice
    of G and H. `weight_decay` multiplies the represented matrix by 1 − lr · weight_decay at each step.
    Half-precision points have float32 state, which includes what rounding takes from them.
    """

    _momentum_key = "momentum"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        numbers = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        switches = {"amsgrad": amsgrad, "maximize": maximize, "foreach": foreach, "fused": fused}
        super().__init__(params, {**numbers, **switches, "capturable": capturable, "differentiable": differentiable})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = {**self.defaults, **param_group}
        self._check_numbers(settings, "lr", "eps", "weight_decay")
        betas = settings["betas"]
        if not hasattr(betas, "__len__") or len(betas) != 2:
            raise TypeError(f"betas must be two numbers, got {betas!r}")
        if any(check_number("betas", float(beta)) >= 1 for beta in betas):
            raise ValueError(f"betas must be below 1, got {betas}")
        for name in ("capturable", "differentiable"):
            if settings[name]:
                raise ValueError(f"RAdamW does not support {name}=True")
        if settings["fused"] and settings["foreach"]:
            raise ValueError("fused and foreach cannot both be True")
        super().add_param_group(param_group)

    def _check_state(self, point: Point) -> None:
        super()._check_state(point)
        if "exp_avg" in self.state[point.key]:
            raise ValueError(f"the state of a point of {point.geometry} was saved by AdamW; RAdamW cannot use it")

    def _change_representative(self, parameter: Tensor, change: Recombination) -> None:
        state = self.state.get(parameter, {})
        if "bases" in state:
            recombine_moments(state, change)

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        self.state.get(parameter, {}).pop("remainder", None)
        super()._change_rank(parameter, change)

    def _move(self, points: list[Point], group: dict[str, Any]) -> None:
        self._move_plain([point for point in points if point.is_plain], group)
        batches = defaultdict(list)
        for point in points:
            if point.is_plain:
                continue
            state = self.state[point.key]
            state["step"] = state.get("step", 0) + 1
            if isinstance(point.geometry, TwoFactor):
                batches[point.geometry.rank, point.key.dtype, point.key.device, state["step"]].append(point)
            else:
                x = adaptive_step(point.geometry, self._read(point), _downhill(point, group), state, group)
                self._write(point, x)
        for batch in batches.values():
            self._move_two_factor(batch, group)

    def _move_plain(self, points: list[Point], group: dict[str, Any]) -> None:
        if not points:
            return
        names = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group["amsgrad"] else 2]
        parameters = [point.key for point in points]
        for parameter in parameters:
            if not (state := self.state[parameter]):
                device = parameter.device if group["fused"] else "cpu"
                state["step"] = torch.zeros((), dtype=torch.float32, device=device)
                state.update({name: torch.zeros_like(parameter) for name in names})

        def every(name: str) -> list[Tensor]:
            return [self.state[parameter][name] for parameter in parameters]

        adamw(
            parameters,
            [point.gradient() for point in points],
            every("exp_avg"),
            every("exp_avg_sq"),
            every("max_exp_avg_sq") if group["amsgrad"] else [],
            every("step"),
            has_complex=any(parameter.is_complex() for parameter in parameters),
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            **{name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize", "foreach", "fused")},
        )

    def _move_two_factor(self, points: list[Point], group: dict[str, Any]) -> None:
        xs, states = [self._read(point) for point in points], [self.state[point.key] for point in points]
        heights = [cast(TwoFactor, point.geometry).n for point in points]
        egrads = (_downhill(point, group) for point in points)
        with full_precision(xs[0].device):
            two_factor_steps(heights, xs, egrads, states, group, points[0].key.dtype)
        for point, x, state in zip(points, xs, states, strict=True):
            self._write(point, x)
            if state["step"] % _BALANCE_EVERY == 0 and group["lr"]:
                balance_point(self, point)

    def _read(self, point: Point) -> Tensor:
        remainder = self.state.get(point.key, {}).get("remainder")
        return point.read() if remainder is None else point.read() + remainder

    def _write(self, point: Point, x: Tensor) -> None:
        point.write(x)
        if x.dtype != point.key.dtype:
            # Most steps are smaller than the spacing of half-precision numbers: let them add up.
            self.state[point.key]["remainder"] = x - point.read()


def _downhill(point: Point, group: dict[str, Any]) -> Tensor:
    return -point.gradient() if group["maximize"] else point.gradient()
