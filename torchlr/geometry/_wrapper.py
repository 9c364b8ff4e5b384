"""A geometry that is another one, with its tensors laid out differently."""

from abc import abstractmethod
from collections.abc import Callable

from torch import Tensor

from ._base import Geometry


class Wrapper(Geometry):
    """Hands each operation to `space`, by way of `_each`."""

    space: Geometry

    @abstractmethod
    def _each(self, method: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
        """A method of `space`, applied to tensors that have this geometry's layout."""

    @property
    def is_open(self) -> bool:
        return self.space.is_open

    @property
    def _is_constrained(self) -> bool:
        return self.space._is_constrained

    @property
    def _retracts_by_truncation(self) -> bool:
        return self.space._retracts_by_truncation

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return self._each(lambda point: self.space.rescale(point, factor), x)

    def dense(self, x: Tensor) -> Tensor:
        return self._each(self.space.dense, x)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.lower, x, u)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.tangent, x, u)

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.horizontal, x, u)

    def project(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.project, x, u)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self._each(self.space.gradient, x, egrad)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.connection, x, egrad, u)

    def hessian(self, x: Tensor, egrad: Tensor, ehess: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.hessian, x, egrad, ehess, u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.retract, x, u)

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.carry, x, y, u)

    def transport(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.transport, x, y, u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return self._each(self.space.exp, x, u)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return self._each(self.space.log, x, y)

    def _aligned(self, x: Tensor, y: Tensor) -> Tensor:
        return self._each(self.space._aligned, x, y)
