"""`ManifoldParameter`: an `nn.Parameter` that knows its geometry."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from .geometry import Euclidean, Geometry

__all__ = ["ManifoldParameter"]


class ManifoldParameter(nn.Parameter):
    """One point of `geometry`, with all its factors stacked in one tensor.

    Operations on it give plain tensors, so it costs nothing in a forward pass.
    """

    geometry: Geometry

    def __new__(cls, data: Tensor, geometry: Geometry, requires_grad: bool = True) -> "ManifoldParameter":
        if not isinstance(geometry, Geometry):
            raise TypeError(f"geometry must be a torchlr geometry, got {geometry!r}")
        if not isinstance(data, Tensor) or not data.is_floating_point():
            raise TypeError(
                f"a point is a real floating-point tensor, got {getattr(data, 'dtype', type(data))}"
            )
        if tuple(data.shape) != geometry.shape:
            raise ValueError(
                f"a point of {geometry} has shape {geometry.shape}, got {tuple(data.shape)}; "
                "make one with the geometry's random, pack or from_dense"
            )
        point = Tensor._make_subclass(cls, data.detach().contiguous(), requires_grad)
        point.geometry = geometry
        return point

    def factors(self) -> tuple[Tensor, ...]:
        """Differentiable views of the factors."""
        return self.geometry.factors(self)

    def dense(self) -> Tensor:
        """The matrix that this point represents."""
        return self.geometry.dense(self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ManifoldParameter":
        if id(self) not in memo:
            memo[id(self)] = type(self)(self.data.clone(), self.geometry, self.requires_grad)
            extras = {name: value for name, value in vars(self).items() if name != "geometry"}
            vars(memo[id(self)]).update(copy.deepcopy(extras, memo))
        return memo[id(self)]

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return type(self), (self.data, self.geometry, self.requires_grad)

    def __repr__(self) -> str:  # type: ignore[override]
        return f"ManifoldParameter on {self.geometry} containing:\n{self.data!r}"


def geometry_of(parameter: torch.Tensor) -> Geometry:
    """The geometry that a parameter carries; a plain one is Euclidean."""
    geometry = getattr(parameter, "geometry", None)
    if not isinstance(geometry, Geometry):
        return Euclidean(*parameter.shape)
    if tuple(parameter.shape) != geometry.shape:
        raise ValueError(
            f"a point of {geometry} has shape {geometry.shape}, but this parameter has {tuple(parameter.shape)}: "
            "factors cannot be flattened or sharded"
        )
    return geometry
