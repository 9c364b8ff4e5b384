"""AdamW for any mix of manifold and plain parameters."""

from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.adamw import adamw
from torch.optim.optimizer import ParamsT

from .._checks import check_number
from ..geometry import TwoFactor
from ._balance import balancer
from ._moments import adaptive_step, spreading_nan
from ._point import Point
from ._stack import Stack, State
from ._state import Recombination
from ._stochastic import StochasticOptimizer
from ._two_factor_moments import recombine_moments, two_factor_step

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
        self._check_switches(settings, "capturable", "differentiable")
        super().add_param_group(param_group)

    def _check_state(self, point: Point) -> None:
        super()._check_state(point)
        if not point.is_plain and "exp_avg" in self.state[point.key]:
            raise ValueError(f"the state of a point of {point.geometry} was saved by AdamW; RAdamW cannot use it")

    def _change_representative(self, parameter: Tensor, change: Recombination) -> None:
        state = self.state.get(parameter, {})
        if "bases" in state:
            recombine_moments(state, change)

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        self.state.get(parameter, {}).pop("remainder", None)
        super()._change_rank(parameter, change)

    def _move_plain(self, xs: list[Tensor], gradients: list[Tensor], states: list[State], group: State) -> None:
        names = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")[: 3 if group["amsgrad"] else 2]
        for x, state in zip(xs, states, strict=True):
            if not state:
                state["step"] = torch.zeros((), dtype=torch.float32, device=x.device if group["fused"] else "cpu")
                state.update({name: torch.zeros_like(x) for name in names})

        def every(name: str) -> list[Tensor]:
            return [state[name] for state in states]

        adamw(
            xs,
            [gradient if gradient.layout == torch.strided else gradient.to_dense() for gradient in gradients],
            every("exp_avg"),
            every("exp_avg_sq"),
            every("max_exp_avg_sq") if group["amsgrad"] else [],
            every("step"),
            has_complex=any(x.is_complex() for x in xs),
            beta1=group["betas"][0],
            beta2=group["betas"][1],
            **{name: group[name] for name in ("lr", "eps", "weight_decay", "amsgrad", "maximize", "foreach", "fused")},
        )

    def _move(self, stack: Stack, egrad: Tensor, group: State) -> None:
        state, space = stack.state, stack.space
        state["step"] = state.get("step", 0) + 1
        x = stack.read() + state["remainder"] if "remainder" in state else stack.read()
        if isinstance(space, TwoFactor):
            two_factor_step(space.n, x, egrad, state, group, stack.stored)
            if state["step"] % _BALANCE_EVERY == 0 and group["lr"]:
                recombine_moments(state, change := balancer(space.n, x))
                stack.write_gradient(change.dual(stack.gradient()))
                x = change(x)
        else:
            x = spreading_nan(partial(adaptive_step, stack.geometry, state, group), x, egrad)
        stack.write(x)
        _keep_remainder(state, x, stack.stored)

    def _read(self, point: Point) -> Tensor:
        remainder = self.state.get(point.key, {}).get("remainder")
        return point.read() if remainder is None else point.read() + remainder

    def _write(self, point: Point, x: Tensor) -> None:
        point.write(x)
        _keep_remainder(self.state[point.key], x, point.key.dtype)


def _keep_remainder(state: State, x: Tensor, stored: torch.dtype) -> None:
    """Most steps are smaller than the spacing of half-precision numbers: let them add up."""
    if x.dtype != stored:
        state["remainder"] = x - x.to(stored)
