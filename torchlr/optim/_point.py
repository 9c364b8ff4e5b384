"""What a stochastic optimizer moves as a whole: one parameter, or the two that hold a LoRA product."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry import Euclidean, Geometry, TwoFactor
from ..linalg import working_dtype
from ..parameter import geometry_of, is_sharded


class Point:
    """A parameter seen as a point of its geometry. The optimizer's state is kept under `key`."""

    def __init__(self, parameter: Tensor) -> None:
        self.key = parameter
        self.geometry: Geometry = geometry_of(parameter)
        self.parameters: tuple[Tensor, ...] = (parameter,)
        self.is_plain = isinstance(self.geometry, Euclidean)

    @property
    def has_gradient(self) -> bool:
        return all(parameter.grad is not None for parameter in self.parameters)

    def read(self) -> Tensor:
        """The point, in float32 or better unless it is plain. It may share the parameter's memory."""
        return self._joined([parameter.detach() for parameter in self.parameters])

    def gradient(self) -> Tensor:
        gradients = [parameter.grad for parameter in self.parameters if parameter.grad is not None]
        return self._joined([g if g.layout == torch.strided else g.to_dense() for g in gradients])

    def write(self, x: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self._pieces(x), strict=True):
            parameter.copy_(piece)

    def write_gradient(self, egrad: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self._pieces(egrad), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(piece)

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        return tensors[0] if self.is_plain else tensors[0].to(working_dtype(tensors[0].dtype))

    def _pieces(self, x: Tensor) -> Sequence[Tensor]:
        return (x,)


class Pair(Point):
    """Parameters B and A, seen as the point G Hᵀ = B A. Axes after the first count as one."""

    def __init__(self, B: Tensor, A: Tensor) -> None:
        if is_sharded(B) or is_sharded(A) or min(B.ndim, A.ndim) < 2:
            raise ValueError("LoRA factors cannot be flattened or sharded: keep them whole on every process")
        if B[0].numel() != len(A):
            raise ValueError(f"parameters of shapes {tuple(B.shape)} and {tuple(A.shape)} are no pair (B, A)")
        self.key, self.parameters, self.is_plain = B, (B, A), False
        self.geometry = TwoFactor(len(B), A[0].numel(), len(A))

    def _joined(self, tensors: Sequence[Tensor]) -> Tensor:
        B, A = tensors
        return super()._joined([torch.cat([B.flatten(1), A.flatten(1).mT])])

    def _pieces(self, x: Tensor) -> Sequence[Tensor]:
        (G, H), (B, A) = self.geometry.factors(x), self.parameters
        return G.reshape(B.shape), H.mT.reshape(A.shape)


def points_of(group: dict[str, Any]) -> list[Point]:
    """The points of a parameter group. With `"pairs": True` its parameters are B, A, B, A and so on."""
    parameters = group["params"]
    if not group.get("pairs"):
        return [Point(parameter) for parameter in parameters]
    if len(parameters) % 2:
        raise ValueError(f"a group of pairs needs an even number of parameters, got {len(parameters)}")
    pairs: list[Point] = [Pair(B, A) for B, A in zip(parameters[::2], parameters[1::2], strict=True)]
    if any(B.requires_grad != A.requires_grad for B, A in (pair.parameters for pair in pairs)):
        raise ValueError("one factor of a LoRA pair is frozen: call lora_groups after freezing it")
    return pairs
