"""The base of all optimizers: state that survives saving, loading and changes of representative."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import torch
from torch import Tensor

from ..linalg import to_double, working_dtype
from ..parameter import warn_if_off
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
        G, H = to_double(u).tensor_split([self.n], -2)
        return torch.cat([G @ self.left, H @ self.right], -2).to(u.dtype)

    @property
    def dual(self) -> "Recombination":
        """What the change does to autograd's gradients, which are ∇W H and ∇Wᵀ G."""
        return Recombination(self.n, self.right, self.left)


class RiemannianOptimizer(torch.optim.Optimizer):
    _takes_pairs: ClassVar[bool] = False

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if param_group.get("pairs") and not self._takes_pairs:
            raise ValueError(f"{type(self).__name__} cannot move LoRA pairs; use RAdamW or RSGD, or another Rule")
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

    @cached_property
    def _started(self) -> set[Tensor]:
        return set()

    def _check_start(self, point: Point) -> None:
        """Warn once of a start that `nn.init`, or a checkpoint of dense weights, has taken off its manifold."""
        if point.key not in self._started:
            self._started.add(point.key)
            warn_if_off(point.geometry, point.key, "a parameter", stacklevel=2)

    def _read(self, point: Point) -> Tensor:
        """The point, as exactly as this optimizer knows it."""
        return point.read()

    def _write(self, point: Point, x: Tensor) -> None:
        point.write(x)

    def _exact_state(self) -> set[Tensor]:
        """The parameters whose state must not be rounded to their own dtype."""
        return set(self._parameters())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The inherited method aliases the saved tensors, and rounds them to the parameter's dtype. Two hooks mend
        # that: one after all of the user's that come before loading, and one before all that come after.
        saved: dict[str, Any] = {}

        def before(_: Any, final: dict[str, Any]) -> dict[str, Any]:
            for group, other in zip(self.param_groups, final["param_groups"], strict=False):
                if group.get("pairs") != other.get("pairs"):
                    raise ValueError("of this optimizer and the saved one, only one moves LoRA factors in pairs")
            saved.update(final)
            return {**final, "state": map_tensors(Tensor.clone, final["state"])}

        def after(_: Any) -> None:
            keys = [key for group in saved["param_groups"] for key in group["params"]]
            exact = self._exact_state()
            for key, parameter in zip(keys, self._parameters(), strict=True):
                if key in saved["state"] and parameter in exact:
                    self.state[parameter] = self._restored(parameter, saved["state"][key])

        with self.register_load_state_dict_pre_hook(before), self.register_load_state_dict_post_hook(after, True):
            super().load_state_dict(state_dict)

    def _restored(self, parameter: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        def restore(tensor: Tensor) -> Tensor:
            dtype = working_dtype(parameter.dtype)
            dtype = dtype if tensor.is_complex() else dtype.to_real() if tensor.is_floating_point() else tensor.dtype
            return tensor.to(parameter.device, dtype, copy=True)

        return map_tensors(restore, saved)

    def _change_representative(self, parameter: Tensor, change: Recombination) -> None:
        """Keep the state true when `change` is about to be applied to the two-factor point `parameter`."""
        raise NotImplementedError

    def _change_rank(self, parameter: Tensor, change: Recombination | None) -> None:
        """Keep what stays true of the state at a new rank. Only two-factor points have a `change`.

        This default suits a memory of all parameters together, which no longer fits.
        """
        self.state.update({held: {} for held in self.state})
