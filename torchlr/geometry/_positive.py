"""Vectors with positive entries, with the metric Σ uᵢvᵢ / xᵢ², which is flat in log x."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ._base import OfSize


def bounded_exponents(exponents: Tensor) -> Tensor:
    """The exponents of a geodesic step, shortened if it would change a scale by more than the dtype has digits.

    Near a singular point a step that is short as a tensor is enormous in the metric, and would overflow.
    """
    longest = exponents.detach().abs().amax(-1, keepdim=True)
    return exponents / (longest / -math.log(torch.finfo(exponents.dtype).eps)).clamp_min(1)


class Positive(OfSize):
    """Vectors of `n` positive entries."""

    is_open = _is_constrained = True

    @property
    def dim(self) -> int:
        return self.n

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n)
        return X.clamp_min(torch.finfo(X.dtype).tiny)

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return (normal(self.n) / 2).exp()

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return (x > 0).all()

    def _with_scales(self, x: Tensor, change: Callable[[Tensor], Tensor]) -> Tensor:
        return self.from_dense(change(x))

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return u / x / x

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return egrad * x * x

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return egrad * u / x

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.from_dense(x * bounded_exponents(u / x).exp())

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return u / x * y

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return x * (u / x).exp()

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return x * (y.log() - x.log())
