"""Several processes: which parameters they share, and stepping under FSDP2, which must leave points whole."""

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..parameter import is_sharded
from ._point import Point
from ._stack import Stack, State


def is_distributed() -> bool:
    return torch.distributed.is_available() and torch.distributed.is_initialized()


def all_processes(distributed: bool) -> list[Any]:
    """The process groups for a `distributed` that the user has given. None is torch's name for the default one."""
    if distributed and not is_distributed():
        raise ValueError("distributed=True needs torch.distributed.init_process_group to have been called")
    return [None] if distributed else []


def sharing_groups(closure: Callable[[], Any], parameters: Sequence[Tensor]) -> list[Any]:
    """The process groups of the DDP or FSDP model, if any, through which one call of `closure` reaches the parameters.

    Asking the other processes would hang wherever this one optimizes alone.
    """
    kinds = nn.parallel.DistributedDataParallel, getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    called: dict[nn.Module, None] = {}
    hook = nn.modules.module.register_module_forward_pre_hook(lambda module, _: called.setdefault(module))
    with hook, torch.enable_grad():
        closure()
    # The outermost model counts. Its shards are in place again, now that the backward pass has run.
    models = {module: _groups_of(module) for module in reversed(called) if isinstance(module, kinds)}
    groups = {parameter: own for module, own in models.items() for parameter in module.parameters()}
    if len(found := {groups.get(parameter, ()) for parameter in parameters}) > 1:
        raise ValueError(
            "only some of the parameters belong to a model that the processes share: give the others an optimizer of "
            "their own, or say distributed=True if every process holds the same values of them"
        )
    return [group for own in found for group in own]


def _groups_of(model: nn.Module) -> tuple[Any, ...]:
    """FSDP's are those of its mesh, which may hold only some of the processes."""
    shard: Any = next(filter(is_sharded, model.parameters()), None)
    if shard is None or hasattr(model, "process_group"):
        return (getattr(model, "process_group", None),)
    return tuple(shard.device_mesh.get_all_groups())


class Shards(Stack):
    """One sharded parameter, gathered for a step. State of its shape stays sharded between steps."""

    def __init__(self, point: Point, state: State) -> None:
        super().__init__(point, 1)
        self._parameter: Any = point.key
        self._own = state
        self.state = {name: value if name == "step" else _whole(value) for name, value in state.items()}

    def _own_part(self, whole: Tensor) -> Tensor:
        from torch.distributed.tensor import distribute_tensor

        if whole.shape != self._parameter.shape:
            return whole
        return distribute_tensor(whole, self._parameter.device_mesh, self._parameter.placements, src_data_rank=None)

    def read(self) -> Tensor:
        return _whole(self._parameter)

    def gradient(self) -> Tensor:
        return _whole(self._parameter.grad)

    def write(self, x: Tensor) -> None:
        self._parameter.copy_(self._own_part(x[0]))

    def commit(self, state: State) -> None:
        self._own.update({name: value if name == "step" else self._own_part(value[0]) for name, value in state.items()})


def _whole(tensor: Any) -> Tensor:
    return (tensor.full_tensor() if is_sharded(tensor) else tensor).unsqueeze(0)


def average_unsharded(points: list[Point]) -> None:
    """FSDP does not average the gradients of what it was told to ignore, so replicas would drift apart."""
    sharded: Any = next((point.key for point in points if point.is_plain and is_sharded(point.key)), None)
    if sharded is None or not (whole := [p for p in points if not p.is_plain and p.key.requires_grad]):
        return
    gradients = [point.gradient() if point.has_gradient else None for point in whole]
    means = mean_gradients([point.read() for point in whole], gradients, sharded.device_mesh.get_all_groups())
    for point, mean in zip(whole, means, strict=True):
        if mean is not None:
            point.write_gradient(mean)


def mean_gradients(
    xs: Sequence[Tensor], gradients: Sequence[Tensor | None], groups: Sequence[Any]
) -> list[Tensor | None]:
    """The mean of each x's gradient over the process `groups`, or None where no process has one."""
    # Collectives pair up by their order, so every process sends every gradient, with a mark of whether it was used.
    parts = [torch.zeros_like(x) if gradient is None else gradient for x, gradient in zip(xs, gradients, strict=True)]
    marks = [part.new_full((1,), gradient is not None) for part, gradient in zip(parts, gradients, strict=True)]
    joined = torch.cat([part.flatten() for part in parts + marks])
    for group in groups:
        torch.distributed.all_reduce(joined.div_(torch.distributed.get_world_size(group)), group=group)
    *means, uses = joined.split([*map(Tensor.numel, parts), len(marks)])
    found = zip(xs, gradients, means, uses, strict=True)
    return [mean.view(x.shape) if gradient is not None or used else None for x, gradient, mean, used in found]
