"""Many points of one geometry in one tensor: their product manifold."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._checks import check_integer
from ._base import Geometry
from ._wrapper import Wrapper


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
        self,
        generator: torch.Generator | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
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
