"""X = G Hᵀ, stored as [G; H], up to (G M, H M⁻ᵀ) for invertible M.

tuned       tr(u_G HᵀH v_Gᵀ) + tr(u_H GᵀG v_Hᵀ)              Mishra 2014, (4.5a)
natural     tr(u_G (GᵀG)⁻¹ v_Gᵀ) + tr(u_H (HᵀH)⁻¹ v_Hᵀ)      Mishra, Meyer, Bonnabel and Sepulchre 2014
euclidean   the dot product, the only one that depends on the representative
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg import gram, positive_inverse, solve_lyapunov, solve_sylvester, spectral_function, sym
from ._base import Geometry
from ._fixed_rank import FixedRank
from ._product import remembered


@dataclass(frozen=True)
class TwoFactor(FixedRank):
    """Matrices G Hᵀ. `metric` is "tuned", "natural" or "euclidean"."""

    metric: str = "tuned"
    _metrics = "tuned", "natural", "euclidean"

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return self._free(self.n), self._free(self.m)

    def from_svd(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        root = s.sqrt().unsqueeze(-2)
        return self.pack(U * root, V * root)

    def _random(self, normal: Callable[..., Tensor]) -> Tensor:
        return normal(*self.shape)

    def rescale(self, x: Tensor, factor: float) -> Tensor:
        G, H = self.factors(x * math.sqrt(abs(factor)))
        return self.pack(G, H if factor >= 0 else -H)

    def _times(self, u: Tensor, left: Tensor, right: Tensor) -> Tensor:
        u_G, u_H = self.factors(u)
        return torch.cat([u_G @ left.to(u.dtype), u_H @ right.to(u.dtype)], -2)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric != "tuned":
            return super().lower(x, u)
        G, H = self.factors(x)
        return self._times(u, gram(H), gram(G))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        if self.metric != "tuned":
            return super().gradient(x, egrad)
        G, H = self.factors(x)
        return self._times(egrad, *positive_inverse(torch.stack([gram(H), gram(G)])))

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        # Vertical vectors are (G Λ, −H Λᵀ); Λ solves the normal equations of the nearest one to u.
        (G, H), (u_G, u_H) = self.factors(x), self.factors(u)
        A, B, left, right = gram(G), gram(H), gram(G, u_G), gram(u_H, H)
        if self.metric == "tuned":
            shift = (positive_inverse(A) @ left - right @ positive_inverse(B)) / 2
        elif self.metric == "euclidean":
            shift = solve_sylvester(A, B, left - right)
        else:
            # B A Λ + Λ B A = B left − right A is symmetric after a similarity by B's square root.
            root, inverse_root = spectral_function(B, torch.sqrt), spectral_function(B, torch.rsqrt)
            similar = solve_lyapunov(root @ A @ root, inverse_root @ (B @ left - right @ A) @ root)
            shift = root @ similar @ inverse_root
        return u - self._times(x, shift, -shift.mH)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        if self.metric != "tuned":
            return super().connection(x, egrad, u)
        grad = self.gradient(x, egrad)

        def change(a: Tensor, b: Tensor, c: Tensor) -> Tensor:
            (b_G, b_H), (c_G, c_H) = self.factors(b), self.factors(c)
            return self._times(a, sym(b_H.mH @ c_H), sym(b_G.mH @ c_G))

        return change(u, x, grad) - change(grad, x, u) - change(x, grad, u)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u
