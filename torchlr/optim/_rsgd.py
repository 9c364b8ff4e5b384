"""Stochastic gradient descent with momentum. Bonnabel 2013; Meyer 2011, chapters 4 and 5."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._checks import check_number
from ..geometry import Euclidean, Geometry
from ..linalg import working_dtype
from ..parameter import geometry_of
from ._state import RiemannianOptimizer


def descend(
    geometry: Geometry, x: Tensor, egrad: Tensor, state: dict[str, Any], group: dict[str, Any]
) -> Tensor:
    """The point after one step with the settings in `group`; the momentum in `state` moves there too."""
    lr, momentum, decay = float(group["lr"]), group["momentum"], group["weight_decay"]
    plain = isinstance(geometry, Euclidean)
    direction = geometry.gradient(x, egrad.add(x, alpha=decay) if plain and decay else egrad)
    if momentum:
        previous = state.get("momentum_buffer")
        buffer = direction.clone() if previous is None else previous * momentum + direction
        direction = direction.add(buffer, alpha=momentum) if group["nesterov"] else buffer
    y = x.add(direction, alpha=-lr) if plain else geometry.retract(x, -lr * direction)
    if decay and not plain:
        # Shrinking the matrix, not its factors, is the same for every representative.
        y = geometry.rescale(y, 1 / (1 + lr * decay))
    if momentum:
        state["momentum_buffer"] = geometry.carry(x, y, buffer)
    return y


class RSGD(RiemannianOptimizer):
    """Riemannian SGD. On plain parameters it is `torch.optim.SGD`.

    On a manifold, `weight_decay` divides the represented matrix by 1 + lr · weight_decay at each step.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float,
        momentum: float = 0,
        nesterov: bool = False,
        weight_decay: float = 0,
    ) -> None:
        super().__init__(
            params, {"lr": lr, "momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay}
        )

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = {**self.defaults, **param_group}
        for name in ("lr", "momentum", "weight_decay"):
            value = settings[name]
            check_number(name, value.item() if isinstance(value, Tensor) else value)
        if settings["nesterov"] and not settings["momentum"]:
            raise ValueError("nesterov needs a positive momentum")
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                dtype = (
                    working_dtype(parameter.dtype) if self._keeps_own_dtype(parameter) else parameter.dtype
                )
                x, egrad = parameter.detach().to(dtype), parameter.grad.to_dense().to(dtype)
                parameter.copy_(descend(geometry_of(parameter), x, egrad, self.state[parameter], group))
        return loss
