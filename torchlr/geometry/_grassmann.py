"""Subspaces, each represented by any of its orthonormal bases: Stiefel(n, p) / O(p)."""

from torch import Tensor

from ..linalg import hermitian_function, polar, sym
from ._sphere import angle_over_sine
from ._stiefel import Stiefel


class Grassmann(Stiefel):
    """`p`-dimensional subspaces of `n`-space. `dense` is the basis, never the n x n projector."""

    @property
    def dim(self) -> int:
        return self.p * (self.n - self.p)

    @property
    def dim_if_complex(self) -> int:
        return 2 * self.dim

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mH @ self.lower(x, u))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        # In the basis of y that is nearest to x, their overlap is Hermitian, with the cosines of the principal angles.
        turn = polar(overlap := y.mH @ self.lower(x, x))
        cosines = sym(turn.mH @ overlap)
        return (y @ turn - x @ cosines) @ hermitian_function(cosines, angle_over_sine)
