"""A geometry of vectors or matrices, on a weight that holds the same numbers in another shape."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ._base import Geometry
from ._wrapper import Wrapper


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
