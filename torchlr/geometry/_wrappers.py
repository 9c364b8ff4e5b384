"""Geometries that are another one with its tensors laid out differently: many points in one, or in another shape."""

import functools
import inspect
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.types import Device

from .._checks import check_integer
from ._base import Geometry


def _handed_on(own: Any) -> Any:
    """The method of `Geometry` that is called `own`, as that of `space`."""

    @functools.wraps(own, updated=())
    def method(self: "Wrapper", *tensors: Tensor, **named: Tensor) -> Tensor:
        tensors = inspect.signature(own).bind(self, *tensors, **named).args[1:] if named else tensors
        return self._each(getattr(self.space, own.__name__), *tensors)

    return method


def _shared(name: str) -> Any:
    """The property of `space` that has this `name`."""
    return property(lambda self: getattr(self.space, name))


class Wrapper(Geometry):
    """Hands each operation to `space`, by way of `_each`. A point is `_count` points of that."""

    space: Geometry

    dense, lower, tangent = map(_handed_on, (Geometry.dense, Geometry.lower, Geometry.tangent))
    horizontal, project, gradient = map(_handed_on, (Geometry.horizontal, Geometry.project, Geometry.gradient))
    connection, hessian, retract = map(_handed_on, (Geometry.connection, Geometry.hessian, Geometry.retract))
    carry, transport, _aligned = map(_handed_on, (Geometry.carry, Geometry.transport, Geometry._aligned))
    exp, log, _differential = map(_handed_on, (Geometry.exp, Geometry.log, Geometry._differential))
    _damped = _handed_on(Geometry._damped)
    broadcasts, is_open = _shared("broadcasts"), _shared("is_open")
    _is_constrained, _retracts_by_truncation = _shared("_is_constrained"), _shared("_retracts_by_truncation")

    @abstractmethod
    def _each(self, method: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """A method of `space`, applied to tensors that have this geometry's layout."""

    @property
    def _count(self) -> int:
        return 1

    @property
    def dim(self) -> int:
        return self._count * self.space.dim

    @property
    def dim_if_complex(self) -> int | None:
        return self.space.dim_if_complex and self._count * self.space.dim_if_complex

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        if type(self.space)._with_scales is Geometry._with_scales:
            return x
        return self._each(lambda point: self.space._with_scales(point, change), x)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return self._each(lambda point: self.space.rescale(point, factor), x)


@dataclass(frozen=True, init=False, repr=False)
class Batch(Wrapper):
    """`Batch(space, *shape)`: points of `space` along leading axes of this `shape`, which is kept as `sizes`.

    Each point moves as it would alone. `inner`, `norm` and `distance` are those of the product, one number for the
    whole batch; the methods of `space` give one for each point.
    """

    space: Geometry
    sizes: tuple[int, ...]

    def __init__(self, space: Geometry, *shape: int) -> None:
        if not isinstance(space, Geometry):
            raise TypeError(f"space must be a torchlr geometry, got {space!r}")
        if not shape:
            raise TypeError("Batch needs the number of points, as in Batch(space, 12)")
        member, inner_sizes = members(space)
        object.__setattr__(self, "space", member)
        object.__setattr__(self, "sizes", (*(check_integer("a size", size) for size in shape), *inner_sizes))

    def __repr__(self) -> str:
        return f"Batch({self.space}, {', '.join(map(str, self.sizes))})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.sizes, *self.space.shape)

    def _each(self, method: Callable[..., Any], *tensors: Tensor) -> Any:
        if self.space.broadcasts:
            return method(*tensors)
        if self._count == 1:
            only, axes = (0,) * len(self.sizes), (None,) * len(self.sizes)
            result = method(*(tensor[only] for tensor in tensors))
            return result[axes] if isinstance(result, Tensor) else tuple(part[axes] for part in result)
        for _ in self.sizes:
            method = torch.vmap(method)
        try:
            return method(*tensors)
        except RuntimeError as error:
            if "vmap" not in str(error):
                raise
            raise TypeError(
                f"torch.vmap cannot map {type(self.space).__name__} over a batch: write its methods over leading "
                "axes, and set `broadcasts = True` in its class"
            ) from error

    @property
    def _count(self) -> int:
        return math.prod(self.sizes)

    def _checked(self, x: Tensor) -> Tensor:
        if x.shape[-len(self.shape) :] != self.shape:
            raise ValueError(f"{self} needs leading axes {self.sizes}, got a point of shape {tuple(x.shape)}")
        return x

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        return self._each(self.space.factors, x)

    def pack(self, *factors: Tensor) -> Tensor:
        return self._checked(self._each(self.space.pack, *factors))

    def from_dense(self, X: Tensor) -> Tensor:
        return self._checked(self._each(self.space.from_dense, X))

    def random(
        self, generator: torch.Generator | None = None, dtype: torch.dtype | None = None, device: Device = None
    ) -> Tensor:
        if self.broadcasts and type(self.space).random is Geometry.random:
            return super().random(generator, dtype, device)
        points = [self.space.random(generator, dtype, device) for _ in range(self._count)]
        return torch.stack(points).view(self.shape)

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self.space._random(lambda *shape: normal(*self.sizes, *shape))

    def contains(self, x: Tensor) -> bool:
        if self.broadcasts and type(self.space).contains is Geometry.contains:
            return super().contains(x)
        return x.shape == self.shape and all(map(self.space.contains, x.flatten(0, len(self.sizes) - 1)))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return self.space._satisfies(x, tol)

    def inner(self, x: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self._each(self.space.inner, x, u, v).flatten(-len(self.sizes)).sum(-1)

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        return torch.linalg.vector_norm(self._each(self.space.distance, x, y).flatten(-len(self.sizes)), dim=-1)


def members(geometry: Geometry) -> tuple[Geometry, tuple[int, ...]]:
    """The geometry of each point that a tensor holds, and the leading axes along which they lie."""
    return (geometry.space, geometry.sizes) if isinstance(geometry, Batch) else (geometry, ())


@dataclass(frozen=True)
class Reshaped(Wrapper):
    """Tensors of the shape `sizes` that are points of `space` once they are reshaped and, if `transposed`, transposed.

    The points of `space` must be the matrices that they represent, not factors of them.
    """

    space: Geometry
    sizes: tuple[int, ...]
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    def _entering(self, x: Tensor) -> Tensor:
        leading = x.shape[: x.ndim - len(self.sizes)]
        if self.transposed:
            return x.reshape(*leading, *self.space.shape[::-1]).mT
        return x.reshape(*leading, *self.space.shape)

    def _leaving(self, x: Tensor) -> Tensor:
        return (x.mT if self.transposed else x).reshape((*x.shape[: x.ndim - len(self.space.shape)], *self.sizes))

    def _each(self, method: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        return self._leaving(method(*map(self._entering, tensors))).contiguous()

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, *self.sizes)
        return self._each(self.space.from_dense, X)

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self._leaving(self.space._random(normal))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return self.space._satisfies(self._entering(x), tol)
