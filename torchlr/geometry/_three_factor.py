"""X = U R Vᵀ with orthonormal U and V, stored as [U; R; V], up to (U O₁, O₁ᵀ R O₂, V O₂).

tuned     tr(u_U RRᵀ v_Uᵀ) + tr(u_R v_Rᵀ) + tr(u_V RᵀR v_Vᵀ)       Mishra 2014, (4.5b)
natural   tr(u_U v_Uᵀ) + tr(u_R (RᵀR)⁻¹ v_Rᵀ) + tr(u_V v_Vᵀ)       Mishra 2014, (4.18b)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg import floored, gram, svd, sym, to_double
from ._base import Geometry
from ._fixed_rank import FixedRank
from ._product import remembered
from ._stiefel import Stiefel
from ._weighted_frame import WeightedFrame


def middle_svd(R: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R = P diag(s) Qᵀ in double precision, with s raised to the rounding level of R's own dtype."""
    P, s, Qh = svd(to_double(R))
    return P, floored(s, torch.finfo(R.dtype).eps), Qh.mH


class FramedMiddle(FixedRank):
    """[U; R; V] with each frame weighed by what it multiplies: what the tuned metric shares with `Embedded`."""

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return Stiefel(self.n, self.rank), self._free(self.rank), Stiefel(self.m, self.rank)

    def from_svd(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        return self.pack(U, s.diag_embed(), V)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        (_, R, _), (u_U, u_R, u_V) = self.factors(x), self.factors(u)
        return self.pack(u_U @ R @ R.mH, u_R, u_V @ R.mH @ R)


@dataclass(frozen=True)
class ThreeFactor(FramedMiddle):
    """Matrices U R Vᵀ with an invertible R. `metric` is "tuned" or "natural"."""

    metric: str = "tuned"
    _metrics = "tuned", "natural"

    def _frames(self, x: Tensor) -> tuple[WeightedFrame, WeightedFrame]:
        U, R, V = self.factors(x)
        P, s, Q = middle_svd(R)
        return WeightedFrame(U, P, s**2), WeightedFrame(V, Q, s**2)

    def lower(self, x: Tensor, u: Tensor) -> Tensor:
        return super().lower(x, u) if self.metric == "tuned" else FixedRank.lower(self, x, u)

    def tangent(self, x: Tensor, u: Tensor) -> Tensor:
        if self.metric != "tuned":
            return super().tangent(x, u)
        (left, right), (u_U, u_R, u_V) = self._frames(x), self.factors(u)
        return self.pack(left.tangent(u_U), u_R, right.tangent(u_V))

    def gradient(self, x: Tensor, egrad: Tensor) -> Tensor:
        if self.metric != "tuned":
            return super().gradient(x, egrad)
        (left, right), (e_U, e_R, e_V) = self._frames(x), self.factors(egrad)
        return self.pack(left.gradient(e_U), e_R, right.gradient(e_V))

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        # Vertical vectors are (U Ω₁, R Ω₂ − Ω₁ R, V Ω₂). In the singular bases of R, the coupled Lyapunov
        # equations for the skew Ω₁ and Ω₂ fall apart into one 2 x 2 system per entry.
        (U, R, V), (u_U, u_R, u_V) = self.factors(x), self.factors(u)
        P, s, Q = middle_svd(R)
        s_i, s_j = s.unsqueeze(-1), s.unsqueeze(-2)
        ones = torch.ones_like(s_j)
        frame, middle = (s_j**2, ones) if self.metric == "tuned" else (ones, s_j**-2)
        M = P.mH @ to_double(u_R) @ Q * middle
        first = P.mH @ gram(U, u_U) @ P * frame - M * s_j
        second = Q.mH @ gram(V, u_V) @ Q * frame + M * s_i
        first, second = first - first.mH, second - second.mH
        a, d = frame + middle * s_j**2, frame + middle * s_i**2
        a, d = a + a.mH, d + d.mH
        coupling = s_i * s_j * (middle + middle.mH)
        determinant = a * d - coupling**2
        spin_U = (P @ ((d * first + coupling * second) / determinant) @ P.mH).to(x.dtype)
        spin_V = (Q @ ((coupling * first + a * second) / determinant) @ Q.mH).to(x.dtype)
        return u - self.pack(U @ spin_U, R @ spin_V - spin_U @ R, V @ spin_V)

    def connection(self, x: Tensor, egrad: Tensor, u: Tensor) -> Tensor:
        if self.metric != "tuned":
            return super().connection(x, egrad, u)
        left, right = self._frames(x)
        (_, R, _), (e_U, g_R, e_V), (u_U, u_R, u_V) = map(self.factors, (x, egrad, u))
        g_U, g_V = left.gradient(e_U), right.gradient(e_V)
        return self.pack(
            u_U @ (sym(g_R @ R.mH) - left.multiplier(e_U)) - g_U @ sym(u_R @ R.mH),
            -sym(g_U.mH @ u_U) @ R - R @ sym(g_V.mH @ u_V),
            u_V @ (sym(R.mH @ g_R) - right.multiplier(e_V)) - g_V @ sym(R.mH @ u_R),
        )
