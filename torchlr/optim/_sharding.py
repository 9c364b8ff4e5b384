"""Stepping under FSDP2, which shards plain parameters and must leave points whole."""

from typing import Any

import torch
from torch import Tensor

from ..parameter import is_sharded
from ._point import Point
from ._stack import Stack, State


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
    # Collectives pair up by their order, so every process sends every point, with a mark of whether it was used.
    parts = [point.gradient() if point.has_gradient else torch.zeros_like(point.read()) for point in whole]
    marks = [part.new_full((1,), point.has_gradient) for point, part in zip(whole, parts, strict=True)]
    joined = torch.cat([part.flatten() for part in parts + marks]).div_(sharded.device_mesh.size())
    for group in sharded.device_mesh.get_all_groups():
        torch.distributed.all_reduce(joined, group=group)
    *means, uses = joined.split([*map(Tensor.numel, parts), len(marks)])
    for point, mean, used in zip(whole, means, uses, strict=True):
        if point.has_gradient or used:
            point.write_gradient(mean.view(point.shape))
