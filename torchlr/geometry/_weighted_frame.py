"""An orthonormal factor U in the metric tr(u P vᵀ), for a positive definite weight P.

Tuned metrics weigh each frame by the Gram matrix of what it multiplies (Mishra 2014, section 4.2).
"""

from torch import Tensor

from ..linalg import gram, sym


class WeightedFrame:
    """The frame `U` with the weight P = Q diag(p) Qᵀ. Working in Q's basis never divides large by small."""

    def __init__(self, U: Tensor, Q: Tensor, p: Tensor) -> None:
        self.U, self.Q, self.p = U, Q, p
        self._sums = p.unsqueeze(-1) + p.unsqueeze(-2)

    def _to_basis(self, Z: Tensor) -> Tensor:
        return self.Q.mH @ gram(self.U, Z) @ self.Q

    def _from_basis(self, A: Tensor) -> Tensor:
        return (self.Q @ A @ self.Q.mH).to(self.U.dtype)

    def tangent(self, Z: Tensor) -> Tensor:
        return Z - self.U @ self._from_basis(2 * sym(self._to_basis(Z)) * self.p.unsqueeze(-1) / self._sums)

    def divided(self, Z: Tensor) -> Tensor:
        """Z P⁻¹. Were P⁻¹ formed, the rounding of its largest entries would swamp the directions of large weight."""
        return Z @ (self.Q / self.p.unsqueeze(-2)).to(Z.dtype) @ self.Q.mH.to(Z.dtype)

    def gradient(self, egrad: Tensor) -> Tensor:
        U, inside = self.U, self._to_basis(egrad)
        outside = self.divided(egrad - U @ self._from_basis(inside))
        # P⁻¹ magnifies the rounding left along U, so remove that once more.
        return outside + U @ (self._from_basis((inside - inside.mH) / self._sums) - U.mH @ outside)

    def multiplier(self, egrad: Tensor) -> Tensor:
        """The Lagrange multiplier of UᵀU = I: the symmetric B with gradient · P = egrad − U B."""
        return self._from_basis(2 * sym(self._to_basis(egrad) * self.p.unsqueeze(-1)) / self._sums)
