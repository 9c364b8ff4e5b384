"""Stochastic gradient descent with momentum. Bonnabel 2013; Meyer 2011, chapters 4 and 5."""

from typing import Any

from torch import Tensor, nn
from torch.optim.optimizer import ParamsT
from torch.optim.sgd import sgd

from ..geometry import Geometry, TwoFactor, members
from ._moments import carried, stepped
from ._point import Point
from ._rule import Rule
from ._spans import tuned_gradient
from ._stack import State
from ._state import Recombination, map_tensors

# The settings that optimizers saved by 0.1 lack.
_LATER_SETTINGS = {"dampening": 0, "maximize": False, "foreach": None, "differentiable": False, "fused": None}


class RSGD(Rule):
    """Riemannian SGD. On plain parameters it is `torch.optim.SGD`, which `foreach` and `fused` concern.

    On a manifold, `weight_decay` divides the represented matrix by 1 + lr · weight_decay at each step.
    The arguments after `momentum` are in another order than SGD's, so give them by name.
    """

    _momentum_key, _keeps_remainder = "momentum_buffer", False

    def __init__(
        self,
        params: ParamsT | nn.Module,
        lr: float,
        momentum: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
        *,
        dampening: float = 0,
        maximize: bool = False,
        foreach: bool | None = None,
        differentiable: bool = False,
        fused: bool | None = None,
    ) -> None:
        numbers = {"lr": lr, "momentum": momentum, "dampening": dampening, "weight_decay": weight_decay}
        switches = {"nesterov": nesterov, "maximize": maximize, "foreach": foreach, "fused": fused}
        super().__init__(params, {**numbers, **switches, "differentiable": differentiable})

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for settings in (self.defaults, *self.param_groups):
            settings.update({**_LATER_SETTINGS, **settings})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = {**self.defaults, **param_group}
        if settings["nesterov"] not in (False, True, None):
            raise TypeError(f"nesterov must be True or False, got {settings['nesterov']!r}; give dampening by name")
        if settings["nesterov"] and (not settings["momentum"] or settings["dampening"]):
            raise ValueError("nesterov needs a positive momentum, and no dampening")
        super().add_param_group(param_group)

    def update(self, geometry: Geometry, x: Tensor, egrad: Tensor, state: State, group: State) -> tuple[Tensor, State]:
        lr, momentum, decay = group["lr"], group["momentum"], group["weight_decay"]
        if isinstance(space := members(geometry)[0], TwoFactor) and space.metric == "tuned":
            # The same gradient, with care for factors at or near a lower rank: every adapter starts there. One gradient
            # moves a point by lr / (1 − momentum) in all, through the momentum of later steps.
            direction = tuned_gradient(space.n, x, egrad, lr / max(1 - momentum, 0.01), group["dtype"])
        else:
            direction = geometry.gradient(x, egrad)
        if momentum:
            previous, share = state.get("momentum_buffer"), 1 - group["dampening"]
            buffer = direction.clone() if previous is None else previous.mul_(momentum).add_(direction, alpha=share)
            direction = direction.add(buffer, alpha=momentum) if group["nesterov"] else buffer
        y = x.add_(direction, alpha=-lr) if type(space) is TwoFactor else stepped(geometry, x, -lr * direction)
        if decay:
            # Shrinking the matrix, not its factors, is the same for every representative.
            y = geometry.rescale(y, 1 / (1 + lr * decay))
        if momentum:
            moved = geometry.carry(x, y, buffer) if geometry.is_open else carried(geometry, x, y, buffer)
            state["momentum_buffer"] = moved
        return y, state

    def recombine(self, state: State, change: Recombination) -> State:
        return map_tensors(change, state)

    def _leaves_to_torch(self, point: Point, group: State) -> bool:
        return point.is_plain

    def _torch_update(self, xs: list[Tensor], gradients: list[Any], states: list[State], group: State) -> None:
        if group["momentum"] or group["weight_decay"] or group["fused"]:  # Then every row moves.
            gradients = [gradient.to_dense() if gradient.is_sparse else gradient for gradient in gradients]
        buffers = [state.get("momentum_buffer") for state in states]
        names = "lr", "momentum", "dampening", "weight_decay", "nesterov", "maximize", "foreach", "fused"
        sparse = any(gradient.is_sparse for gradient in gradients)
        sgd(xs, gradients, buffers, has_sparse_grad=sparse, **{name: group[name] for name in names})
        if group["momentum"]:
            for state, buffer in zip(states, buffers, strict=True):
                state["momentum_buffer"] = buffer
