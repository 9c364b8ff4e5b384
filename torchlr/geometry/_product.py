"""Products of manifolds: each operation acts on every factor in that factor's own geometry."""

import functools
import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ._base import Geometry


def remembered(method: Callable[[Any], Any]) -> Any:
    """A property that equal geometries work out only once. A pickle of one does not hold it."""
    cached = functools.lru_cache(256)(method)
    return property(lambda self: method(self) if torch.compiler.is_compiling() else cached(self))


class Stacked(Geometry):
    """A total space whose factors, the `_parts`, have equally many columns and are stacked by rows."""

    _scaled = 1  # The place of a factor that has no constraint on its size.

    @property
    @abstractmethod
    def _parts(self) -> tuple[Geometry, ...]: ...

    @property
    def shape(self) -> tuple[int, ...]:
        parts = self._parts
        return (sum(part.shape[0] for part in parts), parts[0].shape[1])

    @property
    def is_open(self) -> bool:
        return all(part.is_open for part in self._parts)

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        return x.split_with_sizes([part.shape[0] for part in self._parts], -2)

    def pack(self, *factors: Tensor) -> Tensor:
        self._check_factors(factors, [part.shape for part in self._parts])
        return torch.cat(factors, -2).contiguous()

    def _each(self, operation: str, *tensors: Tensor) -> Tensor:
        pieces = zip(self._parts, *map(self.factors, tensors), strict=True)
        return self.pack(*(getattr(part, operation)(*arguments) for part, *arguments in pieces))

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self.pack(*(part._random(normal) for part in self._parts))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return all(part._satisfies(factor, tol) for part, factor in zip(self._parts, self.factors(x), strict=True))

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        pieces = enumerate(self.factors(x))
        return self.pack(*(piece * factor if place == self._scaled else piece for place, piece in pieces))

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each("lower", x, u)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u if self.is_open else self._each("tangent", x, u)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._each("gradient", x, egrad)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return self._each("connection", x, egrad, u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each("retract", x, u)


class Flattened(Stacked):
    """A total space whose parts have any shapes, and are laid end to end in one vector."""

    @property
    def shape(self) -> tuple[int, ...]:
        return (sum([math.prod(part.shape) for part in self._parts]),)

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        shapes, leading = [part.shape for part in self._parts], tuple(x.shape)[:-1]
        pieces = x.split_with_sizes([math.prod(shape) for shape in shapes], -1)
        return tuple(piece.view(leading + shape) for piece, shape in zip(pieces, shapes, strict=True))

    def pack(self, *factors: Tensor) -> Tensor:
        self._check_factors(factors, shapes := [part.shape for part in self._parts])
        return torch.cat([factor.flatten(factors[0].ndim - len(shapes[0])) for factor in factors], -1)


@dataclass(frozen=True)
class Product(Flattened):
    """Points of any geometries in one vector: how an optimizer sees its parameters."""

    parts: tuple[Geometry, ...]
    # Of a complex vector, these parts take the real part alone.
    real: tuple[int, ...] = ()
    broadcasts = False

    @property
    def _parts(self) -> tuple[Geometry, ...]:
        return self.parts

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self.parts)

    @property
    def dim_if_complex(self) -> int:
        return sum(part.dim_if_complex or part.dim for part in self.parts)

    def factors(self, x: Tensor) -> tuple[Tensor, ...]:
        return tuple(view.real if place in self.real else view for place, view in enumerate(super().factors(x)))

    def from_dense(self, X: Tensor) -> Tensor:
        raise NotImplementedError("a product of geometries represents no single matrix")

    def _differential(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Tensor:
        return egrad if self.is_open else self._each("_differential", x, egrad, gradient)

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each("horizontal", x, u)

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self._each("carry", x, y, u)

    def _aligned(self, x: Tensor, y: Tensor) -> Tensor:
        return self._each("_aligned", x, y)
