"""X = U Yᵀ with orthonormal U, stored as [U; Y], up to (U O, Y O). Mishra, Meyer, Bonnabel and Sepulchre 2014.

natural     tr(u_U v_Uᵀ) + tr(u_Y (YᵀY)⁻¹ v_Yᵀ), which does not depend on the scale of X
euclidean   the dot product
"""

from dataclasses import dataclass

from torch import Tensor

from ..linalg import gram, positive_eigh
from ._base import Geometry
from ._fixed_rank import FixedRank
from ._product import remembered
from ._stiefel import Stiefel


@dataclass(frozen=True)
class SubspaceProjection(FixedRank):
    """Matrices U Yᵀ: a column space and coordinates in it. `metric` is "natural" or "euclidean"."""

    metric: str = "natural"
    _metrics = "natural", "euclidean"

    @remembered
    def _parts(self) -> tuple[Geometry, ...]:
        return Stiefel(self.n, self.rank), self._free(self.m)

    def from_svd(self, U: Tensor, s: Tensor, V: Tensor) -> Tensor:
        return self.pack(U, V * s.unsqueeze(-2))

    def horizontal(self, x: Tensor, u: Tensor) -> Tensor:
        # Vertical vectors are x Ω for skew Ω, whose normal equations are diagonal in YᵀY's eigenbasis.
        (U, Y), (u_U, u_Y) = self.factors(x), self.factors(u)
        a, Q = positive_eigh(gram(Y))
        weight = a.unsqueeze(-2) ** (-1 if self.metric == "natural" else 0)
        pull = Q.mH @ gram(U, u_U) @ Q + Q.mH @ gram(Y, u_Y) @ Q * weight
        stiffness = 1 + a.unsqueeze(-1) * weight
        return u - x @ (Q @ ((pull - pull.mH) / (stiffness + stiffness.mH)) @ Q.mH).to(x.dtype)
