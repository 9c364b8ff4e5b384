"""The base of all optimizers: state that survives saving, loading and changes of representative."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from .._checks import check_number
from ..linalg import to_double, working_dtype
from ..parameter import is_sharded
from ._point import Point, points_of


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with `function` applied to every tensor in its dicts and lists."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(function, item) for key, item in value.items()}
    if isinstance(value, list):
        return [map_tensors(function, item) for item in value]
    return value


@dataclass(frozen=True)
class Recombination:
    """[G; H] ↦ [G left; H right], for a G of `n` rows: how balancing or a new rank recombines columns."""

    n: int
    left: Tensor
    right: Tensor

    def __call__(self, u: Tensor) -> Tensor:
        return torch.cat([to_double(u[: self.n]) @ self.left, to_double(u[self.n :]) @ self.right]).to(u.dtype)


class RiemannianOptimizer(torch.optim.Optimizer):
    _takes_pairs: ClassVar[bool] = False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if param_group.get("pairs") and not self._takes_pairs:
            raise ValueError(f"{type(self).__name__} cannot move LoRA pairs; use RAdamW or RSGD")
        super().add_param_group(param_group)
        try:
            points_of(self.param_groups[-1])
        except ValueError:
            self.param_groups.pop()
            raise

    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _points(self) -> list[Point]:
        return [point for group in self.param_groups for point in points_of(group)]

    def _read(self, point: Point) -> Tensor:
        """The point, as exactly as this optimizer knows it."""
        return point.read()

    def _write(self, point: Point, x: Tensor) -> None:
        point.write(x)

    def _keeps_own_dtype(self, parameter: Tensor) -> bool:
        """Whether even a plain parameter's state keeps its dtype, as the state of every other point does."""
        return False

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for group, saved in zip(self.param_groups, state_dict["param_groups"], strict=False):
            if group.get("pairs") != saved.get("pairs"):
                raise ValueError("of this optimizer and the saved one, only one was built from lora_groups")
        # The inherited method aliases the saved tensors, and rounds them to the parameter's dtype.
        super().load_state_dict({**state_dict, "state": map_tensors(Tensor.clone, state_dict["state"])})
        keys = [key for group in state_dict["param_groups"] for key in group["params"]]
        curved = {point.key for point in self._points() if not point.is_plain}
        for key, parameter in zip(keys, self._parameters(), strict=True):
            if key in state_dict["state"] and (parameter in curved or self._keeps_own_dtype(parameter)):
                self.state[parameter] = self._restored(parameter, state_dict["state"][key])

    def _restored(self, parameter: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        def restore(tensor: Tensor) -> Tensor:
            dtype = working_dtype(parameter.dtype) if tensor.is_floating_point() else tensor.dtype
            return tensor.to(parameter.device, dtype, copy=True)

        return map_tensors(restore, saved)

    def _change_representative(self, parameter: Tensor, change: Recombination) -> None:
        """Keep the state true when `change` is about to be applied to the two-factor point `parameter`.

        This default suits state made of points and tangent vectors.
        """
        if parameter in self.state:
            self.state[parameter] = map_tensors(change, self.state[parameter])

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        """Keep what stays true of the state at a new rank. Only two-factor points have a `change`.

        This default suits a memory of all parameters together, which no longer fits.
        """
        self.state.clear()


class StochasticOptimizer(RiemannianOptimizer):
    """Moves each point on its own, by the gradient that `backward` left."""

    _takes_pairs = True
    _momentum_key: ClassVar[str]

    def _move(self, points: list[Point], group: dict[str, Any]) -> None:
        raise NotImplementedError

    def _check_numbers(self, settings: dict[str, Any], *names: str) -> None:
        for name in names:
            value = settings[name]
            check_number(name, value.item() if isinstance(value, Tensor) else value)

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        if change is None:
            self.state.get(parameter, {}).pop(self._momentum_key, None)
        else:
            self._change_representative(parameter, change)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        moving = [[point for point in points_of(group) if point.has_gradient] for group in self.param_groups]
        curved = [point for points in moving for point in points if not point.is_plain]
        for point in curved:
            self._check_state(point)
        self._average_unsharded(curved)
        for points, group in zip(moving, self.param_groups, strict=True):
            self._move(points, group)
        return loss

    def _check_state(self, point: Point) -> None:
        momentum = self.state[point.key].get(self._momentum_key)
        if momentum is not None and tuple(momentum.shape) != point.geometry.shape:
            raise ValueError(
                f"the optimizer's state has shape {tuple(momentum.shape)}, which does not fit {point.geometry}: "
                "give set_rank the optimizer, and load a model and its optimizer from the same checkpoint"
            )

    def _average_unsharded(self, points: list[Point]) -> None:
        """FSDP does not average the gradients of what it was told to ignore, so replicas would drift apart."""
        sharded: Any = next(filter(is_sharded, self._parameters()), None)
        if sharded is None:
            return
        for point in points:
            egrad = point.gradient() / sharded.device_mesh.size()
            for group in sharded.device_mesh.get_all_groups():
                torch.distributed.all_reduce(egrad, group=group)
            point.write_gradient(egrad)
