"""Positive vectors that sum to one, with the Fisher metric Σ uᵢvᵢ / xᵢ. Åström, Petra, Schmitzer and Schnörr 2017.

The map x ↦ 2 √x lays them on a sphere, whose geodesics these are. The retraction is the multiplicative update.
"""

from collections.abc import Callable

from torch import Tensor

from ._positive import Positive
from ._sphere import Sphere


class Simplex(Positive):
    """Probability vectors of `n` entries."""

    is_open = False

    @property
    def dim(self) -> int:
        return self.n - 1

    def from_dense(self, X: Tensor) -> Tensor:
        positive = super().from_dense(X)
        return super().from_dense(positive / positive.sum(-1, keepdim=True))

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return self.from_dense(super()._random(normal))

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return (x > 0).all() & ((x.sum(-1) - 1).abs() <= tol).all()

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return u / x

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x * u.sum(-1, keepdim=True)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        return self.tangent(x, egrad * x)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return self.gradient(x, egrad) / x * (u / x) / 2

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        return self.tangent(y, u / x * y)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        return Sphere(self.n).exp(root := x.sqrt(), u / root / 2).square()

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        return 2 * (root := x.sqrt()) * Sphere(self.n).log(root, y.sqrt())
