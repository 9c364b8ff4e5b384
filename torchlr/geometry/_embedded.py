"""X = U Σ Vᵀ as a submanifold of the n x m matrices, with their Frobenius metric. Vandereycken 2012.

The point is stored as [U; Σ; V], with Σ a full r x r matrix so that autograd sees every direction and
nothing divides by a difference of singular values. A tangent vector is the velocity (u_U, u_Σ, u_V) with
Uᵀu_U = 0 and Vᵀu_V = 0. It stands for the matrix u_U Σ Vᵀ + U u_Σ Vᵀ + U Σ u_Vᵀ.
"""

import torch
from torch import Tensor

from ..linalg import polar, truncated_pair
from ._three_factor import FramedMiddle, middle_svd


def _outside(U: Tensor, Z: Tensor) -> Tensor:
    return Z - U @ (U.mH @ Z)


def _inverse(S: Tensor) -> Tensor:
    P, s, Q = middle_svd(S)
    return ((Q / s.unsqueeze(-2)) @ P.mH).to(S.dtype)


class Embedded(FramedMiddle):
    """Matrices U Σ Vᵀ, retracted by a truncated SVD. The cost must depend on the product alone."""

    _retracts_by_truncation = True

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        # Turning a frame within its span is the same as changing Σ: the matrix velocity is kept.
        (U, S, V), (u_U, u_S, u_V) = self.factors(x), self.factors(u)
        A, B = U.mH @ u_U, V.mH @ u_V
        return self.pack(u_U - U @ A, u_S + A @ S + S @ B.mH, u_V - V @ B)

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        (U, S, V), (e_U, e_S, e_V) = self.factors(x), self.factors(egrad)
        inverse = _inverse(S)
        return self.pack(_outside(U, e_U) @ inverse.mH @ inverse, e_S, _outside(V, e_V) @ inverse @ inverse.mH)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        # Straight lines of factors already bend as the manifold does, through u_U Σ u_Vᵀ. What must go
        # is their tangential acceleration, u_U u_Σ Vᵀ + U u_Σ u_Vᵀ.
        (U, S, V), (e_U, _, e_V), (u_U, u_S, u_V) = map(self.factors, (x, egrad, u))
        inverse = _inverse(S)
        left, right = _outside(U, e_U) @ inverse.mH, _outside(V, e_V) @ inverse
        return -self.pack(left @ u_S.mH, u_U.mH @ left + right.mH @ u_V, right @ u_S)

    def retract(self, x: Tensor, u: Tensor) -> Tensor:
        (U, S, V), (u_U, u_S, u_V) = self.factors(x), self.factors(u)
        # Each frame is factorized together with its step, which alone may be nearly rank deficient.
        left, right = torch.cat([U @ (S + u_S) + u_U @ S, U], -1), torch.cat([V, u_V @ S.mH], -1)
        return self.pack(*truncated_pair(left, right, self.rank))

    def _aligned(self, x: Tensor, y: Tensor) -> Tensor:
        (U, _, V), (P, S, Q) = self.factors(x), self.factors(y)
        left, right = polar(P.mH @ U), polar(Q.mH @ V)
        return self.pack(P @ left, left.mH @ S @ right, Q @ right)

    def carry(self, x: Tensor, y: Tensor, u: Tensor) -> Tensor:
        # The projection at y of the matrix `left` `right`ᵀ that u stands for.
        (U, S, V), (P, T, Q), (u_U, u_S, u_V) = map(self.factors, (x, y, u))
        left, right = torch.cat([U @ u_S + u_U @ S, U], -1), torch.cat([V, u_V @ S.mH], -1)
        near, far, inverse = left.mH @ P, right.mH @ Q, _inverse(T)
        return self.pack(_outside(P, left @ far) @ inverse, near.mH @ far, _outside(Q, right @ near) @ inverse.mH)
