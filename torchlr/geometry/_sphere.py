"""Unit vectors, with the metric of the surrounding space."""

from dataclasses import dataclass

from torch import Tensor

from .._checks import check_integer
from ._base import Geometry


@dataclass(frozen=True)
class Sphere(Geometry):
    """Vectors of `n` entries and length one."""

    n: int

    def __post_init__(self) -> None:
        check_integer("n", self.n)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def dim(self) -> int:
        return self.n - 1

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n)
        return X / X.norm()

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x * (x @ u)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return -(x @ egrad) * u

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.from_dense(x + u)
