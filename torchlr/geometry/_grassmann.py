"""Subspaces, each represented by any of its orthonormal bases: Stiefel(n, p) / O(p)."""

from torch import Tensor

from ._stiefel import Stiefel


class Grassmann(Stiefel):
    """`p`-dimensional subspaces of `n`-space. `dense` is the basis, never the n x n projector."""

    @property
    def dim(self) -> int:
        return self.p * (self.n - self.p)

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ self.lower(x, u))
