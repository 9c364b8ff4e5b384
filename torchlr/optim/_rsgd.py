"""Stochastic gradient descent with momentum. Bonnabel 2013; Meyer 2011, chapters 4 and 5."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..geometry import Euclidean, Geometry, TwoFactor
from ..linalg import full_precision
from ._moments import mean_squares, no_longer_than
from ._point import Point
from ._spans import tuned_gradient
from ._state import StochasticOptimizer


def _step(geometry: Geometry, x: Tensor, egrad: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    """The point after one step with the settings in `group`; the momentum in `state` moves there too."""
    if isinstance(geometry, Euclidean) and group["weight_decay"]:
        egrad = egrad.add(x, alpha=group["weight_decay"])
    return _follow(geometry, x, geometry.gradient(x, egrad), state, group)


def _follow(geometry: Geometry, x: Tensor, direction: Tensor, state: dict[str, Any], group: dict[str, Any]) -> Tensor:
    lr, momentum, decay = float(group["lr"]), group["momentum"], group["weight_decay"]
    plain = isinstance(geometry, Euclidean)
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
        if not geometry.is_open:
            limits = mean_squares(geometry, x, buffer)
            state["momentum_buffer"] = no_longer_than(geometry, y, state["momentum_buffer"], limits)
    return y


class RSGD(StochasticOptimizer):
    """Riemannian SGD. On plain parameters it is `torch.optim.SGD`.

    On a manifold, `weight_decay` divides the represented matrix by 1 + lr · weight_decay at each step.
    """

    _momentum_key = "momentum_buffer"

    def __init__(
        self, params: ParamsT, lr: float, momentum: float = 0, nesterov: bool = False, weight_decay: float = 0
    ) -> None:
        super().__init__(params, {"lr": lr, "momentum": momentum, "nesterov": nesterov, "weight_decay": weight_decay})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        settings = {**self.defaults, **param_group}
        self._check_numbers(settings, "lr", "momentum", "weight_decay")
        if settings["nesterov"] and not settings["momentum"]:
            raise ValueError("nesterov needs a positive momentum")
        super().add_param_group(param_group)

    def _move(self, points: list[Point], group: dict[str, Any]) -> None:
        # How far one gradient moves a point in all, through the momentum of later steps.
        reach = float(group["lr"]) / max(1 - group["momentum"], 0.01)
        for point in points:
            geometry, x, state = point.geometry, point.read(), self.state[point.key]
            if isinstance(geometry, TwoFactor) and geometry.metric == "tuned":
                # The same step, with care for factors at or near a lower rank: every adapter starts there.
                with full_precision(x.device):
                    gradient = tuned_gradient(geometry, x, point.gradient(), reach, point.key.dtype)
                point.write(_follow(geometry, x, gradient, state, group))
            else:
                point.write(_step(geometry, x, point.gradient(), state, group))
