"""What a stochastic optimizer moves as a whole: one parameter, or the two that hold a LoRA product."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..geometry import Batch, Euclidean, Geometry, TwoFactor, members
from ..linalg import cast, working_dtype
from ..parameter import geometry_of, is_sharded


def dense_gradient(parameter: Tensor) -> Tensor:
    gradient = parameter.grad
    assert gradient is not None
    return gradient if gradient.layout == torch.strided else gradient.to_dense()


class Point:
    """A parameter seen as a point of its geometry. The optimizer's state is kept under `key`."""

    def __init__(self, parameter: Tensor) -> None:
        self._hold(geometry_of(parameter), parameter)

    def _hold(self, geometry: Geometry, *parameters: Tensor) -> None:
        self.key, self.parameters, self.geometry = parameters[0], parameters, geometry
        self.shape, self.is_plain = geometry.shape, isinstance(members(geometry)[0], Euclidean)
        self.dtype = self.key.dtype if self.is_plain else working_dtype(self.key.dtype)
        self._is_batch = isinstance(geometry, Batch)
        layout = tuple((parameter.shape, parameter.dtype, parameter.device) for parameter in parameters)
        stacks = geometry.broadcasts and isinstance(members(geometry)[0], Hashable)
        # Points of one kind can step together.
        self.kind = (geometry, layout) if stacks else id(self.key)

    @property
    def has_gradient(self) -> bool:
        return self.key.grad is not None and self.parameters[-1].grad is not None

    @property
    def moves_by_rows(self) -> bool:
        return self._is_batch and self.key.grad is not None and self.key.grad.is_sparse

    def read(self) -> Tensor:
        """The point, in float32 or better unless it is plain. It may share the parameter's memory."""
        return self.joined([parameter.detach() for parameter in self.parameters])

    def gradient(self) -> Tensor:
        return self.joined([dense_gradient(parameter) for parameter in self.parameters])

    def write(self, x: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.pieces(x), strict=True):
            parameter.copy_(piece)

    def write_gradient(self, egrad: Tensor) -> None:
        for parameter, piece in zip(self.parameters, self.pieces(egrad), strict=True):
            parameter.grad = torch.empty_like(parameter).copy_(piece)

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        """The point that tensors shaped like its parameters make. They may have leading axes."""
        return cast(tensors[0], self.dtype)

    def pieces(self, x: Tensor) -> Sequence[Tensor]:
        """The inverse of `joined`."""
        return (x,)


class Pair(Point):
    """Parameters B and A, seen as the point G Hᵀ = B A. Axes after the first count as one."""

    def __init__(self, B: Tensor, A: Tensor) -> None:
        if is_sharded(B) or is_sharded(A) or min(B.ndim, A.ndim) < 2:
            raise ValueError("LoRA factors cannot be flattened or sharded: keep them whole on every process")
        if B.shape[1:].numel() != len(A):
            raise ValueError(f"parameters of shapes {tuple(B.shape)} and {tuple(A.shape)} are no pair (B, A)")
        self._hold(TwoFactor(len(B), A.shape[1:].numel(), len(A)), B, A)

    def joined(self, tensors: Sequence[Tensor]) -> Tensor:
        B, A = (tensor.flatten(1 - own.ndim) for tensor, own in zip(tensors, self.parameters, strict=True))
        return super().joined([torch.cat([B, A.mT], -2)])

    def pieces(self, x: Tensor) -> Sequence[Tensor]:
        (G, H), (B, A) = self.geometry.factors(x), self.parameters
        return G.unflatten(-1, B.shape[1:]), H.mT.contiguous().unflatten(-1, A.shape[1:])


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


class KnownPoints:
    """`points_of` for each step. Making the points anew would cost more than moving them."""

    def __init__(self) -> None:
        self._known: dict[int, tuple[list[Any], list[Point]]] = {}

    def of(self, place: int, group: dict[str, Any]) -> list[Point]:
        signature = [
            (id(p), id(getattr(p, "geometry", None)), p.shape, p.dtype, p.device, p.requires_grad)
            for p in group["params"]
        ]
        if place not in self._known or self._known[place][0] != signature:
            self._known[place] = signature, points_of(group)
        return self._known[place][1]
