"""SO(n): the half of the orthogonal matrices whose determinant is one."""

import torch
from torch import Tensor

from ..linalg import is_tracked, polar, portably, reciprocal, skew, svd, with_derivatives
from ._stiefel import Orthogonal


class Rotations(Orthogonal):
    """`n` x `n` rotations. No step leaves them, so only the choice of a point differs from `Orthogonal`."""

    dim_if_complex = None

    def from_dense(self, X: Tensor) -> Tensor:
        """The nearest rotation: a reflection is undone along the smallest singular value (Kabsch 1976)."""
        self._check_dense(X, self.n, self.n)
        U, _, Vh = svd(X.detach())
        axis, is_reflection = Vh[..., -1:, :], portably(torch.linalg.det, U @ Vh)[..., None, None] < 0
        nearest = U @ Vh - 2 * is_reflection * U[..., -1:] @ axis
        if not is_tracked(X):
            return nearest
        # XᵀR is symmetric at the nearest R. Each Newton step on that makes one more derivative right.
        values = ((X.detach() @ Vh.mT) * (nearest @ Vh.mT)).sum(-2, keepdim=True)
        weights = reciprocal(values + values.mT)
        for _ in range(2):
            turn = Vh.mT @ (Vh @ (2 * skew(nearest.mT @ X)) @ Vh.mT * weights) @ Vh
            nearest = with_derivatives(nearest, polar(nearest + nearest @ (turn - turn.detach())))
        return nearest

    def _satisfies(self, x: Tensor, tol: float) -> bool | Tensor:
        return super()._satisfies(x, tol) & (portably(torch.linalg.det, x) > 0).all()
