"""X = U B Vᵀ with orthonormal U, V and positive definite B, stored as [U; B; V], up to (U O, Oᵀ B O, V O).

The metric is tr(u_U v_Uᵀ) + tr(B⁻¹ u_B B⁻¹ v_B) + tr(u_V v_Vᵀ). Mishra, Meyer, Bonnabel and Sepulchre 2014.
"""

import torch
from torch import Tensor

from ..linalg import floored, gram, positive_eigh, skew, to_double
from ._base import Geometry
from ._fixed_rank import FixedRank
from ._product import remembered
from ._spd import SPD
from ._stiefel import Stiefel


def vertical_spin(B: Tensor, u_B: Tensor, turn: Tensor, frame_weight: float) -> Tensor:
    """The skew Ω of the vertical vector (U Ω, B Ω − Ω B, …) nearest to a tangent vector.

    `turn` is the mean of Uᵀu_U over the frames, and `frame_weight` their total weight relative to B's.
    """
    b, Q = positive_eigh(B)
    gap, product = b.unsqueeze(-1) - b.unsqueeze(-2), b.unsqueeze(-1) * b.unsqueeze(-2)
    pull = frame_weight * (Q.mH @ skew(turn) @ Q) + gap / product * (Q.mH @ to_double(u_B) @ Q)
    return (Q @ (pull / (frame_weight + gap**2 / product)) @ Q.mH).to(B.dtype)


class Polar(FixedRank):
    """Matrices U B Vᵀ with B positive definite, whose trace is then the trace norm."""

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return Stiefel(self.n, self.rank), SPD(self.rank), Stiefel(self.m, self.rank)

    def from_svd(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        return self.pack(U, floored(s, zero=torch.finfo(s.dtype).tiny ** 0.25).diag_embed(), V)

    def _differential(self, x: Tensor, egrad: Tensor, gradient: Tensor) -> Tensor:
        return self._each("_differential", x, egrad, gradient)

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        (U, B, V), (u_U, u_B, u_V) = self.factors(x), self.factors(u)
        spin = vertical_spin(B, u_B, (gram(U, u_U) + gram(V, u_V)) / 2, 2.0)
        return u - self.pack(U @ spin, B @ spin - spin @ B, V @ spin)
