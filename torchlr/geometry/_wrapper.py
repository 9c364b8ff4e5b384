"""A geometry that is another one, with its tensors laid out differently."""

import functools
import inspect
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ._base import Geometry


def _handed_on(own: Any) -> Any:
    """The method of `Geometry` that is called `own`, as that of `space`."""

    @functools.wraps(own, updated=())
    def method(self: "Wrapper", *tensors: Tensor, **named: Tensor) -> Tensor:
        tensors = inspect.signature(own).bind(self, *tensors, **named).args[1:] if named else tensors
        return self._each(getattr(self.space, own.__name__), *tensors)

    return method


class Wrapper(Geometry):
    """Hands each operation to `space`, by way of `_each`. A point is `_count` points of that."""

    space: Geometry

    dense, lower, tangent = map(_handed_on, (Geometry.dense, Geometry.lower, Geometry.tangent))
    horizontal, project, gradient = map(_handed_on, (Geometry.horizontal, Geometry.project, Geometry.gradient))
    connection, hessian, retract = map(_handed_on, (Geometry.connection, Geometry.hessian, Geometry.retract))
    carry, transport, _aligned = map(_handed_on, (Geometry.carry, Geometry.transport, Geometry._aligned))
    exp, log, _differential = map(_handed_on, (Geometry.exp, Geometry.log, Geometry._differential))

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

    @property
    def broadcasts(self) -> bool:
        return self.space.broadcasts

    @property
    def is_open(self) -> bool:
        return self.space.is_open

    @property
    def _is_constrained(self) -> bool:
        return self.space._is_constrained

    @property
    def _retracts_by_truncation(self) -> bool:
        return self.space._retracts_by_truncation

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        if type(self.space)._with_scales is Geometry._with_scales:
            return x
        return self._each(lambda point: self.space._with_scales(point, change), x)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return self._each(lambda point: self.space.rescale(point, factor), x)
