"""Tensors of any shape, with the dot product: the geometry of a plain parameter."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._checks import check_integer
from ._base import Geometry


@dataclass(frozen=True, init=False)
class Euclidean(Geometry):
    """`Euclidean(*shape)`: no constraint and no symmetry."""

    sizes: tuple[int, ...]
    is_open = True

    def __init__(self, *shape: int) -> None:
        object.__setattr__(self, "sizes", tuple(check_integer("a size", size, 0) for size in shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.sizes

    @property
    def dim(self) -> int:
        return math.prod(self.sizes)

    @property
    def dim_if_complex(self) -> int:
        return 2 * self.dim

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, *self.shape)
        return X.clone()

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return torch.zeros_like(u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x
