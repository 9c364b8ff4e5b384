"""The base of all optimizers: state that survives saving, loading and changes of representative."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..geometry import Euclidean
from ..linalg import working_dtype
from ..parameter import geometry_of


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    """`value` with `function` applied to every tensor in its dicts and lists."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, dict):
        return {key: map_tensors(function, item) for key, item in value.items()}
    if isinstance(value, list):
        return [map_tensors(function, item) for item in value]
    return value


class RiemannianOptimizer(torch.optim.Optimizer):
    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    def _keeps_own_dtype(self, parameter: Tensor) -> bool:
        """Whether this parameter's state is in float32 or better, whatever the parameter's dtype."""
        return not isinstance(geometry_of(parameter), Euclidean)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        # The inherited method aliases the saved tensors, and rounds them to the parameter's dtype.
        super().load_state_dict({**state_dict, "state": map_tensors(Tensor.clone, state_dict["state"])})
        keys = [key for group in state_dict["param_groups"] for key in group["params"]]
        for key, parameter in zip(keys, self._parameters(), strict=True):
            if key in state_dict["state"] and self._keeps_own_dtype(parameter):
                self.state[parameter] = self._restored(parameter, state_dict["state"][key])

    def _restored(self, parameter: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        def restore(tensor: Tensor) -> Tensor:
            dtype = working_dtype(parameter.dtype) if tensor.is_floating_point() else tensor.dtype
            return tensor.to(parameter.device, dtype, copy=True)

        return map_tensors(restore, saved)

    def _change_representative(self, parameter: Tensor, change: Callable[[Tensor], Tensor]) -> None:
        """Keep the state true when the linear map `change` is about to be applied to `parameter`.

        This default suits state made of points and tangent vectors.
        """
        if parameter in self.state:
            self.state[parameter] = map_tensors(change, self.state[parameter])
