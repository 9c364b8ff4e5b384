"""AdamW for any mix of manifold and plain parameters."""

from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from ..geometry import Geometry, TwoFactor, members
from ..linalg import real_product
from ._balance import without_drift
from ._moments import adamw_update, adaptive_step, check_betas, saturated
from ._point import Point
from ._rule import Rule
from ._stack import State
from ._state import Recombination
from ._two_factor_moments import (
    RENEW_EVERY,
    initial_moments,
    is_renewal,
    recombine_moments,
    renewing_step,
    shortened_step,
)


class RAdamW(Rule):
    """Riemannian AdamW. On plain parameters it is `torch.optim.AdamW`, which `foreach` and `fused` concern.

    On `TwoFactor` points, whatever their metric, the course of the matrix G Hᵀ does not depend on the choice
    of G and H. `weight_decay` multiplies the represented matrix by 1 − lr · weight_decay at each step.
    Half-precision points have float32 state, which includes what rounding takes from them.
    """

    _rank_free = ("step", "mean_square", "max_mean_square")

    def __init__(
        self,
        params: ParamsT | nn.Module,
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

    def add_param_group(self, param_group: State) -> None:
        check_betas(param_group.get("betas", self.defaults["betas"]))
        super().add_param_group(param_group)

    def initial_state(self, geometry: Geometry, x: Tensor, group: State) -> State:
        return initial_moments(x) if isinstance(members(geometry)[0], TwoFactor) else {}

    def update(self, geometry: Geometry, x: Tensor, egrad: Tensor, state: State, group: State) -> tuple[Tensor, State]:
        if not isinstance(space := members(geometry)[0], TwoFactor):
            return adaptive_step(geometry, x, saturated(egrad), state, group), state
        if "first_size" not in state:
            state["first_size"] = real_product(x).sum((1, 2))
        if not state["momentum"].mT.is_contiguous():
            state["momentum"] = state["momentum"].mT.contiguous().mT
        if x.is_cpu or is_renewal(state["step"]):
            renewing_step(space.n, x, egrad, state, group)
        else:
            self._replayed(shortened_step, space.n, x, egrad, state, group)
        # Steps that ignore the choice of factors do nothing to keep it well conditioned, and noise makes it drift.
        if state["step"] % RENEW_EVERY == 0 and (change := without_drift(space.n, x, state["first_size"])):
            return change(x), recombine_moments(state, change)
        return x, state

    def recombine(self, state: State, change: Recombination) -> State:
        return recombine_moments(state, change) if "bases" in state else state

    def _leaves_to_torch(self, point: Point, group: State) -> bool:
        return point.is_plain

    def _torch_update(self, xs: list[Tensor], gradients: list[Any], states: list[State], group: State) -> None:
        adamw_update(xs, gradients, states, group)
