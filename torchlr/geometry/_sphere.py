"""Unit vectors, with the metric of the surrounding space."""

import torch
from torch import Tensor

from ..linalg import real_product
from ._base import OfSize


def _length(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=-1, keepdim=True)


def _along(x: Tensor, u: Tensor) -> Tensor:
    return real_product(x, u).sum(-1, keepdim=True)


def angle_over_sine(cosine: Tensor) -> Tensor:
    """θ / sin θ. A series takes over near θ = 0, where the derivative of the arc cosine is infinite."""
    gap = 1 - cosine
    angle = torch.where(gap < 1e-4, 0.0, cosine).clamp_min(torch.finfo(gap.dtype).eps - 1).acos()
    return torch.where(gap < 1e-4, 1 + gap * (1 / 3 + gap * (2 / 15 + gap * 2 / 35)), angle / angle.sin())


class Sphere(OfSize):
    """Vectors of `n` entries and length one."""

    @property
    def dim(self) -> int:
        return self.n - 1

    @property
    def dim_if_complex(self) -> int:
        return 2 * self.n - 1

    def from_dense(self, X: Tensor) -> Tensor:
        self._check_dense(X, self.n)
        return X / _length(X)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        return x

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        return torch.addcmul(u, x, _along(x, u), value=-1)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        return -_along(x, egrad) * u

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return self.from_dense(x + u)

    def exp(self, x: Tensor, u: Tensor) -> Tensor:
        angle = _length(u)
        return x * angle.cos() + u * torch.sinc(angle / torch.pi)

    def log(self, x: Tensor, y: Tensor) -> Tensor:
        # Subtracting the nearer of x and −x first keeps the digits of a short tangent part.
        toward = self.tangent(x, y - x * (cosine := _along(x, y)).sign())
        # Every direction leads to the antipode. Take that of the axis on which x is shortest.
        axis = torch.zeros_like(x).scatter(-1, x.real.abs().argmin(-1, keepdim=True), 1.0)
        far = self.tangent(x, torch.where(_length(toward) > 0, toward, axis))
        far = far / _length(far).clamp_min(torch.finfo(x.dtype).tiny) * self.distance(x, y).unsqueeze(-1)
        return torch.where(cosine > 0, toward * angle_over_sine(cosine), far)

    def distance(self, x: Tensor, y: Tensor) -> Tensor:
        # Unlike the arc cosine, this keeps its digits, and a finite gradient, at both poles.
        return 2 * torch.atan2(_length(x - y), _length(x + y)).squeeze(-1)
