"""A `Method` as a `torch.optim` optimizer whose `step` takes a closure."""

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ._distributed import all_processes, is_distributed, sharing_groups
from ._method import Memory, Method
from ._objective import Iterate
from ._parameters import ParameterObjective, Preconditioner
from ._point import Point
from ._state import RiemannianOptimizer, map_tensors


class ClosureOptimizer(RiemannianOptimizer):
    """All parameters move together, so the method's memory is kept as the state of the first one."""

    _method: ClassVar[Callable[..., Method]]
    _groups: list[Any] | None = None  # Found at the first step that sees a process group.

    def __init__(
        self, params: ParamsT, settings: dict[str, Any], preconditioner: Preconditioner | None, distributed: bool | None
    ) -> None:
        type(self)._method(**settings)
        self._setting_names = tuple(settings)
        self._preconditioner, self._distributed = preconditioner, distributed
        super().__init__(params, settings)

    def __getstate__(self) -> dict[str, Any]:
        own = ("_setting_names", "_preconditioner", "_distributed")
        return {**super().__getstate__(), **{name: getattr(self, name) for name in own}}

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if "lr" in param_group or "weight_decay" in param_group:
            raise ValueError(f"{type(self).__name__} finds its own steps on the loss: it has no lr or weight_decay")
        shared = self.param_groups[0] if self.param_groups else {**self.defaults, **param_group}
        for name in self._setting_names:
            if param_group.setdefault(name, shared[name]) != shared[name]:
                raise ValueError(f"{type(self).__name__} moves all parameters together; {name} cannot vary by group")
        super().add_param_group(param_group)
        # torch.distributed.checkpoint wants an entry for each parameter, or else it steps without a closure.
        self.state.update({parameter: {} for parameter in param_group["params"]})

    def _restored(self, parameter: Tensor, saved: dict[str, Any]) -> dict[str, Any]:
        return map_tensors(lambda tensor: tensor.to(parameter.device, copy=True), saved)

    def _layout(self) -> list[int]:
        """How many entries of the memory's vectors belong to each parameter."""
        return [parameter.numel() * parameter.requires_grad for parameter in self._parameters()]

    def _memory(self) -> Memory:
        """The saved memory, unless parameters were since frozen, added or resized."""
        state = self.state.get(self._parameters()[0], {})
        return state["memory"] if state.get("layout") == self._layout() else {}

    def _remember(self, memory: Memory) -> None:
        self.state[self._parameters()[0]] = {"layout": self._layout(), "memory": memory}

    def _change_representative(self, parameter: Tensor, change: Callable[[Tensor], Tensor]) -> None:
        own = torch.resolve_conj if parameter.is_complex() else torch.real  # Beside complex ones, it is stored as one.

        def change_piece(vector: Tensor) -> Tensor:
            pieces = zip(vector.split_with_sizes(self._layout()), self._parameters(), strict=True)
            return torch.cat([change(own(u).view_as(p)).flatten() if p is parameter else u for u, p in pieces])

        self._remember(map_tensors(change_piece, self._memory()))

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Make one iteration and return the loss before it. If no step helps, nothing moves."""
        if closure is None:
            raise TypeError(f"{type(self).__name__}.step needs a closure that computes the loss and its gradients")
        settings = {**self.defaults, **self.param_groups[0]}
        method = type(self)._method(**{name: settings[name] for name in self._setting_names})
        if self._distributed is None and self._groups is None and is_distributed():
            self._groups = sharing_groups(closure, [p for p in self._parameters() if p.requires_grad])
        groups = self._groups or all_processes(bool(self._distributed))
        objective = ParameterObjective(closure, self._parameters(), "closure", self._preconditioner, groups)
        for parameter in objective.parameters:
            if parameter not in self._started:
                self._check_start(Point(parameter))
        x = objective.read()
        memory = map_tensors(lambda tensor: tensor.to(x).view_as(x), self._memory())
        try:
            current = Iterate(objective, x).checked()
            loss = objective.last_loss
            x = (method.step(current, memory) or current).x
        finally:
            objective.write(x)
        self._remember(map_tensors(Tensor.flatten, memory))
        return loss
