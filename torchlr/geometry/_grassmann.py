"""Subspaces, each represented by any of its orthonormal bases: Stiefel(n, p) / O(p)."""

import torch
from torch import Tensor

from ..linalg import svd
from ._stiefel import Stiefel


class Grassmann(Stiefel):
    """`p`-dimensional subspaces of `n`-space. `dense` is the basis, never the n x n projector."""

    @property
    def dim(self) -> int:
        return self.p * (self.n - self.p)

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        return u - x @ (x.mT @ self.lower(x, u))

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        # The principal vectors x P and y Q meet in pairs, at the principal angles.
        P, cosines, Qh = svd(x.mT @ self.lower(y, y))
        away = y @ Qh.mT - x @ P * cosines.unsqueeze(-2)
        sines = (away * self.lower(x, away)).sum(-2).clamp_min(torch.finfo(x.dtype).tiny).sqrt()
        return away / torch.sinc(torch.atan2(sines, cosines) / torch.pi).unsqueeze(-2) @ P.mT
